//! Connections to origins and parents.

use std::time::Duration;

use larder_scenarios::*;

const BRIEFLY: Duration = Duration::from_millis(100);

fn trusting(certificate: &Certificate) -> Larder {
    Larder::with(|setup| setup.settings.extra_roots.add(certificate.root_pem.as_bytes()).unwrap())
}

#[test]
fn https_origin_is_verified_pooled_and_cached() {
    for certificate in [Certificate::new("127.0.0.1"), Certificate::self_signed("127.0.0.1")] {
        let origin = Origin::with(|asked, _| reply(200, FRESH, noise(300_000 + asked.body.len())))
            .over_tls(&certificate);
        let larder = trusting(&certificate);
        larder.get(&origin.url("/a"), "").is(200, noise(300_000));
        larder.get(&origin.url("/b"), "");
        larder.get(&origin.url("/a"), "").is(200, noise(300_000)).hit();
        assert_eq!(origin.connections(), 1);
        larder.send("PUT", &origin.url("/"), "", noise(200_000)).is(200, noise(500_000));
    }
}

#[test]
fn bad_certificate_is_a_502_that_says_why() {
    let stranger = Certificate::self_signed("127.0.0.1");
    let cases = [
        (Certificate::new("other.test"), None, "not valid for name"),
        (Certificate::self_signed("other.test"), None, "not valid for name"),
        (Certificate::expired("127.0.0.1"), None, "expired"),
        (Certificate::self_signed_and_expired("127.0.0.1"), None, "expired"),
        (Certificate::self_signed("127.0.0.1"), Some(&stranger), "--upstream-ca"),
        (Certificate::new("127.0.0.1"), Some(&stranger), "certificate"),
    ];
    for (certificate, trusted, cause) in cases {
        let origin = Origin::always(reply(200, "", "")).over_tls(&certificate);
        trusting(trusted.unwrap_or(&certificate)).get(&origin.url("/"), "").fails(502, cause);
        assert_eq!(origin.fetches(), 0);
    }
}

#[test]
fn tls_body_that_just_stops_is_delivered_but_not_stored() {
    let certificate = Certificate::new("127.0.0.1");
    let origin = Origin::always(
        [head(200, &format!("{FRESH}\nConnection: close")), b"body".to_vec()].concat(),
    );
    let (origin, larder) = (origin.over_tls(&certificate), trusting(&certificate));
    larder.get(&origin.url("/"), "").is(200, "body");
    assert_eq!(larder.totals().cache.entries, 0);
}

#[test]
fn next_address_is_tried_when_the_first_refuses_or_is_silent() {
    let origin = Origin::always(reply(200, "Connection: close", "by IPv4"));
    let (port, addresses) = (origin.address.port(), ["::1", "127.0.0.1"]);
    let larder = Larder::with(|setup| {
        setup.settings.resolve =
            addresses.map(|ip| ("dual.test".into(), ip.parse().unwrap())).into();
    });
    larder.get(&format!("http://dual.test:{port}/"), "").is(200, "by IPv4");
    // A machine without IPv6 fails such a connection at once, so it has no silent case.
    if std::net::UdpSocket::bind("[::1]:0").is_ok() {
        let _silent = DeadPort::silent(format!("[::1]:{port}").parse().unwrap());
        larder.get(&format!("http://dual.test:{port}/"), "").is(200, "by IPv4");
    }
    larder.get(&format!("http://localhost:{port}/"), "").is(200, "by IPv4");
}

#[test]
fn unreachable_origin_is_named_with_the_cause() {
    let (refusing, silent) =
        (DeadPort::refusing(), DeadPort::silent("127.0.0.1:0".parse().unwrap()));
    let larder = Larder::forward();
    let refused = larder.get(&refusing.url("/"), "");
    refused.fails(502, &format!("cannot connect to {}: Connection refused", refusing.address));
    refused.cache("fwd=uri-miss; detail=origin-failed");
    larder.start("CONNECT", &refusing.address.to_string(), "").finish().fails(502, "refused");
    // No resolver sends a query for a label this long.
    larder.get(&format!("http://{}.invalid/", "x".repeat(70)), "").fails(502, "cannot resolve");
    let hasty = Larder::with(|setup| setup.settings.timeouts.connect = BRIEFLY);
    hasty.get(&silent.url("/"), "").fails(504, "no connection to");
}

#[test]
fn silent_origin_times_out_before_and_within_the_body() {
    let origin = Origin::scripted();
    let larder =
        Larder::reverse_with(&origin, |setup| setup.settings.timeouts.origin = 5 * BRIEFLY);
    let (mut client, _silent) = (larder.start("GET", "/", ""), origin.call());
    client.finish().fails(504, "gave no reply within 500ms");
    let (mut client, mut call) = (larder.start("GET", "/", ""), origin.call());
    call.send(head(200, &format!("{FRESH}\nContent-Length: 9"))).send("half");
    assert!(!client.finish().is_whole);
}

