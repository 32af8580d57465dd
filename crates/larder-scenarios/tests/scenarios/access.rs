//! Who may do what. Addresses beyond loopback meet the decisions alone, and never a socket.

use larder_http::Headers;
use larder_proxy::{Access, Message};
use larder_scenarios::*;

const STRANGER: &str = "192.0.2.1";

fn may_reach(access: &Access, client: &str, destination: &str) -> bool {
    access.check_address(client.parse().unwrap(), destination.parse().unwrap()).is_ok()
}

#[test]
fn each_class_of_address_is_open_to_the_right_clients() {
    let public =
        ["198.51.100.1", "172.32.0.1", "2001:db8::1", "::ffff:198.51.100.1", "64:ff9b::c633:6401"];
    let inner = [
        "127.0.0.9",
        "0.0.0.0",
        "::1",
        "::",
        "10.0.0.1",
        "172.16.0.1",
        "192.168.0.1",
        "100.64.0.1",
        "fd00::1",
        "::ffff:10.0.0.1",
        "64:ff9b::7f00:1",
        "2002:a00:1::",
    ];
    let closed = [
        "169.254.169.254",
        "::ffff:169.254.0.1",
        "fe80::1",
        "fd00:ec2::254",
        "224.0.0.1",
        "255.255.255.255",
        "ff02::1",
    ];
    let access = Access::default();
    for (addresses, expected) in
        [(&public[..], [true; 3]), (&inner, [true, true, false]), (&closed, [false; 3])]
    {
        for address in addresses {
            let clients = ["127.0.0.1", "::ffff:127.0.0.1", STRANGER];
            assert_eq!(
                clients.map(|client| may_reach(&access, client, address)),
                expected,
                "{address}"
            );
        }
    }
}

#[test]
fn allow_to_and_connect_port_open_just_what_they_name() {
    let allow_to = ["10.1.0.0/16", "169.254.1.0/24"].map(|net| net.parse().unwrap()).into();
    let access = Access { allow_to, connect_ports: vec![8000..=8100], ..Access::default() };
    let addresses = ["10.1.2.3", "::ffff:10.1.2.3", "169.254.1.1", "10.2.0.1", "169.254.2.1"];
    assert_eq!(
        addresses.map(|to| may_reach(&access, STRANGER, to)),
        [true, true, true, false, false]
    );
    let may_tunnel =
        |client: &str, port| access.check_tunnel_port(client.parse().unwrap(), port).is_ok();
    assert_eq!(
        [443, 8100, 25, 8101].map(|port| may_tunnel(STRANGER, port)),
        [true, true, false, false]
    );
    assert!(may_tunnel("::1", 25));
}

fn status_for(larder: &Larder, client: &str, url: &str) -> u16 {
    let message = Message::get(url.parse().unwrap(), Headers::default());
    let request = larder.proxy.admit(client.parse().unwrap(), message);
    let answer = |request| larder.runtime.block_on(larder.proxy.handle(request)).head().status;
    request.map_or_else(|failure| failure.status, answer).as_u16()
}

#[test]
fn stranger_gets_nothing_from_loopback_by_fetch_pool_hit_or_fill() {
    let (origin, larder) = (Origin::scripted(), Larder::forward());
    let url = origin.url("/").replace("127.0.0.1", "localhost");
    assert_eq!(status_for(&larder, STRANGER, &url), 403);
    let (mut local, mut call) = (larder.start("GET", &url, ""), origin.call());
    call.send(head(200, &format!("{FRESH}\nContent-Length: 6")));
    local.head();
    assert_eq!(status_for(&larder, STRANGER, &url), 403);
    call.answer("secret");
    local.finish().is(200, "secret");
    assert_eq!([STRANGER, "::1"].map(|client| status_for(&larder, client, &url)), [403, 200]);
    assert_eq!(status_for(&larder, STRANGER, &format!("{url}pooled")), 403);
    assert_eq!(origin.fetches(), 1);
}

