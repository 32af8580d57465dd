#![cfg(test)]

use larder_http::{Headers, ResponseHead, StatusCode};
use larder_rules::{
    Exchange, Overrides, Reason, RequestDirectives, Reuse, Selection, Stored, Time,
    is_not_modified, select,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Sun, 09 Sep 2001 01:46:40 GMT.
const NOW: u64 = 1_000_000_000;
const CDN: Overrides = Overrides {
    force_ttl: None,
    offline: false,
    ignore_no_cache: false,
    cdn: true,
    compress: false,
    esi: false,
    has_rule_ttl: false,
    is_mirrored: false,
    private_to: None,
    is_signed: false,
    claim: None,
    default_ttl: 0,
    is_default_for_status: false,
    max_ttl: 0,
    grace: 0,
    stale_if_error: 0,
};

fn at(seconds_later: u64) -> Time {
    Time((NOW + seconds_later) * 1000)
}

fn headers(lines: &str) -> Headers {
    lines.lines().filter_map(|line| line.split_once(": ")).collect()
}

fn head(status: u16, lines: &str) -> ResponseHead {
    ResponseHead::new(StatusCode::from_u16(status).unwrap(), headers(lines))
}

fn store(request: &str, status: u16, lines: &str) -> Result<Stored, Reason> {
    let (request, reply) = (&headers(request), &head(status, lines));
    let directives = &RequestDirectives::new(request, CDN);
    Stored::new(Exchange {
        directives,
        request,
        reply,
        length: Some(10),
        requested: at(0),
        received: at(0),
        serial: 0,
    })
}

#[test]
fn a_reply_is_dead_once_it_can_be_neither_revalidated_nor_served_stale() {
    let cases = [
        ("s-maxage=60", Some(60)),
        ("s-maxage=60\nAge: 20", Some(40)),
        ("max-age=60, must-revalidate, stale-if-error=600", Some(60)),
        ("max-age=60, stale-if-error=0", Some(60)),
        ("max-age=60, stale-if-error=30, stale-while-revalidate=10", Some(90)),
        ("max-age=60, stale-if-error=10, stale-while-revalidate=30", Some(90)),
        ("max-age=60", None),
        ("max-age=60, stale-while-revalidate=30", None),
        ("s-maxage=60\nETag: \"1\"", None),
    ];
    let directives = RequestDirectives::new(&headers(""), CDN);
    for (lines, seconds) in cases {
        let stored = store("", 200, &format!("Cache-Control: {lines}")).unwrap();
        assert_eq!(stored.dead_at(), seconds.map(at), "{lines}");
        for now in (0..200).map(at) {
            let is_of_use = stored.has_validator()
                || !matches!(stored.reuse(&directives, now), Reuse::Validate(_))
                || stored.may_serve_on_error(None, &directives, now);
            assert_eq!(is_of_use, stored.dead_at().is_none_or(|dead| now < dead), "{lines}");
        }
    }
}

#[test]
fn lifetime_comes_from_the_most_specific_source() {
    let cases = [
        ("Cache-Control: MAX-AGE=60", 60),
        ("Cache-Control: max-age=\"60\"", 60),
        ("Cache-Control: max-age=60, max-age=5", 60),
        ("Cache-Control: max-age=60\nCache-Control: s-maxage=5", 5),
        ("Cache-Control: x=\"max-age=5, no-store\", max-age=60", 60),
        ("Cache-Control: max-age=99999999999999999999", 1 << 31),
        ("Cache-Control: max-age=60\nExpires: 0", 60),
        ("Cache-Control: max-age=60\nAge: 15, 30", 45),
        ("Cache-Control: max-age=60\nAge: -15", 60),
        ("Cache-Control: max-age=60\nDate: Sun, 09 Sep 2001 01:46:20 GMT", 40),
        ("Cache-Control: max-age=60\nDate: Mon, 10 Sep 2001 00:00:00 GMT", 60),
        ("Expires: Sun, 09 Sep 2001 01:47:40 GMT", 60),
        ("Expires: Sunday, 09-Sep-01 01:47:40 GMT", 60),
        ("Expires: Mon, 10 Sep 2001 00:01:00 GMT\nDate: Mon, 10 Sep 2001 00:00:00 GMT", 60),
        ("Last-Modified: Sun, 09 Sep 2001 01:30:00 GMT", 100),
        ("Last-Modified: Thu, 01 Jan 1970 00:00:00 GMT", 86_400),
        ("Cache-Control: no-store\nCDN-Cache-Control: max-age=5", 5),
        ("Cache-Control: max-age=60\nCDN-Cache-Control: max-age=5, !!", 60),
        ("Cache-Control: max-age=60, no-store, must-understand", 60),
        ("ETag: \"1\"", 0),
        ("ETag: \"1\"\nCache-Control: max-age=-1", 0),
        ("ETag: \"1\"\nCache-Control: max-age=60, no-cache", 0),
        ("Last-Modified: Thu, 01 Jan 1970 00:00:00 GMT\nExpires: never", 0),
        ("Last-Modified: Thu, 01 Jan 1970 00:00:00 GMT\nPragma: no-cache", 0),
    ];
    for (lines, ttl) in cases {
        assert_eq!(store("", 200, lines).map(|stored| stored.ttl(at(0))), Ok(ttl), "{lines}");
    }
}

#[test]
fn each_refusal_has_its_reason() {
    let cases = [
        (200, "", Reason::NoLifetime),
        (200, "Cache-Control: max-age=0", Reason::NoLifetime),
        (200, "Cache-Control: max-age=60, No-Store", Reason::NoStore),
        (200, "Cache-Control: x=\"unclosed, no-store", Reason::NoStore),
        (200, "Cache-Control: public, private, max-age=60", Reason::Private),
        (200, "Cache-Control: private; max-age=60", Reason::Private),
        (200, "Cache-Control: private=\"\", max-age=60", Reason::Private),
        (200, "Cache-Control: max-age=60\nCDN-Cache-Control: private", Reason::Private),
        (200, "Cache-Control: max-age=60\nVary: Accept, *", Reason::VaryAll),
        (200, "Cache-Control: max-age=60\nVary: X-Forwarded-For", Reason::VaryAll),
        (200, "ETag: \"1\"\nSet-Cookie: a=1", Reason::SetCookie),
        (302, "Last-Modified: Thu, 01 Jan 1970 00:00:00 GMT", Reason::Status),
        (429, "Cache-Control: max-age=60", Reason::Status),
        (599, "Cache-Control: max-age=60, must-understand", Reason::Status),
        (206, "Cache-Control: max-age=60", Reason::Fragment),
    ];
    for (status, lines, reason) in cases {
        assert_eq!(store("", status, lines).err(), Some(reason), "{lines}");
    }
}

#[test]
fn fields_named_private_are_withheld_and_the_rest_is_stored() {
    let control = "Cache-Control: max-age=60, private=\"X-User, x-id\", no-cache=X-Token";
    let stored =
        store("", 200, &format!("{control}\nx-user: a\nX-Id: 1\nX-Token: t\nX-Other: kept"));
    assert_eq!(stored.unwrap().head.headers, headers(&format!("{control}\nX-Other: kept")));
}

#[test]
fn request_and_reply_together_decide_about_reuse() {
    use Reuse::{Serve, ServeAndRefresh, Validate};
    let (stale, asked) = (Validate(Reason::Stale), Validate(Reason::RequestNoCache));
    let cases = [
        ("", "", 59, Serve),
        ("", "", 60, stale),
        ("", "max-age=10", 10, Serve),
        ("", "max-age=10", 11, asked),
        ("", "min-fresh=20", 41, asked),
        ("", "max-stale=10", 70, Serve),
        ("", "max-stale=10", 71, stale),
        ("", "max-stale", 9999, Serve),
        ("must-revalidate", "max-stale", 61, stale),
        ("proxy-revalidate", "max-stale", 61, stale),
        ("stale-while-revalidate=10", "", 69, ServeAndRefresh),
        ("stale-while-revalidate=10", "", 70, stale),
        ("stale-while-revalidate=10, s-maxage=60", "", 61, Reuse::ServeAndRefresh),
        ("stale-while-revalidate=10, s-maxage=60", "", 71, stale),
        ("stale-while-revalidate=10, s-maxage=60, must-revalidate", "", 61, stale),
        ("immutable", "max-age=0", 1, Serve),
        ("immutable", "max-age=0", 60, stale),
        ("immutable", "no-cache", 1, asked),
    ];
    for (given, wanted, age, reuse) in cases {
        let stored = store("", 200, &format!("Cache-Control: max-age=60, {given}")).unwrap();
        let directives = RequestDirectives::new(&headers(&format!("Cache-Control: {wanted}")), CDN);
        assert_eq!(stored.reuse(&directives, at(age)), reuse, "{given} / {wanted} at {age}");
    }
}

#[test]
fn stale_reply_covers_only_the_failures_that_it_may() {
    let cases = [
        ("", "", None, true),
        ("", "", Some(503), false),
        ("", "no-cache", None, false),
        ("", "stale-if-error=60", Some(503), true),
        ("stale-if-error=60", "", Some(500), true),
        ("stale-if-error=60", "", Some(404), false),
        ("stale-if-error=5", "", None, false),
        ("s-maxage=60", "", None, false),
    ];
    for (given, wanted, status, covers) in cases {
        let stored = store("", 200, &format!("Cache-Control: max-age=60, {given}")).unwrap();
        let directives = RequestDirectives::new(&headers(&format!("Cache-Control: {wanted}")), CDN);
        let status = status.map(|status| StatusCode::from_u16(status).unwrap());
        assert_eq!(
            stored.may_serve_on_error(status, &directives, at(70)),
            covers,
            "{given} / {wanted}"
        );
    }
}

#[test]
fn vary_ignores_only_differences_that_mean_nothing() {
    let cases = [
        ("Foo: a, b", "foo: a\nFoo: b", true),
        ("Foo: a,b", "Foo: a , b", true),
        ("Foo: a, b", "Foo: b, a", false),
        ("Foo: a", "Foo: A", false),
        ("Foo: ", "", false),
        ("Cookie: a=1,2", "Cookie: a=1, 2", false),
        ("Accept-Encoding: gzip, br", "Accept-Encoding: BR,gzip", true),
        ("Accept-Encoding: gzip", "Accept-Encoding: gzip;q=0", false),
        ("Accept-Encoding: gzip", "", false),
        ("Accept-Language: de, en", "Accept-Language: fr;q=0.5, DE", true),
        ("Accept-Language: de, en", "Accept-Language: en, de", false),
        ("Accept-Language: de", "Accept-Language: de;q=0", false),
    ];
    let reply = "Cache-Control: max-age=60\nContent-Encoding: gzip\nContent-Language: de\nVary: foo, Cookie, Accept-Encoding\nVary: Accept-Language";
    for (first, second, matches) in cases {
        let fits =
            store(first, 200, reply).unwrap().fits(&headers(second), &RequestDirectives::default());
        assert_eq!(fits.is_ok(), matches, "{first} / {second}");
    }
}

#[test]
fn a_stored_coding_suits_the_clients_that_accept_it() {
    const BROWSER: Option<&str> = Some("gzip, deflate, br, zstd");
    // The reply's coding, the list that fetched it, a later list, and whether the reply suits that.
    let cases = [
        ("gzip", BROWSER, Some("gzip, deflate"), true),
        ("gzip", BROWSER, Some("br;q=1.0, GZIP ; Q=0.001"), true),
        ("gzip", BROWSER, Some("x-gzip"), true),
        ("x-gzip", Some("x-gzip"), BROWSER, true),
        ("gzip", BROWSER, Some("*"), true),
        ("gzip", BROWSER, Some("*, gzip;q=0"), false),
        ("gzip", BROWSER, Some("*;q=0, gzip"), true),
        ("gzip", BROWSER, Some("gzip;q=0.000"), false),
        ("gzip", BROWSER, Some("gzip;q=high"), false),
        ("gzip", BROWSER, Some("br"), false),
        ("gzip", BROWSER, Some("identity"), false),
        ("gzip", BROWSER, Some(""), false),
        ("gzip", BROWSER, None, false),
        ("gzip", None, None, true),
        ("gzip, br", BROWSER, Some("br, gzip"), true),
        ("gzip, br", BROWSER, Some("br"), false),
        ("", BROWSER, None, true),
        ("", Some("gzip"), BROWSER, true),
        ("identity", Some("gzip"), BROWSER, true),
        ("", BROWSER, Some("br, identity;q=0"), false),
        ("", BROWSER, Some("br, *;q=0"), false),
        ("", Some("identity"), None, true),
        ("", None, Some("identity"), true),
        ("", None, Some("gzip;q=0"), true),
        ("", None, BROWSER, false),
        ("", None, Some("*"), false),
        ("", Some("br"), BROWSER, false),
        ("", Some("br, zstd"), Some("zstd"), true),
    ];
    let field =
        |list: Option<&str>| list.map_or(String::new(), |it| format!("Accept-Encoding: {it}"));
    for (coding, first, second, suits) in cases {
        let reply =
            format!("Cache-Control: max-age=60\nVary: Accept-Encoding\nContent-Encoding: {coding}");
        let stored = store(&field(first), 200, &reply).unwrap();
        let fits = stored.fits(&headers(&field(second)), &RequestDirectives::default());
        assert_eq!(fits.is_ok(), suits, "{coding} / {first:?} / {second:?}");
    }
}

#[test]
fn entity_tags_outrank_dates() {
    let reply = head(200, "ETag: \"a,b\"\nLast-Modified: Sun, 09 Sep 2001 01:00:00 GMT");
    let cases = [
        ("If-None-Match: \"x\", W/\"a,b\"", true),
        ("If-None-Match: *", true),
        ("If-Modified-Since: Sun, 09 Sep 2001 01:00:00 GMT", true),
        ("If-Modified-Since: Sun, 09 Sep 2001 00:59:59 GMT", false),
        ("If-Modified-Since: yesterday", false),
        ("If-None-Match: \"x\"\nIf-Modified-Since: Sun, 09 Sep 2001 01:00:00 GMT", false),
    ];
    for (request, is_current) in cases {
        assert_eq!(is_not_modified(&headers(request), &reply), is_current, "{request}");
    }
    assert!(!is_not_modified(&headers("If-None-Match: *"), &head(404, "")));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn selected_ranges_lie_within_the_stored_bytes(asked in "([0-9]{0,2}-[0-9]{0,2},){1,3}", first in 0..40u64, length in 1..40u64) {
        let request = headers(&format!("Range: bytes={asked}"));
        let fragment = head(206, &format!("Content-Range: bytes {first}-{}/80", first + length - 1));
        for (reply, start) in [(head(200, ""), 0), (fragment, first)] {
            if let Selection::Ranges(ranges) = select(&request, &reply, Some(length)) {
                prop_assert!(ranges.iter().all(|r| start <= r.start && r.start < r.end && r.end <= start + length));
            }
        }
    }
}
