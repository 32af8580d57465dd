//! Conditions, ranges and HEAD under `--compress`.

use larder_proxy::Options;
use larder_scenarios::*;

use crate::rig::*;

const LONG_AGO: &str = "Sat, 01 Jan 2000 00:00:00 GMT";
const GZIP_TAG: &str = "\"1-larder-gzip\"";

fn page() -> String {
    prose(5000)
}

fn origin_with(headers: &'static str, tag: &'static str) -> Origin {
    let headers = format!("{headers}\nLast-Modified: {LONG_AGO}");
    Origin::with(move |asked, _| serve(asked, &headers, tag, page().as_bytes()))
}

#[test]
fn each_coding_has_its_own_tag_and_only_its_holder_gets_a_304() {
    for tiers in Tiers::ALL {
        let origin = origin_with(TEXT, "\"1\"");
        let larder = tiers.start(&origin, compress());
        larder.get("/", "").has("ETag", "\"1\"");
        for coding in CODINGS {
            let tag = format!("\"1-larder-{coding}\"");
            larder.get("/", &accepting(coding)).has("ETag", &tag).lacks("Accept-Ranges");
            let again =
                larder.get("/", &format!("{}\nIf-None-Match: \"0\", {tag}", accepting(coding)));
            again.is(304, "").hit().has("ETag", &tag).has("Vary", "Accept-Encoding");
            larder.get("/", &format!("If-None-Match: {tag}")).is(200, page());
        }
        larder
            .get("/", &format!("{GZIP}\nIf-None-Match: \"0-larder-gzip\""))
            .decodes("gzip", page());
        let holds_plain = larder.get("/", &format!("{GZIP}\nIf-None-Match: \"1\""));
        holds_plain.is(304, "").has("ETag", "\"1\"").has("Vary", "Accept-Encoding");
    }
}

#[test]
fn the_origin_revalidates_by_its_own_tag_and_the_copy_stays() {
    let origin = origin_with(TEXT, "\"1\"");
    let larder = compressing(&origin);
    larder.get("/", GZIP);
    let copy = |larder: &Larder| {
        let mut objects = larder.store.objects("http://site.test/").into_iter().map(|it| it.object);
        objects.find(|it| it.body.length() < Some(5000)).unwrap()
    };
    let before = copy(&larder);
    larder.skip(61);
    larder.get("/", GZIP).decodes("gzip", page()).cache("fwd=stale; fwd-status=304; stored");
    origin.last().has("If-None-Match", "\"1\"");
    larder.skip(61);
    larder
        .get("/", &format!("{GZIP}\nIf-None-Match: {GZIP_TAG}"))
        .is(304, "")
        .has("ETag", GZIP_TAG);
    assert!(std::sync::Arc::ptr_eq(&before, &copy(&larder)));
}

#[test]
fn conditions_that_reach_the_origin_have_its_own_tags() {
    for (original, streamed) in
        [("\"1\"", "W/\"1-larder-gzip\""), ("W/\"1\"", "W/\"1-larder-weak-gzip\"")]
    {
        let origin = origin_with("Content-Type: text/html\nCache-Control: private", original);
        let personal = Options { compress_personal: true, ..compress() };
        let larder = Tiers::Memory.start(&origin, personal);
        larder.get("/", GZIP).decodes("gzip", page()).has("ETag", streamed);
        let again = larder.get("/", &format!("{GZIP}\nIf-None-Match: {streamed}"));
        again.is(304, "").has("ETag", streamed).has("Vary", "Accept-Encoding");
        larder.get("/", &format!("If-None-Match: {streamed}")).is(200, page());
        reload(&larder, Options::default());
        larder.send("PUT", "/", &format!("If-Match: {streamed}"), "new");
        origin.last().has("If-Match", original);
    }
}

#[test]
fn a_range_is_of_the_uncoded_bytes_unless_if_range_names_the_coding() {
    for tiers in Tiers::ALL {
        let origin = origin_with(TEXT, "\"1\"");
        let larder = tiers.start(&origin, compress());
        let range = |more: &str| larder.get("/", &format!("{GZIP}\nRange: bytes=10-19\n{more}"));
        let plain = &page()[10..20];
        range("").is(206, plain).lacks("Content-Encoding");
        let coded = larder.get("/", GZIP).body;
        range("").is(206, plain).lacks("Content-Encoding").has("Vary", "Accept-Encoding");
        range("If-Range: \"1\"").is(206, plain).has("ETag", "\"1\"");
        range(&format!("If-Range: {GZIP_TAG}"))
            .is(206, &coded[10..20])
            .has("Content-Encoding", "gzip")
            .has("Content-Range", &format!("bytes 10-19/{}", coded.len()));
        for other in ["\"1-larder-br\"", "\"0-larder-gzip\"", "W/\"1-larder-gzip\"", LONG_AGO] {
            range(&format!("If-Range: {other}")).is(200, &coded);
        }
        larder.get("/", &format!("Range: bytes=10-19\nIf-Range: {GZIP_TAG}")).is(200, page());
        larder.get("/", &format!("Range: bytes=10-19\nIf-Range: {LONG_AGO}")).is(206, plain);
    }
}

#[test]
fn a_download_resumes_from_a_cache_that_has_to_compress_the_page_again() {
    let page = prose(700_000);
    let theirs = page.clone();
    let origin = Origin::with(move |asked, _| serve(asked, TEXT, "\"1\"", theirs.as_bytes()));
    let [first, second] =
        [Tiers::Memory, Tiers::Disk].map(|tiers| tiers.start(&origin, compress()));
    first.get("/", "");
    second.get("/", "");
    for coding in CODINGS {
        let whole = first.get("/", &accepting(coding));
        let tag = whole.decodes(coding, &page).header("ETag").unwrap();
        let rest = format!("{}\nRange: bytes=100-\nIf-Range: {tag}", accepting(coding));
        second.get("/", &rest).is(206, &whole.body[100..]);
    }
}

#[test]
fn a_dated_if_range_gets_the_whole_page_from_a_miss_too() {
    let origin = origin_with(TEXT, "\"1\"");
    let resumed = format!("{GZIP}\nRange: bytes=10-\nIf-Range: {LONG_AGO}");
    compressing(&origin).get("/", &resumed).decodes("gzip", page());
}

#[test]
fn head_describes_what_get_would_bring() {
    let origin = origin_with(TEXT, "\"1\"");
    let larder = compressing(&origin);
    let ask = || larder.start("HEAD", "/", GZIP).bare_head();
    ask().has("Content-Encoding", "gzip").has("Vary", "Accept-Encoding").lacks("Content-Length");
    let length = larder.get("/", GZIP).body.len().to_string();
    ask()
        .hit()
        .has("Content-Encoding", "gzip")
        .has("Content-Length", &length)
        .has("ETag", GZIP_TAG);
}
