//! Faults that users have reported against other caches, in sharing and streaming.

use larder_scenarios::*;

#[test]
fn slow_body_is_fetched_once_and_streams_to_clients_as_they_come() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let mut clients = vec![larder.start("GET", "/", ""), larder.start("GET", "/", "")];
    let (body, mut call) = (noise(200_000), origin.call());
    larder.settle();
    call.send(head(200, &format!("{FRESH}\nContent-Length: 200000")));
    clients.iter_mut().for_each(|client| drop(client.head()));
    for (second, piece) in body.chunks(10_000).enumerate() {
        if [1, 6, 15].contains(&second) {
            let mut late = larder.start("GET", "/", "");
            late.head().cache("fwd=uri-miss; collapsed");
            late.expect(&body[..second * 10_000]);
            clients.push(late);
        }
        call.send(piece);
        clients.iter_mut().for_each(|client| _ = client.expect(piece));
        larder.skip(1);
    }
    clients.iter_mut().for_each(|client| _ = client.finish().is(200, &body));
    assert_eq!((clients.len(), origin.fetches()), (5, 1));
}

#[test]
fn waiter_survives_when_first_client_leaves_before_the_headers() {
    for leave in [Peer::abort, drop] {
        let origin = Origin::scripted();
        let larder = Larder::reverse(&origin);
        let (first, call) = (larder.start("GET", "/", ""), origin.call());
        let mut second = larder.start("GET", "/", "");
        larder.settle();
        leave(first);
        larder.settle();
        call.answer(reply(200, FRESH, "intact"));
        second.finish().is(200, "intact").cache("fwd=uri-miss; collapsed");
        larder.get("/", "").is(200, "intact").hit();
        assert_eq!(origin.fetches(), 1);
    }
}

#[test]
fn waiter_survives_when_first_client_leaves_in_mid_body() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let (mut first, mut call) = (larder.start("GET", "/", ""), origin.call());
    call.send(head(200, &format!("{FRESH}\n{CHUNKED}"))).send(chunk("one "));
    first.head();
    let mut second = larder.start("GET", "/", "");
    second.head();
    first.abort();
    call.send(chunk("two "));
    second.expect("one two ");
    call.send(chunk("three")).send(chunk(""));
    second.finish().is(200, "one two three");
    larder.get("/", "").is(200, "one two three").hit();
    assert_eq!(origin.fetches(), 1);
}

#[test]
fn body_cut_by_the_origin_fails_visibly_and_is_never_served() {
    let cuts = [
        (200, "Content-Length: 10", b"12345".to_vec(), ""),
        (200, CHUNKED, chunk("12345"), ""),
        (
            206,
            "Content-Range: bytes 0-9/20\nContent-Length: 10",
            b"12345".to_vec(),
            "Range: bytes=0-9",
        ),
        (206, "Content-Range: bytes 0-9/20", b"12345".to_vec(), "Range: bytes=0-9"),
    ];
    for (status, framing, half, asked) in cuts {
        for control in [FRESH, "Cache-Control: no-store"] {
            let cut =
                [head(status, &format!("{control}\nConnection: close\n{framing}")), half.clone()];
            let origin = Origin::always(cut.concat());
            let larder = Larder::reverse(&origin);
            for _ in 0..2 {
                let reply = larder.get("/", asked);
                assert!(!reply.is_whole && reply.body == b"12345", "{reply:?}");
            }
            assert_eq!((origin.fetches(), larder.totals().cache.bytes), (2, 0));
        }
    }
}

#[test]
fn cut_body_fails_every_waiter_even_one_that_speaks_http_10() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let (mut first, mut call) = (larder.start("GET", "/", ""), origin.call());
    call.send(head(200, &format!("{FRESH}\n{CHUNKED}"))).send(chunk("half"));
    let mut old = larder.raw("GET / HTTP/1.0\r\nHost: site.test\r\n\r\n");
    old.head().lacks("Transfer-Encoding");
    old.expect("half");
    drop(call);
    assert!(!first.finish().is_whole && !old.finish().is_whole);
}

#[test]
fn private_reply_goes_to_no_one_else() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let answer = |call: Call| {
        let user = call.request.header("X-User").unwrap();
        call.answer(reply(200, "Cache-Control: private, max-age=60", user));
    };
    let mut clients =
        ["a", "b", "c"].map(|user| (user, larder.start("GET", "/", &format!("X-User: {user}"))));
    larder.settle();
    answer(origin.call());
    // The waiters go to the origin together, not one after the other.
    [origin.call(), origin.call()].into_iter().for_each(answer);
    for (user, client) in &mut clients {
        client.finish().is(200, user).cache("fwd=uri-miss; detail=private");
    }
    let mut later = larder.start("GET", "/", "X-User: d");
    answer(origin.call());
    later.finish().is(200, "d");
}

#[test]
fn public_reply_is_stored_and_shared_without_its_cookie() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let (mut first, call) = (larder.start("GET", "/", ""), origin.call());
    let mut waiter = larder.start("GET", "/", "");
    larder.settle();
    call.answer(reply(
        200,
        "Cache-Control: public, max-age=60\nETag: \"1\"\nSet-Cookie: id=1",
        "page",
    ));
    first.finish().is(200, "page").has("Set-Cookie", "id=1");
    waiter.finish().is(200, "page").lacks("Set-Cookie");
    larder.get("/", "").is(200, "page").hit().lacks("Set-Cookie");

    larder.skip(60);
    let mut checker = larder.start("GET", "/", "");
    origin.call().answer(head(304, "Set-Cookie: id=2"));
    checker.finish().is(200, "page").has("Set-Cookie", "id=2");
    larder.get("/", "").hit().lacks("Set-Cookie");
}

