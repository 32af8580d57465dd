//! What joins the key, and what is checked before it is kept.

use std::sync::Arc;

use larder_store::disk::Folder;

use crate::*;

const HELLO_SHA256: &str = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";

fn names<const N: usize>(names: [&str; N]) -> Option<Arc<[String]>> {
    Some(names.map(String::from).into())
}

fn on_disk(actions: Actions) -> (Larder, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let larder = Larder::with(|setup| {
        setup.disk(0, Folder::open(folder.path()).unwrap(), 64 << 20);
        setup.settings.rules.written.push(rule(actions));
    });
    (larder, folder)
}

#[test]
fn ignored_parameters_go_upstream_and_stay_out_of_the_key() {
    let origin = Origin::with(|request, _| reply(200, FRESH, request.target()));
    let larder = ruled(Actions { ignore_query: names(["utm_*", "ref"]), ..Actions::default() });
    let get = |target| larder.get(&origin.url(target), "");
    get("/?a=1&utm_source=x&b=2").is(200, "/?a=1&utm_source=x&b=2");
    for same in ["/?a=1&b=2", "/?UTM_medium=y&a=1&b=2&ref"] {
        get(same).hit();
    }
    for other in ["/?a=1", "/?a=1&b=2&referrer=x", "/?a=1&b=2&ref=x;a=2"] {
        get(other).is(200, other);
    }
    larder.send("POST", &origin.url("/?a=1&b=2&ref=z"), "", "");
    get("/?a=1&b=2").cache("fwd=uri-miss; stored");
}

#[test]
fn vary_takes_the_place_of_the_replys_own() {
    let origin =
        Origin::always(reply(200, &format!("{FRESH}\nVary: User-Agent, Accept-Encoding"), ""));
    let (larder, url) =
        (ruled(Actions { vary: names(["Accept"]), ..Actions::default() }), origin.url("/"));
    larder.get(&url, "Accept: a\nUser-Agent: one\nAccept-Encoding: gzip").has("Vary", "Accept");
    origin.last().has("Accept-Encoding", "identity");
    larder.get(&url, "Accept: a\nUser-Agent: two").hit();
    larder.get(&url, "Accept: b").cache("fwd=vary-miss; stored");
}

#[test]
fn vary_does_not_make_a_personal_page_shared() {
    let origin = Origin::with(|asked, _| match asked.header("If-None-Match") {
        Some(_) => head(304, FRESH),
        None => reply(
            200,
            &format!("{FRESH}\nETag: \"1\"\nVary: cookie, User-Agent"),
            asked.header("Cookie").unwrap(),
        ),
    });
    let (larder, url) =
        (ruled(Actions { vary: names(["Accept"]), ..Actions::default() }), origin.url("/"));
    larder.get(&url, "Cookie: a=1").is(200, "a=1").has("Vary", "Accept, cookie");
    larder.skip(61);
    larder.get(&url, "Cookie: a=1").cache("fwd=stale; fwd-status=304; stored");
    larder.get(&url, "Cookie: a=2").is(200, "a=2");
}

#[test]
fn ignoring_a_parameter_that_is_no_signature_costs_visitors_with_cookies_nothing() {
    let origin = Origin::always(reply(200, FRESH, ""));
    let larder = ruled(Actions { ignore_query: names(["utm_*"]), ..Actions::default() });
    larder.get(&origin.url("/?utm_source=a"), "Cookie: a=1");
    larder.get(&origin.url("/?utm_source=b"), "Cookie: a=2").hit();
    assert_eq!(origin.fetches(), 1);
}

#[test]
fn body_with_the_wrong_digest_is_cut_and_not_kept_however_it_is_framed() {
    let verifying = Actions { verify_digest: Some(true), ..for_good() };
    let (with_disk, _folder) = on_disk(verifying.clone());
    for larder in [ruled(verifying), with_disk] {
        let origin = Origin::in_turn([
            reply(200, "", "jello"),
            reply(200, "ETag: \"1\"", noise(1 << 20)),
            [head(200, CHUNKED), chunk("jello"), chunk("")].concat(),
            [head(200, "Connection: close"), b"jello".into()].concat(),
            reply(200, "", ""),
            reply(206, "Content-Range: bytes 0-4/5", "jello"),
            reply(200, "", "hello"),
        ]);
        let url = origin.url(&format!("/sha256:{HELLO_SHA256}"));
        for _ in 0..5 {
            let wrong = larder.get(&url, "");
            assert!(!wrong.is_whole || wrong.status() == 502, "{wrong:?}");
            larder.get(&url, "Cache-Control: only-if-cached\nRange: bytes=0-0").fails(504, "");
        }
        larder.get(&url, "Range: bytes=0-4").cache("fwd=uri-miss; detail=fragment");
        larder.get(&url, "").is(200, "hello");
        larder.get(&url, "Range: bytes=1-2").is(206, "el").hit();
    }
}

#[test]
fn slicing_can_be_turned_off() {
    for (no_slice, asked) in [(false, "bytes=0-262143"), (true, "bytes=10-19")] {
        let (larder, _folder) = on_disk(Actions { no_slice: Some(no_slice), ..Actions::default() });
        let origin = Origin::always(reply(200, FRESH, noise(100)));
        larder.get(&origin.url("/"), "Range: bytes=10-19");
        origin.last().has("Range", asked);
    }
}
