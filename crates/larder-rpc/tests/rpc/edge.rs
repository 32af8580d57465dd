//! `--compress` and `--esi` for RPC callers.

use larder_scenarios::*;

use crate::rig::*;

#[test]
fn callers_get_pages_assembled_and_decoded() {
    let text = prose(5000);
    let theirs = text.clone();
    let origin = Origin::with(move |asked, _| {
        let headers = format!("{FRESH}\nContent-Type: text/html");
        match asked.target() {
            "/" => {
                let headers = format!("{headers}\nSurrogate-Control: content=\"ESI/1.0\"");
                reply(200, &headers, "<p><esi:include src=\"/text\"/>")
            }
            _ => reply(200, &headers, &theirs),
        }
    });
    let rig = Rig::with(ROOMY, |setup| {
        setup.route(&[origin.url("")]);
        setup.settings.options.compress = true;
        setup.settings.options.esi = true;
    });
    for protocol in RPC {
        for (path, body) in [("/", format!("<p>{text}")), ("/text", text.clone())] {
            let url = format!("http://site.test{path}");
            assert!(rig.client(protocol).get(&url).unwrap() == body.as_bytes());
            let page = rig.client(protocol).page(&url, &[("Accept-Encoding", "br")]).unwrap();
            assert!(page.body == body.as_bytes() && page.outcome == "hit");
            let hidden = ["Content-Encoding", "Surrogate-Control"];
            assert!(page.headers.iter().all(|header| !hidden.contains(&header.name.as_str())));
        }
    }
    assert_eq!(origin.fetches(), 2);
}