#[test]
fn reply_with_a_cookie_is_not_stored_on_a_guessed_lifetime() {
    let headers = "Cache-Control: public\nLast-Modified: Mon, 01 Jan 2001 00:00:00 GMT";
    let origin =
        Origin::with(move |_, n| reply(200, &format!("{headers}\nSet-Cookie: id={n}"), "page"));
    let larder = Larder::reverse(&origin);
    larder.get("/", "").has("Set-Cookie", "id=0").cache("fwd=uri-miss; detail=set-cookie");
    larder.get("/", "").has("Set-Cookie", "id=1");
}

#[test]
fn html_and_json_alternate_from_two_fetches() {
    let origin = Origin::with(|asked, _| {
        reply(200, &format!("{FRESH}\nVary: Accept"), asked.header("Accept").unwrap())
    });
    let larder = Larder::reverse(&origin);
    for (turn, form) in ["text/html", "application/json"].repeat(3).into_iter().enumerate() {
        let outcome = ["fwd=uri-miss; stored", "fwd=vary-miss; stored", "hit"][turn.min(2)];
        larder.get("/", &format!("Accept: {form}")).is(200, form).cache(outcome);
    }
    assert_eq!(origin.fetches(), 2);
}

#[test]
fn stale_reply_stands_in_for_a_502_and_then_a_dead_origin() {
    let good = reply(200, "Cache-Control: max-age=1, stale-if-error=60", "good");
    let mut origin = Origin::in_turn([good, reply(502, FRESH, "bad")]);
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.skip(2);
    for _ in 0..2 {
        larder
            .get("/", "")
            .is(200, "good")
            .cache("fwd=stale; fwd-status=502; detail=origin-failed");
    }
    origin.stop();
    larder.get("/", "").is(200, "good").cache("fwd=stale; detail=origin-failed");
    larder.skip(60);
    larder.get("/", "").fails(502, "refused");
}

#[test]
fn must_revalidate_turns_an_outage_into_an_error() {
    let good = reply(200, "Cache-Control: max-age=1, stale-if-error=60, must-revalidate", "good");
    let mut origin = Origin::in_turn([good, reply(502, "", "bad")]);
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.skip(2);
    larder.get("/", "").is(502, "bad");
    origin.stop();
    larder.get("/", "").fails(504, "refused");
}

#[test]
fn websocket_upgrade_is_a_two_way_tunnel_that_no_one_shares() {
    let origin = Origin::scripted();
    for (larder, target) in
        [(Larder::forward(), origin.url("/")), (Larder::reverse(&origin), "/".into())]
    {
        let open = || {
            let mut client =
                larder.start("GET", &target, "Connection: keep-alive, Upgrade\nUpgrade: websocket");
            let mut call = origin.call();
            call.finish().has("Connection", "Upgrade").has("Upgrade", "websocket");
            call.send(
                [
                    head(101, &format!("{FRESH}\nConnection: Upgrade\nUpgrade: websocket")),
                    b"hi".to_vec(),
                ]
                .concat(),
            );
            client.bare_head().is(101, "").has("Connection", "Upgrade").has("Upgrade", "websocket");
            client.expect("hi");
            (client, call)
        };
        for (name, (mut client, mut call)) in [("one", open()), ("two", open())] {
            client.send(name);
            call.expect(name).send("back");
            client.expect("back");
            drop(call);
            client.expect_closed();
        }
        assert_eq!(larder.totals().cache.entries, 0);
    }
}

#[test]
fn events_arrive_as_they_are_sent_and_are_not_shared() {
    let origin = Origin::scripted();
    let larder = Larder::reverse_with(&origin, |s| {
        s.settings.options.force_ttl = Some(std::time::Duration::from_secs(60))
    });
    let subscribe = || {
        let (mut client, mut call) = (larder.start("GET", "/", ""), origin.call());
        call.send(head(
            200,
            &format!("{FRESH}\n{CHUNKED}\nContent-Type: Text/Event-Stream; charset=utf-8"),
        ));
        client.head().cache("fwd=uri-miss; detail=event-stream");
        (client, call)
    };
    let mut streams = [subscribe(), subscribe()];
    for event in 0..6 {
        let ((client, call), event) = (&mut streams[event % 2], format!("data: {event}\n\n"));
        call.send(chunk(&event));
        client.expect(&event);
    }
}

#[test]
fn cache_status_names_no_cache_and_partial_and_counters_match() {
    let origin = Origin::with(|asked, _| match asked.header("Range") {
        Some(_) => reply(206, &format!("{FRESH}\nContent-Range: bytes 0-3/10"), "0123"),
        None => reply(200, FRESH, "0123456789"),
    });
    let larder = Larder::reverse(&origin);
    larder.get("/", "Range: bytes=0-3").is(206, "0123").cache("fwd=uri-miss; stored");
    larder.get("/", "").is(200, "0123456789").cache("fwd=partial; stored");
    larder.get("/", "").hit();
    larder
        .get("/", "Cache-Control: no-cache")
        .cache("fwd=request; stored; detail=request-no-cache");
    let totals = larder.totals();
    assert_eq!((totals.requests, totals.hits, totals.cache.entries), (4, 1, 1));
    assert_eq!((totals.origin_bytes, totals.sent_bytes, totals.saved_bytes), (24, 34, 10));
}
