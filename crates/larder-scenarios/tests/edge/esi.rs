//! How `--esi` puts a page together, and what its clients and origins see.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use larder_proxy::{Options, Purge};
use larder_scenarios::*;

use crate::rig::*;

#[test]
fn a_page_is_assembled_from_every_tier() {
    for tiers in Tiers::ALL {
        let [a, b] = ["/a", "b?x=1&amp;y=2"].map(include);
        let origin = site(format!(
            "<p>{a}<esi:remove>gone</esi:remove><esi:comment text=\"gone\"/><!--esi {b}--></p>"
        ));
        let larder = tiers.start(&origin, esi());
        let page = "<p>[/a] [/b?x=1&y=2]</p>";
        larder.get("/", "").is(200, page).cache("fwd=uri-miss; stored");
        larder.get("/", "").is(200, page).hit().lacks("Surrogate-Control");
        larder.get("/a", "").is(200, "[/a]").hit();
        Http2Client::plain(larder.connect()).get("/", "").is(200, page);
        larder.raw("GET / HTTP/1.0\r\nHost: site.test\r\n\r\n").finish().is(200, page);
        assert_eq!(origin.fetches(), 3);
    }
}

#[test]
fn only_a_routes_origin_is_offered_esi_and_only_under_the_flag() {
    let template = include("/a");
    let origin = site(template.clone());
    assembling(&origin).get("/a", "Surrogate-Capability: evil=\"SSI/1.0\"");
    origin.last().has("Surrogate-Capability", "larder=\"ESI/1.0\"");

    let forward = Larder::with(|setup| setup.settings.options.esi = true);
    for (larder, url) in [(forward, origin.url("/")), (Larder::reverse(&origin), "/".into())] {
        larder.get(&url, "").is(200, &template).has("Surrogate-Control", "content=\"ESI/1.0\"");
        origin.last().lacks("Surrogate-Capability");
    }
}

#[test]
fn only_replies_that_ask_larder_for_it_are_assembled() {
    let template = include("/a");
    let cases = [
        ("", false),
        ("Surrogate-Control: max-age=60", false),
        ("Surrogate-Control: content=\"ESI/1.0\";other", false),
        ("Surrogate-Control: content=\"ESI/1.0\";larder", true),
        ("Surrogate-Control: max-age=60, content=\"ORAESI/9.0.2 ESI/1.0\"", true),
        ("Surrogate-Control: content=ESI/1.0", true),
    ];
    for (control, is_assembled) in cases {
        let page = reply(200, &format!("{FRESH}\n{control}"), &template);
        let origin = Origin::in_turn([page, reply(200, FRESH, "a")]);
        let larder = assembling(&origin);
        for _ in 0..2 {
            let expected = if is_assembled { "a" } else { &template };
            larder.get("/", "").is(200, expected).lacks("Surrogate-Control");
        }
    }
}

#[test]
fn a_reply_that_forbids_surrogates_to_store_it_is_not_stored() {
    let origin = Origin::always(reply(200, &format!("{FRESH}\nSurrogate-Control: no-store"), "a"));
    assembling(&origin).get("/", "").cache("fwd=uri-miss; detail=no-store");
}

#[test]
fn a_template_is_never_served_raw_after_esi_is_turned_off() {
    for tiers in Tiers::ALL {
        let origin = Origin::with(|asked, _| match asked.header("Surrogate-Capability") {
            Some(_) => reply(200, TEMPLATE, "a<esi:remove>b</esi:remove>"),
            None => reply(200, FRESH, "rendered"),
        });
        let larder = tiers.start(&origin, esi());
        larder.get("/", "").is(200, "a");
        reload(&larder, Options::default());
        larder.get("/", "").is(200, "rendered");
        larder.get("/", "").is(200, "rendered").hit();
    }
}

