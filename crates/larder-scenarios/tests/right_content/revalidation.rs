//! What a 304 may be trusted with.

use std::time::{SystemTime, UNIX_EPOCH};

use larder_http::syntax::format_date;
use larder_mirror::Actions;
use larder_scenarios::*;

use crate::rig::*;

#[test]
fn a_304_may_add_to_vary_and_never_shortens_it() {
    for tiers in Tiers::ALL {
        let origin = Origin::with(|asked, _| {
            let headers = format!("{FRESH}\nETag: \"1\"\nVary: Cookie, Accept-Encoding");
            match asked.header("Accept-Encoding") {
                _ if is_conditional(asked) => head(304, &format!("{FRESH}\nVary: Cookie, Origin")),
                Some(_) => reply(200, &format!("{headers}\nContent-Encoding: gzip"), "packed"),
                None => reply(200, &headers, "plain"),
            }
        });
        let larder = Larder::reverse_with(&origin, |setup| tiers.set_up(setup));
        larder.get("/", "Accept-Encoding: gzip");
        larder.skip(61);
        larder
            .get("/", "Accept-Encoding: gzip")
            .is(200, "packed")
            .has("Vary", "Cookie, Origin, Accept-Encoding");
        larder.get("/", "").is(200, "plain");
        larder.get("/", "Accept-Encoding: gzip\nOrigin: a").cache("fwd=vary-miss; stored");
    }
}

/// A playlist that changes at each request, all within one second. `tag` makes its other headers from that second.
fn playlist(tag: fn(u64) -> String) -> Origin {
    let second = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let date = format_date(second);
    let headers =
        format!("Cache-Control: no-cache\nDate: {date}\nLast-Modified: {date}\n{}", tag(second));
    Origin::with(move |asked, earlier| match is_conditional(asked) {
        true => head(304, &headers),
        false => found(asked, &headers, earlier.to_string()),
    })
}

#[test]
fn a_date_as_recent_as_the_reply_is_not_used_to_revalidate() {
    let nginx_tag = |second| format!("ETag: \"{second:x}-1\"");
    for tag in [|_| String::new(), nginx_tag] {
        for larder in [Larder::forward(), ruled(lasting(0))] {
            let origin = playlist(tag);
            larder.get(&origin.url("/"), "").is(200, "0");
            larder.get(&origin.url("/"), "").is(200, "1");
            larder.start("HEAD", &origin.url("/"), "").bare_head();
            larder.get(&origin.url("/"), "").is(200, "3");
        }
    }
}

#[test]
fn a_tag_beside_such_a_date_is_used_alone() {
    let origin = playlist(|_| "ETag: \"1\"".into());
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.get("/", "").cache("fwd=stale; fwd-status=304; stored");
    origin.last().has("If-None-Match", "\"1\"").lacks("If-Modified-Since");
}

#[test]
fn a_304_from_where_a_redirect_now_leads_does_not_confirm_the_old_place() {
    let origin = Origin::with(|asked, earlier| match asked.target() {
        "/latest" => reply(302, if earlier == 0 { "Location: /1" } else { "Location: /2" }, ""),
        _ if is_conditional(asked) => head(304, ""),
        path => reply(200, LONG_AGO, path),
    });
    let larder = ruled(Actions { follow_redirects: Some(true), ..lasting(0) });
    larder.get(&origin.url("/latest"), "").is(200, "/1");
    larder.get(&origin.url("/latest"), "").is(200, "/2");
}
