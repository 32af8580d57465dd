//! `--intercept`.

use larder_scenarios::*;

use crate::rig::{Files, get, serve, tunnel};
use crate::running::{Serving, refuses};

const HOSTS: [&str; 5] = ["site.test", "other.test", "wild.test", "a.wild.test", "a.b.wild.test"];

struct Rig {
    larder: Serving,
    origin: Origin,
    ca: String,
    /// With which another can be started.
    flags: String,
    files: Files,
}

fn hello() -> Origin {
    Origin::always(reply(200, FRESH, "hello"))
}

fn resolving() -> String {
    HOSTS.map(|host| format!("--resolve {host}=127.0.0.1")).join(" ")
}

impl Rig {
    fn new(origin: Origin, flags: &str) -> Self {
        Self::showing(&Certificate::new("site.test"), origin, flags)
    }

    fn showing(certificate: &Certificate, origin: Origin, own: &str) -> Self {
        let files = Files::new();
        let (ca, trusting) = (files.new_ca(), files.trusting(certificate));
        let flags =
            format!("--ca {} --intercept site.test {trusting} {}", files.path("ca"), resolving());
        let larder = serve(&format!("{flags} {own}"));
        Self { larder, origin: origin.over_tls(certificate), ca, flags, files }
    }

    fn tunnel(&self, host: &str) -> Peer {
        tunnel(self.larder.connect(), host, self.origin.address.port(), "")
    }

    fn inside(&self, host: &str) -> Peer {
        Trust::new(&self.ca, host.trim_matches(['[', ']', '.'])).secure(self.tunnel(host))
    }

    fn http2(&self) -> Http2Client {
        Http2Client::secure(self.tunnel("site.test"), &Trust::new(&self.ca, "site.test"))
    }

    fn authority(&self, host: &str) -> String {
        format!("{host}:{}", self.origin.address.port())
    }

    #[track_caller]
    fn get(&self, host: &str) -> Message {
        get(&mut self.inside(host), "/", &format!("Host: {}", self.authority(host)))
    }
}

#[test]
fn a_named_host_is_cached_under_its_https_url() {
    let rig = Rig::new(hello(), "");
    rig.get("site.test").is(200, "hello").cache("fwd=uri-miss; stored");
    rig.origin.last().has("Host", &rig.authority("site.test")).lacks("X-Forwarded-For");
    rig.get("SITE.test").is(200, "hello").hit();
    let url = format!("https://{}/", rig.authority("site.test"));
    rig.http2().get(&url, "").is(200, "hello").hit();
    rig.larder.get(&url, "").is(200, "hello").hit();
    rig.get("site.test.").is(200, "hello");
}

#[test]
fn other_hosts_stay_tunnels() {
    for host in ["other.test", "wild.test"] {
        let certificate = Certificate::new(host);
        let rig = Rig::showing(&certificate, hello(), "--intercept *.wild.test");
        let mut peer = Trust::new(&certificate.root_pem, host).secure(rig.tunnel(host));
        get(&mut peer, "/", "").is(200, "hello").lacks("Cache-Status");
    }
}

#[test]
fn wildcards_and_addresses_are_intercepted() {
    for (pattern, host) in [
        ("*.wild.test", "a.wild.test"),
        ("*.wild.test", "a.b.wild.test"),
        ("127.0.0.1", "127.0.0.1"),
    ] {
        let rig = Rig::showing(&Certificate::new(host), hello(), &format!("--intercept {pattern}"));
        rig.get(host).is(200, "hello");
        rig.get(host).hit();
    }
    let long = format!("{0}.{0}.wild.test", "a".repeat(60));
    let rig = Rig::new(hello(), "--offline --intercept [::1] --intercept *.wild.test");
    for host in ["[::1]", "under_score.wild.test", &long] {
        rig.get(host).fails(504, "offline");
    }
}

#[test]
fn a_pattern_that_could_match_nothing_is_refused() {
    refuses("serve --check --intercept .site.test", 2, &["write *.site.test"]);
    refuses("serve --check --intercept https://site.test", 2, &["a host name alone"]);
}

#[test]
fn a_bad_origin_certificate_is_a_502_that_says_why() {
    for (certificate, cause) in [
        (Certificate::expired("site.test"), "expired"),
        (Certificate::new("other.test"), "not valid for name"),
    ] {
        let rig = Rig::showing(&certificate, hello(), "");
        rig.get("site.test").fails(502, cause);
        rig.http2().get("/", "").fails(502, cause);
        assert_eq!(rig.origin.fetches(), 0);
    }
    let mut rig = Rig::new(hello(), "");
    rig.origin = hello().over_tls(&Certificate::new("site.test"));
    rig.get("site.test").fails(502, "bad signature");
    rig.origin = hello().over_tls(&Certificate::self_signed("site.test"));
    rig.get("site.test").fails(502, "unknown issuer");
}

