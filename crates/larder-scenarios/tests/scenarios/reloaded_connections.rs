//! A connection is used only under the settings that made it.

use larder_proxy::Settings;
use larder_scenarios::*;

const URL: &str = "http://site.test/";
const LOGIN: &str = "Authorization: NTLM TlRM";

fn through(parent: &Origin, credentials: &str) -> Settings {
    let parent = format!("{credentials}@{}", parent.address).parse().ok();
    Settings { parent, ..Settings::default() }
}

fn trusting(certificate: &Certificate) -> Settings {
    let mut settings = Settings::default();
    settings.extra_roots.add(certificate.root_pem.as_bytes()).unwrap();
    settings
}

fn started(settings: Settings) -> Larder {
    Larder::with(|setup| setup.settings = settings)
}

/// Reloads while a request to `url` waits for `server`, and then lets that request finish.
fn reload_during_request(larder: &Larder, server: &Origin, url: &str, settings: Settings) {
    let mut client = larder.start("GET", url, "");
    let call = server.call();
    larder.proxy.reload(settings, None);
    call.answer(reply(200, "", "old"));
    client.finish().is(200, "old");
}

#[test]
fn old_parent_never_gets_the_new_password() {
    let (old, new) = (Origin::scripted(), Origin::always(reply(200, "", "new")));
    let larder = started(through(&old, "old:old"));
    reload_during_request(&larder, &old, URL, through(&new, "new:new"));
    larder.get(URL, "").is(200, "new");
    assert_eq!(old.fetches(), 1);
}

#[test]
fn new_parent_never_gets_the_old_password() {
    let (old, new) = (Origin::scripted(), Origin::always(reply(200, "", "new")));
    let routed = |settings: &mut Settings| {
        let origins = ["http://first.test", "http://second.test"].map(|url| url.parse().unwrap());
        settings.routes.push(larder_proxy::Route::new(origins.into()));
    };
    let [mut before, mut after] = [through(&old, "old:old"), through(&new, "new:new")];
    routed(&mut before);
    routed(&mut after);
    let larder = started(before);
    let mut slow = larder.start("GET", "/slow", "");
    let call = old.call();
    larder.proxy.reload(after, None);
    larder.get("/", "").is(200, "new");
    // The slow request moves on to the second origin, while the pool has the new parent.
    call.answer(reply(503, "Connection: close", ""));
    old.call().answer(reply(200, "", "old"));
    slow.finish().is(200, "old");
    assert_eq!(new.fetches(), 1);
}

#[test]
fn connection_to_a_former_address_is_not_reused() {
    let origin = Origin::scripted();
    let resolving = |address: &str| Settings {
        resolve: vec![("site.test".into(), address.parse().unwrap())],
        ..Settings::default()
    };
    let (larder, url) =
        (started(resolving("127.0.0.1")), format!("http://site.test:{}/", origin.address.port()));
    reload_during_request(&larder, &origin, &url, resolving("127.0.0.2"));
    larder.get(&url, "").fails(502, "cannot connect");
}

#[test]
fn direct_connection_is_not_reused_once_its_bypass_is_gone() {
    let certificate = Certificate::new("127.0.0.1");
    let (origin, parent) =
        (Origin::scripted().over_tls(&certificate), Origin::always(reply(403, "", "")));
    let behind_parent =
        || Settings { parent: through(&parent, "a:b").parent, ..trusting(&certificate) };
    let parent_bypass = vec!["127.0.0.1".parse().unwrap()];
    let larder = started(Settings { parent_bypass, ..behind_parent() });
    reload_during_request(&larder, &origin, &origin.url("/"), behind_parent());
    larder.get(&origin.url("/"), "").fails(403, "gave no tunnel");
}

#[test]
fn http2_connection_that_opens_during_a_reload_is_not_shared_under_other_roots() {
    let certificate = Certificate::new("127.0.0.1");
    let origin = Http2Origin::new(Some(&certificate), 100);
    let gate = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/", gate.local_addr().unwrap());
    let larder = started(trusting(&certificate));
    let mut client = larder.start("GET", &url, "");
    let (near, _) = gate.accept().unwrap();
    drop(gate);
    larder.proxy.reload(trusting(&Certificate::new("other.test")), None);
    let far = std::net::TcpStream::connect(origin.address).unwrap();
    for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
    }
    origin.call().answer(200, "", "old");
    client.finish().is(200, "old");
    larder.get(&url, "").fails(502, "cannot connect");
}

#[test]
fn login_ends_with_its_parent() {
    let [old, new] = ["old", "new"].map(|body| Origin::always(reply(200, "", body)));
    let larder = started(through(&old, "old:old"));
    let mut user = larder.start("GET", URL, LOGIN);
    user.finish().is(200, "old");
    larder.proxy.reload(through(&new, "new:new"), None);
    user.send(Client::head_of("GET", URL, "")).finish().is(200, "new");
}

#[test]
fn login_outlasts_other_reloads_but_not_a_change_of_roots() {
    let certificate = Certificate::new("127.0.0.1");
    let origin = Origin::always(reply(200, "", "page")).over_tls(&certificate);
    let (larder, url) = (started(trusting(&certificate)), origin.url("/"));
    let mut user = larder.start("GET", &url, LOGIN);
    user.finish().is(200, "page");
    for _ in 0..2 {
        let options = larder_proxy::Options { ignore_no_cache: true, ..Default::default() };
        larder.proxy.reload(Settings { options, ..trusting(&certificate) }, None);
        user.send(Client::head_of("GET", &url, "")).finish().is(200, "page");
    }
    assert_eq!(origin.connections(), 1);
    larder.proxy.reload(trusting(&Certificate::new("other.test")), None);
    user.send(Client::head_of("GET", &url, "")).finish().fails(502, "TLS with");
}
