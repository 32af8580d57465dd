//! With no flag, clients with different `Accept-Encoding` lists share the origin's codings.

use larder_proxy::Options;
use larder_scenarios::*;

use crate::rig::*;

const VARYING: &str = "Cache-Control: max-age=60\nVary: Accept-Encoding";
const BROWSERS: [&str; 4] = [
    "gzip, deflate, br, zstd",
    "gzip, deflate, br",
    "gzip, deflate",
    "br;q=1.0, gzip;q=0.8, *;q=0.1",
];

/// Answers in the first of its `codings` that the request names.
fn answer(asked: &Message, codings: &[&str], body: &[u8]) -> Vec<u8> {
    let list = asked.header("Accept-Encoding").unwrap_or_default();
    match codings.iter().find(|coding| list.contains(**coding)) {
        Some(coding) => {
            let headers = format!("{VARYING}\nContent-Encoding: {coding}");
            serve(asked, &headers, &format!("\"{coding}\""), &encode(coding, body))
        }
        None => serve(asked, VARYING, "\"plain\"", body),
    }
}

fn origin_with(codings: &'static [&str]) -> Origin {
    Origin::with(move |asked, _| answer(asked, codings, b"page"))
}

#[test]
fn browsers_share_one_gzip_reply_and_other_clients_get_their_own() {
    for tiers in Tiers::ALL {
        let origin = origin_with(&["gzip"]);
        let larder = tiers.start(&origin, Options::default());
        for list in BROWSERS.into_iter().chain(["*", "x-gzip"]) {
            larder.get("/", &accepting(list)).decodes("gzip", "page");
        }
        assert_eq!(origin.fetches(), 1);
        larder.get("/", "").is(200, "page").cache("fwd=vary-miss; stored");
        larder.get("/", &accepting("identity")).is(200, "page").hit();
        larder.get("/", &accepting("gzip;q=0")).is(200, "page").hit();
        larder.get("/", BROWSER).decodes("gzip", "page").hit();
    }
}

#[test]
fn a_client_that_accepts_no_coding_does_not_make_the_page_uncoded_for_browsers() {
    for tiers in Tiers::ALL {
        let origin = origin_with(&["gzip"]);
        let larder = tiers.start(&origin, Options::default());
        larder.get("/", "").is(200, "page");
        larder.get("/", BROWSER).decodes("gzip", "page").cache("fwd=vary-miss; stored");
        larder.get("/", "").is(200, "page").hit();
    }
}

#[test]
fn what_the_origin_does_not_compress_suits_everyone_even_after_a_304() {
    for tiers in Tiers::ALL {
        let origin = origin_with(&[]);
        let larder = tiers.start(&origin, Options::default());
        larder.get("/", GZIP);
        larder.get("/", BROWSER).is(200, "page").hit();
        larder.skip(61);
        larder.get("/", "").is(200, "page").cache("fwd=stale; fwd-status=304; stored");
        larder.get("/", BROWSER).is(200, "page").hit();
    }
}

#[test]
fn a_new_version_replaces_the_codings_that_its_client_would_have_got() {
    let origin = Origin::with(|asked, earlier| {
        answer(
            &Message { headers: asked.headers[..2].to_vec(), ..asked.clone() },
            &["br", "gzip"],
            format!("v{earlier}").as_bytes(),
        )
    });
    let larder = Larder::reverse(&origin);
    larder.get("/", GZIP).decodes("gzip", "v0");
    larder.get("/", &format!("{BROWSER}\nCache-Control: no-cache")).decodes("br", "v1");
    larder.get("/", GZIP).decodes("gzip", "v2");
    larder.get("/", BROWSER).decodes("gzip", "v2").hit();
}

#[test]
fn waiters_with_other_lists_share_the_fetch_and_the_revalidation() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    for round in 1..=2 {
        let leader = larder.start("GET", "/", GZIP);
        let call = origin.call();
        let waiters = BROWSERS.map(|list| larder.start("GET", "/", &accepting(list)));
        larder.settle();
        let answer = answer(&call.request, &["gzip"], b"page");
        call.answer(answer);
        for mut client in waiters.into_iter().chain([leader]) {
            client.finish().decodes("gzip", "page");
        }
        assert_eq!(origin.fetches(), round);
        larder.skip(61);
    }
}

#[test]
fn a_waiter_that_cannot_decode_the_reply_fetches_its_own() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let mut leader = larder.start("GET", "/", BROWSER);
    let first = origin.call();
    let mut waiter = larder.start("GET", "/", GZIP);
    larder.settle();
    let respond = |call: Call| {
        let answer = answer(&call.request, &["br", "gzip"], b"page");
        call.answer(answer);
    };
    respond(first);
    respond(origin.call());
    leader.finish().decodes("br", "page");
    waiter.finish().decodes("gzip", "page");
}

#[test]
fn slices_that_clients_with_different_lists_fetch_join_one_object() {
    let file = noise(4 << 20);
    let body = file.clone();
    let origin = Origin::with(move |asked, _| answer(asked, &[], &body));
    let larder = Tiers::Disk.start(&origin, Options::default());
    let get = |list: &str, start: usize| {
        let reply = larder.get("/", &format!("{list}\nRange: bytes={start}-{}", start + 9));
        reply.is(206, &file[start..start + 10]).cache_status()
    };
    get(GZIP, 0);
    get(BROWSER, 3 << 20);
    eventually(|| larder.proxy.urls_being_fetched().is_empty());
    assert_eq!([get(GZIP, 0), get(GZIP, 3 << 20), get(BROWSER, 0)], ["hit"; 3]);
}
