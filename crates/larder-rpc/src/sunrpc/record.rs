//! Record marking, which delimits messages on TCP (RFC 5531 section 11).

use std::borrow::Cow;

use super::messages::{decode_message, decode_result};
use crate::connection::Received;
use crate::cursor::Cursor;
use crate::{Call, CallResult, DecodeError, LARGEST_CALL, Parsed};

pub(super) const LAST_FRAGMENT: u32 = 1 << 31;
/// Bounds the cost of parsing a record again as each fragment arrives.
const MAX_FRAGMENTS: usize = 4096;

/// The record at the start of `input`, with its fragments joined.
pub(super) fn read(input: &[u8]) -> Result<Parsed<Cow<'_, [u8]>>, DecodeError> {
    let mut cursor = Cursor::new(input);
    let mut earlier = Vec::new();
    while earlier.len() < MAX_FRAGMENTS {
        let mark = cursor.word()?;
        let fragment = cursor.take((mark & !LAST_FRAGMENT) as usize)?;
        if mark & LAST_FRAGMENT != 0 && earlier.is_empty() {
            return Ok(Parsed { message: fragment.into(), length: cursor.at });
        }
        earlier.push(fragment);
        if mark & LAST_FRAGMENT != 0 {
            return Ok(Parsed { message: earlier.concat().into(), length: cursor.at });
        }
    }
    Err(DecodeError::Invalid("it has too many fragments"))
}

/// Decodes the message at the start of a stream.
pub fn decode_call(input: &[u8]) -> Result<Parsed<Received<'_, u32>>, DecodeError> {
    let Parsed { message: record, length } = read(&input[..input.len().min(LARGEST_CALL)])?;
    let received = match record {
        Cow::Borrowed(record) => decode_message(record)?,
        Cow::Owned(record) => match decode_message(&record)? {
            Received::Call(xid, call) => Received::Call(xid, call.into_owned()),
            Received::Reply(reply) | Received::LastReply(reply) => Received::Reply(reply),
        },
    };
    Ok(Parsed { message: received, length })
}

/// Decodes the reply to `call`, which was sent as number `xid`.
pub fn decode_reply(
    input: &[u8],
    xid: u32,
    call: &Call<'_>,
) -> Result<Parsed<CallResult>, DecodeError> {
    if input.starts_with(b"HTTP/") {
        return Err(DecodeError::Invalid("it is HTTP"));
    }
    let Parsed { message: record, length } = read(input)?;
    let result = decode_result(&record, xid, call).map_err(|fault| match fault {
        DecodeError::Incomplete(_) => DecodeError::Invalid("it runs past its record"),
        invalid => invalid,
    });
    Ok(Parsed { message: result?, length })
}
