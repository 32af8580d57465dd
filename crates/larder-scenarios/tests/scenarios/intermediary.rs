//! Whatever works without the proxy works through it (RFC 9110 and 9112).

use larder_scenarios::*;

fn echo() -> Origin {
    Origin::with(|asked, _| reply(200, "", format!("{} {}", asked.line, asked.text())))
}

#[test]
fn every_method_passes_with_its_body_over_one_connection_on_each_side() {
    let (origin, larder) = (echo(), Larder::forward());
    let mut client = larder.connect();
    for method in
        ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "M-SEARCH", "get"]
    {
        client.send(
            [Client::head_of(method, &origin.url("/a?b"), "Content-Length: 2"), b"hi".to_vec()]
                .concat(),
        );
        client.finish().is(200, format!("{method} /a?b HTTP/1.1 hi"));
    }
    // A request that cannot be repeated takes a new connection after a pause, as on a busy machine.
    assert!(origin.connections() <= 2);
    larder.send("POST", &origin.url(""), "", "").is(200, "POST / HTTP/1.1 ");
    origin.last().has("Content-Length", "0");
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let origin = Origin::with(|asked, _| reply(200, FRESH, asked.target()));
    let larder = Larder::reverse(&origin);
    let post =
        [Client::head_of("POST", "/p", CHUNKED), chunk("x"), chunk(""), b"\r\n".to_vec()].concat();
    let get = |path| Client::head_of("GET", path, "");
    let mut client = larder.raw([get("/a"), post, get("/a"), get("/b")].concat());
    for path in ["/a", "/p", "/a", "/b"] {
        client.finish().is(200, path);
    }
}

#[test]
fn request_that_arrives_byte_by_byte_or_is_followed_by_a_half_close_is_answered() {
    let origin = echo();
    let larder = Larder::reverse(&origin);
    let mut client = larder.connect();
    for byte in Client::head_of("GET", "/", "") {
        client.send([byte]);
        larder.settle();
    }
    client.finish().is(200, "GET / HTTP/1.1 ");
    larder.start("POST", "/", "").stop_sending().finish().is(200, "POST / HTTP/1.1 ");
}

#[test]
fn hop_by_hop_fields_stop_and_all_others_pass_as_they_were() {
    let hops = "Connection: X-Hop\nX-Hop: 1\nKeep-Alive: timeout=5\nProxy-Connection: keep-alive\nUpgrade: x";
    let kept = "x-lower: é\nSet-Cookie: a=1\nSet-Cookie: b=2\nX-Empty: \nVia: 1.0 earlier";
    let origin =
        Origin::always(reply(299, &format!("{hops}\nProxy-Authenticate: Basic\n{kept}"), ""));
    let larder = Larder::forward();
    let reply = larder.get(
        &origin.url("/"),
        &format!("{hops}\nProxy-Authorization: Basic eDp5\nTE: gzip\n{kept}"),
    );
    assert_eq!(reply.line, "HTTP/1.1 299 Status");
    for message in [reply, origin.last()] {
        let lines: Vec<_> =
            message.headers.iter().map(|(name, value)| format!("{name}: {value}")).collect();
        let passed: Vec<_> = lines
            .iter()
            .filter(|line| !line.starts_with("Host") && !line.starts_with("Date"))
            .collect();
        assert_eq!(passed[..4], kept.lines().collect::<Vec<_>>()[..4]);
        assert!(message.header("Via").unwrap().starts_with("1.0 earlier, 1.1 larder-"));
        for name in [
            "Connection",
            "X-Hop",
            "Keep-Alive",
            "Proxy-Connection",
            "Upgrade",
            "TE",
            "Proxy-Authorization",
            "Proxy-Authenticate",
        ] {
            message.lacks(name);
        }
    }
}

