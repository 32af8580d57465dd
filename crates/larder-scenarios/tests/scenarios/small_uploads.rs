//! A small body of no stated length goes to the origin with its length. Other bodies stream.

use larder_scenarios::*;

const LARGEST: usize = 64 * 1024;

/// Like many application servers, it takes no body without a length.
fn strict_origin() -> Origin {
    Origin::with(|asked, _| match asked.header("Content-Length") {
        Some(_) => reply(200, "", &asked.body),
        None => reply(411, "", ""),
    })
}

#[test]
fn chunked_body_gets_its_length() {
    let origin = strict_origin();
    let larder = Larder::reverse(&origin);
    for (method, body) in [("POST", noise(5)), ("PUT", noise(LARGEST)), ("POST", Vec::new())] {
        let mut chunks: Vec<_> = body.chunks(1000).map(chunk).collect();
        chunks.push(chunk(""));
        larder.start(method, "/", CHUNKED).send(chunks.concat()).finish().is(200, &body);
        origin.last().lacks("Transfer-Encoding");
    }
}

#[test]
fn body_may_come_after_its_head_and_in_pieces() {
    let origin = strict_origin();
    let larder = Larder::reverse(&origin);
    let mut client = larder.start("POST", "/", CHUNKED);
    for piece in ["a=1", "&b=2", ""] {
        larder.settle();
        client.send(chunk(piece));
    }
    client.finish().is(200, "a=1&b=2");
}

#[test]
fn client_that_expects_100_is_told_to_go_on() {
    let origin = strict_origin();
    let larder = Larder::reverse(&origin);
    let mut client = larder.start("POST", "/", &format!("{CHUNKED}\nExpect: 100-continue"));
    assert_eq!(client.bare_head().status(), 100);
    client.send([chunk("a=1"), chunk("")].concat()).finish().is(200, "a=1");
    origin.last().lacks("Expect");

    let connection = Http2Client::plain(larder.connect());
    let mut stream = connection.open("POST", "/", "Expect: 100-continue");
    assert_eq!(stream.interim().status(), 100);
    stream.send("a=2").end("").finish().is(200, "a=2");
}

#[test]
fn http2_body_gets_its_length() {
    let origin = strict_origin();
    let larder = Larder::reverse(&origin);
    let client = Http2Client::plain(larder.connect());
    client.open("POST", "/", "").send("a=1").send("&b=2").end("").finish().is(200, "a=1&b=2");
    client.open("PUT", "/", "").end("").finish().is(200, "");
    client.start("POST", "/", "").finish().is(200, "");
}

#[test]
fn http2_origin_gets_the_length_and_the_end() {
    let certificate = Certificate::new("127.0.0.1");
    let origin = Http2Origin::new(Some(&certificate), 100);
    let larder = Larder::with(|setup| {
        setup.route(&[origin.url("")]);
        setup.settings.extra_roots.add(certificate.root_pem.as_bytes()).unwrap();
    });
    for (chunks, body) in [([chunk("a=1"), chunk("")].concat(), "a=1"), (chunk(""), "")] {
        let mut client = larder.start("POST", "/", CHUNKED);
        client.send(chunks);
        let mut call = origin.call();
        assert_eq!(call.finish().has("Content-Length", &body.len().to_string()).text(), body);
        call.answer(200, "", "done");
        client.finish().is(200, "done");
    }
}

#[test]
fn http2_get_whose_body_turns_out_empty_is_cached() {
    let origin = Origin::always(reply(200, FRESH, "page"));
    let larder = Larder::reverse(&origin);
    let client = Http2Client::plain(larder.connect());
    let get = |body: &str| {
        let mut stream = client.open("GET", "/", "");
        larder.settle();
        stream.send(body).end("").finish()
    };
    get("").cache("fwd=uri-miss; stored");
    origin.last().lacks("Transfer-Encoding").lacks("Content-Length");
    get("").hit();
    get("query").is(200, "page");
    assert_eq!(origin.last().has("Content-Length", "5").text(), "query");
}

#[test]
fn large_or_unfinished_body_still_streams() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    for start in [noise(LARGEST + 1), noise(3)] {
        let mut client = larder.start("POST", "/", CHUNKED);
        client.send(chunk(&start));
        let mut call = origin.call();
        call.request.lacks("Content-Length");
        call.expect(&start).send([head(200, CHUNKED), chunk("early")].concat());
        client.head();
        client.expect("early").send([chunk("rest"), chunk("")].concat());
        assert!(call.finish().body.ends_with(b"rest"));
        call.answer(chunk(""));
        client.finish().is(200, "early");
    }
}
