//! What `--compress` compresses, and what it stores.

use std::sync::Arc;

use larder_proxy::{Options, Purge};
use larder_scenarios::*;

use crate::rig::*;

#[test]
fn one_fetch_serves_every_coding_from_every_tier() {
    for tiers in Tiers::ALL {
        // The larger page's copies are too long to be kept beside their heads on disk.
        for page in [prose(5000).into_bytes(), noise(600_000)] {
            let origin =
                Origin::always(reply(200, &format!("{TEXT}\nVary: Accept-Encoding"), &page));
            let larder = tiers.start(&origin, compress());
            larder.get("/", "").is(200, &page).has("Vary", "Accept-Encoding");
            for coding in CODINGS.iter().chain(&CODINGS) {
                let reply = larder.get("/", &accepting(coding));
                reply.decodes(coding, &page).hit().has("Vary", "Accept-Encoding");
                reply.has("Content-Length", &reply.body.len().to_string());
            }
            larder.get("/", "").is(200, &page).hit();
            assert_eq!(origin.fetches(), 1, "{tiers:?}");
            assert_eq!(larder.store.objects("http://site.test/").len(), 4, "{tiers:?}");
        }
    }
}

#[test]
fn the_coding_follows_the_clients_weights() {
    let page = prose(5000);
    let origin = Origin::always(reply(200, &format!("{TEXT}\nVary: Origin"), &page));
    let larder = compressing(&origin);
    let cases = [
        ("gzip, deflate, br, zstd", "br"),
        ("gzip, zstd", "zstd"),
        ("br;q=0.5, gzip", "gzip"),
        ("x-gzip", "gzip"),
        ("*", "br"),
        ("*, br;q=0, zstd;q=0", "gzip"),
        ("gzip;q=0.5, identity", "identity"),
        ("gzip;q=0", "identity"),
        ("deflate", "identity"),
        ("", "identity"),
    ];
    for (list, coding) in cases {
        let reply = larder.get("/", &accepting(list));
        reply.decodes(coding, &page).has("Vary", "Origin, Accept-Encoding");
        assert!(coding == "identity" || reply.body.len() < page.len() / 3);
    }
    assert_eq!(origin.fetches(), 1);
}

#[test]
fn only_text_that_may_be_changed_is_compressed() {
    let page = prose(5000);
    let cases = [
        ("Content-Type: application/json", "gzip"),
        ("Content-Type: image/svg+xml", "gzip"),
        ("Content-Type: TEXT/CSS", "gzip"),
        ("Content-Type: image/png", "identity"),
        ("Content-Type: application/octet-stream", "identity"),
        ("", "identity"),
        ("Content-Type: text/event-stream", "identity"),
        ("Content-Type: text/css\nCache-Control: no-transform", "identity"),
        ("Content-Type: text/css\nContent-Digest: sha-256=:AA==:", "identity"),
        ("Content-Type: text/css\nRepr-Digest: sha-256=:AA==:", "identity"),
    ];
    for (headers, coding) in cases {
        let origin = Origin::always(reply(200, &format!("{FRESH}\n{headers}"), &page));
        let larder = compressing(&origin);
        for _ in 0..2 {
            let reply = larder.get("/", GZIP);
            assert_eq!(reply.decodes(coding, &page).header("Vary").is_some(), coding == "gzip");
        }
    }
}

#[test]
fn a_request_that_says_no_transform_gets_the_origins_bytes() {
    let page = prose(5000);
    let origin = Origin::always(reply(200, TEXT, &page));
    let larder = compressing(&origin);
    larder.get("/", GZIP).decodes("gzip", &page);
    larder.get("/", &format!("{GZIP}\nCache-Control: no-transform")).is(200, &page).hit();
}

#[test]
fn tiny_and_coded_bodies_pass_as_they_are() {
    let coded = encode("gzip", noise(5000));
    let theirs = coded.clone();
    let origin = Origin::with(move |asked, _| match asked.target() {
        "/coded" => reply(200, &format!("{TEXT}\nContent-Encoding: gzip\nETag: \"a\""), &theirs),
        "/chunked" => [head(200, &format!("{TEXT}\n{CHUNKED}")), chunk("tiny"), chunk("")].concat(),
        _ => reply(200, TEXT, "tiny"),
    });
    let larder = compressing(&origin);
    for _ in 0..2 {
        larder.get("/coded", BROWSER).is(200, &coded).has("ETag", "\"a\"");
        larder.get("/chunked", BROWSER).is(200, "tiny");
        larder.get("/", BROWSER).is(200, "tiny");
    }
}

#[test]
fn a_mirrors_files_are_not_compressed() {
    let file = prose(5000);
    let upstream = Origin::always(reply(200, TEXT.replace("html", "plain").as_str(), &file));
    let larder = Larder::with(|setup| {
        setup.settings.options.compress = true;
        let mirror = format!("apt={}", upstream.url("")).parse().unwrap();
        setup.settings.rules.mirrors.push(Arc::new(mirror));
    });
    for path in ["/apt/pool/a.dsc", "/apt/dists/stable/Release"].repeat(2) {
        larder.get(path, GZIP).is(200, &file);
    }
}