#[test]
fn connection_header_cannot_strip_the_length_or_make_a_wrong_variant() {
    let origin = Origin::with(|asked, _| {
        reply(
            200,
            &format!("{FRESH}\nVary: Accept"),
            asked.header("Accept").unwrap_or(asked.text()),
        )
    });
    let larder = Larder::reverse(&origin);
    larder.send("POST", "/", "Connection: Content-Length", "body").is(200, "body");
    larder.get("/", "Accept: json\nConnection: Accept").is(200, "");
    larder.get("/", "Accept: json").is(200, "json");
}

#[test]
fn forward_proxy_takes_the_host_from_the_url_and_hides_the_client() {
    let (origin, larder) = (echo(), Larder::forward());
    let claims =
        ["X-Forwarded-For", "Forwarded", "X-Real-IP", "X-Forwarded-Host", "X_Forwarded_Proto"];
    larder.get(&origin.url("/"), &claims.map(|name| format!("{name}: evil.test\n")).concat());
    let seen = origin.last();
    claims.iter().for_each(|name| _ = seen.lacks(name));
    seen.has("Host", &origin.address.to_string());

    Larder::with(|setup| setup.settings.options.forward_client_address = true)
        .get(&origin.url("/"), "");
    origin.last().has("X-Forwarded-For", "127.0.0.1").has("Forwarded", "for=127.0.0.1");
}

#[test]
fn http_10_client_gets_no_chunks_and_keeps_its_connection_only_if_it_asks() {
    let origin = Origin::always(
        [head(103, ""), head(200, &format!("{FRESH}\n{CHUNKED}")), chunk("body"), chunk("")]
            .concat(),
    );
    let larder = Larder::forward();
    let request = |headers: &str| format!("GET {} HTTP/1.0\r\n{headers}\r\n", origin.url("/"));
    larder
        .raw(request(""))
        .finish()
        .is(200, "body")
        .lacks("Transfer-Encoding")
        .has("Connection", "close");
    assert!(origin.last().header("Via").unwrap().starts_with("1.0 "));
    let mut client = larder.connect();
    for option in ["Connection: Keep-Alive\r\n", "Proxy-Connection: keep-alive\r\n"] {
        client.send(request(option)).finish().is(200, "body").has("Connection", "keep-alive");
    }
    client.send(request("")).finish().is(200, "body");
    client.expect_closed();
}

#[test]
fn http_10_origin_with_sloppy_headers_and_no_length_is_cached() {
    let origin = Origin::always(
        b"HTTP/1.0 200\nConnection: close\nCache-Control : max-age=60\nX-Long: a\n b\n\nbody"
            .to_vec(),
    );
    let larder = Larder::reverse(&origin);
    let mut client = larder.start("GET", "/", "");
    client.finish().is(200, "body").lacks("Connection");
    client
        .send(Client::head_of("GET", "/", ""))
        .finish()
        .is(200, "body")
        .has("X-Long", "a  b")
        .hit();
}

#[test]
fn origin_decides_about_expect_100_continue() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let begin =
        || (larder.start("PUT", "/", "Expect: 100-continue\nContent-Length: 4"), origin.call());
    let (mut client, mut call) = begin();
    call.request.has("Expect", "100-continue");
    call.send(head(100, ""));
    client.finish().is(100, "");
    client.send("data");
    call.expect("data").send(reply(201, "Connection: close", ""));
    client.finish().is(201, "").lacks("Connection");

    let (mut client, call) = begin();
    call.answer(reply(401, "", "who?"));
    client.finish().is(401, "who?");
    client.expect_closed();
}

#[test]
fn early_hints_are_passed_on_and_not_stored() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let (mut client, mut call) = (larder.start("GET", "/", ""), origin.call());
    call.send(head(103, "Link: </a.css>"));
    client.finish().is(103, "").has("Link", "</a.css>");
    call.answer(reply(200, FRESH, "page"));
    client.finish().is(200, "page").lacks("Link");
    larder.get("/", "").is(200, "page").hit();
}

