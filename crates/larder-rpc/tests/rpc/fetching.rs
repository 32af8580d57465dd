//! What a fetch means, which is the same by every protocol.

use std::io::{Read, Write};
use std::time::Duration;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
use larder_rpc::{FetchError, Limits, read_address};
use larder_scenarios::*;

use crate::rig::{ALL, ROOMY, RPC, Rig};

fn all_of(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    all_of(GzEncoder::new(plain, Compression::fast()))
}

fn coded(coding: &str, body: &[u8]) -> Origin {
    Origin::always(reply(200, &format!("{FRESH}\nContent-Encoding: {coding}"), body))
}

#[test]
fn page_fetched_by_one_front_end_is_a_hit_by_the_others() {
    let body = noise(300_001);
    let (origin, rig) = (
        Origin::always(reply(200, &format!("{FRESH}\nVary: Accept-Encoding, Accept"), &body)),
        Rig::new(),
    );
    for first in ALL {
        let url = origin.url(&format!("/{first}"));
        assert_eq!(rig.client(first).page(&url, &[]).unwrap().outcome, "miss");
        for other in ALL {
            let page = rig.client(other).page(&url, &[]).unwrap();
            assert!(
                page.body == body
                    && page.outcome == "hit"
                    && page.cache_status.starts_with("larder; hit")
            );
        }
        rig.larder.get(&url, "Accept: */*").is(200, &body).hit();
    }
    assert_eq!(origin.fetches(), 3);
    rig.larder.settle();
    for protocol in RPC {
        let counters = rig.client(protocol).counters().unwrap();
        assert_eq!((counters.requests, counters.hits, counters.evictions), (15, 12, 0));
        assert_eq!((counters.hit_ratio, counters.byte_hit_ratio), (0.8, 0.8));
    }
}

#[test]
fn bodies_of_any_length_and_framing_come_byte_for_byte() {
    let origin = Origin::with(|asked, _| {
        let body = noise(asked.target()[1..].parse().unwrap());
        [head(200, CHUNKED), body.chunks(9999).flat_map(chunk).collect(), chunk("")].concat()
    });
    let rig = Rig::new();
    for mut client in ALL.map(|protocol| rig.client(protocol)) {
        for length in [0, 1, 2, 3, 4, 127, 128, 65_536, 5_000_001] {
            assert!(
                client.get(&origin.url(&format!("/{length}"))).unwrap() == noise(length),
                "{length}"
            );
        }
    }
}

#[test]
fn address_means_what_it_does_in_a_browser() {
    let cases = [
        ("www.example.com/a", "http://www.example.com/a"),
        (" \u{a0}HTTP://WWW.Example.com:80\r\n", "http://www.example.com/"),
        ("localhost:8080/a#part", "http://localhost:8080/a"),
        ("example.com/go?to=http://other.test/", "http://example.com/go?to=http://other.test/"),
        ("bücher.example/é b?ü=1", "http://xn--bcher-kva.example/%C3%A9%20b?%C3%BC=1"),
        ("//example.com/a/../%7Eb", "http://example.com/%7Eb"),
        ("https:example.com\\a", "https://example.com/a"),
        ("[::1]:8080", "http://[::1]:8080/"),
        ("\x01ht\ttp://example.com/a\nb", "http://example.com/ab"),
        ("me:secret@example.com", "http://example.com/"),
    ];
    for (typed, meant) in cases {
        assert_eq!(read_address(typed).unwrap().as_str(), meant);
    }
    for typed in [
        "",
        "  ",
        "/path",
        "ftp://example.com/",
        "file:///etc/hosts",
        "mailto:a@example.com",
        "a b",
        "http://",
        "a:99999",
    ] {
        assert_eq!(read_address(typed).unwrap_err().status, 400, "{typed}");
    }
    let (origin, rig) = (Origin::with(|asked, _| reply(200, "", asked.target())), Rig::new());
    for protocol in ALL {
        assert_eq!(
            rig.client(protocol).get(&format!(" me:p%40ss@{}/é ", origin.address)).unwrap(),
            b"/%C3%A9"
        );
        origin.last().has("Authorization", "Basic bWU6cEBzcw==");
    }
}

