//! Heads, framing and chunks, from bytes.
#![cfg(test)]

use bytes::BytesMut;
use larder_http::h1::{self, BodyDecoder, Decoded, Framing, Malformed, ParsedHead};
use larder_http::{Field, Headers, Method};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn request_framing(version: &str, lines: &str) -> Result<Framing, Malformed> {
    let text = format!("POST / HTTP/{version}\r\n{lines}\r\n\r\n");
    Framing::of_request(&h1::parse_request(text.as_bytes())?.unwrap().head)
}

fn response_framing(status: u16, lines: &str) -> Result<Framing, Malformed> {
    let text = format!("HTTP/1.1 {status} X\r\n{lines}\r\n\r\n");
    Framing::of_response(&Method::GET, &h1::parse_response(text.as_bytes())?.unwrap().head)
}

/// Feeds a chunked body in pieces. Gives its data, its trailers and what follows it.
fn dechunk(wire: &[u8], step: usize) -> Result<Option<Dechunked>, Malformed> {
    let (mut decoder, mut pieces) = (BodyDecoder::new(Framing::Chunked), wire.chunks(step));
    let (mut input, mut body) = (BytesMut::new(), Vec::new());
    loop {
        match decoder.decode(&mut input)? {
            Decoded::Data(data) => body.extend(data),
            Decoded::End(trailers) => {
                return Ok(Some((
                    body,
                    trailers,
                    input.iter().chain(pieces.flatten()).copied().collect(),
                )));
            }
            Decoded::NeedMore => match pieces.next() {
                Some(piece) => input.extend_from_slice(piece),
                None => return Ok(None),
            },
        }
    }
}

#[test]
fn ambiguous_request_lengths_are_refused() {
    for lines in [
        "Content-Length: 3\r\nTransfer-Encoding: chunked",
        "Content-Length: 3\r\nContent-Length: 3",
        "Content-Length: 3, 4",
        "Content-Length: +3",
        "Content-Length: -1",
        "Content-Length: 0x10",
        "Content-Length:",
        "Content-Length: 99999999999999999999",
        "Content-Length : 3",
        "Transfer-Encoding: identity",
        "Transfer-Encoding:",
        "Transfer-Encoding: chunked, gzip",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding:\r\n chunked",
        "Transfer-Encoding: \x0bchunked",
    ] {
        assert_eq!(request_framing("1.1", lines).unwrap_err().status(), 400, "{lines:?}");
    }
    assert_eq!(request_framing("1.0", "Transfer-Encoding: chunked").unwrap_err().status(), 400);
    assert_eq!(
        request_framing("1.1", "Transfer-Encoding: gzip, chunked").unwrap_err().status(),
        501
    );
    assert_eq!(request_framing("1.1", "transfer-encoding: Chunked"), Ok(Framing::Chunked));
    assert_eq!(request_framing("1.0", "Content-Length: 007"), Ok(Framing::Length(7)));
}

#[test]
fn replies_are_framed_by_status_then_headers() {
    assert_eq!(response_framing(304, "Content-Length: 9"), Ok(Framing::Length(0)));
    assert_eq!(response_framing(200, "Content-Length: 9, 9"), Ok(Framing::Length(9)));
    assert_eq!(response_framing(200, "Content-Length : 9"), Ok(Framing::Length(9)));
    assert_eq!(response_framing(200, "A: b"), Ok(Framing::UntilClose));
    assert_eq!(response_framing(206, "Content-Range: bytes 2-4/9"), Ok(Framing::Length(3)));
    assert!(response_framing(200, "Content-Length: 9\r\nContent-Length: 8").is_err());
    assert!(response_framing(200, "Content-Length: 9\r\nTransfer-Encoding: chunked").is_err());
    assert!(response_framing(200, "Transfer-Encoding: gzip, chunked").is_err());
}

#[test]
fn limits_hold_exactly() {
    let parse = |text: String| h1::parse_request(text.as_bytes()).map(|head| head.is_some());
    let target = |n| format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(n - 1));
    assert_eq!(parse(target(h1::MAX_TARGET)), Ok(true));
    assert_eq!(parse(target(h1::MAX_TARGET)[..h1::MAX_TARGET + 4].into()), Ok(false));
    assert_eq!(parse(target(h1::MAX_TARGET + 1)), Err(Malformed::TargetTooLong));
    assert_eq!(parse(target(1 << 20)), Err(Malformed::TargetTooLong));
    let fields = |n| format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(n));
    assert_eq!(parse(fields(h1::MAX_REQUEST_FIELDS)), Ok(true));
    assert_eq!(parse(fields(h1::MAX_REQUEST_FIELDS + 1)).unwrap_err().status(), 431);
    let head = |n: usize| format!("GET / HTTP/1.1\r\nA: {}\r\n\r\n", "b".repeat(n - 23));
    assert_eq!(parse(head(h1::MAX_REQUEST_HEAD)), Ok(true));
    assert_eq!(parse(head(h1::MAX_REQUEST_HEAD + 1)).unwrap_err().status(), 431);
}

