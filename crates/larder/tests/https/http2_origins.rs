//! Origins that speak HTTP/2.

use larder_scenarios::*;

use crate::rig::Site;

/// With a connection to the origin already open.
fn warm(most_streams: u32) -> (Site, Http2Origin, Http2Client) {
    let (site, origin) = Site::and_origin(most_streams, "");
    let client = site.http2();
    round_trip(&client, &origin);
    (site, origin, client)
}

#[track_caller]
fn round_trip(client: &Http2Client, origin: &Http2Origin) {
    let mut stream = client.start("GET", "/ping", "");
    origin.call().answer(200, "Cache-Control: no-store", "pong");
    stream.finish().is(200, "pong");
}

#[test]
fn a_reply_is_stored_and_revalidated() {
    let (site, origin) = Site::and_origin(100, "");
    let mut peer = site.start("GET", "/a?b", "Connection: keep-alive\nCookie: a=1; b=2");
    let mut call = origin.call();
    assert_eq!(call.finish().line, format!("GET {} HTTP/2", origin.url("/a?b")));
    call.message.lacks("Host").lacks("Connection").has("Cookie", "a=1; b=2");
    call.answer(200, &format!("{FRESH}\nETag: \"v\""), noise(3 << 20));
    assert!(peer.finish().is(200, noise(3 << 20)).header("Via").unwrap().starts_with("2.0 "));

    let mut peer = site.start("GET", "/a?b", "Cache-Control: no-cache");
    let mut call = origin.call();
    call.message.has("If-None-Match", "\"v\"");
    call.answer(304, "ETag: \"v\"", "");
    peer.finish().is(200, noise(3 << 20));
    site.http2().get("/a?b", "").is(200, noise(3 << 20)).hit();

    let mut peer = site.start("HEAD", "/c", "");
    origin.call().answer(200, "Content-Length: 7", "");
    peer.bare_head().is(200, "").has("Content-Length", "7");
    assert_eq!(origin.connections(), 1);
}

#[test]
fn requests_share_a_connection_up_to_32_or_the_origins_limit() {
    for (limit, each) in [(100, 32), (3, 3)] {
        let (_site, origin, client) = warm(limit);
        let mut open = Vec::new();
        for number in 0..=each {
            open.push((client.start("GET", &format!("/{number}"), ""), origin.call()));
            assert_eq!(origin.connections(), 1 + number / each);
        }
        for (mut stream, mut call) in open.into_iter().rev() {
            let url = call.message.target().to_owned();
            call.answer(200, "", &url);
            stream.finish().is(200, url);
        }
    }
}

#[test]
fn a_slow_client_holds_up_no_other_on_the_origins_connection() {
    let ((site, origin, client), body) = (warm(100), noise(4 << 20));
    let mut stalled = client.start("GET", "/large", "");
    origin.call().answer(200, "Cache-Control: no-store", &body);
    stalled.head();
    let mut other = site.start("GET", "/other", "");
    origin.call().answer(200, "Cache-Control: no-store", &body);
    other.finish().is(200, &body);
    stalled.finish().is(200, &body);
    assert_eq!(origin.connections(), 1);
}

#[test]
fn an_upload_that_is_not_read_holds_up_no_other() {
    let ((_site, origin, client), body) = (warm(100), noise(3 << 20));
    let open = ["/stalled", "/other"].map(|path| {
        let mut stream = client.open("PUT", path, "");
        stream.send(&body).end("");
        (stream, origin.call())
    });
    for (mut stream, mut call) in open.into_iter().rev() {
        assert!(call.finish().body == body);
        call.answer(204, "", "");
        stream.finish().is(204, "");
    }
}

#[test]
fn interim_replies_and_trailers_pass_to_and_from_http1() {
    let (site, origin) = Site::and_origin(100, "");
    for body in ["hello", ""] {
        let mut peer = site.start(
            "POST",
            "/",
            &format!("{CHUNKED}\nExpect: 100-continue\nTE: trailers\nTrailer: Sum"),
        );
        let mut call = origin.call();
        // HTTP/2 has no 101, and the client would take what follows one for another protocol.
        call.respond(101, "").respond(100, "Keep-Me: 1\nProxy-Authenticate: Basic");
        peer.bare_head().is(100, "").has("Keep-Me", "1").lacks("Proxy-Authenticate");
        peer.send(chunk("up")).send("0\r\nSum: 1\r\n\r\n");
        assert_eq!(call.finish().has("TE", "trailers").trails("Sum", "1").text(), "up");
        call.respond(200, &format!("Trailer: Sum\nContent-Length: {}", body.len()))
            .send(body)
            .end("Sum: 2");
        peer.finish().is(200, body).trails("Sum", "2");
    }
}

#[test]
fn a_body_that_is_reset_short_or_cut_is_not_stored() {
    let (_site, origin, client) = warm(100);
    for ending in ["reset", "reset without error", "short", "cut"] {
        let mut stream = client.start("GET", "/", "");
        let mut call = origin.call();
        let length = if ending == "short" { "Content-Length: 9" } else { "" };
        call.respond(200, &format!("{FRESH}\n{length}")).send("some");
        stream.expect("some");
        match ending {
            "reset" => call.cancel(Code::INTERNAL_ERROR),
            "reset without error" => call.cancel(Code::NO_ERROR),
            "short" => _ = call.end(""),
            _ => origin.restart(),
        }
        assert!(!stream.finish().is_whole, "{ending}");
        assert_eq!(client.get("/", "Cache-Control: only-if-cached").status(), 504, "{ending}");
    }
}