#[test]
fn redirects_are_followed_with_each_hop_cached() {
    for protocol in ALL {
        let origin = Origin::with(|asked, _| match asked.target() {
            "/a/start" => reply(301, &format!("{FRESH}\nLocation: ../é b#part"), "moved"),
            "/%C3%A9%20b" => reply(
                307,
                &format!("{FRESH}\nLocation: //{}/end", asked.header("Host").unwrap()),
                "",
            ),
            _ => reply(200, FRESH, "arrived"),
        });
        let rig = Rig::new();
        assert_eq!(rig.client(protocol).get(&origin.url("/a/start")).unwrap(), b"arrived");
        let page = rig.client(protocol).page(&origin.url("/a/start"), &[]).unwrap();
        assert_eq!(
            (page.url, origin.fetches(), rig.larder.totals().hits),
            (origin.url("/end"), 3, 3)
        );
    }
}

#[test]
fn redirects_are_bounded_and_each_is_checked() {
    let origin = Origin::with(|asked, _| match asked.target().split_once('?') {
        Some((_, link)) => reply(302, &format!("Location: {link}"), ""),
        None if asked.target() == "/0" => reply(200, "", ""),
        None => {
            reply(302, &format!("Location: {}", asked.target()[1..].parse::<u8>().unwrap() - 1), "")
        }
    });
    let rig = Rig::with(ROOMY, |setup| {
        setup.settings.access.deny_domains = vec!["denied.test".parse().unwrap()]
    });
    for mut client in ALL.map(|protocol| rig.client(protocol)) {
        assert_eq!(client.get(&origin.url("/20")), Ok(Vec::new()));
        client.fails(&origin.url("/21"), 502, "too many redirects");
        client.fails(&origin.url("/?file:///etc/hosts"), 502, "no http or https URL");
        client.fails(&origin.url("/?http://denied.test/"), 403, "--deny-domain");
        for own in [*rig.larder, rig.thrift, rig.sunrpc] {
            client.fails(&origin.url(&format!("/?http://{}/", own.address)), 403, "larder itself");
        }
    }
}

#[test]
fn credentials_do_not_follow_a_redirect_to_another_site() {
    let other = Origin::always(reply(200, "", ""));
    let (origin, rig) =
        (Origin::always(reply(302, &format!("Location: {}", other.url("/")), "")), Rig::new());
    for protocol in ALL {
        rig.client(protocol)
            .page(&origin.url("/"), &[("Authorization", "a"), ("Cookie", "c"), ("X-Kept", "k")])
            .unwrap();
        origin.last().has("Authorization", "a").has("Cookie", "c");
        other.last().lacks("Authorization").lacks("Cookie").has("X-Kept", "k");
    }
}

#[test]
fn reverse_proxy_fetches_from_its_own_origin_and_follows_no_link_away() {
    let origin =
        Origin::in_turn([reply(200, FRESH, "own"), reply(302, "Location: http://other.test/", "")]);
    let rig = Rig::with(ROOMY, |setup| _ = setup.route(&[origin.url("")]));
    rig.larder.get("/", "");
    for mut client in RPC.map(|protocol| rig.client(protocol)) {
        assert_eq!(client.get("site.test").unwrap(), b"own");
        client.fails("site.test/away", 403, "no route");
    }
}

