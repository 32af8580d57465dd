use larder_scenarios::*;
use serde_json::json;

use crate::rig::Rig;

const PAGES: [(&str, &str); 6] = [
    ("/news/a", "Accept-Language: de"),
    ("/news/a", ""),
    ("/news/a?page=2", ""),
    ("/news/%C3%A9", ""),
    ("/sport", ""),
    ("/news/a", "Host: other.test"),
];

fn site() -> Origin {
    Origin::with(|asked, _| {
        let tags = if asked.target() == "/sport" {
            "Cache-Tag: ball,all"
        } else {
            "Surrogate-Key: news  all"
        };
        reply(200, &format!("{FRESH}\nVary: Accept-Language\n{tags}"), "")
    })
}

/// Requests every page, and marks those that missed.
fn misses(larder: &Larder) -> String {
    PAGES
        .iter()
        .map(
            |(path, headers)| {
                if larder.get(path, headers).cache_status() == "hit" { '.' } else { 'x' }
            },
        )
        .collect()
}

#[test]
fn purge_takes_every_variant_of_what_it_names_and_nothing_else() {
    let origin = site();
    let rig = Rig::reverse(&origin);
    misses(&rig);
    let cases = [
        ("url", "http://site.test/news/a", "xx...."),
        ("url", " SITE.test:80/news/a#top ", "xx...."),
        ("url", "site.test/news/é", "...x.."),
        ("url", "https://site.test./%6eews/%c3%a9", "...x.."),
        ("prefix", "/news/é", "...x.."),
        ("prefix", "/news/%2e%2e", "......"),
        ("url", "/news%2Fa", "......"),
        ("url", "/news/a", "xx...x"),
        ("url", "http://site.test/news", "......"),
        ("prefix", "http://site.test/news/", "xxxx.."),
        ("prefix", "site.test", "xxxxx."),
        ("prefix", "site.te", "......"),
        ("prefix", "/s", "....x."),
        ("prefix", "/", "xxxxxx"),
        ("tag", "news", "xxxx.x"),
        ("tag", "all", "xxxxxx"),
        ("tag", "al", "......"),
    ];
    for (field, value, expected) in cases {
        assert_eq!(
            (rig.purge(field, value), misses(&rig)),
            (expected.matches('x').count() as u64, expected.into()),
            "{field} {value}"
        );
    }
}

#[test]
fn fetch_under_way_cannot_restore_what_was_purged() {
    let purges = [
        ("url", "site.test/a", true),
        ("prefix", "/", true),
        ("tag", "news", true),
        ("pattern", "^/a$", true),
        ("pattern", "^/b", false),
        ("tag", "other", false),
        ("prefix", "/b", false),
    ];
    for ((field, value, is_covered), has_head) in
        purges.into_iter().flat_map(|purge| [(purge, true), (purge, false)])
    {
        let origin = Origin::scripted();
        let rig = Rig::reverse(&origin);
        let (mut first, mut call, old) = (
            rig.start("GET", "/a", ""),
            origin.call(),
            reply(200, &format!("{FRESH}\nSurrogate-Key: news"), "old"),
        );
        let (before, after) = old.split_at(if has_head { old.len() - 1 } else { 0 });
        call.send(before);
        rig.settle();
        rig.purge(field, value);
        let mut second = rig.start("GET", "/a", "");
        rig.settle();
        call.answer(after);
        first.finish().is(200, "old");
        if is_covered {
            origin.call().answer(reply(200, "", "new"));
        }
        second.finish().is(200, if is_covered { "new" } else { "old" });
        assert_eq!(rig.totals().cache.entries, u64::from(!is_covered), "{field} {value}");
    }
}