#[test]
fn after_goaway_open_streams_finish_and_new_ones_take_a_new_connection() {
    let (_site, origin, client) = warm(100);
    let mut open = client.start("GET", "/open", "");
    let mut call = origin.call();
    call.respond(200, "");
    origin.go_away(Code::NO_ERROR);
    eventually(|| {
        let mut stream = client.open("POST", "/", "");
        stream.send("up").end("");
        let mut call = origin.call();
        assert_eq!(call.finish().text(), "up");
        call.answer(204, "", "");
        stream.finish().is(204, "");
        origin.connections() == 2
    });
    call.send("late").end("");
    open.finish().is(200, "late");
    eventually(|| origin.open_connections() == 1);
}

#[test]
fn a_restart_costs_only_the_requests_that_cannot_be_repeated() {
    let (_site, origin, client) = warm(100);
    origin.restart();
    round_trip(&client, &origin);
    for ending in [None, Some(Code::INTERNAL_ERROR)] {
        let (mut read, mut write) =
            (client.start("GET", "/", ""), client.start("POST", "/form", ""));
        let _taken = [origin.call(), origin.call()];
        ending.map_or_else(|| origin.restart(), |code| origin.go_away(code));
        write.finish().fails(502, "gave no reply");
        origin.call().answer(200, "Cache-Control: no-store", "again");
        read.finish().is(200, "again");
    }
}

#[test]
fn a_refused_stream_is_sent_again_with_its_body() {
    let (site, origin) = Site::and_origin(100, "");
    let client = site.http2();
    for has_ended in [false, true] {
        let mut stream = client.open("POST", "/", "");
        stream.send("one");
        let mut call = origin.call();
        call.expect("one");
        if has_ended {
            stream.send("two").end("Sum: 1");
            call.finish();
        }
        call.cancel(Code::REFUSED_STREAM);
        let mut call = origin.call();
        if !has_ended {
            stream.send("two").end("Sum: 1");
        }
        assert_eq!(call.finish().trails("Sum", "1").text(), "onetwo");
        call.answer(200, "", "taken");
        stream.finish().is(200, "taken");
    }
}

#[test]
fn refusals_end_in_a_502_if_they_go_on_or_much_of_the_body_has_gone() {
    let (_site, origin, client) = warm(100);
    let mut stream = client.start("GET", "/", "");
    (0..3).for_each(|_| origin.call().cancel(Code::REFUSED_STREAM));
    stream.finish().fails(502, "refused stream");

    let mut stream = client.open("POST", "/", "");
    stream.send(noise(1 << 20));
    origin.call().expect(noise(1 << 20)).cancel(Code::REFUSED_STREAM);
    stream.finish().fails(502, "refused stream");
}

#[test]
fn an_origin_that_requires_http1_gets_it_on_one_connection() {
    let (_site, origin, client) = warm(100);
    for _ in 0..3 {
        let mut stream = client.open("PUT", "/", "");
        stream.send("up").end("");
        origin.call().cancel(Code::HTTP_1_1_REQUIRED);
        let mut call = origin.http1.call();
        assert_eq!(call.finish().text(), "up");
        call.answer(reply(200, "", "old"));
        stream.finish().is(200, "old");
    }
    assert_eq!((origin.connections(), origin.http1.connections()), (1, 1));
}

#[test]
fn upgrades_and_logins_use_http1() {
    let ((site, origin, _), upgrade) = (warm(100), "Connection: Upgrade\nUpgrade: websocket");
    let mut peer = site.start("GET", "/chat", upgrade);
    origin.http1.call().send(head(101, upgrade)).send("welcome");
    peer.bare_head().is(101, "");
    peer.expect("welcome");
    let mut peer = site.start("GET", "/", "Authorization: NTLM abcd");
    origin.http1.call().answer(reply(200, "", "yours"));
    peer.finish().is(200, "yours");
}

#[test]
fn upstream_http1_offers_http2_for_grpc_alone() {
    let (site, origin) = Site::and_origin(100, "--upstream-http1");
    let client = site.http2();
    for _ in 0..2 {
        let mut stream = client.start("GET", "/", "");
        origin.http1.call().answer(reply(200, "Cache-Control: no-store", "old"));
        stream.finish().is(200, "old");
        let mut stream = client.start("POST", "/a.B/C", "Content-Type: application/grpc");
        origin.call().answer(200, "", "new");
        stream.finish().is(200, "new");
    }
}

#[test]
fn a_silent_origin_is_a_504_and_its_connection_is_closed() {
    let (site, origin) = Site::and_origin(100, "--origin-timeout 300ms");
    site.http2().get("/", "").fails(504, "no reply within 300ms");
    eventually(|| (origin.connections(), origin.open_connections()) == (1, 0));
}