#[test]
fn content_codings_are_undone() {
    let (plain, rig) = (noise(1000).repeat(100), Rig::new());
    let brotli = |plain: &[u8]| all_of(brotli::CompressorReader::new(plain, 4096, 1, 22));
    let cases = [
        ("gzip", gzip(&plain)),
        ("X-Gzip", [gzip(&plain[..7]), gzip(&plain[7..]), vec![0; 3]].concat()),
        ("deflate", all_of(ZlibEncoder::new(&plain[..], Compression::fast()))),
        ("deflate", all_of(DeflateEncoder::new(&plain[..], Compression::fast()))),
        ("br", brotli(&plain)),
        ("zstd", zstd::encode_all(&plain[..], 1).unwrap()),
        ("gzip, identity, br", brotli(&gzip(&plain))),
    ];
    for (coding, body) in cases {
        let origin = coded(coding, &body);
        for protocol in ALL {
            let page = rig.client(protocol).page(&origin.url("/"), &[]).unwrap();
            let header =
                |name: &str| page.headers.iter().find(|h| h.name == name).map(|h| h.value.as_str());
            assert!(page.body == plain, "{coding}");
            assert_eq!(
                (header("Content-Encoding"), header("Content-Length")),
                (None, Some("100000"))
            );
        }
        rig.larder.get(&origin.url("/"), "").is(200, &body).hit();
        let cut = coded(coding, &body[..body.len() - 9]);
        rig.client("thrift").fails(&cut.url("/cut"), 502, "not valid");
        rig.larder.skip(60);
    }
    rig.client("sunrpc").fails(&coded("compress", b"x").url("/"), 502, "unknown content coding");
    assert_eq!(rig.client("sunrpc").get(&coded("gzip", b"").url("/empty")), Ok(Vec::new()));
}

#[test]
fn failures_are_typed_and_leave_the_connection_usable() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/cut" => [head(200, "Content-Length: 9\nConnection: close"), b"half".to_vec()].concat(),
        status => reply(status[1..].parse().unwrap(), "", "text"),
    });
    let (dead, rig) = (DeadPort::refusing(), Rig::new());
    for mut client in ALL.map(|protocol| rig.client(protocol)) {
        client.fails(&origin.url("/404"), 404, "404 Not Found");
        client.fails(&origin.url("/503"), 503, "the origin answered");
        client.fails(&origin.url("/cut"), 502, "broke off");
        client.fails(&dead.url("/"), 502, "refused");
        client.fails("ftp://site.test/", 400, "only http and https");
        client.fails(&origin.url(&"/x".repeat(20_000)), 414, "longer than");
        assert_eq!(client.get(&origin.url("/200")).unwrap(), b"text");
        let page = client.page(&origin.url("/404"), &[]).unwrap();
        assert_eq!((page.status, page.body), (404, b"text".to_vec()));
    }
}

#[test]
fn request_headers_reach_the_cache_and_the_origin_but_cannot_forge_a_request() {
    let (origin, rig) =
        (Origin::always(reply(200, &format!("{FRESH}\nETag: \"1\""), "0123456789")), Rig::new());
    let url = origin.url("/");
    for mut client in ALL.map(|protocol| rig.client(protocol)) {
        let forging = [
            ("Cache-Control", "no-cache"),
            ("Host", "evil.test"),
            ("Content-Length", "5"),
            ("Upgrade", "x"),
        ];
        assert_eq!(client.page(&url, &forging).unwrap().outcome, "miss");
        origin
            .last()
            .has("Host", &origin.address.to_string())
            .lacks("Content-Length")
            .lacks("Upgrade");
        assert_eq!(client.page(&url, &[("Range", "bytes=2-3")]).unwrap().body, b"23");
        assert_eq!(client.page(&url, &[("If-None-Match", "\"1\"")]).unwrap().status, 304);
        for header in [("X", "a\r\nHost: evil.test"), ("A B", "c"), ("", "")] {
            assert!(matches!(
                client.page(&url, &[header]),
                Err(FetchError::Failed { status: 400, .. })
            ));
        }
    }
}

