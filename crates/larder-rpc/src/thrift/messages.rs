//! `idl/larder.thrift`, field by field.

use super::read::{Input, detect};
use super::value::{CALL, EXCEPTION, Field, MessageHeader, ONEWAY, REPLY, Style, Value};
use super::{Received, write};
use crate::call::text;
use crate::cursor::Cursor;
use crate::payload::MessageBody;
use crate::{
    Call, CallResult, Counters, DecodeError, Header, LARGEST_CALL, Outgoing, Page, Parsed,
};

const FETCH_WEB_PAGE: &str = "fetchWebPage";
const FETCH: &str = "fetch";
const GET_COUNTERS: &str = "getCounters";

/// The kinds of `TApplicationException`.
const UNKNOWN_METHOD: i32 = 1;
const INVALID_MESSAGE_TYPE: i32 = 2;
const PROTOCOL_ERROR: i32 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    style: Style,
    method: &'static str,
    sequence: i32,
}

fn method(call: &Call<'_>) -> &'static str {
    match call {
        Call::FetchWebPage(_) => FETCH_WEB_PAGE,
        Call::Fetch(..) => FETCH,
        Call::GetCounters => GET_COUNTERS,
    }
}

struct Unframed<'a> {
    message: &'a [u8],
    /// The frame's length on the wire, with its prefix. `None` if the transport has no frames.
    frame: Option<usize>,
}

fn unframe(input: &[u8], style: Style) -> Result<Unframed<'_>, DecodeError> {
    if !style.is_framed {
        return Ok(Unframed { message: input, frame: None });
    }
    let mut cursor = Cursor::new(input);
    let message = cursor.word().and_then(|length| cursor.take(length as usize))?;
    Ok(Unframed { message, frame: Some(cursor.at) })
}

/// A frame has arrived whole, so a message that is incomplete within a frame is invalid.
fn within(frame: Option<usize>) -> impl Fn(DecodeError) -> DecodeError {
    move |fault| match fault {
        DecodeError::Incomplete(_) if frame.is_some() => {
            DecodeError::Invalid("it runs past its frame")
        }
        fault => fault,
    }
}

/// Decodes the message at the start of `input`.
pub fn decode_call(input: &[u8]) -> Result<Parsed<Received<'_, Envelope>>, DecodeError> {
    let input = &input[..input.len().min(LARGEST_CALL)];
    let style = detect(input)?;
    let Unframed { message, frame } = unframe(input, style)?;
    let mut reader = Input::new(message, style.encoding);
    let header = reader.header().map_err(within(frame))?;
    let refuse = |kind, why: String| {
        let contents = record([string(&why), Value::I32(kind)]);
        write::message::<Vec<u8>>(
            style,
            MessageHeader { kind: EXCEPTION, ..header },
            &contents,
            None,
        )
        .text
    };
    let arguments = match reader.contents().map_err(within(frame)) {
        Ok(arguments) => arguments,
        Err(DecodeError::Incomplete(needed)) if needed <= LARGEST_CALL => {
            return Err(DecodeError::Incomplete(needed));
        }
        Err(fault) => {
            let reply = refuse(
                PROTOCOL_ERROR,
                match fault {
                    DecodeError::Invalid(why) => format!("the call is invalid: {why}"),
                    DecodeError::Incomplete(_) => {
                        format!("the call is longer than {LARGEST_CALL} bytes")
                    }
                },
            );
            return Ok(match frame {
                Some(length) => Parsed { message: Received::Reply(reply), length },
                None => Parsed { message: Received::LastReply(reply), length: input.len() },
            });
        }
    };
    let length = frame.unwrap_or(reader.cursor.at);
    // A multiplexing client puts the service's name first.
    let name = header.name.strip_prefix(b"WebProxy:").unwrap_or(header.name);
    let call = match (header.kind, std::str::from_utf8(name).unwrap_or_default()) {
        (CALL, FETCH_WEB_PAGE) => Call::FetchWebPage(arguments.bytes(1).into()),
        (CALL, FETCH) => Call::Fetch(arguments.bytes(1).into(), read_headers(arguments.list(2))),
        (CALL, GET_COUNTERS) => Call::GetCounters,
        (kind, name) => {
            let reply = match kind {
                CALL => refuse(UNKNOWN_METHOD, format!("WebProxy has no method {name:?}")),
                ONEWAY => Vec::new(),
                _ => refuse(INVALID_MESSAGE_TYPE, "the message is not a call".into()),
            };
            return Ok(Parsed { message: Received::Reply(reply), length });
        }
    };
    let envelope = Envelope { style, method: method(&call), sequence: header.sequence };
    Ok(Parsed { message: Received::Call(envelope, call), length })
}

