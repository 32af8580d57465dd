#![no_main]

use larder_http::h1::{ParsedHead, parse_request, parse_response};
use larder_rules::{Exchange, Overrides, RequestDirectives, Stored, Time};

// A request and a reply, one after the other; or the same bytes as a head from the disk.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let now = Time(1_800_000_000_000);
    if let Some(stored) = Stored::decode(&mut &input[..]) {
        _ = (
            stored.reuse(&RequestDirectives::default(), now),
            stored.ttl(now),
            stored.usable_for(),
        );
    }
    let Ok(Some(ParsedHead { head: request, length })) = parse_request(input) else { return };
    let Ok(Some(ParsedHead { head: reply, .. })) = parse_response(&input[length..]) else { return };
    let (request, length) = (&request.headers, Some(1000));
    let directives = &RequestDirectives::new(
        request,
        Overrides { cdn: input.len().is_multiple_of(2), ..Overrides::default() },
    );
    _ = larder_rules::select(request, &reply, length);
    _ = larder_rules::widen(request, 256);
    _ = larder_rules::is_not_modified(request, &reply);
    let exchange = Exchange {
        directives,
        request,
        reply: &reply,
        length,
        requested: now,
        received: now,
        serial: 0,
    };
    if let Ok(stored) = Stored::new(exchange) {
        assert!(stored.variant.matches(request, &stored.head.headers));
        let mut saved = Vec::new();
        stored.encode(&mut saved);
        let restored = Stored::decode(&mut &saved[..]).map(|it| it.reuse(directives, now));
        assert_eq!(restored, Some(stored.reuse(directives, now)));
    }
});