#[test]
fn fragments_expire_and_are_purged_on_their_own_terms() {
    let version = Arc::new(AtomicUsize::new(1));
    let theirs = Arc::clone(&version);
    let origin = Origin::with(move |asked, _| {
        let version = theirs.load(SeqCst);
        match asked.target() {
            "/" => {
                reply(200, TEMPLATE, format!("{version}{}{}", include("/brief"), include("/long")))
            }
            "/brief" => reply(200, "Cache-Control: max-age=10", version.to_string()),
            _ => reply(200, FRESH, version.to_string()),
        }
    });
    let larder = assembling(&origin);
    larder.get("/", "").is(200, "111");
    version.store(2, SeqCst);
    larder.skip(11);
    larder.get("/", "").is(200, "121");
    larder.proxy.purge(&Purge::Url("http://site.test/long".parse().unwrap()));
    larder.get("/", "").is(200, "122");
}

#[test]
fn each_user_gets_their_own_fragment_in_a_page_that_no_other_cache_may_share() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/" => {
            let shared = "Cache-Control: public, s-maxage=600\nCDN-Cache-Control: max-age=600\n\
                          Expires: Fri, 01 Jan 2100 00:00:00 GMT\nX-Accel-Expires: 600";
            reply(200, &format!("{TEMPLATE}\n{shared}"), format!("Hi {}", include("/user")))
        }
        _ => {
            let user = asked.header("Cookie").unwrap_or("stranger".into());
            reply(200, &format!("Cache-Control: private\nSet-Cookie: seen={user}"), user)
        }
    });
    let larder = assembling(&origin);
    for (cookie, page) in
        [("Cookie: ann", "Hi ann"), ("Cookie: bob", "Hi bob"), ("", "Hi stranger")]
    {
        let reply = larder.get("/", cookie);
        reply.is(200, page).has("Cache-Control", "private, no-cache");
        for name in ["Set-Cookie", "Expires", "CDN-Cache-Control", "X-Accel-Expires", "Age"] {
            reply.lacks(name);
        }
    }
    assert_eq!(origin.fetches(), 4);
}

#[test]
fn the_templates_own_cookie_and_no_store_reach_its_client() {
    let headers = format!("{TEMPLATE}\nCache-Control: no-store\nSet-Cookie: id=1");
    let origin = Origin::in_turn([reply(404, &headers, include("/a")), reply(200, FRESH, "a")]);
    let reply = assembling(&origin).get("/", "");
    reply
        .is(404, "a")
        .has("Set-Cookie", "id=1")
        .has("Cache-Control", "private, no-cache, no-store");
}

#[test]
fn the_templates_validators_length_and_ranges_are_not_the_pages() {
    const MODIFIED: &str = "Sat, 01 Jan 2000 00:00:00 GMT";
    let cuts = [
        "If-None-Match: \"t\"".to_owned(),
        format!("If-Modified-Since: {MODIFIED}"),
        "Range: bytes=2-5".to_owned(),
    ];
    for (tiers, cut) in
        Tiers::ALL.into_iter().flat_map(|tiers| cuts.iter().map(move |it| (tiers, it)))
    {
        let origin = Origin::with(|asked, _| match asked.target() {
            "/" => {
                let headers = format!("{TEMPLATE}\nLast-Modified: {MODIFIED}");
                serve(asked, &headers, "\"t\"", format!("<p>{}", include("/a")).as_bytes())
            }
            _ => serve(asked, FRESH, "\"t\"", b"fragment"),
        });
        let larder = tiers.start(&origin, esi());
        let head = || larder.start("HEAD", "/", cut).bare_head();
        let get = || larder.get("/", cut).is(200, "<p>fragment").clone();
        let mut replies = vec![head(), get(), get(), head()];
        larder.skip(61);
        replies.push(get());
        for reply in replies {
            assert_eq!(reply.status(), 200);
            for name in
                ["ETag", "Last-Modified", "Content-Length", "Accept-Ranges", "Content-Range"]
            {
                reply.lacks(name);
            }
        }
    }
}

