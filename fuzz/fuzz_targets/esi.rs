#![no_main]

use larder_site::esi::{Node, parse};

// Any bytes as a template. Its text must be pieces of it, in order, and all of it if it has no ESI markup.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut position = input.as_ptr();
    let mut length = 0;
    for node in parse(input) {
        match node {
            Node::Text(text) => {
                assert!(!text.is_empty() && text.as_ptr() >= position);
                position = text.as_ptr_range().end;
                length += text.len();
            }
            Node::Include(include) => assert!(!include.src.is_empty()),
        }
    }
    assert!(length == input.len() || input.windows(3).any(|it| it == b"esi"));
});
