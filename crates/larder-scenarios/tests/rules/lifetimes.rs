use larder_proxy::Settings;

use crate::*;

#[test]
fn lifetime_overrules_the_headers_for_that_long() {
    let (origin, larder) = (Origin::always(reply(200, NO_STORE, "page")), ruled(lasting(60)));
    larder.get(&origin.url("/"), "").cache("fwd=uri-miss; stored");
    larder.skip(58);
    larder.get(&origin.url("/"), "").is(200, "page").hit();
    larder
        .get(&origin.url("/"), "Cache-Control: no-cache")
        .cache("fwd=request; stored; detail=request-no-cache");
    larder.skip(61);
    larder.get(&origin.url("/"), "").cache("fwd=stale; stored");
}

#[test]
fn forever_ignores_the_client_and_is_not_for_a_missing_file() {
    let origin = Origin::in_turn([
        reply(403, FRESH, "no"),
        reply(503, FRESH, "down"),
        reply(404, FRESH, "not yet"),
        reply(200, NO_STORE, "file"),
    ]);
    let (larder, url) = (ruled(for_good()), origin.url("/"));
    assert_eq!([(); 3].map(|()| larder.get(&url, "").status()), [403, 503, 404]);
    larder.get(&url, "").is(200, "file");
    larder.skip(10 * 365 * 86_400);
    for demand in ["no-cache", "max-age=0", "no-store"] {
        larder.get(&url, &format!("Cache-Control: {demand}")).is(200, "file").hit();
    }
}

#[test]
fn zero_checks_on_each_use_and_stands_in_for_any_failure_but_a_refusal() {
    let mut origin = Origin::in_turn([
        reply(200, "Cache-Control: max-age=600, must-revalidate\nETag: \"1\"", "index"),
        head(304, "ETag: \"1\""),
        reply(429, "", "slow down"),
        reply(501, "", "broken"),
    ]);
    let (larder, url) = (ruled(lasting(0)), origin.url("/"));
    larder.get(&url, "");
    larder.get(&url, "").is(200, "index").cache("fwd=stale; fwd-status=304; stored");
    for status in [429, 501] {
        let expected = format!("fwd=stale; fwd-status={status}; detail=origin-failed");
        larder.get(&url, "Cache-Control: max-age=0").is(200, "index").cache(&expected);
    }
    origin.stop();
    larder.get(&url, "").is(200, "index").cache("fwd=stale; detail=origin-failed");

    let origin =
        Origin::in_turn([reply(200, "", "index"), reply(403, "", "no"), reply(503, "", "down")]);
    let statuses = [(); 3].map(|()| larder.get(&origin.url("/"), "").status());
    assert_eq!(statuses, [200, 403, 503]);
}

#[test]
fn silent_origin_is_waited_for_once_and_then_passed_over_for_a_while() {
    let origin = Origin::scripted();
    let larder = Larder::with(|setup| {
        setup.settings.rules.written.push(rule(lasting(0)));
        setup.settings.timeouts.origin = Duration::from_secs(1);
    });
    let fetch = |body: &str| {
        let mut client = larder.start("GET", &origin.url("/"), "");
        origin.call().answer(reply(200, "", body));
        client.finish().is(200, body);
    };
    fetch("old");
    let (mut client, _unanswered) = (larder.start("GET", &origin.url("/"), ""), origin.call());
    client.finish().is(200, "old");
    larder.get(&origin.url("/"), "").is(200, "old");
    assert_eq!(origin.fetches(), 2);
    larder.skip(31);
    fetch("new");
}

#[test]
fn rule_that_is_shortened_or_removed_no_longer_keeps_what_it_stored() {
    let (origin, larder) = (Origin::always(reply(200, NO_STORE, "")), ruled(for_good()));
    larder.get(&origin.url("/"), "");
    larder.skip(100);
    let mut settings = Settings::default();
    settings.rules.written.push(rule(lasting(60)));
    larder.proxy.reload(settings, None);
    larder.get(&origin.url("/"), "").cache("fwd=stale; stored");
    larder.proxy.reload(Settings::default(), None);
    larder.get(&origin.url("/"), "").cache("fwd=uri-miss; detail=no-store");
}

#[test]
fn first_rule_that_matches_host_and_path_applies() {
    let origin = Origin::always(reply(200, FRESH, ""));
    let bypass = |is_bypassed| Actions { bypass: Some(is_bypassed), ..Actions::default() };
    let on = |host: &str, paths: &[&str], actions| Rule {
        hosts: vec![host.parse().unwrap()],
        paths: paths.iter().map(|path| path.parse().unwrap()).collect(),
        actions,
    };
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.rules.written = vec![
            on("*.test", &["/api/public/*"], bypass(false)),
            on("site.test", &["/api/**", "*.{php,cgi}"], bypass(true)),
            on("127.0.0.1", &["/origin"], bypass(true)),
        ];
    });
    let is_bypassed = |host: &str, path| {
        larder.get(path, &format!("Host: {host}")).cache_status() == "fwd=bypass; detail=rule"
    };
    for path in ["/api/a/b", "/%61pi/a", "/api/public/a/b", "/a/b.php?c=d", "/b.cgi", "/origin"] {
        assert!(is_bypassed("Site.Test:80", path), "{path}");
    }
    for path in ["/api/public/a", "/apiary", "/a.php/b", "/a?b.php"] {
        assert!(!is_bypassed("site.test", path), "{path}");
    }
    assert!(!is_bypassed("other.test", "/api/a"));
}
