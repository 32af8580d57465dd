//! `--compress` and `--esi` on a dispatcher, whose nodes and root know nothing of them.

use larder_scenarios::*;

use crate::redis::Redis;
use crate::rig::{figure, members, purge};

const TEXT: &str = "Cache-Control: max-age=600\nContent-Type: text/html\nETag: \"1\"";

#[test]
#[ignore = "needs redis-server"]
fn the_node_compresses_a_page_once_for_every_dispatcher() {
    let page = prose(5000);
    let origin = Origin::always(reply(200, TEXT, &page));
    let redis = Redis::start();
    let flags = format!("--role dispatcher --compress --origin {}", origin.url(""));
    let [node, root, first, second] =
        members(&redis.url(), "", ["", "--role root", &flags, &flags]);
    first.get("/", "").is(200, &page).has("Vary", "Accept-Encoding");
    for dispatcher in [&first, &second] {
        for coding in ["gzip", "br"] {
            let (accepted, tag) =
                (format!("Accept-Encoding: {coding}"), format!("\"1-larder-{coding}\""));
            let reply = dispatcher.get("/", &accepted);
            reply.decodes(coding, &page).hit().has("ETag", &tag).has("Vary", "Accept-Encoding");
            dispatcher
                .get("/", &format!("{accepted}\nIf-None-Match: {tag}"))
                .is(304, "")
                .has("ETag", &tag);
            let rest = format!("{accepted}\nRange: bytes=10-\nIf-Range: {tag}");
            dispatcher.get("/", &rest).is(206, &reply.body[10..]);
        }
    }
    // The root keeps the origin's bytes alone, even if a client that accepts gzip comes first.
    second.get("/other", "Accept-Encoding: gzip").decodes("gzip", &page);
    second.get("/other", "").is(200, &page).hit();
    assert_eq!(origin.fetches(), 2);
    assert_eq!([&node, &root].map(|member| figure(member, "entries")), [5, 2]);
    assert_eq!(purge(&first, "prefix", "/").0, 200);
    assert_eq!([&node, &root].map(|member| figure(member, "entries")), [0, 0]);
}

#[test]
#[ignore = "needs redis-server"]
fn the_member_that_the_client_asked_assembles_the_page_once() {
    let text = prose(5000);
    let template = format!("{text}<esi:include src=\"/shared\"/><esi:include src=\"/user\"/>");
    // This would be removed if the page were assembled twice.
    let shared = "<esi:remove>kept</esi:remove>";
    let origin = Origin::with(move |asked, _| {
        asked.has("Surrogate-Capability", "larder=\"ESI/1.0\"");
        match asked.target() {
            "/" => {
                reply(200, &format!("{TEXT}\nSurrogate-Control: content=\"ESI/1.0\""), &template)
            }
            "/shared" => reply(200, TEXT, shared),
            _ => reply(200, "Cache-Control: private", asked.header("Cookie").unwrap_or_default()),
        }
    });
    let redis = Redis::start();
    let node = format!("--compress --esi --origin {}", origin.url(""));
    let dispatcher = format!("--role dispatcher {node}");
    let [_plain, _root, node, dispatcher] =
        members(&redis.url(), "", ["", "--role root", &node, &dispatcher]);
    for member in [&dispatcher, &node] {
        let page = member.get("/", "Accept-Encoding: gzip");
        page.decodes("gzip", format!("{text}{shared}")).lacks("Surrogate-Control").lacks("ETag");
        let page = member.get("/", "Cookie: ann\nIf-None-Match: \"1\"\nRange: bytes=0-1");
        page.is(200, format!("{text}{shared}ann")).hit().has("Cache-Control", "private, no-cache");
    }
    assert_eq!(origin.fetches(), 2 + 4);
}