#[test]
fn a_forward_proxy_compresses_too() {
    let page = prose(5000);
    let origin = Origin::always(reply(200, TEXT, &page));
    let larder = Larder::with(|setup| setup.settings.options.compress = true);
    larder.get(&origin.url("/"), GZIP).decodes("gzip", &page);
    larder.get(&origin.url("/"), "").is(200, &page).hit();
}

#[test]
fn replies_that_may_be_personal_are_compressed_only_if_the_operator_says_so() {
    let page = prose(5000);
    let cases = [
        ("", "Cache-Control: private"),
        ("", "Cache-Control: no-store"),
        ("", "Set-Cookie: id=1"),
        ("Cookie: id=1", ""),
        ("Authorization: Basic ann", ""),
        ("X-Api-Key: 1", FRESH),
        ("Cookie: id=1", "Cache-Control: max-age=60\nVary: Cookie"),
    ];
    for (asked, headers) in cases {
        let origin =
            Origin::always(reply(200, &format!("Content-Type: text/html\n{headers}"), &page));
        let larder = compressing(&origin);
        let get = || larder.get("/", &format!("{GZIP}\n{asked}"));
        get().is(200, &page);
        get().is(200, &page);
        reload(&larder, Options { compress_personal: true, ..compress() });
        get().decodes("gzip", &page);
    }
}

#[test]
fn a_page_that_everyone_shares_is_compressed_for_a_client_with_cookies() {
    let page = prose(5000);
    let origin = Origin::always(reply(200, TEXT, &page));
    let larder = compressing(&origin);
    for _ in 0..2 {
        larder.get("/", &format!("{GZIP}\nCookie: _ga=1")).decodes("gzip", &page);
    }
}

#[test]
fn replies_that_are_not_stored_are_compressed_as_they_pass() {
    let page = prose(700_000);
    let origin = Origin::always(reply(500, "Content-Type: text/plain", &page));
    let larder = compressing(&origin);
    for coding in CODINGS {
        larder.get("/", &accepting(coding)).decodes(coding, &page).lacks("Content-Length");
    }
    larder
        .raw("GET / HTTP/1.0\r\nHost: a\r\nAccept-Encoding: br\r\n\r\n")
        .finish()
        .decodes("br", &page);
}

#[test]
fn a_slow_body_reaches_its_clients_as_it_comes_and_is_stored_compressed_later() {
    for (coding, tiers) in CODINGS.into_iter().zip(Tiers::ALL) {
        let origin = Origin::scripted();
        let larder = tiers.start(&origin, compress());
        let (start, rest) = (prose(1000), prose(2000));
        let mut client = larder.start("GET", "/", &accepting(coding));
        let mut call = origin.call();
        call.send([head(200, &format!("{TEXT}\nETag: \"1\"\n{CHUNKED}")), chunk(&start)].concat());
        client.head().has("ETag", &format!("W/\"1-larder-{coding}\""));
        while decode_start(coding, &client.receive(1).body) != start.as_bytes() {}
        call.answer([chunk(&rest), chunk("")].concat());
        let page = start + &rest;
        client.finish().decodes(coding, &page);
        let hit = larder.get("/", &accepting(coding));
        hit.decodes(coding, &page).hit().has("Content-Length", &hit.body.len().to_string());
    }
}

#[test]
fn a_body_that_breaks_off_does_not_look_whole() {
    let origin = Origin::scripted();
    let larder = compressing(&origin);
    let mut client = larder.start("GET", "/", GZIP);
    let mut call = origin.call();
    call.send([head(200, &format!("{TEXT}\n{CHUNKED}")), chunk(prose(1000))].concat());
    client.head();
    drop(call);
    assert!(!client.finish().is_whole);
    assert_eq!(larder.store.usage().entries, 0);
}

#[test]
fn concurrent_clients_share_one_fetch_and_one_copy() {
    let page = prose(300_000);
    let origin = Origin::scripted();
    let larder = compressing(&origin);
    let clients = [GZIP; 8].map(|headers| larder.start("GET", "/", headers));
    let call = origin.call();
    larder.settle();
    call.answer(reply(200, TEXT, &page));
    for mut client in clients {
        client.finish().decodes("gzip", &page);
    }
    larder.get("/", GZIP).hit();
    assert_eq!((origin.fetches(), larder.store.usage().entries), (1, 2));
}

#[test]
fn a_new_body_under_the_same_validator_is_never_served_from_the_old_copy() {
    for tiers in Tiers::ALL {
        let pages = [prose(5000), prose(5000).to_uppercase()];
        let headers = format!("{TEXT}\nETag: \"same\"");
        let origin = Origin::in_turn(pages.each_ref().map(|page| reply(200, &headers, page)));
        let larder = tiers.start(&origin, compress());
        larder.get("/", GZIP).decodes("gzip", &pages[0]);
        larder.get("/", "Cache-Control: no-cache").is(200, &pages[1]);
        larder.get("/", GZIP).decodes("gzip", &pages[1]).hit();
        assert_eq!(larder.store.objects("http://site.test/").len(), 2);
    }
}