#[test]
fn literal_addresses_are_checked_in_any_spelling_behind_a_parent() {
    let parent = Origin::always(reply(200, "", ""));
    let larder =
        Larder::with(|setup| setup.settings.parent = Some(parent.url("").parse().unwrap()));
    for host in
        ["127.0.0.1", "0x7f.1", "2130706433", "[::ffff:7f00:1]", "localhost.", "a.localhost"]
    {
        assert_eq!(status_for(&larder, STRANGER, &format!("http://{host}/")), 403, "{host}");
    }
    assert_eq!((status_for(&larder, STRANGER, "http://site.test/"), parent.fetches()), (200, 1));
}

#[test]
fn larders_own_listener_is_never_a_destination() {
    let larder = Larder::forward();
    for host in ["127.0.0.1", "[::ffff:127.0.0.1]"] {
        let own = format!("{host}:{}", larder.address.port());
        larder.get(&format!("http://{own}/"), "").fails(403, "larder itself");
        larder.start("CONNECT", &own, "").finish().fails(403, "larder itself");
    }
}

#[test]
fn allow_from_is_the_whole_list_of_clients() {
    let origin = Origin::always(reply(200, "", ""));
    let serving = |net: &str| {
        Larder::with(|setup| setup.settings.access.allow_from = vec![net.parse().unwrap()])
    };
    serving("127.0.0.0/8").get(&origin.url("/"), "").is(200, "");
    serving("10.0.0.0/8").get(&origin.url("/"), "").fails(403, "--allow-from");
    serving("10.0.0.0/8")
        .start("CONNECT", &origin.address.to_string(), "")
        .finish()
        .fails(403, "--allow-from");
}

#[test]
fn domain_lists_cover_subdomains_and_denial_wins() {
    let parent = Origin::always(reply(200, "", ""));
    let larder = Larder::with(|setup| {
        setup.settings.parent = Some(parent.url("").parse().unwrap());
        setup.settings.access.allow_domains =
            vec!["Good.test".parse().unwrap(), "*.bücher.test".parse().unwrap()];
        setup.settings.access.deny_domains = vec!["ads.good.test".parse().unwrap()];
    });
    let cases = [
        ("good.test", 200),
        ("www.GOOD.test.", 200),
        ("xn--bcher-kva.test", 200),
        ("x.ads.good.test", 403),
        ("ADS.good.test.", 403),
        ("notgood.test", 403),
        ("good.test.evil.test", 403),
    ];
    for (host, status) in cases {
        assert_eq!(larder.get(&format!("http://{host}/"), "").status(), status, "{host}");
        assert_eq!(
            larder.start("CONNECT", &format!("{host}:443"), "").head().status(),
            status,
            "{host}"
        );
    }
}

#[test]
fn password_guards_misses_hits_and_tunnels() {
    let origin = Origin::always(reply(200, FRESH, "page"));
    let larder = Larder::with(|setup| {
        setup.settings.access.users = vec!["other:x".into(), "me:secret".into()]
    });
    let (url, right) = (origin.url("/"), "Proxy-Authorization: basic bWU6c2VjcmV0");
    let mut client = larder.start("GET", &url, "");
    client
        .finish()
        .fails(407, "password")
        .has("Proxy-Authenticate", "Basic realm=\"larder\", charset=\"UTF-8\"");
    client.send(Client::head_of("GET", &url, right)).finish().is(200, "page");
    for wrong in ["", "Basic bWU6c2VjcmU=", "Basic bWU6eA==", "Basic !", "Bearer bWU6c2VjcmV0"] {
        larder.get(&url, &format!("Proxy-Authorization: {wrong}")).fails(407, "password");
    }
    let tunnel =
        |headers| larder.start("CONNECT", &origin.address.to_string(), headers).head().status();
    assert_eq!([tunnel(""), tunnel(right)], [407, 200]);
}
