use std::time::Duration;

use larder_proxy::Options;

use crate::*;

const STALE_HIT: &str = "hit; detail=revalidating";

fn with_flags(origin: &Origin, set: impl FnOnce(&mut Options)) -> Larder {
    Larder::reverse_with(origin, |setup| set(&mut setup.settings.options))
}

/// An origin whose replies have the status and the headers that the request asks for, and count the fetches.
fn obliging() -> Origin {
    Origin::with(|asked, count| {
        let status = asked.header("X-Status").map_or(200, |it| it.parse().unwrap());
        let headers = asked.header("X-Reply").unwrap_or_default().replace('|', "\n");
        reply(status, &headers, count.to_string())
    })
}

#[test]
fn default_lifetime_is_for_a_reply_that_states_none_and_is_for_no_one_user() {
    let origin = obliging();
    let larder = with_flags(&origin, |flags| flags.default_ttl = Some(Duration::from_secs(60)));
    let cases = [
        ("", true),
        ("X-Status: 404", true),
        ("X-Reply: Cache-Control: public", true),
        ("X-Reply: Last-Modified: Thu, 01 Jan 2015 00:00:00 GMT", true),
        ("X-Status: 302", false),
        ("X-Status: 500", false),
        ("X-Reply: Cache-Control: max-age=1", false),
        ("X-Reply: Cache-Control: no-cache", false),
        ("X-Reply: Cache-Control: private", false),
        ("X-Reply: Pragma: no-cache", false),
        ("X-Reply: Expires: 0", false),
        ("X-Reply: Set-Cookie: a=1", false),
        ("Cookie: a=1", false),
        ("Cookie: a=1\nX-Reply: Vary: Cookie", false),
        ("Authorization: Basic YTpi\nX-Reply: Cache-Control: public", false),
        ("X-Api-Key: 1", false),
    ];
    for (at, (headers, is_kept)) in cases.into_iter().enumerate() {
        let is_hit = || larder.get(&format!("/{at}"), headers).cache_status() == "hit";
        is_hit();
        larder.skip(50);
        assert_eq!(is_hit(), is_kept, "{headers}");
        larder.skip(11);
        assert!(!is_hit(), "{headers}");
    }
    larder.get("/page", "");
    assert_ne!(larder.get("/page", "Cookie: user=1").cache_status(), "hit");
}

#[test]
fn rules_give_lifetimes_by_status_and_keep_some_replies_out() {
    let origin = obliging();
    let larder = ruled(
        &origin,
        "[rules.short]\nif.status = [302, '4xx']\ndefault-ttl = '10s'\n\
         [rules.all]\ndefault-ttl = '1m'\nmax-ttl = '2m'\n\
         [rules.marked]\nif.response-header = 'X-Mine'\nbypass = true",
    );
    let cases = [
        ("", 60),
        ("X-Status: 302", 10),
        ("X-Status: 404", 10),
        ("X-Reply: Cache-Control: max-age=999", 120),
    ];
    for (at, (headers, lifetime)) in cases.into_iter().enumerate() {
        let status = || larder.get(&format!("/{at}"), headers).cache_status();
        status();
        larder.skip(lifetime - 5);
        assert_eq!(status(), "hit", "{headers}");
        larder.skip(6);
        assert_eq!(status(), "fwd=stale; stored", "{headers}");
    }
    larder.get("/401", "X-Status: 401").cache("fwd=uri-miss; detail=status");
    larder.get("/mine", "X-Reply: X-Mine: 1").cache("fwd=uri-miss; detail=rule");
}

#[test]
fn grace_serves_stale_at_once_unless_the_origin_forbids_that() {
    for (directives, has_grace) in [
        ("max-age=10", true),
        ("s-maxage=10", true),
        ("max-age=10, must-revalidate", false),
        ("s-maxage=10, proxy-revalidate", false),
        ("max-age=10, no-cache", false),
        ("s-maxage=0", false),
    ] {
        let origin = obliging();
        let larder = with_flags(&origin, |flags| flags.grace = Some(Duration::from_secs(100)));
        let get = || larder.get("/", &format!("X-Reply: Cache-Control: {directives}|ETag: \"1\""));
        let first = get().text();
        larder.skip(50);
        assert_eq!(get().text() == first, has_grace, "{directives}");
        eventually(|| get().text() != first);
        larder.skip(111);
        assert!(get().cache_status().starts_with("fwd=stale"), "{directives}");
    }
}

