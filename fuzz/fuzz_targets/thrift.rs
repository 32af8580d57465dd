#![no_main]

use larder_rpc::thrift::{Encoding, Style, decode_call, decode_reply, encode_call};
use larder_rpc::{DecodeError, Parsed, Received};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let styles = [Encoding::Binary, Encoding::OldBinary, Encoding::Compact]
        .map(|encoding| [true, false].map(|is_framed| Style { encoding, is_framed }));
    match decode_call(input) {
        Ok(Parsed { message: Received::Call(_, call), length }) => {
            assert!((1..=input.len()).contains(&length));
            for &style in styles.as_flattened().iter().filter(|_| length < 1000) {
                let again = encode_call(style, 1, &call).to_vec();
                assert!(
                    matches!(decode_call(&again), Ok(Parsed { message: Received::Call(_, same), .. }) if same == call)
                );
            }
        }
        Ok(Parsed { length, .. }) => assert!((1..=input.len()).contains(&length)),
        Err(DecodeError::Incomplete(needed)) => {
            assert!(needed > input.len().min(larder_rpc::LARGEST_CALL))
        }
        Err(DecodeError::Invalid(_)) => {}
    }
    styles.as_flattened().iter().for_each(|&style| _ = decode_reply(input, style, 0));
});