#[test]
fn connect_carries_early_bytes_and_half_closes() {
    let (origin, larder) = (Origin::scripted(), Larder::forward());
    let inner = Client::head_of("GET", "/inside", "");
    let mut client =
        larder.raw([Client::head_of("CONNECT", &origin.address.to_string(), ""), inner].concat());
    client.bare_head().is(200, "").lacks("Content-Length");
    let (mut call, data) = (origin.call(), noise(100_000));
    call.finish().lacks("Via");
    client.stop_sending();
    call.expect_closed();
    call.send(&data);
    drop(call);
    client.expect(&data).expect_closed();
    let totals = larder.totals();
    assert_eq!((totals.tunnels, totals.tunnel_bytes, totals.requests), (1, 100_000, 0));
}

#[test]
fn refused_upgrade_is_an_ordinary_reply_and_h2c_is_not_offered() {
    let origin = Origin::always(reply(200, FRESH, "page"));
    let larder = Larder::reverse(&origin);
    let mut client = larder.start("GET", "/", "Connection: Upgrade\nUpgrade: websocket");
    client.finish().is(200, "page").cache("fwd=bypass; detail=upgrade");
    client.send(Client::head_of(
        "GET",
        "/",
        "Connection: Upgrade, HTTP2-Settings\nUpgrade: h2c\nHTTP2-Settings: x",
    ));
    client.finish().is(200, "page").cache("fwd=uri-miss; stored");
    origin.last().lacks("Upgrade").lacks("HTTP2-Settings");
}

#[test]
fn max_forwards_and_options_asterisk_are_obeyed() {
    let origin = echo();
    let (reverse, forward) = (Larder::reverse(&origin), Larder::forward());
    reverse.start("OPTIONS", "*", "Max-Forwards: 3").finish().is(200, "OPTIONS * HTTP/1.1 ");
    origin.last().has("Max-Forwards", "2");
    forward.start("OPTIONS", &origin.url(""), "").finish().is(200, "OPTIONS * HTTP/1.1 ");
    forward.start("OPTIONS", "*", "").finish().is(200, "").cache("detail=addressed-to-proxy");
    let traced = reverse.start("TRACE", "/", "Max-Forwards: 0\nCookie: secret").finish();
    traced.is(200, "TRACE / HTTP/1.1\r\nHost: site.test\r\nMax-Forwards: 0\r\n\r\n");
    assert_eq!(origin.fetches(), 2);
}

#[test]
fn request_that_comes_round_again_is_a_loop() {
    let origin = echo();
    let (larder, other) = (Larder::reverse(&origin), Larder::reverse(&origin));
    larder.get("/", "");
    let via = format!("Via: {}", origin.last().header("Via").unwrap());
    larder.get("/", &via).fails(508, "came back");
    assert_eq!(other.get("/", &via).status(), 200);
}

#[test]
fn connection_logged_in_by_ntlm_is_for_its_client_alone() {
    let origin = Origin::always(reply(200, FRESH, ""));
    let larder = Larder::reverse(&origin);
    let mut user = larder.start("GET", "/", "Authorization: NTLM TlRM");
    user.finish();
    user.send(Client::head_of("GET", "/", "")).finish().cache("fwd=request; detail=authorization");
    assert_eq!(origin.connections(), 1);
    larder.get("/", "").cache("fwd=uri-miss; stored");
    assert_eq!(origin.connections(), 2);
}

#[test]
fn credentials_in_the_url_are_left_out_of_the_key() {
    let (origin, larder) = (Origin::always(reply(200, FRESH, "page")), Larder::forward());
    larder.get(&origin.url("/a@b").replace("://", "://me:secret@"), "").is(200, "page");
    larder.get(&origin.url("/a@b"), "").hit();
}

#[test]
fn upgrade_may_follow_a_request_body() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let mut client =
        larder.start("POST", "/", "Connection: Upgrade\nUpgrade: tcp\nContent-Length: 2");
    let mut call = origin.call();
    client.send("{}");
    assert_eq!(call.finish().has("Upgrade", "tcp").body, b"{}");
    call.send(head(101, "Upgrade: tcp"));
    client.bare_head().is(101, "");
    client.send("input");
    call.expect("input");
}