#[test]
fn folded_reply_lines_are_unfolded() {
    let ParsedHead { head, .. } =
        h1::parse_response(b"HTTP/1.0 200\r\nVary: a,\r\n\tb\r\n\r\n").unwrap().unwrap();
    assert_eq!(head.headers.get(Field::Vary).unwrap(), b"a,  \tb");
}

#[test]
fn sloppy_chunks_are_refused() {
    for wire in [
        "1\na\r\n0\r\n\r\n",
        "1\r\na\n0\r\n\r\n",
        "1\r\nab\r\n0\r\n\r\n",
        "\r\n",
        "+1\r\na\r\n0\r\n\r\n",
        "0x1\r\na\r\n0\r\n\r\n",
        "1;a\rb\r\na\r\n0\r\n\r\n",
        "10000000000000000\r\n",
        "0\r\nno colon\r\n\r\n",
        "0\r\n\n",
    ] {
        assert!(dechunk(wire.as_bytes(), 1).is_err(), "{wire:?}");
    }
    assert!(dechunk(&[b'1'; 5000], 100).is_err());
}

#[test]
fn trailers_cannot_reframe_a_message() {
    let wire = b"1 ;x=y\r\na\r\n0\r\nContent-Length: 5\r\nSum: 1\r\n\r\n";
    assert_eq!(dechunk(wire, 3).unwrap().unwrap().1, Headers::from_iter([("Sum", "1")]));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn headers_have_one_spelling_however_they_came(
        lines in prop::collection::vec(
            ("Age|vary|X-[a-c]", "(: |: |: |: |:|:  |:\t| : )", "([a-c]|a\tb|a: b)?", "(\r\n|\r\n|\r\n|\n| \n| \r\n)"),
            0..4,
        ),
    ) {
        let wire: String = lines.iter().map(|(a, b, c, d)| format!("{a}{b}{c}{d}")).collect();
        let wire = format!("HTTP/1.1 200 OK\r\n{wire}\r\n");
        let wanted: Headers = lines.iter().map(|(name, _, value, _)| (name, value)).collect();
        prop_assert_eq!(h1::parse_response(wire.as_bytes()).unwrap().unwrap().head.headers, wanted);
    }

    #[test]
    fn chunks_survive_any_split(
        chunks in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..40), 0..6),
        step in 1..50usize,
    ) {
        let (mut wire, trailers) = (Vec::new(), Headers::from_iter([("Sum", "1")]));
        for chunk in &chunks {
            h1::write_chunk_size(chunk.len(), &mut wire);
            wire.extend(chunk.iter().chain(b"\r\n"));
        }
        h1::write_last_chunk(&trailers, &mut wire);
        prop_assert_eq!(dechunk(&wire[..wire.len() - 1], step), Ok(None));
        wire.extend(b"next");
        prop_assert_eq!(dechunk(&wire, step), Ok(Some((chunks.concat(), trailers, b"next".into()))));
    }

    #[test]
    fn a_damaged_head_is_refused_or_keeps_its_lines_apart(
        edits in prop::collection::vec((0..60usize, prop::sample::select(&b"\r\n\0 :,\t\xffA"[..])), 1..4),
    ) {
        let mut wire = b"HTTP/1.1 200 OK\r\nContent-Length: 12\r\nVary: a, b\r\nETag: \"x\"\r\n\r\n".to_vec();
        edits.into_iter().for_each(|(at, byte)| wire[at] = byte);
        if let Ok(Some(ParsedHead { head, .. })) = h1::parse_response(&wire) {
            let mut again = Vec::new();
            h1::write_status_line(&head, &mut again);
            head.headers.write(larder_http::FieldSet::NONE, &mut again);
            again.extend(b"\r\n");
            let ParsedHead { head: reparsed, length } = h1::parse_response(&again).unwrap().unwrap();
            prop_assert_eq!((reparsed.headers, length), (head.headers, again.len()));
        }
    }
}

/// The body, its trailers, and the bytes after it.
type Dechunked = (Vec<u8>, Headers, Vec<u8>);