#[test]
fn body_past_the_limit_is_an_error_counted_after_decoding() {
    let rig = Rig::with(Limits { max_body: 100_000, ..ROOMY }, |_| {});
    let shapes = |length| {
        let chunked = [head(200, CHUNKED), chunk(noise(length)), chunk("")].concat();
        [
            Origin::always(reply(200, FRESH, noise(length))),
            Origin::always(chunked),
            coded("gzip", &gzip(&vec![0; length])),
            coded("gzip", &gzip(&noise(length))),
        ]
    };
    let (fitting, exceeding) = (shapes(100_000), shapes(100_001));
    for mut client in RPC.map(|protocol| rig.client(protocol)) {
        exceeding.iter().for_each(|origin| client.fails(&origin.url("/"), 502, "100000 bytes"));
        fitting
            .iter()
            .for_each(|origin| assert_eq!(client.get(&origin.url("/")).unwrap().len(), 100_000));
    }
    let mut bomb = zstd::Encoder::new(Vec::new(), 1).unwrap();
    (0..1000).for_each(|_| bomb.write_all(&[0; 1 << 20]).unwrap());
    rig.client("thrift").fails(&coded("zstd", &bomb.finish().unwrap()).url("/"), 502, "too large");
}

#[test]
fn gathered_bodies_share_a_budget_that_hits_do_not_need() {
    let origin =
        Origin::with(|asked, _| reply(200, FRESH, noise(asked.target()[1..].parse().unwrap())));
    let rig = Rig::with(Limits { memory: 2_000_000, ..ROOMY }, |_| {});
    let mut client = rig.client("thrift");
    client.fails(&origin.url("/3000000"), 503, "--rpc-memory");
    rig.larder.get(&origin.url("/3000000"), "");
    for length in [1_900_000, 1_900_001, 3_000_000] {
        assert_eq!(client.get(&origin.url(&format!("/{length}"))).unwrap().len(), length);
    }
}

#[test]
fn calls_collapse_with_http_and_a_slow_one_holds_up_no_other() {
    let (slow, quick, rig) =
        (Origin::scripted(), Origin::always(reply(200, "", "quick")), Rig::new());
    let (mut first, mut call) = (rig.larder.start("GET", &slow.url("/"), ""), slow.call());
    call.send(head(200, &format!("{FRESH}\nContent-Length: 4"))).send("sl");
    first.head();
    std::thread::scope(|scope| {
        let waiters = RPC.map(|protocol| scope.spawn(|| rig.client(protocol).get(&slow.url("/"))));
        RPC.iter().for_each(|protocol| {
            assert_eq!(rig.client(protocol).get(&quick.url("/")).unwrap(), b"quick")
        });
        call.send("ow");
        waiters.into_iter().for_each(|waiter| assert_eq!(waiter.join().unwrap().unwrap(), b"slow"));
    });
    assert_eq!(slow.fetches(), 1);
}

#[test]
fn endless_stream_times_out() {
    let origin = Origin::always(head(200, "Content-Type: text/event-stream"));
    let rig = Rig::with(Limits { timeout: Duration::from_millis(100), ..ROOMY }, |_| {});
    RPC.iter()
        .for_each(|protocol| rig.client(protocol).fails(&origin.url("/"), 504, "--rpc-timeout"));
}

#[test]
fn access_rules_and_the_limit_on_connections_hold_for_calls() {
    let origin = Origin::always(reply(200, "", "page"));
    let closed = Rig::with(ROOMY, |setup| {
        setup.settings.access.allow_from = vec!["10.0.0.0/8".parse().unwrap()]
    });
    let guarded = Rig::with(ROOMY, |setup| setup.settings.access.users = vec!["me:secret".into()]);
    let full = Rig::with(ROOMY, |setup| setup.settings.max_connections = Some(0));
    for protocol in ALL {
        closed.client(protocol).fails(&origin.url("/"), 403, "--allow-from");
        assert!(closed.client(protocol).counters().is_err());
        guarded.client(protocol).fails(&origin.url("/"), 407, "password");
        assert_eq!(
            guarded.client_as(protocol, "me:secret@").get(&origin.url("/")).unwrap(),
            b"page"
        );
        origin.last().lacks("Proxy-Authorization");
        full.client(protocol).fails(&origin.url("/"), 503, "--max-connections");
    }
}

