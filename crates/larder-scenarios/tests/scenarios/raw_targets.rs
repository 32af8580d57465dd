//! Bytes in a request's target that are not UTF-8.

use larder_proxy::{AccessLog, LogFormat, Purge};
use larder_scenarios::*;

const LATIN_1: &[u8] = b"/caf\xe9?q=\xe9\xff";

fn ask(larder: &Client, method: &str, target: &[u8]) -> Message {
    let rest = b" HTTP/1.1\r\nHost: site.test\r\n\r\n";
    larder.raw([method.as_bytes(), b" ", target, rest].concat()).finish()
}

fn target_of(asked: &Message) -> &[u8] {
    asked.raw_line.split(|&byte| byte == b' ').nth(1).unwrap()
}

/// Each page is its own target.
fn echo() -> Origin {
    Origin::with(|asked, _| reply(200, FRESH, target_of(asked)))
}

#[test]
fn origin_gets_the_same_bytes_and_no_two_targets_share_a_key() {
    let origin = echo();
    let targets: [&[u8]; 10] = [
        LATIN_1,
        b"/?\xe9",
        b"/?\xe8",
        b"/?%E9",
        "/?é".as_bytes(),
        "/?\u{fffd}".as_bytes(),
        b"/?%7FE9",
        b"/?\\xE9",
        b"/?\xc3\xa9\xc3",
        b"/?\xed\xa0\x80",
    ];
    for (larder, site) in
        [(Larder::reverse(&origin), String::new()), (Larder::forward(), origin.url(""))]
    {
        for status in ["fwd=uri-miss; stored", "hit"] {
            for target in targets {
                ask(&larder, "GET", &[site.as_bytes(), target].concat())
                    .is(200, target)
                    .cache(status);
            }
        }
        for refused in [&b"/?\x7fE9"[..], b"/?\xe9\x7fE9", b"/?\xe9\x01"] {
            assert_eq!(ask(&larder, "GET", &[site.as_bytes(), refused].concat()).status(), 400);
        }
        assert_eq!(ask(&larder, "GET", b"http://caf\xe9.test/").status(), 400);
    }
}

#[test]
fn mirror_and_disk_keep_the_bytes() {
    let origin = echo();
    let larder = Larder::with(|setup| {
        let mirror = format!("apt={}", origin.url("")).parse().unwrap();
        setup.settings.rules.mirrors.push(std::sync::Arc::new(mirror));
        setup.disk(0, Drive::new(), 64 << 20);
    });
    let get = || ask(&larder, "GET", b"/apt/pool/caf\xe9_1_all.deb");
    get().is(200, b"/pool/caf\xe9_1_all.deb");
    eventually(|| get().is(200, b"/pool/caf\xe9_1_all.deb").cache_status().starts_with("hit"));
}

#[test]
fn http2_origin_is_asked_in_http1() {
    let certificate = Certificate::new("127.0.0.1");
    let origin = Http2Origin::new(Some(&certificate), 100);
    let larder = Larder::with(|setup| {
        setup.route(&[origin.url("")]);
        setup.settings.extra_roots.add(certificate.root_pem.as_bytes()).unwrap();
    });
    let mut client = larder.raw([b"GET ", LATIN_1, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat());
    let call = origin.http1.call();
    assert_eq!(target_of(&call.request), LATIN_1);
    call.answer(reply(200, "", "page"));
    client.finish().is(200, "page");
}

#[test]
fn it_is_purged_by_its_bytes_by_its_escapes_and_by_a_write() {
    let origin = echo();
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.access.purge_from = vec!["127.0.0.1/32".parse().unwrap()];
    });
    let store = || _ = ask(&larder, "GET", LATIN_1).cache("fwd=uri-miss; stored");
    store();
    ask(&larder, "PURGE", LATIN_1).is(200, "purged 1\n");
    store();
    let url = "http://site.test/caf%E9?q=%e9%FF".parse().unwrap();
    assert_eq!(larder.proxy.purge(&Purge::Url(url)), 1);
    store();
    assert_eq!(larder.proxy.purge(&Purge::Prefix("http://site.test/caf%E9".parse().unwrap())), 1);
    store();
    ask(&larder, "DELETE", LATIN_1);
    store();
}

#[test]
fn redirect_to_the_origins_own_address_is_made_public() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let mut client = larder.start("GET", "/", "");
    let start = format!("HTTP/1.1 302 Found\r\nContent-Length: 0\r\nLocation: {}", origin.url(""));
    origin.call().answer([start.as_bytes(), b"/caf\xe9\r\n\r\n"].concat());
    client.finish().has("Location", "http://site.test/caf\u{fffd}");
}

#[test]
fn logs_escape_the_bytes() {
    for (format, logged) in [
        (LogFormat::Combined, r"GET /caf\xE9?q=\xE9\xFF "),
        (LogFormat::Json, "/caf%E9?q=%E9%FF\""),
    ] {
        let (folder, origin) = (tempfile::tempdir().unwrap(), echo());
        let path = folder.path().join("access.log");
        let larder =
            Larder::reverse_with(&origin, |setup| setup.log = AccessLog::open(&path, format).ok());
        ask(&larder, "GET", LATIN_1);
        larder.settle();
        larder.proxy.log.as_ref().unwrap().flush();
        let log = std::fs::read_to_string(path).unwrap();
        assert!(log.contains(logged), "{log}");
    }
}
