//! An application's own tag headers, and the index of tags in memory.

use larder_proxy::{Purge, Route, Settings};
use larder_scenarios::*;

const HEADERS: &str = "Cache-Control: max-age=60\nETag: \"v1\"";

fn name_tag_headers(settings: &mut Settings) {
    settings.options.tag_headers = vec!["xkey".into(), "X-Magento-Tags".into()];
}

fn reading_tags(origin: &Origin) -> Larder {
    Larder::reverse_with(origin, |setup| name_tag_headers(&mut setup.settings))
}

fn purge(larder: &Larder, tags: &str) -> u64 {
    larder.proxy.purge(&Purge::Tags(tags.split(' ').map(String::from).collect()))
}

#[test]
fn listed_headers_are_tags_and_reach_no_client() {
    let tags = "XKEY: a b\nxkey: c\nX-Magento-Tags: d,e, f\nSurrogate-Key: g";
    let origin = Origin::always(reply(200, &format!("{HEADERS}\n{tags}"), "page"));
    let larder = reading_tags(&origin);
    for tag in ["a", "b", "c", "d", "e", "f", "g"] {
        let replies = [
            larder.get("/", ""),
            larder.get("/", ""),
            larder.get("/", "If-None-Match: \"v1\""),
            larder.get("/", "Range: bytes=0-1"),
            larder.start("HEAD", "/", "").bare_head(),
            larder.send("POST", "/other", "", "x"),
            Http2Client::plain(larder.connect()).get("/", ""),
        ];
        for reply in replies {
            reply
                .lacks("xkey")
                .lacks("X-Magento-Tags")
                .lacks("Larder-Tags")
                .has("Surrogate-Key", "g");
        }
        assert_eq!(purge(&larder, "xkey X-Magento-Tags h"), 0);
        assert_eq!(purge(&larder, tag), 1, "{tag}");
    }
}

#[test]
fn without_a_rule_no_other_header_has_tags() {
    let origin = Origin::always(reply(200, &format!("{FRESH}\nxkey: a\nLarder-Tags: xkey b"), ""));
    let larder = Larder::reverse(&origin);
    larder.get("/", "").has("xkey", "a").lacks("Larder-Tags");
    assert_eq!(purge(&larder, "a b"), 0);
}

#[test]
fn a_page_stored_before_its_tag_header_was_named_is_fetched_anew() {
    let origin = Origin::always(reply(200, &format!("{HEADERS}\nxkey: a"), ""));
    let larder = Larder::reverse(&origin);
    larder.get("/", "").has("xkey", "a");
    let routes = vec![Route::new(vec![origin.url("").parse().unwrap()])];
    let mut settings = Settings { routes, ..Settings::default() };
    name_tag_headers(&mut settings);
    larder.proxy.reload(settings, None);
    larder.get("/", "").lacks("xkey").cache("fwd=uri-miss; stored");
    larder.get("/", "").hit();
    assert_eq!(purge(&larder, "a"), 1);
}

#[test]
fn a_304_replaces_the_tags_of_only_the_headers_that_it_has() {
    for (tag, count) in [("old", 0), ("new", 1), ("kept", 1)] {
        let origin = Origin::in_turn([
            reply(200, &format!("{HEADERS}\nxkey: old\nX-Magento-Tags: kept"), ""),
            head(304, &format!("{HEADERS}\nxkey: new")),
        ]);
        let larder = reading_tags(&origin);
        larder.get("/", "");
        larder.skip(61);
        larder.get("/", "").lacks("xkey").lacks("Larder-Tags");
        assert_eq!(purge(&larder, tag), count, "{tag}");
    }
}

#[test]
fn a_page_may_have_thousands_of_tags_and_is_charged_for_them() {
    let tags: Vec<_> = (0..15_000).map(|number| format!("cat_p_{number}")).collect();
    let origin =
        Origin::always(reply(200, &format!("{FRESH}\nX-Magento-Tags: {}", tags.join(",")), "page"));
    let larder = reading_tags(&origin);
    larder.get("/", "").is(200, "page");
    Http2Client::plain(larder.connect()).get("/", "").is(200, "page").hit();
    assert!(larder.totals().cache.bytes > (tags.join(",").len() + 16 * tags.len()) as u64);
    assert_eq!(purge(&larder, "cat_p_14999"), 1);
    assert!(larder.totals().cache.bytes < 4096);
}

#[test]
fn the_index_follows_objects_that_are_evicted_moved_or_sealed() {
    let origin = Origin::with(|asked, _| {
        let name = &asked.target()[1..];
        let length = if name == "large" { 100_000 } else { 8000 };
        reply(200, &format!("{FRESH}\nxkey: all {name}"), noise(length))
    });
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.memory(4 << 20);
        name_tag_headers(&mut setup.settings);
    });
    (0..700).for_each(|number| drop(larder.get(&format!("/{number}"), "")));
    let is_sealed = || {
        let objects = larder.store.objects("http://site.test/large");
        objects.iter().any(|it| it.object.body.buffer().unwrap().file().is_some())
    };
    eventually(|| {
        larder.get("/large", "").status() == 200 && (is_sealed() || !cfg!(target_os = "linux"))
    });
    assert_eq!(purge(&larder, "0 1 2"), 0, "those were evicted");
    let half: Vec<_> = (0..700).step_by(2).map(|number| number.to_string()).collect();
    assert!(purge(&larder, &half.join(" ")) > 100);
    larder.store.compact();
    assert_eq!(purge(&larder, "large 699"), 2);
    let left = larder.totals().cache.entries;
    assert_eq!((purge(&larder, "all"), larder.totals().cache.entries), (left, 0));
}

#[test]
fn a_fetch_that_outlasts_the_memory_of_purges_is_not_stored() {
    let origin = Origin::scripted();
    let larder = reading_tags(&origin);
    let (mut client, call) = (larder.start("GET", "/", ""), origin.call());
    purge(&larder, "a");
    (0..5000).for_each(|_| _ = purge(&larder, "b"));
    call.answer(reply(200, &format!("{FRESH}\nxkey: a"), "old"));
    client.finish().is(200, "old");
    assert_eq!(larder.totals().cache.entries, 0);
}
