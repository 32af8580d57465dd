//! A soft purge makes objects stale as of the purge.

use std::time::Duration;

use larder_scenarios::*;
use serde_json::json;

use crate::rig::Rig;

const LASTING: &str = "Cache-Control: max-age=3600\nETag: \"v1\"\nCache-Tag: news";
const WAYS: [(&str, &str); 5] = [
    ("url", "site.test/a"),
    ("url", "/a"),
    ("prefix", "site.test/a"),
    ("tag", "news"),
    ("pattern", "^/a$"),
];

#[track_caller]
fn soft_purge(rig: &Rig, field: &str, value: &str) -> u64 {
    rig.purge_by(&json!({ field: value, "soft": true }))
}

#[test]
fn a_304_renews_what_a_soft_purge_has_made_stale() {
    for forced in [None, Some(Duration::from_secs(3600))] {
        let origin =
            Origin::with(|asked, _| match (asked.target(), asked.header("If-None-Match")) {
                ("/a", Some(_)) => head(304, LASTING),
                ("/a", None) => reply(200, LASTING, "page"),
                _ => reply(200, FRESH, "other"),
            });
        let larder =
            Larder::reverse_with(&origin, |setup| setup.settings.options.force_ttl = forced);
        let rig = Rig::new(larder, None);
        rig.get("/a", "");
        rig.get("/b", "");
        let bytes = rig.totals().cache.bytes;
        for (field, value) in WAYS {
            assert_eq!(soft_purge(&rig, field, value), 1, "{field} {value}");
            assert_eq!(soft_purge(&rig, field, value), 0, "it is stale already");
            rig.get("/a", "").is(200, "page");
            origin.last().has("If-None-Match", "\"v1\"");
            rig.get("/a", "").is(200, "page").hit();
            rig.get("/b", "").hit();
        }
        assert_eq!(origin.fetches(), 2 + WAYS.len());
        assert!(rig.totals().cache.bytes.abs_diff(bytes) < 200);
    }
}

#[test]
fn stale_while_revalidate_counts_from_the_purge() {
    for (wait, is_served_stale) in [(28, true), (31, false)] {
        let headers = "Cache-Control: max-age=3600, stale-while-revalidate=30";
        let origin = Origin::in_turn([reply(200, headers, "old"), reply(200, headers, "new")]);
        let rig = Rig::reverse(&origin);
        rig.get("/a", "");
        rig.skip(1000);
        soft_purge(&rig, "url", "/a");
        rig.skip(wait);
        let reply = rig.get("/a", "");
        reply.is(200, if is_served_stale { "old" } else { "new" });
        if is_served_stale {
            let age: u64 = reply.header("Age").unwrap().parse().unwrap();
            assert!(age >= 3600, "a browser would take it for fresh");
        }
        eventually(|| rig.get("/a", "").text() == "new");
        assert_eq!(origin.fetches(), 2);
    }
}

#[test]
fn stale_if_error_counts_from_the_first_purge() {
    let page = reply(200, "Cache-Control: max-age=3600, stale-if-error=30", "old");
    let origin = Origin::in_turn([page, reply(503, "", "down"), reply(503, "", "down")]);
    let rig = Rig::reverse(&origin);
    rig.get("/a", "");
    rig.skip(1000);
    soft_purge(&rig, "url", "/a");
    rig.skip(28);
    rig.get("/a", "").is(200, "old");
    soft_purge(&rig, "url", "/a");
    rig.skip(3);
    rig.get("/a", "").is(503, "down");
}

#[test]
fn a_fetch_or_a_revalidation_under_way_does_not_undo_a_soft_purge() {
    for (field, value) in WAYS {
        for late in [head(304, LASTING), reply(200, LASTING, "old")] {
            let origin = Origin::scripted();
            let rig = Rig::reverse(&origin);
            let mut client = rig.start("GET", "/a", "");
            origin.call().answer(reply(200, LASTING, "old"));
            client.finish();
            let (mut client, call) =
                (rig.start("GET", "/a", "Cache-Control: no-cache"), origin.call());
            assert_eq!(soft_purge(&rig, field, value), 1);
            call.answer(late);
            client.finish().is(200, "old");
            let mut client = rig.start("GET", "/a", "");
            origin.call().answer(reply(200, FRESH, "new"));
            client.finish().is(200, "new");
        }
    }
}
