//! Replies that the RFC would share, and that show signs of being one user's.

use std::time::Duration;

use larder_mirror::Actions;

use crate::rig::*;
use larder_scenarios::*;

const ADMIN: &str = "Cookie: login=admin";
const KEY: &str = "X-Api-Key: ann";
const FORM: &str = "Cache-Control: max-age=60\nSet-Cookie: id=1\nVary: Accept-Encoding, cookie";

#[test]
fn a_reply_without_a_lifetime_stays_with_the_credentials_that_fetched_it() {
    let terms = [
        "Cache-Control: no-cache\nETag: \"same\"",
        "Cache-Control: no-cache, must-revalidate, max-age=0\nETag: \"same\"",
        "Cache-Control: public, no-cache, max-age=60\nETag: \"same\"",
        "Cache-Control: max-age=0, stale-while-revalidate=60",
        "Cache-Control: s-maxage=0\nETag: \"same\"",
        "Expires: 0\nETag: \"same\"",
        LONG_AGO,
        &format!("Cache-Control: public\n{LONG_AGO}"),
    ];
    for headers in terms {
        let origin = personal_pages(headers);
        for larder in [Larder::forward(), ruled(lasting(60))] {
            for (path, user) in [("/cookie", ADMIN), ("/password", ANN), ("/key", KEY)] {
                for client in [user, "", "", user, "Cookie: login=other", ""] {
                    larder.get(&origin.url(path), client).is(200, value(client));
                }
            }
        }
    }
}

#[test]
fn cache_status_says_that_the_cookie_kept_it_out() {
    let origin = personal_pages(LONG_AGO);
    let larder = Larder::reverse(&origin);
    larder.get("/", ADMIN).cache("fwd=uri-miss; detail=cookie");
    larder.get("/", "").cache("fwd=uri-miss; stored");
    larder.get("/", ADMIN).cache("fwd=request; detail=cookie");
    larder.get("/", "").hit();
}

#[test]
fn a_stated_lifetime_shares_a_reply_whatever_the_cookies() {
    for headers in
        [FRESH, "CDN-Cache-Control: max-age=60", "Expires: Fri, 01 Jan 2100 00:00:00 GMT"]
    {
        let origin = Origin::always(reply(200, headers, "page"));
        let larder = Larder::reverse(&origin);
        larder.get("/", ADMIN);
        for client in ["", "Cookie: _ga=1"] {
            larder.get("/", client).is(200, "page").hit();
        }
    }
}

#[test]
fn a_reply_that_varies_on_the_cookie_is_kept_for_that_cookie_and_no_304_widens_that() {
    let origin = Origin::with(|asked, _| match is_conditional(asked) {
        true => head(304, "Cache-Control: max-age=60\nVary: Accept"),
        false => {
            reply(200, "Cache-Control: no-cache\nETag: \"same\"\nVary: Cookie", user_of(asked))
        }
    });
    let larder = Larder::reverse(&origin);
    larder.get("/", ADMIN);
    larder.get("/", ADMIN).is(200, value(ADMIN)).cache("fwd=stale; fwd-status=304; stored");
    larder.get("/", "").is(200, "nobody");
}

#[test]
fn a_reply_to_an_api_key_is_for_that_key_unless_it_is_public() {
    let (own, public) =
        (personal_pages(FRESH), personal_pages("Cache-Control: public, max-age=60"));
    for tiers in Tiers::ALL {
        let larder = Larder::with(|setup| tiers.set_up(setup));
        let clients = [KEY, "", "X-Api-Key: bob"];
        for client in clients {
            larder.get(&own.url("/"), client).is(200, value(client));
        }
        for client in clients {
            larder.get(&own.url("/"), client).is(200, value(client)).hit();
        }
        larder.get(&public.url("/"), KEY);
        larder.get(&public.url("/"), "").hit();
    }
}

#[test]
fn a_304_that_says_public_does_not_share_what_an_api_key_fetched() {
    let origin = Origin::with(|asked, _| match is_conditional(asked) {
        true => head(304, "Cache-Control: public, max-age=60"),
        false => reply(200, "Cache-Control: no-cache\nETag: \"same\"", user_of(asked)),
    });
    let larder = Larder::reverse(&origin);
    for client in [KEY, KEY, ""] {
        larder.get("/", client).is(200, value(client));
    }
}

