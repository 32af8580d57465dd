//! Properties of both decoders.

use larder_rpc::thrift::{Encoding, Style};
use larder_rpc::{
    Call, CallResult, Counters, DecodeError, Header, Page, Parsed, Received, sunrpc, thrift,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), 0..200)
}

fn headers() -> impl Strategy<Value = Vec<Header>> {
    prop::collection::vec(
        (".{0,5}", ".{0,9}").prop_map(|(name, value)| Header { name, value }),
        0..20,
    )
}

fn style() -> impl Strategy<Value = Style> {
    let encodings =
        prop::sample::select(&[Encoding::Binary, Encoding::OldBinary, Encoding::Compact][..]);
    (encodings, any::<bool>()).prop_map(|(encoding, is_framed)| Style { encoding, is_framed })
}

/// A call, and an answer that fits it.
fn exchange() -> impl Strategy<Value = (Call<'static>, CallResult)> {
    let page =
        (100..999u16, headers(), bytes(), ".*").prop_map(|(status, headers, body, url)| Page {
            status,
            headers,
            body,
            url,
            outcome: "hit".into(),
            cache_status: "larder; hit".into(),
        });
    let counters =
        (any::<[i64; 3]>(), 0.0..1.0).prop_map(|([requests, hits, evictions], hit_ratio)| {
            Counters { requests, hits, hit_ratio, byte_hit_ratio: hit_ratio / 3.0, evictions }
        });
    prop_oneof![
        (bytes(), bytes())
            .prop_map(|(url, body)| (Call::FetchWebPage(url.into()), CallResult::Body(body))),
        (bytes(), headers(), page).prop_map(|(url, headers, page)| (
            Call::Fetch(url.into(), headers),
            CallResult::Page(page)
        )),
        counters.prop_map(|counters| (Call::GetCounters, CallResult::Counters(counters))),
        (400..600u16, ".*").prop_map(|(status, message)| (
            Call::GetCounters,
            CallResult::Failed { status, message }
        )),
    ]
}

/// Every beginning of a message asks for more, and never for more than the message has.
fn waits_for_the_rest(message: &[u8], fault: impl Fn(&[u8]) -> Option<DecodeError>) -> bool {
    (0..message.len()).all(|cut| matches!(fault(&message[..cut]), Some(DecodeError::Incomplete(n)) if cut < n && n <= message.len()))
}

/// The connection either moves on through its input, waits for more, or closes.
fn makes_progress<T>(input: &[u8], result: Result<Parsed<T>, DecodeError>) -> bool {
    match result {
        Ok(Parsed { length, .. }) => (1..=input.len()).contains(&length),
        Err(DecodeError::Incomplete(needed)) => needed > input.len(),
        Err(DecodeError::Invalid(_)) => true,
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn thrift_messages_come_back_as_they_went((call, answer) in exchange(), style in style(), number: i32, after in bytes()) {
        let sent = thrift::encode_call(style, number, &call).to_vec();
        prop_assert!(waits_for_the_rest(&sent, |input| thrift::decode_call(input).err()));
        let input = [&sent[..], &after].concat();
        let Ok(Parsed { message: Received::Call(envelope, received), length }) = thrift::decode_call(&input) else { panic!() };
        prop_assert_eq!((received, length), (call, sent.len()));
        let reply = thrift::encode_reply(envelope, answer.clone()).to_vec();
        prop_assert!(waits_for_the_rest(&reply, |input| thrift::decode_reply(input, style, number).err()));
        prop_assert_eq!(thrift::decode_reply(&reply, style, number), Ok(Parsed { message: answer, length: reply.len() }));
    }

    #[test]
    fn sunrpc_messages_come_back_as_they_went((call, answer) in exchange(), xid: u32, after in bytes()) {
        let sent = sunrpc::encode_call(xid, &call).to_vec();
        prop_assert!(sent.len().is_multiple_of(4) && waits_for_the_rest(&sent, |input| sunrpc::decode_call(input).err()));
        let input = [&sent[..], &after].concat();
        let Ok(Parsed { message: Received::Call(number, received), length }) = sunrpc::decode_call(&input) else { panic!() };
        prop_assert_eq!((number, &received, length), (xid, &call, sent.len()));
        let reply = sunrpc::encode_reply(xid, answer.clone()).to_vec();
        prop_assert_eq!(sunrpc::decode_reply(&reply, xid, &call), Ok(Parsed { message: answer, length: reply.len() }));
    }

    #[test]
    fn damaged_messages_never_panic_or_stall((call, answer) in exchange(), style in style(), damage: Vec<(prop::sample::Index, u8)>) {
        let messages = [thrift::encode_call(style, 1, &call), sunrpc::encode_call(1, &call), sunrpc::encode_reply(1, answer)];
        for mut input in messages.map(|message| message.to_vec()) {
            for (place, byte) in &damage {
                *place.get_mut(&mut input) = *byte;
                prop_assert!(makes_progress(&input, thrift::decode_call(&input)));
                prop_assert!(makes_progress(&input, thrift::decode_reply(&input, style, 1)));
                prop_assert!(makes_progress(&input, sunrpc::decode_call(&input)));
                prop_assert!(makes_progress(&input, sunrpc::decode_reply(&input, 1, &call)));
            }
        }
    }
}
