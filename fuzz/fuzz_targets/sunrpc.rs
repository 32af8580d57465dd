#![no_main]

use larder_rpc::sunrpc::{decode_call, decode_message, decode_reply, encode_call};
use larder_rpc::{Call, DecodeError, Parsed, Received};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match decode_call(input) {
        Ok(Parsed { length, .. }) => assert!((1..=input.len()).contains(&length)),
        Err(DecodeError::Incomplete(needed)) => {
            assert!(needed > input.len().min(larder_rpc::LARGEST_CALL))
        }
        Err(DecodeError::Invalid(_)) => {}
    }
    if let Ok(Received::Call(xid, call)) = decode_message(input) {
        let again = encode_call(xid, &call).to_vec();
        assert!(matches!(decode_message(&again[4..]), Ok(Received::Call(_, same)) if same == call));
    }
    let url = || input.into();
    for call in [Call::FetchWebPage(url()), Call::Fetch(url(), Vec::new()), Call::GetCounters] {
        _ = decode_reply(input, 0, &call);
    }
});
