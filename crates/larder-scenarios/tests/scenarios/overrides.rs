//! The operator's departures from the RFCs.

use std::sync::Arc;
use std::time::Duration;

use larder_scenarios::*;

fn forcing(origin: &Origin) -> Larder {
    Larder::reverse_with(origin, |setup| {
        setup.settings.options.force_ttl = Some(Duration::from_secs(100))
    })
}

#[test]
fn force_ttl_keeps_what_forbids_caching_for_exactly_that_long() {
    for control in
        ["no-store", "private", "no-cache", "max-age=0, must-revalidate", "max-age=99999"]
    {
        let origin = Origin::always(reply(
            200,
            &format!("Cache-Control: {control}\nAge: 500\nSet-Cookie: a=1"),
            "page",
        ));
        let larder = forcing(&origin);
        larder.get("/", "If-None-Match: \"mine\"").has("Set-Cookie", "a=1");
        origin.last().lacks("If-None-Match");
        larder.skip(70);
        larder.get("/", "").is(200, "page").hit().lacks("Set-Cookie");
        larder.skip(30);
        larder.get("/", "").cache("fwd=stale; stored");
    }
}

#[test]
fn force_ttl_takes_pages_redirects_and_404_but_no_other_error() {
    let origin = Origin::with(|asked, _| reply(asked.target()[1..].parse().unwrap(), "", ""));
    let larder = forcing(&origin);
    for status in [200, 301, 302, 303, 307, 308, 404, 401, 403, 429, 500, 503] {
        larder.get(&format!("/{status}"), "");
        let is_hit = larder.get(&format!("/{status}"), "").cache_status() == "hit";
        assert_eq!(is_hit, status < 400 || status == 404, "{status}");
    }
}

#[test]
fn force_ttl_leaves_logged_in_users_and_vary_alone() {
    let origin =
        Origin::with(|_, n| reply(200, "Cache-Control: private\nVary: Accept", n.to_string()));
    let larder = forcing(&origin);
    larder.get("/", "Cookie: a").is(200, "0");
    larder.get("/", "Authorization: a").is(200, "1");
    larder.get("/", "").is(200, "2");
    larder.get("/", "Cookie: a").is(200, "3");
    larder.get("/", "Authorization: a").is(200, "4");
    larder.get("/", "Accept: other").is(200, "5");
    larder.get("/", "").is(200, "2").hit();
}

#[test]
fn offline_answers_from_the_cache_alone_however_stale() {
    let origin = Origin::always(reply(200, "Cache-Control: max-age=1, must-revalidate", "kept"));
    let online = Larder::forward();
    online.get(&origin.url("/"), "");
    let offline = Larder::with(|setup| {
        (setup.store, setup.settings.options.offline) = (Arc::clone(&online.store), true)
    });
    offline.skip(9999);
    offline.get(&origin.url("/"), "Cache-Control: no-cache").is(200, "kept").hit();
    offline.get(&origin.url("/other"), "").fails(504, "offline").cache("detail=offline");
    offline.send("POST", &origin.url("/"), "", "x").fails(504, "offline");
    offline.start("CONNECT", &origin.address.to_string(), "").finish().fails(504, "offline");
    assert_eq!(origin.connections(), 1);
}

#[test]
fn route_can_ignore_clients_no_cache() {
    let origin = Origin::always(reply(200, FRESH, ""));
    let larder = Larder::with(|setup| setup.route(&[origin.url("")]).ignore_no_cache = true);
    larder.get("/", "");
    for demand in [
        "Cache-Control: no-cache",
        "Cache-Control: max-age=0",
        "Cache-Control: no-store",
        "Pragma: no-cache",
    ] {
        larder.get("/", demand).hit();
    }
}

#[test]
fn cache_of_size_zero_passes_everything() {
    let origin = Origin::always(reply(200, FRESH, "page"));
    let larder = Larder::reverse_with(&origin, |setup| setup.memory(0));
    for _ in 0..2 {
        larder.get("/", "").is(200, "page").cache("fwd=bypass; detail=cache-off");
    }
}

#[test]
fn full_cache_may_refuse_a_newcomer_but_not_under_force_ttl_nor_to_waiters() {
    let full = |force_ttl| {
        let larder = Larder::with(|setup| {
            setup.store = larder_store::Store::new(larder_policy::Config::new(
                "adaptive".parse().unwrap(),
                100_000,
            ));
            setup.settings.options.force_ttl = force_ttl;
        });
        let popular = Origin::always(reply(200, FRESH, noise(1000)));
        (0..400).for_each(|n| drop(larder.get(&popular.url(&format!("/{}", n % 50)), "")));
        larder
    };
    let origin = Origin::scripted();
    let download = |larder: &Larder, clients: usize| {
        let mut clients: Vec<_> =
            (0..clients).map(|_| larder.start("GET", &origin.url("/"), "")).collect();
        larder.settle();
        origin.call().answer(reply(200, FRESH, noise(60_000)));
        clients
            .iter_mut()
            .map(|client| client.finish().is(200, noise(60_000)).cache_status())
            .min()
            .unwrap()
    };
    assert_eq!(download(&full(None), 1), "fwd=uri-miss; detail=not-admitted");
    assert_eq!(download(&full(None), 2), "fwd=uri-miss; collapsed");
    let forcing = full(Some(Duration::from_secs(60)));
    download(&forcing, 1);
    forcing.get(&origin.url("/"), "").hit();
}