#[test]
fn idle_and_slow_connections_are_closed() {
    let idle = Rig::with(ROOMY, |setup| setup.settings.timeouts.idle = Duration::from_millis(50));
    let slow = Rig::with(ROOMY, |setup| setup.settings.timeouts.header = Duration::from_millis(50));
    [idle.thrift, idle.sunrpc].iter().for_each(|listener| listener.connect().expect_closed());
    [slow.thrift, slow.sunrpc]
        .iter()
        .for_each(|listener| listener.raw([0, 0, 0, 99, 0x80]).expect_closed());
}

#[test]
fn location_is_read_as_a_browser_reads_it() {
    let origin =
        Origin::with(|asked, _| match asked.header("X-Link").filter(|_| asked.target() == "/") {
            Some(link) => reply(302, &format!("Location: {link}"), ""),
            None => reply(
                200,
                "",
                format!("{} {}", asked.target(), asked.header("Authorization").unwrap_or_default()),
            ),
        });
    let (rig, with_password) = (Rig::new(), origin.url("/e").replace("://", "://u:p@"));
    for (link, arrival) in [
        ("/a\\b", "/a/b "),
        ("/a/%2e%2e/e", "/e "),
        ("/<a>", "/%3Ca%3E "),
        (&with_password, "/e Basic dTpw"),
    ] {
        assert_eq!(
            rig.client("thrift").page(&origin.url("/"), &[("X-Link", link)]).unwrap().body,
            arrival.as_bytes()
        );
    }
}

#[test]
fn part_of_a_page_is_never_taken_for_it_and_a_whole_206_is_decoded() {
    let (rig, coded) = (Rig::new(), gzip(b"hello"));
    let part = Origin::always(reply(206, "Content-Range: bytes 0-2/100", "abc"));
    let whole = format!(
        "Content-Encoding: gzip\nContent-Range: bytes 0-{}/{}",
        coded.len() - 1,
        coded.len()
    );
    let whole = Origin::always(reply(206, &whole, coded));
    for mut client in ALL.map(|protocol| rig.client(protocol)) {
        client.fails(&part.url("/"), 502, "unasked");
        assert_eq!(client.get(&whole.url("/")).unwrap(), b"hello");
    }
}

#[test]
fn flood_of_empty_gzip_members_is_refused() {
    Rig::new().client("thrift").fails(
        &coded("gzip", &gzip(b"").repeat(50_001)).url("/"),
        502,
        "too many members",
    );
}

#[test]
fn fetch_ends_when_its_caller_has_gone() {
    let (origin, rig) = (
        Origin::scripted(),
        Rig::with(Limits { timeout: Duration::from_secs(999), ..ROOMY }, |_| {}),
    );
    let call = larder_rpc::Call::FetchWebPage(origin.url("/").into_bytes().into());
    let (caller, mut fetch) =
        (rig.sunrpc.raw(larder_rpc::sunrpc::encode_call(1, &call).to_vec()), origin.call());
    fetch.send(head(200, "Content-Type: text/event-stream"));
    caller.abort();
    fetch.expect_closed();
    assert_eq!(rig.larder.totals().requests, 1);
}

#[test]
fn an_application_s_tag_headers_reach_no_caller() {
    let origin = Origin::always(reply(200, &format!("{FRESH}\nxkey: secret-tag"), ""));
    let rig = Rig::with(ROOMY, |setup| setup.settings.options.tag_headers = vec!["xkey".into()]);
    for protocol in ALL {
        let page = rig.client(protocol).page(&origin.url("/"), &[]).unwrap();
        assert!(page.headers.iter().all(|header| !header.value.contains("secret-tag")));
    }
    assert_eq!(rig.larder.proxy.purge(&larder_proxy::Purge::Tags(vec!["secret-tag".into()])), 1);
}
