//! A `Cache-Control` that is malformed, and has a word in it that forbids sharing.

use larder_scenarios::*;

fn is_shared(headers: &str) -> bool {
    let origin = Origin::with({
        let headers = headers.to_owned();
        move |_, earlier| reply(200, &headers, earlier.to_string())
    });
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.get("/", "").body == b"0"
}

#[test]
fn in_doubt_a_reply_is_not_shared() {
    for value in [
        "max-age=60, private max-age=60",
        "max-age=60, public private",
        "max-age=60, \"private\"",
        "max-age=60, 'no-store'",
        "max-age=60, no-store\"",
        "max-age=60, no_store",
        "max-age=60, NoStore",
        "max-age=60, no_store=1",
        "max-age=60, private=yes",
        "max-age=60, privateno-store",
        "max-age=60, no store",
        "max-age=60, private =x",
        "max-age=60, no-cache.",
        "max-age=60, Cache-Control: private",
        "max-age=60;private;a=\"b\"",
        "max-age=60, s-maxage=60\\private",
        "max-age=60, stale-if-error=\"1, private\"",
        "max-age=60, no-cache=\"Set-Cookie, no-store\"",
        "max-age=60, a=\"b\" private",
    ] {
        assert!(!is_shared(&format!("Cache-Control: {value}")), "{value}");
    }
}

#[test]
fn that_holds_for_cdn_cache_control_too() {
    for value in [
        "Private",
        "no-store;",
        "max-age=60, no_store",
        "max-age=60 private",
        "max-age=60;private",
        "max-age=60, private=x",
    ] {
        assert!(!is_shared(&format!("{FRESH}\nCDN-Cache-Control: {value}")), "{value}");
    }
}

#[test]
fn a_well_formed_value_is_taken_at_its_word() {
    for value in ["a=\"private\"", "private=\"X-Private\"", "not-private", "public; a", "a b"] {
        assert!(is_shared(&format!("Cache-Control: max-age=60, {value}")), "{value}");
    }
}
