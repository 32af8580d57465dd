//! Parameters that the key leaves out.

use larder_mirror::Actions;
use larder_scenarios::*;

use crate::rig::*;

fn ignoring_tracking(actions: Actions) -> Actions {
    Actions { ignore_query: names(["utm_*"]), ..actions }
}

/// Gives `answer` where `is_special` holds of the target, and otherwise the page.
fn site(is_special: fn(&str) -> bool, answer: Vec<u8>) -> Origin {
    Origin::with(move |asked, _| {
        if is_special(asked.target()) { answer.clone() } else { reply(200, FRESH, "page") }
    })
}

#[test]
fn a_reply_that_may_depend_on_an_ignored_parameter_is_not_stored() {
    for (status, header) in [
        (301, "Location: /p"),
        (302, "Location: /landing"),
        (308, "Location: p"),
        (200, "Refresh: 0; url=/p"),
        (404, ""),
    ] {
        for actions in [Actions::default(), lasting(60)] {
            let origin =
                site(|it| it.contains("utm_"), reply(status, &format!("{FRESH}\n{header}"), ""));
            let larder = ruled(ignoring_tracking(actions));
            larder
                .get(&origin.url("/p?utm_source=a"), "")
                .is(status, "")
                .cache("fwd=uri-miss; detail=ignored-query");
            larder.get(&origin.url("/p"), "").is(200, "page");
        }
    }
}

#[test]
fn nor_is_a_redirect_that_adds_one() {
    let origin =
        site(|it| it == "/p", reply(302, &format!("{FRESH}\nLocation: /p?utm_source=a"), ""));
    let larder = ruled(ignoring_tracking(Actions::default()));
    larder.get(&origin.url("/p"), "").is(302, "");
    larder.get(&origin.url("/p?utm_source=a"), "").is(200, "page");
}

#[test]
fn such_a_redirect_from_before_the_rule_is_not_used() {
    let origin =
        site(|it| it == "/p", reply(302, &format!("{FRESH}\nLocation: /p?utm_source=a"), ""));
    let before = Larder::forward();
    before.get(&origin.url("/p"), "").cache("fwd=uri-miss; stored");
    let after = Larder::with(|setup| {
        setup.store = before.store.clone();
        add_rule(setup, ignoring_tracking(Actions::default()));
    });
    after.get(&origin.url("/p?utm_source=a"), "").is(200, "page");
}

#[test]
fn other_redirects_are_stored() {
    let origin = Origin::always(reply(301, &format!("{FRESH}\nLocation: /new"), ""));
    let larder = ruled(ignoring_tracking(Actions::default()));
    larder.get(&origin.url("/old"), "");
    larder.get(&origin.url("/old?utm_source=a"), "").is(301, "").hit();
}

#[test]
fn a_write_invalidates_the_key_of_its_location() {
    let origin = site(|it| it == "/form", reply(303, "Location: /p?utm_source=form", ""));
    let larder = ruled(ignoring_tracking(Actions::default()));
    larder.get(&origin.url("/p"), "");
    larder.send("POST", &origin.url("/form"), "", "");
    larder.get(&origin.url("/p"), "").cache("fwd=uri-miss; stored");
}

#[test]
fn every_parameter_that_a_kind_leaves_out_is_a_credential() {
    let parameters = [
        "st=",
        "ST=",
        "sp=",
        "sv=",
        "se=",
        "sr=",
        "skoid=",
        "skeleton=",
        "X-Amz-Date=",
        "X-Goog-",
        "GoogleAccessId=",
        "token=",
    ];
    for parameter in parameters {
        let origin = Origin::with(|asked, _| match asked.target().contains("SECRET") {
            true => found(asked, "", "private"),
            false => reply(403, "", ""),
        });
        let by_host = Larder::with(|setup| add_host(setup, "pypi"));
        for (larder, url) in
            [(mirror("pypi", &origin), WHEEL.into()), (by_host, origin.url("/a-1.whl"))]
        {
            larder.get(&format!("{url}?{parameter}SECRET"), "").is(200, "private");
            larder.get(&url, "").is(403, "");
            assert_eq!(
                larder.start("HEAD", &format!("{url}?{parameter}guess"), "").bare_head().status(),
                403
            );
            larder.get(&format!("{url}?{parameter}SECRET"), "").is(200, "private").hit();
        }
    }
}

#[test]
fn where_such_a_redirect_leads_is_not_stored_under_the_key() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/p?utm_source=a" => reply(302, "Location: /landing", ""),
        path => reply(200, FRESH, path),
    });
    let larder =
        ruled(ignoring_tracking(Actions { follow_redirects: Some(true), ..Actions::default() }));
    larder.get(&origin.url("/p?utm_source=a"), "").is(200, "/landing");
    larder.get(&origin.url("/p"), "").is(200, "/p");
}