#[test]
fn purge_method_is_for_listed_addresses_alone() {
    let origin = site();
    let listing = |net: &str| {
        Larder::reverse_with(&origin, |setup| {
            setup.settings.access.purge_from = vec![net.parse().unwrap()]
        })
    };
    let (larder, closed) = (listing("127.0.0.0/8"), listing("10.0.0.0/8"));
    misses(&larder);
    for (target, expected) in
        [("/news/a", "xx...."), ("/news/.*", "xxxx.."), ("/*", "xxxxx."), ("/absent", "......")]
    {
        larder
            .start("PURGE", target, "")
            .finish()
            .is(200, format!("purged {}\n", expected.matches('x').count()));
        assert_eq!(misses(&larder), expected);
    }
    closed.start("PURGE", "/", "").finish().fails(403, "--purge-from");
    larder
        .start("PURGE", "/*", "X-Forwarded-For: 127.0.0.1, 192.0.2.1")
        .finish()
        .fails(403, "192.0.2.1");
    assert!(misses(&larder) == "......" && origin.last().line.starts_with("GET"));
    Larder::reverse(&origin).start("PURGE", "/", "").finish().cache("fwd=method");
}

#[test]
fn purge_by_pattern_or_by_many_tags_takes_what_it_names() {
    let origin = site();
    let rig = Rig::reverse(&origin);
    misses(&rig);
    let cases = [
        (json!({ "pattern": "^/news/a$" }), "xx...x"),
        (json!({ "pattern": r"\?page=\d+$" }), "..x..."),
        (json!({ "pattern": "/é" }), "...x.."),
        (json!({ "pattern": "%C3" }), "...x.."),
        (json!({ "pattern": "site" }), "......"),
        (json!({ "pattern": "news|sport", "host": "Other.test" }), ".....x"),
        (json!({ "tags": ["absent", "ball"] }), "....x."),
        (json!({ "tags": ["news", "all"], "soft": false }), "xxxxxx"),
    ];
    for (request, expected) in cases {
        let count = expected.matches('x').count() as u64;
        assert_eq!((rig.purge_by(&request), misses(&rig)), (count, expected.into()), "{request}");
    }
}

#[test]
fn a_purge_request_that_no_rule_reads_is_refused_and_told_what_would_read_it() {
    let origin = site();
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.access.purge_from = vec!["127.0.0.0/8".parse().unwrap()]
    });
    misses(&larder);
    let cases = [
        ("PURGE", "/sport", "X-Magento-Tags-Pattern: .*", "--preset magento"),
        ("PURGE", "/sport", "xkey: ball", "--preset shopware"),
        ("PURGE", "/sport", "Surrogate-Key: ball", "purge.tags = \"${header.Surrogate-Key}\""),
        ("PURGE", "/sport", "X-Purge-Method: regex", "--preset wordpress"),
        ("PURGE", "/(news|sport).*", "X-Purge-Method: regex", "purge.url-pattern"),
        ("PURGE", "/sport", "X-VC-Purge-Method: regex", "X-VC-Purge-Method: regex"),
        ("PURGE", "/news/(.*)", "", "--preset wordpress"),
        ("PURGEKEYS", "/", "xkey-softpurge: ball", "--preset symfony"),
        ("BAN", "/", "X-Url: .*", "--preset symfony"),
        ("BAN", "/", "Purge-Cache-Tags: ball", "--preset drupal"),
        ("BAN", "/sport", "", "no rule reads this BAN"),
    ];
    for (method, target, headers, advice) in cases {
        larder.start(method, target, headers).finish().fails(400, advice);
    }
    assert!(misses(&larder) == "......" && origin.last().line.starts_with("GET"));
    larder.start("PURGE", "/sport", "X-Purge-Method: default").finish().is(200, "purged 1\n");
    larder.start("PURGE", "/news/.*", "X-Purge-Method: regex").finish().is(200, "purged 4\n");
}

#[test]
fn path_alone_is_found_under_the_rules_of_a_hosts_route() {
    let origin = Origin::always(reply(200, FRESH, ""));
    let larder = Larder::with(|setup| {
        setup.route(&[origin.url("")]).host = Some("*.test".parse().unwrap());
        setup.rules("[rules.a]\nif.host = '*.test'\nsort-query = true");
    });
    let rig = Rig::new(larder, None);
    rig.get("/q?b=1&a=2", "");
    assert_eq!(rig.purge("url", "/q?b=1&a=2"), 1);
    rig.get("/q", "");
    assert_eq!(rig.purge_by(&serde_json::json!({ "pattern": "q", "host": "Site.test." })), 1);
    let wildcard = r#"{"pattern": "q", "host": "*.test"}"#;
    assert_eq!(rig.admin.send("POST", "/api/purge", crate::rig::JSON, wildcard).status(), 400);
}
