use larder_scenarios::*;

fn named(name: &'static str) -> Origin {
    Origin::with(move |asked, _| reply(200, FRESH, format!("{name} {}", asked.target())))
}

#[test]
fn most_exact_host_then_longest_prefix_picks_the_route() {
    let origins = ["any", "wild", "www", "api"].map(named);
    let places = [
        (None, "/static/"),
        (Some("*.site.test"), "/"),
        (Some("www.site.test"), "/"),
        (Some("www.site.test"), "/api"),
    ];
    let larder = Larder::with(|setup| {
        for (origin, (host, prefix)) in origins.iter().zip(places) {
            let route = setup.route(&[origin.url("")]);
            (route.host, route.prefix) = (host.map(|host| host.parse().unwrap()), prefix.into());
        }
    });
    let cases = [
        ("WWW.site.test.:8080", "/api/x", "api"),
        ("www.site.test", "/api?x", "api"),
        ("www.site.test", "/apiary", "www"),
        ("www.site.test", "/static/a", "www"),
        ("a.b.site.test", "/api", "wild"),
        ("other.test", "/static/a", "any"),
    ];
    for (host, path, name) in cases {
        larder.get(path, &format!("Host: {host}")).is(200, format!("{name} {path}"));
    }
    larder.get("/", "Host: notsite.test").fails(404, "no route");
    for path in
        ["/static/../admin", "/static/%2e%2E/admin", "/static/..%2fadmin", "/static/..;/admin"]
    {
        larder.get(path, "Host: other.test").fails(400, "..");
    }
}

#[test]
fn reverse_proxy_goes_nowhere_but_its_origin() {
    let (origin, other) = (named("own"), named("other"));
    let larder = Larder::reverse(&origin);
    larder.get(&other.url("/a"), "").is(200, "own /a");
    larder.start("CONNECT", &other.address.to_string(), "").finish().fails(403, "reverse proxy");
    assert_eq!(other.connections(), 0);
}

#[test]
fn origin_gets_its_own_host_unless_the_clients_is_kept() {
    let origin = named("");
    Larder::reverse(&origin).get("/", "");
    origin.last().has("Host", &origin.address.to_string()).has("X-Forwarded-Host", "site.test");
    let larder = Larder::with(|setup| setup.route(&[origin.url("")]).keep_host = true);
    larder.get("/", "Host: site.test:8080");
    origin.last().has("Host", "site.test:8080");
    larder.raw("GET / HTTP/1.0\r\n\r\n").finish();
    origin.last().has("Host", &larder.address.to_string());
}

const CLAIMS: &str = "X-Forwarded-For: 192.0.2.1\nForwarded: for=192.0.2.1;host=evil.test\nX-Forwarded-Proto: https\n\
                      X-Forwarded-Host: public.test\nX-Forwarded-Port: 1\nX-Original-URL: /admin";

#[test]
fn forwarding_claims_from_a_stranger_are_overwritten() {
    let origin = named("");
    Larder::reverse(&origin).get("/", CLAIMS);
    let seen = origin.last();
    seen.has("X-Forwarded-For", "127.0.0.1")
        .has("Forwarded", "for=127.0.0.1;host=\"site.test\";proto=http");
    seen.has("X-Forwarded-Host", "site.test").has("X-Forwarded-Proto", "http");
    seen.lacks("X-Forwarded-Port").lacks("X-Original-URL");
}

#[test]
fn forwarding_claims_from_a_trusted_proxy_are_extended_and_keyed() {
    let origin = named("");
    let larder = Larder::reverse_with(&origin, |s| {
        s.settings.trusted_proxies = vec!["127.0.0.0/8".parse().unwrap()]
    });
    larder.get("/", CLAIMS);
    let seen = origin.last();
    seen.has("X-Forwarded-For", "192.0.2.1, 127.0.0.1").has("X-Forwarded-Proto", "https");
    seen.has("Forwarded", "for=192.0.2.1, for=127.0.0.1;host=\"public.test\";proto=https");
    larder.get("/", "Forwarded: for=192.0.2.2;proto=https;host=\"public.test\"").hit();
    larder.get("/", "Host: public.test").cache("fwd=uri-miss; stored");
}