#[test]
fn each_variant_has_its_own_copy() {
    let page = |language: &str| language.repeat(1000);
    let origin = Origin::with(move |asked, _| {
        let language = asked.header("Accept-Language").unwrap();
        reply(200, &format!("{TEXT}\nVary: Accept-Language"), page(&language))
    });
    let larder = compressing(&origin);
    for language in ["de", "fr", "de", "fr"] {
        larder
            .get("/", &format!("{GZIP}\nAccept-Language: {language}"))
            .decodes("gzip", page(language));
    }
    assert_eq!((origin.fetches(), larder.store.usage().entries), (2, 4));
}

#[test]
fn purges_and_writes_remove_every_coding() {
    let url = "http://site.test/";
    for tiers in Tiers::ALL {
        let origin = Origin::always(reply(200, &format!("{TEXT}\nCache-Tag: t"), prose(5000)));
        let larder = tiers.start(&origin, compress());
        let purge = |purge| _ = larder.proxy.purge(&purge);
        let removals: [&dyn Fn(); 4] = [
            &|| purge(Purge::Url(url.parse().unwrap())),
            &|| purge(Purge::Prefix(url.parse().unwrap())),
            &|| purge(Purge::Tags(vec!["t".into()])),
            &|| _ = larder.send("POST", "/", "", ""),
        ];
        for remove in removals {
            CODINGS.iter().for_each(|coding| _ = larder.get("/", &accepting(coding)));
            assert_eq!(larder.store.objects(url).len(), 4);
            remove();
            assert_eq!(larder.store.objects(url).len(), 0, "{tiers:?}");
        }
    }
}

#[test]
fn a_soft_purge_makes_every_coding_stale() {
    for tiers in Tiers::ALL {
        let pages = [prose(5000), prose(6000)];
        let origin = Origin::in_turn(pages.each_ref().map(|page| reply(200, TEXT, page)));
        let larder = tiers.start(&origin, compress());
        CODINGS.iter().for_each(|coding| _ = larder.get("/", &accepting(coding)));
        let purge = Purge::Url("http://site.test/".parse().unwrap());
        larder.proxy.purge(&purge.soft(larder.proxy.clock.time()));
        for coding in CODINGS {
            larder.get("/", &accepting(coding)).decodes(coding, &pages[1]);
        }
        assert_eq!(origin.fetches(), 2);
    }
}

#[test]
fn a_reload_turns_compression_off_and_on_for_what_is_stored() {
    let page = prose(5000);
    let origin = Origin::always(reply(200, TEXT, &page));
    let larder = compressing(&origin);
    larder.get("/", GZIP).decodes("gzip", &page);
    reload(&larder, Options::default());
    larder.get("/", GZIP).is(200, &page).hit().lacks("Vary");
    reload(&larder, compress());
    larder.get("/", GZIP).decodes("gzip", &page).hit();
}

#[test]
fn copies_outlast_a_restart() {
    let page = prose(5000);
    let origin = Origin::always(reply(200, TEXT, &page));
    let drive = Drive::new();
    let start = || {
        let larder = Larder::reverse_with(&origin, |setup| {
            setup.settings.options.compress = true;
            setup.disk(0, drive.clone(), 64 << 20);
        });
        larder.disk().flush().unwrap();
        larder
    };
    let body_ids = |larder: &Larder| -> Vec<_> {
        let objects = larder.store.objects("http://site.test/");
        objects.iter().map(|it| it.object.stored.body_id).collect()
    };
    let larder = start();
    larder.get("/", GZIP);
    let before = body_ids(&larder);
    larder.disk().flush().unwrap();
    drop(larder);
    let larder = start();
    assert_eq!(before.len(), 2);
    assert_eq!(body_ids(&larder), before);
    larder.get("/", GZIP).decodes("gzip", &page).hit();
}

#[test]
fn a_cache_with_no_room_for_a_copy_keeps_the_page_and_compresses_as_it_sends() {
    let page = noise(600_000);
    let origin = Origin::always(reply(200, TEXT, &page));
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.options.compress = true;
        setup.memory(1 << 20);
    });
    larder.get("/", GZIP).decodes("gzip", &page);
    larder.get("/", GZIP).decodes("gzip", &page).hit();
}

#[test]
fn http2_clients_get_the_same() {
    let page = prose(5000);
    let origin = Origin::with(|asked, _| {
        let headers = if asked.target() == "/" { TEXT } else { "Content-Type: text/html" };
        reply(200, headers, prose(5000))
    });
    let larder = compressing(&origin);
    let client = Http2Client::plain(larder.connect());
    for path in ["/", "/", "/not-stored"] {
        client.get(path, BROWSER).decodes("br", &page);
    }
}