pub fn encode_call(style: Style, sequence: i32, call: &Call<'_>) -> Outgoing {
    let arguments = match call {
        Call::FetchWebPage(url) => record([Value::Bytes(url)]),
        Call::Fetch(url, headers) => record([Value::Bytes(url), header_list(headers)]),
        Call::GetCounters => record([]),
    };
    let header = MessageHeader { name: method(call).as_bytes(), kind: CALL, sequence };
    write::message(style, header, &arguments, None)
}

pub fn encode_reply<B: MessageBody>(envelope: Envelope, result: CallResult<B>) -> Outgoing<B> {
    let Envelope { style, method, sequence } = envelope;
    let reply = |id, value: Value<'_>, body| {
        let header = MessageHeader { name: method.as_bytes(), kind: REPLY, sequence };
        write::message(style, header, &Value::Struct(vec![Field { id, value }]), body)
    };
    match result {
        CallResult::Body(body) => reply(0, Value::Body(body.length()), Some(body)),
        CallResult::Page(Page { status, headers, body, url, outcome, cache_status }) => {
            let status = Value::I32(status.into());
            let length = Value::Body(body.length());
            let page = [
                status,
                header_list(&headers),
                length,
                string(&url),
                string(&outcome),
                string(&cache_status),
            ];
            reply(0, record(page), Some(body))
        }
        CallResult::Counters(Counters { requests, hits, hit_ratio, byte_hit_ratio, evictions }) => {
            use Value::{Double, I64};
            reply(
                0,
                record([
                    I64(requests),
                    I64(hits),
                    Double(hit_ratio),
                    Double(byte_hit_ratio),
                    I64(evictions),
                ]),
                None,
            )
        }
        CallResult::Failed { status, message } => {
            reply(1, record([Value::I32(status.into()), string(&message)]), None)
        }
    }
}

/// Decodes the reply to call number `sequence`.
pub fn decode_reply(
    input: &[u8],
    style: Style,
    sequence: i32,
) -> Result<Parsed<CallResult>, DecodeError> {
    if input.len() > 4 && detect(input)? != style {
        return Err(DecodeError::Invalid("it is in another protocol"));
    }
    let Unframed { message, frame } = unframe(input, style)?;
    let mut reader = Input::new(message, style.encoding);
    let header = reader.header().map_err(within(frame))?;
    let fields = reader.contents().map_err(within(frame))?;
    let result = match (fields.field(0), fields.field(1)) {
        _ if header.sequence != sequence => {
            return Err(DecodeError::Invalid("it is for another call"));
        }
        _ if header.kind != REPLY => {
            return Err(DecodeError::Invalid("the server refused the call"));
        }
        (Some(Value::Bytes(body)), _) => CallResult::Body(body.to_vec()),
        (Some(page), _) if header.name == FETCH.as_bytes() => CallResult::Page(Page {
            status: page.integer(1) as u16,
            headers: read_headers(page.list(2)),
            body: page.bytes(3).to_vec(),
            url: text(page.bytes(4)),
            outcome: text(page.bytes(5)),
            cache_status: text(page.bytes(6)),
        }),
        (Some(counters), _) => CallResult::Counters(Counters {
            requests: counters.integer(1),
            hits: counters.integer(2),
            hit_ratio: counters.double(3),
            byte_hit_ratio: counters.double(4),
            evictions: counters.integer(5),
        }),
        (None, Some(error)) => {
            CallResult::Failed { status: error.integer(1) as u16, message: text(error.bytes(2)) }
        }
        (None, None) => return Err(DecodeError::Invalid("it has no result")),
    };
    Ok(Parsed { message: result, length: frame.unwrap_or(reader.cursor.at) })
}

/// A struct whose fields are numbered from 1.
fn record<const N: usize>(values: [Value<'_>; N]) -> Value<'_> {
    Value::Struct((1..).zip(values).map(|(id, value)| Field { id, value }).collect())
}

fn string(text: &str) -> Value<'_> {
    Value::Bytes(text.as_bytes())
}

fn header_list(headers: &[Header]) -> Value<'_> {
    Value::List(
        headers
            .iter()
            .map(|header| record([string(&header.name), string(&header.value)]))
            .collect(),
    )
}

fn read_headers(list: &[Value<'_>]) -> Vec<Header> {
    list.iter().map(|header| Header::lossy(header.bytes(1), header.bytes(2))).collect()
}
