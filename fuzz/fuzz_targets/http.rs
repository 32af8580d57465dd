#![no_main]

use larder_http::h1::{BodyDecoder, Decoded, Framing, ParsedHead, parse_request, parse_response};
use larder_http::{Headers, Method, Url};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(Some(ParsedHead { head, .. })) = parse_request(input) {
        _ = Framing::of_request(&head);
        if let Ok(url) = head.target.parse::<Url>() {
            assert_eq!(url.as_str().parse().as_ref(), Ok(&url));
            head.headers.iter().for_each(|header| _ = url.join(header.value));
        }
    }
    if let Ok(Some(ParsedHead { head, .. })) = parse_response(input) {
        _ = Framing::of_response(&Method::GET, &head);
        let line_by_line: Headers = head.headers.iter().map(|it| (it.name, it.value)).collect();
        assert_eq!(head.headers, line_by_line);
    }
    let (mut decoder, mut rest) =
        (BodyDecoder::new(Framing::Chunked), bytes::BytesMut::from(input));
    while let Ok(Decoded::Data(data)) = decoder.decode(&mut rest) {
        assert!(!data.is_empty());
    }
});