#[test]
fn slow_upload_and_quiet_event_stream_outlast_the_origin_timeout() {
    let origin = Origin::scripted();
    let larder =
        Larder::reverse_with(&origin, |setup| setup.settings.timeouts.origin = 5 * BRIEFLY);
    let (mut client, mut call) = (larder.start("POST", "/", "Content-Length: 1"), origin.call());
    std::thread::sleep(7 * BRIEFLY);
    client.send("x");
    call.expect("x").send(head(200, "Content-Type: text/event-stream"));
    client.head();
    std::thread::sleep(7 * BRIEFLY);
    call.send("data: late\n\n");
    client.expect("data: late\n\n");
}

#[test]
fn get_is_repeated_when_a_pooled_connection_turns_out_dead() {
    for fault in ["", "a late body\r\n"] {
        let origin =
            Origin::in_turn([reply(200, "", "first"), fault.into(), reply(200, "", "again")]);
        let larder = Larder::reverse(&origin);
        larder.get("/", "");
        larder.get("/", "").is(200, "again");
        assert_eq!(origin.connections(), 2);
    }
}

#[test]
fn bytes_after_a_reply_never_become_the_next_reply() {
    let smuggled = reply(200, FRESH, "smuggled");
    for first in [reply(200, "", "first"), head(204, ""), head(304, "")] {
        let origin =
            Origin::in_turn([[first, smuggled.clone()].concat(), reply(200, "", "second")]);
        let larder = Larder::reverse(&origin);
        larder.get("/a", "");
        larder.get("/b", "").is(200, "second");
    }
}

fn child_of(parent: &str, change: impl FnOnce(&mut Setup)) -> Larder {
    Larder::with(|setup| {
        setup.settings.parent = Some(parent.parse().unwrap());
        change(setup);
    })
}

#[test]
fn parent_carries_misses_tunnels_and_tls_with_credentials() {
    let certificate = Certificate::new("site.test");
    let (plain, secure) =
        (Origin::always(reply(200, FRESH, "plain")), Origin::always(reply(200, FRESH, "secure")));
    let secure = secure.over_tls(&certificate);
    // Only the parent knows the name, so nothing can go round it.
    let parent = Larder::with(|setup| {
        setup.settings.access.users = vec!["me:p@ss:word".into()];
        setup.settings.resolve = vec![("site.test".into(), "127.0.0.1".parse().unwrap())];
    });
    let larder = child_of(&format!("http://me:p%40ss:word@{}", parent.address), |setup| {
        setup.settings.extra_roots.add(certificate.root_pem.as_bytes()).unwrap();
    });
    for (origin, body) in [(&plain, "plain"), (&secure, "secure")] {
        let url = origin.url("/").replace("127.0.0.1", "site.test");
        larder.get(&url, "").is(200, body);
        larder.get(&url, "").is(200, body).hit();
        origin.last().lacks("Proxy-Authorization");
    }
    let mut tunnel = larder.start("CONNECT", &format!("site.test:{}", plain.address.port()), "");
    tunnel.bare_head().is(200, "");
    tunnel.send(Client::head_of("GET", "/", "")).finish().is(200, "plain");
}

#[test]
fn server_that_speaks_first_is_heard_through_a_parent() {
    let parent = Origin::always([head(200, ""), b"220 ready".to_vec()].concat());
    let larder = child_of(&parent.url(""), |_| {});
    let mut tunnel = larder.start("CONNECT", "mail.test:25", "");
    tunnel.bare_head();
    tunnel.expect("220 ready");
}

#[test]
fn parent_that_wants_a_password_is_a_502_and_not_a_prompt() {
    let parent = Origin::always(reply(407, "Proxy-Authenticate: Basic", ""));
    let larder = child_of(&parent.url(""), |_| {});
    larder.get("http://site.test/", "").fails(502, "--parent");
    larder.start("CONNECT", "site.test:443", "").finish().fails(502, "--parent");
}

#[test]
fn bypass_list_goes_round_the_parent() {
    let (parent, origin) =
        (Origin::always(reply(200, "", "parent")), Origin::always(reply(200, "", "direct")));
    let larder = child_of(&parent.url(""), |setup| {
        setup.settings.parent_bypass =
            vec![".near.test".parse().unwrap(), "127.0.0.0/8".parse().unwrap()];
        setup.settings.resolve = vec![("www.near.test".into(), "127.0.0.1".parse().unwrap())];
    });
    for (host, way) in
        [("127.0.0.1", "direct"), ("www.near.test", "direct"), ("notnear.test", "parent")]
    {
        larder.get(&origin.url("/").replace("127.0.0.1", host), "").is(200, way);
    }
    assert_eq!(parent.last().target(), origin.url("/").replace("127.0.0.1", "notnear.test"));
}