#[test]
fn redirects_to_the_origins_own_address_are_made_public() {
    let origin = Origin::with(|asked, _| {
        let link = asked.header("Link").unwrap().replace("SELF", &asked.header("Host").unwrap());
        reply(302, &format!("Location: {link}"), asked.target())
    });
    let larder = Larder::with(|setup| _ = setup.route(&[origin.url("/base/")]));
    let links = [
        ("http://SELF/base/dir/?a#b", "http://site.test/dir/?a#b"),
        ("/base/dir/", "/dir/"),
        ("/basement", "/basement"),
        ("/base//other.test/", "http://site.test//other.test/"),
        ("next", "next"),
        ("http://other.test/base/", "http://other.test/base/"),
    ];
    for (given, public) in links {
        larder.get("/dir", &format!("Link: {given}")).is(302, "/base/dir").has("Location", public);
    }
}

#[test]
fn dead_origin_is_skipped_even_by_an_upload() {
    let (dead, spare) =
        (DeadPort::refusing(), Origin::with(|asked, _| reply(200, "", &asked.body)));
    let larder = Larder::with(|setup| _ = setup.route(&[dead.url(""), spare.url("")]));
    larder.send("POST", "/", "", noise(500_000)).is(200, noise(500_000));
}

#[test]
fn failing_origin_is_tried_last_for_a_while() {
    for fault in [reply(503, "", ""), Vec::new(), b"garbage\r\n\r\n".to_vec()] {
        let (failing, spare) = (Origin::always(fault), named("spare"));
        let larder = Larder::with(|setup| _ = setup.route(&[failing.url(""), spare.url("")]));
        larder.get("/a", "").is(200, "spare /a");
        larder.get("/b", "").is(200, "spare /b");
        assert_eq!(failing.fetches(), 1);
    }
}

#[test]
fn error_names_each_origin_and_the_one_that_had_the_request_decides_its_status() {
    for is_dead_first in [true, false] {
        let (dead, silent) = (DeadPort::refusing(), Origin::scripted());
        let mut origins = [dead.url(""), silent.url("")];
        origins.rotate_left(usize::from(!is_dead_first));
        let larder = Larder::with(|setup| {
            setup.settings.timeouts.origin = std::time::Duration::from_millis(500);
            setup.route(&origins);
        });
        let (mut client, _call) = (larder.start("GET", "/", ""), silent.call());
        client.finish().fails(504, "gave no reply").fails(504, "cannot connect");
    }
    let (busy, dead) = (Origin::always(reply(503, "", "")), DeadPort::refusing());
    let larder = Larder::with(|setup| _ = setup.route(&[busy.url(""), dead.url("")]));
    larder.get("/", "").fails(502, "answered 503 Service Unavailable; then cannot connect");
}

#[test]
fn write_that_may_have_happened_invalidates_though_the_spare_is_down() {
    let origin = Origin::with(|asked, _| match asked.body.is_empty() {
        true => reply(200, "Cache-Control: max-age=60", "page"),
        false => Vec::new(),
    });
    let dead = DeadPort::refusing();
    let larder = Larder::with(|setup| _ = setup.route(&[origin.url(""), dead.url("")]));
    larder.get("/", "").cache("fwd=uri-miss; stored");
    larder.get("/", "").hit();
    larder.send("PUT", "/", "", "new").fails(502, "cannot connect");
    larder.get("/", "").cache("fwd=uri-miss; stored");
}

#[test]
fn post_that_an_origin_may_have_acted_on_is_not_repeated() {
    let (failing, spare) = (Origin::always(Vec::new()), named("spare"));
    let larder = Larder::with(|setup| _ = setup.route(&[failing.url(""), spare.url("")]));
    larder.send("POST", "/", "", "pay").fails(502, "closed the connection");
    assert_eq!((failing.fetches(), spare.fetches()), (1, 0));
}