#[test]
fn the_reply_to_a_post_is_assembled_from_gets() {
    let origin = site(include("/a"));
    assembling(&origin).send("POST", "/", "Content-Type: text/plain", "form").is(200, "[/a]");
    let asked = origin.last();
    assert!(asked.line.starts_with("GET /a ") && asked.body.is_empty());
    asked.lacks("Content-Length").lacks("Content-Type");
}

#[test]
fn fragments_are_fetched_at_once_and_streamed_in_order() {
    let origin = Origin::scripted();
    let larder = assembling(&origin);
    let mut client = larder.start("GET", "/", "");
    let [a, b, nested] = ["/a", "/b", "/nested"].map(include);
    origin.call().answer(reply(200, TEMPLATE, format!("<p>{a}|{b}|{nested}</p>")));
    let mut calls = [origin.call(), origin.call(), origin.call()];
    calls.sort_by_key(|call| call.request.target().to_owned());
    let [mut a, b, nested] = calls;
    client.head();
    assert_eq!(client.receive(3).text(), "<p>");
    nested.answer(reply(200, TEMPLATE, include("/c")));
    origin.call().answer(reply(200, FRESH, "C"));
    b.answer(reply(200, "", "B"));
    a.send([head(200, &format!("{FRESH}\n{CHUNKED}")), chunk("A1")].concat());
    assert_eq!(client.receive(2).text(), "<p>A1");
    a.answer([chunk("A2"), chunk("")].concat());
    client.finish().is(200, "<p>A1A2|B|C</p>");
}

#[test]
fn concurrent_pages_share_the_fetch_of_a_fragment_even_if_the_first_client_leaves() {
    let origin = Origin::scripted();
    let larder = assembling(&origin);
    let mut first = larder.start("GET", "/", "");
    origin.call().answer(reply(200, TEMPLATE, include("/a")));
    let call = origin.call();
    let mut second = larder.start("GET", "/", "");
    first.head();
    second.head();
    first.abort();
    larder.settle();
    call.answer(reply(200, FRESH, "a"));
    second.finish().is(200, "a");
    assert_eq!(origin.fetches(), 2);
}

#[test]
fn nested_includes_are_relative_to_their_own_template() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/" => reply(200, TEMPLATE, include("parts/list") + &include("parts/plain")),
        "/parts/list" => reply(200, TEMPLATE, include("item") + &include("../top")),
        "/parts/plain" => reply(200, FRESH, include("/never")),
        path => reply(200, FRESH, format!("[{path}]")),
    });
    assembling(&origin).get("/", "").is(200, format!("[/parts/item][/top]{}", include("/never")));
}

#[test]
fn templates_and_fragments_that_the_origin_compresses_are_decoded() {
    for coding in CODINGS {
        let origin = Origin::with(move |asked, _| {
            let (headers, body) = match asked.target() {
                "/" => (TEMPLATE, format!("<p>{}", include("/a"))),
                _ => (FRESH, "a".to_owned()),
            };
            reply(200, &format!("{headers}\nContent-Encoding: {coding}"), encode(coding, body))
        });
        let larder = assembling(&origin);
        for headers in [BROWSER, BROWSER, ""] {
            larder.get("/", headers).is(200, "<p>a").lacks("Content-Encoding");
        }
    }
}

#[test]
fn an_assembled_page_is_compressed_unless_a_fragment_may_be_personal() {
    let text = prose(5000);
    let page = format!("{text}[/a]");
    let origin = site(text + &include("/a"));
    let larder = Tiers::Memory.start(&origin, Options { compress: true, ..esi() });
    for coding in CODINGS.into_iter().chain(["identity"]) {
        larder.get("/", &accepting(coding)).decodes(coding, &page).has("Vary", "Accept-Encoding");
    }
    assert_eq!((origin.fetches(), larder.store.usage().entries), (2, 2));
    let logged_in = format!("{GZIP}\nCookie: id=1");
    larder.get("/", &logged_in).is(200, &page);
    reload(&larder, Options { compress: true, compress_personal: true, ..esi() });
    larder.get("/", &logged_in).decodes("gzip", &page);
}
