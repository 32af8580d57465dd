//! Where a call's credentials go, and what becomes of its fetch when the caller has gone.

use std::time::Duration;

use larder_rpc::Limits;
use larder_scenarios::*;

use crate::rig::{ALL, ROOMY, RPC, Rig};

#[test]
fn no_credential_follows_a_redirect_to_another_host() {
    let names = [
        "Authorization",
        "Cookie",
        "X-Api-Key",
        "Private-Token",
        "X-JFrog-Art-Api",
        "X-Session-Id",
    ];
    let headers: Vec<_> =
        names.iter().map(|&name| (name, "secret")).chain([("X-Other", "kept")]).collect();
    let (elsewhere, rig) = (Origin::always(reply(200, "", "")), Rig::new());
    let away = format!("Location: {}", elsewhere.url("/"));
    let origin = Origin::with(move |asked, _| {
        reply(302, if asked.target() == "/" { "Location: /near" } else { &away }, "")
    });
    for protocol in ALL {
        rig.client(protocol).page(&origin.url("/"), &headers).unwrap();
        for name in names {
            origin.last().has(name, "secret");
            elsewhere.last().lacks(name).has("X-Other", "kept");
        }
    }
}

#[test]
fn a_connection_that_a_call_has_logged_in_serves_no_one_else() {
    for protocol in RPC {
        let (origin, rig) = (Origin::always(reply(200, FRESH, "")), Rig::new());
        rig.client(protocol).page(&origin.url("/"), &[("Authorization", "Negotiate YII")]).unwrap();
        rig.larder.get(&origin.url("/"), "").cache("fwd=uri-miss; stored");
        assert_eq!(origin.connections(), 2);
    }
}

#[test]
fn a_fetch_goes_on_for_others_when_its_call_has_timed_out() {
    for protocol in RPC {
        let limits = Limits { timeout: Duration::from_millis(50), ..ROOMY };
        let (origin, rig) = (Origin::scripted(), Rig::with(limits, |_| {}));
        rig.client(protocol).fails(&origin.url("/"), 504, "--rpc-timeout");
        let (call, mut waiter) = (origin.call(), rig.larder.start("GET", &origin.url("/"), ""));
        call.answer(reply(200, FRESH, "page"));
        waiter.finish().is(200, "page");
        assert_eq!(origin.fetches(), 1);
    }
}

#[test]
fn site_rules_apply_to_calls() {
    let origin =
        Origin::with(|asked, _| reply(200, "", asked.header("Cookie").unwrap_or_default()));
    let rig = Rig::with(ROOMY, |setup| {
        setup.rules(
            "[rules.all]\nkeep-cookies = []\ndefault-ttl = '1m'\n\
             [rules.secret]\nif.path = '/secret'\ndeny = true\n\
             [rules.moved]\nif.path = '/old'\nredirect = '/secret'",
        );
    });
    for protocol in RPC {
        let mut client = rig.client(protocol);
        assert_eq!(client.page(&origin.url("/"), &[("Cookie", protocol)]).unwrap().body, b"");
        client.fails(&origin.url("/old"), 403, "");
    }
    assert_eq!(origin.fetches(), 1);
}