#[test]
fn force_ttl_keeps_a_scrapers_pages_for_its_own_key() {
    let origin = personal_pages("Cache-Control: no-store");
    let larder = Larder::reverse_with(&origin, |it| {
        it.settings.options.force_ttl = Some(Duration::from_secs(60))
    });
    larder.get("/", KEY);
    larder.get("/", "").is(200, "nobody");
    larder.get("/", KEY).is(200, "ann").hit();
}

#[test]
fn headers_that_only_look_like_credentials_cost_no_hits() {
    let origin = Origin::always(reply(200, FRESH, "segment"));
    let larder = Larder::reverse(&origin);
    larder.get(
        "/",
        "X-Playback-Session-Id: 1\nIdempotency-Key: 1\nX-Api-Version: 1\nSec-Session-Id: 1",
    );
    larder.get("/", "X-Playback-Session-Id: 2\nnpm-session: 2").hit();
}

fn forms(headers: &'static str) -> Origin {
    Origin::with(move |_, earlier| reply(200, headers, format!("token {earlier}")))
}

#[test]
fn a_page_that_begins_a_session_is_not_stored_under_any_rule() {
    let replacing_vary = Actions { vary: names(["Accept"]), ..lasting(60) };
    for headers in [FORM, "Cache-Control: max-age=60\nSet-Cookie: a=1\nSet-Cookie: XSRF-TOKEN=1"] {
        let rules = [
            Actions::default(),
            lasting(60),
            for_good(),
            replacing_vary.clone(),
            rechecking(replacing_vary.clone()),
        ];
        for larder in rules.map(ruled) {
            let origin = forms(headers);
            for visitor in 0..2 {
                let page = larder.get(&origin.url("/"), "");
                page.is(200, format!("token {visitor}"))
                    .cache("fwd=uri-miss; detail=session-cookie");
                assert!(page.header("Set-Cookie").is_some());
            }
        }
    }
}

#[test]
fn force_ttl_and_mirrors_still_keep_such_a_page() {
    let origin = forms(FORM);
    let scraper = Larder::reverse_with(&origin, |it| {
        it.settings.options.force_ttl = Some(Duration::from_secs(60))
    });
    for (larder, path) in [(scraper, "/"), (mirror("pypi", &origin), WHEEL)] {
        larder.get(path, "");
        larder.get(path, "").hit().lacks("Set-Cookie");
    }
}

#[test]
fn visitors_with_one_cookie_do_not_share_a_form_as_a_private_object() {
    let origin = forms("Cache-Control: max-age=60\nSet-Cookie: .AspNetCore.Antiforgery.x=1");
    let larder = ruled(rechecking(lasting(60)));
    for visitor in 0..2 {
        larder.get(&origin.url("/"), "Cookie: consent=1").is(200, format!("token {visitor}"));
    }
}

#[test]
fn a_304_that_says_private_does_not_give_a_user_the_strangers_page() {
    let origin = Origin::with(|asked, _| {
        let terms = if asked.header("Cookie").is_some() { "private" } else { "max-age=1" };
        let headers = format!("Cache-Control: {terms}\nETag: \"same\"");
        if is_conditional(asked) {
            head(304, &headers)
        } else {
            reply(200, &headers, user_of(asked))
        }
    });
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.skip(2);
    larder.get("/", ADMIN).is(200, value(ADMIN));
}

#[test]
fn a_rules_vary_does_not_give_a_user_the_strangers_page() {
    let origin = personal_pages("Cache-Control: max-age=60\nVary: Cookie");
    let larder = ruled(rechecking(Actions { vary: names(["Accept"]), ..Actions::default() }));
    for client in ["", ADMIN] {
        larder.get(&origin.url("/"), client).is(200, value(client));
    }
}

#[test]
fn a_credential_is_known_by_any_word_of_its_name() {
    for name in [
        "Auth",
        "X-Auth-User",
        "X-Api-Key-Id",
        "X_TOKEN_V2",
        "X-Accesstoken2",
        "CF-Access-Client-Id",
        "X-SessionID",
    ] {
        let origin =
            Origin::with(move |asked, _| reply(200, FRESH, asked.header(name).unwrap_or_default()));
        let larder = Larder::reverse(&origin);
        larder.get("/", &format!("{name}: ann")).is(200, "ann");
        larder.get("/", "").is(200, "");
    }
}

#[test]
fn a_rules_ttl_does_not_keep_a_login_page_from_setting_its_cookie() {
    let origin =
        forms("Cache-Control: no-cache, max-age=0\nContent-Type: text/html\nSet-Cookie: test=1");
    let larder = ruled(lasting(60));
    (0..2).for_each(|_| _ = larder.get(&origin.url("/"), "").has("Set-Cookie", "test=1"));
}
