//! Calls and replies (RFC 5531 section 9), and `idl/larder.x` field by field. Whatever is encoded
//! here has a record mark in front, which a datagram leaves off.

use super::record::LAST_FRAGMENT;
use crate::connection::Received;
use crate::cursor::Cursor;
use crate::payload::MessageBody;
use crate::{Call, CallResult, Counters, DecodeError, Outgoing, Page};

pub const PROGRAM: u32 = 0x204C_4452;
pub const VERSION: u32 = 1;
const NULL: u32 = 0;
const FETCH_WEB_PAGE: u32 = 1;
const FETCH: u32 = 2;
const GET_COUNTERS: u32 = 3;

const RPC_VERSION: u32 = 2;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const AUTH_NONE: u32 = 0;
const AUTH_SYS: u32 = 1;
const LONGEST_AUTH: usize = 400;

/// A reply's first words: accepted, with an empty verifier. One of the next five follows.
const ACCEPTED: &[u32] = &[0, AUTH_NONE, 0];
const SUCCESS: &[u32] = &[0];
const PROG_UNAVAIL: &[u32] = &[1];
const PROG_MISMATCH: &[u32] = &[2, VERSION, VERSION];
const PROC_UNAVAIL: &[u32] = &[3];
const GARBAGE_ARGS: &[u32] = &[4];

/// The first word of a denial. One of the next four follows.
const DENIED: &[u32] = &[1];
const RPC_MISMATCH: &[u32] = &[0, RPC_VERSION, RPC_VERSION];
const AUTH_BADCRED: &[u32] = &[1, 1];
const AUTH_REJECTEDCRED: &[u32] = &[1, 2];
const AUTH_BADVERF: &[u32] = &[1, 3];

fn record<B: MessageBody>(first: &[&[u32]], rest: impl FnOnce(&mut Outgoing<B>)) -> Outgoing<B> {
    let mut message = Outgoing::framed();
    first.iter().for_each(|words| message.words(words));
    rest(&mut message);
    message.close_frame(LAST_FRAGMENT);
    message
}

/// Decodes a whole record or datagram. An error means that the message is no call, and gets no reply.
pub fn decode_message(message: &[u8]) -> Result<Received<'_, u32>, DecodeError> {
    const NO_CALL: DecodeError = DecodeError::Invalid("it is not a call");
    let mut cursor = Cursor::new(message);
    let mut word = || cursor.word().map_err(|_| NO_CALL);
    let xid = word()?;
    let kind = word()?;
    let rpc_version = word()?;
    let reply = |verdict, why| {
        Ok(Received::Reply(record::<Vec<u8>>(&[&[xid, REPLY], verdict, why], |_| {}).text))
    };
    if kind != CALL {
        return Err(NO_CALL);
    } else if rpc_version != RPC_VERSION {
        return reply(DENIED, RPC_MISMATCH);
    }
    let program = word()?;
    let version = word()?;
    let procedure = word()?;
    let call = match (check_credentials(&mut cursor), program, version, procedure) {
        (Err(why), ..) => return reply(DENIED, why),
        (_, PROGRAM, VERSION, NULL) => return reply(ACCEPTED, SUCCESS),
        (_, PROGRAM, VERSION, FETCH_WEB_PAGE) => {
            cursor.opaque().map(|url| Call::FetchWebPage(url.into()))
        }
        (_, PROGRAM, VERSION, FETCH) => {
            cursor.opaque().and_then(|url| Ok(Call::Fetch(url.into(), cursor.headers()?)))
        }
        (_, PROGRAM, VERSION, GET_COUNTERS) => Ok(Call::GetCounters),
        (_, PROGRAM, VERSION, _) => return reply(ACCEPTED, PROC_UNAVAIL),
        (_, PROGRAM, ..) => return reply(ACCEPTED, PROG_MISMATCH),
        _ => return reply(ACCEPTED, PROG_UNAVAIL),
    };
    call.map_or_else(|_| reply(ACCEPTED, GARBAGE_ARGS), |call| Ok(Received::Call(xid, call)))
}

