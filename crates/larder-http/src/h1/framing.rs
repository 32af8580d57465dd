//! Where a message's body ends (RFC 9112 section 6.3).

use super::Malformed;
use crate::syntax::{ContentRange, number, without_parameters};
use crate::{Field, Headers, Method, RequestHead, ResponseHead, StatusCode, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

const BOTH: Malformed = Malformed::Length("it has both Transfer-Encoding and Content-Length");

impl Framing {
    pub fn of_request(head: &RequestHead) -> Result<Self, Malformed> {
        let headers = &head.headers;
        if !headers.has(Field::TransferEncoding) {
            if !headers.has(Field::ContentLength) {
                return Ok(Self::Length(0));
            }
            let value = headers.only(Field::ContentLength);
            return length(value.ok_or(Malformed::Length("Content-Length is repeated"))?);
        }
        let codings: Vec<_> = headers.members(Field::TransferEncoding).collect();
        match codings.iter().position(|coding| is_chunked(coding)) {
            _ if headers.has(Field::ContentLength) => Err(BOTH),
            _ if head.version == Version::Http10 => {
                Err(Malformed::Length("HTTP/1.0 has no Transfer-Encoding"))
            }
            Some(0) if codings.len() == 1 => Ok(Self::Chunked),
            Some(at) if at == codings.len() - 1 => Err(Malformed::TransferCoding),
            _ => Err(Malformed::Length("Transfer-Encoding must end with chunked, once")),
        }
    }

    pub fn of_response(method: &Method, head: &ResponseHead) -> Result<Self, Malformed> {
        let headers = &head.headers;
        if method == Method::HEAD || !head.may_have_body() {
            return Ok(Self::Length(0));
        }
        if headers.has(Field::TransferEncoding) {
            return coded_response(headers);
        }
        if let Some(Ok(length)) = headers.only(Field::ContentLength).map(length) {
            return Ok(length);
        } else if headers.has(Field::ContentLength) {
            let mut lengths = headers.members(Field::ContentLength).map(length);
            let first = lengths.next().unwrap_or_else(|| length(b""))?;
            let agree = lengths.all(|other| other == Ok(first));
            return agree.then_some(first).ok_or(Malformed::Length("its Content-Lengths differ"));
        }
        // A 206's range gives its length, so a truncated body can be detected.
        let range = headers.get(Field::ContentRange).and_then(ContentRange::parse);
        let range = range.filter(|_| head.status == StatusCode::PARTIAL_CONTENT);
        Ok(range.map_or(Self::UntilClose, |range| Self::Length(range.length())))
    }

    pub fn length(self) -> Option<u64> {
        match self {
            Self::Length(length) => Some(length),
            Self::Chunked | Self::UntilClose => None,
        }
    }
}

fn coded_response(headers: &Headers) -> Result<Framing, Malformed> {
    // larder never asks for these codings. Passed on without its header, such a body would be
    // garbage.
    const COMPRESSIONS: [&[u8]; 5] = [b"gzip", b"x-gzip", b"deflate", b"compress", b"x-compress"];
    let codings: Vec<_> =
        headers.members(Field::TransferEncoding).map(without_parameters).collect();
    let compressed = |coding: &&[u8]| COMPRESSIONS.iter().any(|c| c.eq_ignore_ascii_case(coding));
    match codings.last() {
        _ if headers.has(Field::ContentLength) => Err(BOTH),
        _ if codings.iter().any(compressed) => Err(Malformed::TransferCoding),
        Some(last) if is_chunked(last) => Ok(Framing::Chunked),
        _ if codings.iter().any(|coding| is_chunked(coding)) => Err(Malformed::TransferCoding),
        _ => Ok(Framing::UntilClose),
    }
}

fn is_chunked(coding: &[u8]) -> bool {
    coding.eq_ignore_ascii_case(b"chunked")
}

fn length(value: &[u8]) -> Result<Framing, Malformed> {
    let length = number(value).filter(|&length| i64::try_from(length).is_ok());
    length.map(Framing::Length).ok_or(Malformed::Length("Content-Length is not a number"))
}