#[test]
fn grace_holds_with_a_rules_ttl_for_objects_already_stored_and_not_for_a_reload() {
    let origin = obliging();
    let larder = ruled(&origin, "[rules.a]\nttl = '10s'");
    ["/a", "/b", "/c"].iter().for_each(|path| _ = larder.get(path, ""));
    reload(
        &larder,
        &origin,
        "[rules.a]\nttl = '10s'\ngrace = '1m'\n[rules.b]\nif.path = '/b'\ngrace = 0",
    );
    larder.skip(20);
    larder.get("/a", "").cache(STALE_HIT);
    larder.get("/b", "").cache("fwd=stale; stored");
    larder.get("/c", "Cache-Control: max-age=0").cache("fwd=stale; stored");
}

#[test]
fn origins_own_stale_extensions_hold_beside_s_maxage_and_no_longer() {
    let mut origin = obliging();
    let larder = Larder::reverse_with(&origin, |setup| setup.disk(0, Drive::new(), 64 << 20));
    let asking = "X-Reply: Cache-Control: s-maxage=10, stale-while-revalidate=20";
    ["/a", "/b"].iter().for_each(|path| _ = larder.get(path, asking));
    larder.get("/c", "X-Reply: Cache-Control: s-maxage=10, stale-if-error=60");
    larder.skip(20);
    larder.get("/a", asking).cache(STALE_HIT);
    origin.stop();
    larder.skip(20);
    larder.get("/b", "Cache-Control: max-stale, stale-if-error=99").fails(504, "may not be used");
    larder.get("/c", "").cache("fwd=stale; detail=origin-failed");
}

#[test]
fn stale_if_error_covers_every_5xx_and_an_outage_for_that_long() {
    let mut origin = obliging();
    let larder = with_flags(&origin, |flags| flags.stale_if_error = Some(Duration::from_secs(100)));
    let page = larder.get("/", "X-Reply: Cache-Control: s-maxage=10").text();
    larder.get("/strict", "X-Reply: Cache-Control: max-age=10, must-revalidate");
    larder.skip(50);
    for status in [500, 501, 503, 599] {
        larder.get("/", &format!("X-Status: {status}")).is(200, &page);
    }
    assert_eq!(larder.get("/strict", "X-Status: 503").status(), 503);
    origin.stop();
    larder.get("/", "").is(200, &page);
    larder.skip(61);
    assert_eq!(larder.get("/", "").status(), 504);
}

#[test]
fn object_within_its_grace_is_not_evicted_as_dead() {
    let origin = Origin::with(|asked, _| {
        let lifetime = if asked.target() == "/short" { "s-maxage=10" } else { "max-age=9999" };
        reply(200, &format!("Cache-Control: {lifetime}"), noise(30_000))
    });
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.memory(100_000);
        setup.rules("[rules.a]\ngrace = '1h'");
    });
    ["/a", "/b", "/short"].iter().for_each(|path| _ = larder.get(path, ""));
    larder.skip(60);
    larder.get("/c", "");
    larder.get("/short", "").cache(STALE_HIT);
}

#[test]
fn rule_can_keep_a_browsers_reload_from_the_origin() {
    let origin = echo(FRESH, "");
    let larder = ruled(&origin, "[rules.a]\nignore-no-cache = true");
    larder.get("/", "");
    larder.get("/", "Cache-Control: no-cache").hit();
}

#[test]
fn reload_shortens_the_default_lifetime_of_what_is_stored() {
    let origin = obliging();
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.disk(0, Drive::new(), 64 << 20);
        setup.rules("[rules.a]\ndefault-ttl = '1h'");
    });
    ["/a", "/b"].iter().for_each(|path| _ = larder.get(path, ""));
    larder.skip(90);
    larder.get("/a", "").hit();
    reload(&larder, &origin, "[rules.a]\nif.path = '/a'\ndefault-ttl = '1m'");
    larder.get("/a", "").cache("fwd=stale; stored");
    larder.get("/b", "").cache("fwd=stale; detail=no-lifetime");
}

#[test]
fn lifetime_for_errors_shields_a_failing_origin_again_and_again_without_grace() {
    let origin = Origin::always(reply(503, "", ""));
    let larder = ruled(
        &origin,
        "[rules.a]\ngrace = '1h'\nstale-if-error = '1h'\n[rules.b]\nif.status = '5xx'\ndefault-ttl = '10s'",
    );
    larder.get("/", "");
    for _ in 0..2 {
        larder.get("/", "").hit();
        larder.skip(11);
        larder.get("/", "").cache("fwd=stale; stored");
    }
}

#[test]
fn grace_ends_once_a_refresh_with_a_cookie_finds_the_page_gone() {
    let origin = obliging();
    let larder = ruled(&origin, "[rules.a]\ngrace = '1h'");
    larder.get("/", "X-Reply: Cache-Control: s-maxage=10");
    larder.skip(20);
    let get = || larder.get("/", "Cookie: a=1\nX-Status: 404\nX-Reply: Cache-Control: private");
    get().cache(STALE_HIT);
    eventually(|| get().status() == 404);
}