#[test]
fn a_request_for_another_host_gets_a_421_and_stores_nothing() {
    let rig = Rig::new(hello(), "--intercept other.test");
    let (other, http2) = (rig.authority("other.test"), rig.http2());
    let url = format!("https://{other}/");
    for (target, host) in [("/", other.as_str()), ("/", "site.test:1"), (&url, "site.test")] {
        get(&mut rig.inside("site.test"), target, &format!("Host: {host}"))
            .fails(421, "another host");
    }
    http2.get(&url, "").fails(421, "another host");
    http2.get("/", &format!("Host: {other}")).fails(400, "differs from its :authority");
    assert_eq!(rig.origin.fetches(), 0);

    http2.get("/", &format!("X-Forwarded-Host: {other}")).is(200, "hello");
    rig.origin.last().lacks("X-Forwarded-Host");
    assert_eq!(rig.larder.get(&url, "Cache-Control: only-if-cached").status(), 504);
}

#[test]
fn no_tunnel_is_opened_inside_another() {
    let rig = Rig::new(hello(), "");
    let connect = Client::head_of("CONNECT", &rig.authority("other.test"), "");
    rig.inside("site.test").send(connect).finish().fails(403, "inside another");
}

#[test]
fn the_password_of_the_connect_covers_the_requests_inside() {
    let rig = Rig::new(hello(), "--proxy-auth ann:secret --access-log - --access-log-format json");
    assert_eq!(rig.larder.start("CONNECT", &rig.authority("site.test"), "").finish().status(), 407);
    let password = "Proxy-Authorization: Basic YW5uOnNlY3JldA==";
    let peer = tunnel(rig.larder.connect(), "site.test", rig.origin.address.port(), password);
    let client = Http2Client::secure(peer, &Trust::new(&rig.ca, "site.test"));
    client.get("/one", "").is(200, "hello");
    client.get("/two", password).is(200, "hello");
    rig.origin.last().lacks("Proxy-Authorization");
    let url = format!("https://{}/one", rig.authority("site.test"));
    rig.larder.signal("TERM");
    let log = rig.larder.exits();
    assert!(log.lines().any(|line| line.contains(&url) && line.contains("\"ann\"")), "{log}");
}

#[test]
fn access_rules_come_before_interception() {
    for rule in
        ["--deny-domain site.test", "--allow-domain other.test", "--allow-from 192.0.2.0/24"]
    {
        let rig = Rig::new(hello(), rule);
        let refusal = rig.larder.start("CONNECT", &rig.authority("site.test"), "").finish();
        assert_eq!((refusal.status(), rig.origin.connections()), (403, 0), "{rule}");
    }
}

#[test]
fn misses_go_through_the_parent_in_a_tunnel() {
    let parent = serve(&format!("--proxy-auth ann:secret --access-log - {}", resolving()));
    let rig = Rig::new(hello(), &format!("--parent http://ann:secret@{}", parent.address));
    rig.get("site.test").is(200, "hello");
    rig.get("site.test").hit();
    Rig::new(hello(), &format!("--parent {}", parent.url())).get("site.test").fails(502, "407");
    let line = format!("CONNECT {} HTTP/1.1\" 200", rig.authority("site.test"));
    drop(rig);
    parent.signal("TERM");
    let log = parent.exits();
    assert!(log.contains(&line), "{log}");
}

#[test]
fn what_is_not_tls_is_passed_on() {
    let mut rig = Rig::new(hello(), "");
    rig.origin = hello();
    get(&mut rig.tunnel("site.test"), "/", "").is(200, "hello").lacks("Via");

    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut peer =
        tunnel(rig.larder.connect(), "site.test", server.local_addr().unwrap().port(), "");
    std::thread::spawn(move || std::io::Write::write_all(&mut server.accept()?.0, b"220 ready"));
    peer.expect("220 ready");
}

#[test]
fn a_websocket_works_inside() {
    let (rig, upgrade) =
        (Rig::new(Origin::scripted(), ""), "Connection: Upgrade\nUpgrade: websocket");
    let mut peer = rig.inside("site.test");
    peer.send(Client::head_of("GET", "/chat", upgrade));
    let mut call = rig.origin.call();
    call.send(head(101, upgrade)).send("welcome");
    peer.bare_head().is(101, "").has("Upgrade", "websocket");
    peer.expect("welcome").send("hello");
    call.expect("hello");
    drop(call);
    peer.expect_closed();
}

#[test]
fn a_recording_is_replayed_offline() {
    let mut rig = Rig::new(Origin::always(reply(200, "Cache-Control: no-store", "hello")), "");
    let flags = format!("{} --disk {}", rig.flags, rig.files.path("disk"));
    rig.larder = serve(&format!("{flags} --force-ttl 1h"));
    rig.get("site.test").is(200, "hello");
    let recorder = std::mem::replace(&mut rig.larder, serve(""));
    recorder.signal("TERM");
    recorder.exits();
    rig.origin.stop();
    rig.larder = serve(&format!("{flags} --offline"));
    rig.get("site.test").is(200, "hello").hit();
    rig.http2().get("/new", "").fails(504, "offline");
}

#[test]
fn the_operator_hears_of_a_client_that_does_not_trust_the_ca() {
    let mut rig = Rig::new(hello(), "");
    let wary = Trust::new(&Certificate::new("site.test").root_pem, "site.test");
    assert!(wary.offer(rig.tunnel("site.test"), &[]).is_err());
    assert!(rig.larder.says("does it trust ca.pem?").contains("site.test"));
}