/// `AUTH_SYS` proves nothing, so it grants nothing. It only has to be well formed.
fn check_credentials(cursor: &mut Cursor<'_>) -> Result<(), &'static [u32]> {
    let mut auth = || {
        Some((cursor.word().ok()?, cursor.opaque().ok()?))
            .filter(|(_, body)| body.len() <= LONGEST_AUTH)
    };
    let credentials = auth().ok_or(AUTH_BADCRED)?;
    auth().ok_or(AUTH_BADVERF)?;
    match credentials {
        (AUTH_NONE, _) => Ok(()),
        (AUTH_SYS, body) if is_system_credential(body) => Ok(()),
        (AUTH_SYS, _) => Err(AUTH_BADCRED),
        _ => Err(AUTH_REJECTEDCRED),
    }
}

/// RFC 5531 appendix A: a stamp, a machine's name, a user, a group, and more groups.
fn is_system_credential(body: &[u8]) -> bool {
    let mut cursor = Cursor::new(body);
    cursor.word().is_ok()
        && cursor.opaque().is_ok_and(|machine| machine.len() <= 255)
        && cursor.take(8).is_ok()
        && cursor
            .word()
            .is_ok_and(|groups| groups <= 16 && cursor.take(4 * groups as usize).is_ok())
}

/// A call without credentials to `[program, version, procedure]`.
pub(super) fn call_to(
    xid: u32,
    target: [u32; 3],
    arguments: impl FnOnce(&mut Outgoing),
) -> Outgoing {
    record(&[&[xid, CALL, RPC_VERSION], &target, &[AUTH_NONE, 0, AUTH_NONE, 0]], arguments)
}

pub fn encode_call(xid: u32, call: &Call<'_>) -> Outgoing {
    let target = |procedure| [PROGRAM, VERSION, procedure];
    match call {
        Call::FetchWebPage(url) => call_to(xid, target(FETCH_WEB_PAGE), |out| out.opaque(url)),
        Call::Fetch(url, headers) => call_to(xid, target(FETCH), |out| {
            out.opaque(url);
            out.headers(headers);
        }),
        Call::GetCounters => call_to(xid, target(GET_COUNTERS), |_| {}),
    }
}

pub fn encode_reply<B: MessageBody>(xid: u32, result: CallResult<B>) -> Outgoing<B> {
    let status = if let CallResult::Failed { status, .. } = result { status.into() } else { 0 };
    record(&[&[xid, REPLY], ACCEPTED, SUCCESS, &[status]], |out| match result {
        CallResult::Body(body) => out.opaque_body(body),
        CallResult::Page(Page { status, headers, body, url, outcome, cache_status }) => {
            out.words(&[status.into()]);
            out.headers(&headers);
            out.opaque_body(body);
            [url, outcome, cache_status].into_iter().for_each(|text| out.opaque(text));
        }
        CallResult::Counters(Counters { requests, hits, hit_ratio, byte_hit_ratio, evictions }) => {
            let values = [
                requests as u64,
                hits as u64,
                hit_ratio.to_bits(),
                byte_hit_ratio.to_bits(),
                evictions as u64,
            ];
            out.text.extend(values.into_iter().flat_map(u64::to_be_bytes));
        }
        CallResult::Failed { message, .. } => out.opaque(message),
    })
}

/// A cursor at the results in the reply to call number `xid`.
pub(super) fn results(record: &[u8], xid: u32) -> Result<Cursor<'_>, DecodeError> {
    let mut cursor = Cursor::new(record);
    if [cursor.word()?, cursor.word()?] != [xid, REPLY] {
        return Err(DecodeError::Invalid("it is for another call"));
    } else if [cursor.word()?] == DENIED {
        return Err(DecodeError::Invalid("the server denied the call"));
    }
    let _verifier_flavor = cursor.word()?;
    let _verifier = cursor.opaque()?;
    let state = cursor.word()?;
    if [state] == SUCCESS {
        Ok(cursor)
    } else {
        Err(DecodeError::Invalid("the server does not have this procedure"))
    }
}

pub(super) fn decode_result(
    record: &[u8],
    xid: u32,
    call: &Call<'_>,
) -> Result<CallResult, DecodeError> {
    let mut cursor = results(record, xid)?;
    Ok(match (cursor.word()?, call) {
        (0, Call::FetchWebPage(_)) => CallResult::Body(cursor.opaque()?.to_vec()),
        (0, Call::Fetch(..)) => CallResult::Page(Page {
            status: cursor.word()? as u16,
            headers: cursor.headers()?,
            body: cursor.opaque()?.to_vec(),
            url: cursor.string()?,
            outcome: cursor.string()?,
            cache_status: cursor.string()?,
        }),
        (0, Call::GetCounters) => CallResult::Counters(Counters {
            requests: i64::from_be_bytes(cursor.array()?),
            hits: i64::from_be_bytes(cursor.array()?),
            hit_ratio: f64::from_be_bytes(cursor.array()?),
            byte_hit_ratio: f64::from_be_bytes(cursor.array()?),
            evictions: i64::from_be_bytes(cursor.array()?),
        }),
        (status, _) => CallResult::Failed { status: status as u16, message: cursor.string()? },
    })
}
