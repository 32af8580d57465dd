//! Requests that must reach the origin through three members as they do through one larder.

use larder_scenarios::*;

use crate::redis::Redis;
use crate::rig::{members, purge};

#[test]
#[ignore = "needs redis-server"]
fn small_body_reaches_the_origin_with_its_length() {
    let (redis, origin) = (Redis::start(), Origin::always(reply(200, "", "")));
    let [_root, _node, dispatcher] =
        members(&redis.url(), "", ["--role root", "", "--role dispatcher"]);
    for (chunks, body) in [([chunk("a=1"), chunk("")].concat(), "a=1"), (chunk(""), "")] {
        dispatcher.start("POST", &origin.url("/"), CHUNKED).send(chunks).finish().is(200, "");
        assert_eq!(origin.last().has("Content-Length", &body.len().to_string()).text(), body);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn latin_1_target_is_fetched_explained_and_purged() {
    let (redis, origin) = (Redis::start(), Origin::always(reply(200, FRESH, "page")));
    let [_root, _node, dispatcher] =
        members(&redis.url(), "", ["--role root", "", "--role dispatcher"]);
    let start = format!("GET {}", origin.url("/?q="));
    let request = [start.as_bytes(), b"\xe9 HTTP/1.1\r\nHost: a\r\n\r\n"].concat();
    dispatcher.raw(&request).finish().is(200, "page");
    assert_eq!(origin.last().raw_line, b"GET /?q=\xe9 HTTP/1.1");
    dispatcher.raw(&request).finish().hit();
    let explained = dispatcher.api(&format!("explain?url={}", origin.url("/%3Fq=%25E9")));
    assert_eq!(explained["stored"], true, "{explained}");
    assert!(!explained.to_string().contains('\x7f'), "{explained}");
    assert_eq!(purge(&dispatcher, "url", &origin.url("/?q=%E9")).0, 200);
    dispatcher.raw(&request).finish().is(200, "page");
    assert_eq!(origin.fetches(), 2);
}
