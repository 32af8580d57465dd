//! A site for the surveys to send traffic to. larder is given it as `--parent`, so that URLs have
//! no port in them and no name is looked up.

use larder_scenarios::*;

pub(crate) const PAGE: &str = "http://site.test/page";
pub(crate) const BODY: &str = "hello";

pub(crate) fn start() -> Origin {
    Origin::with(|asked, _| {
        let lasting = "Cache-Control: max-age=3600";
        let headers = match asked.target().trim_start_matches("http://site.test") {
            "/page" => format!("{lasting}\nCache-Tag: pages"),
            "/varied" => format!("{lasting}\nVary: Accept-Language"),
            "/private" => "Cache-Control: private".into(),
            "/no-store" => "Cache-Control: no-store".into(),
            "/no-lifetime" => String::new(),
            "/checked" if asked.header("If-None-Match").is_some() => {
                return head(304, "ETag: \"1\"");
            }
            "/checked" => "Cache-Control: no-cache\nETag: \"1\"".into(),
            "/broken" => return b"not HTTP\r\nConnection: close\r\n\r\n".into(),
            _ => return reply(404, "", "no such page"),
        };
        reply(200, &headers, BODY)
    })
}
