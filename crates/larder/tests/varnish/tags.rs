//! Purges by tag leave the same pages in larder as in Varnish.

use larder_scenarios::{FRESH, Origin, reply};

use crate::rig::Varnish;
use crate::running::Serving;

#[test]
#[ignore = "needs varnish and varnish-modules"]
fn a_purge_by_surrogate_key_removes_what_xkey_does() {
    let origin = Origin::with(|request, fetches| {
        let tag = &request.target()[1..];
        reply(200, &format!("{FRESH}\nxkey: {tag}\nSurrogate-Key: {tag}"), fetches.to_string())
    });
    let varnish = Varnish::start(
        &origin,
        r#"import xkey;
        sub vcl_recv {
            if (req.method == "PURGE") { return (synth(200, xkey.purge(req.http.xkey))); }
        }"#,
    );
    let larder = Serving::with(&format!("--origin {}", origin.url("")));
    let pages = || [*varnish, *larder].map(|it| ["/a", "/b"].map(|path| it.get(path, "").text()));
    let before = pages();
    assert_eq!(varnish.send("PURGE", "/", "xkey: a", "").status(), 200);
    let headers = "Host: localhost\nContent-Type: application/json";
    assert_eq!(larder.admin().send("POST", "/api/purge", headers, r#"{"tag": "a"}"#).status(), 200);
    for (before, after) in before.iter().zip(pages()) {
        assert_ne!(before[0], after[0]);
        assert_eq!(before[1], after[1]);
    }
}
