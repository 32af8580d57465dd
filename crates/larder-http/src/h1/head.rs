//! Start lines and header sections.

use std::mem::MaybeUninit;
use std::ops::Range;

use httparse::Status;

use super::{
    MAX_REQUEST_FIELDS, MAX_REQUEST_HEAD, MAX_RESPONSE_FIELDS, MAX_RESPONSE_HEAD, MAX_TARGET,
    Malformed,
};
use crate::{Field, Headers, Method, RequestHead, ResponseHead, StatusCode, Version, raw_bytes};

#[derive(Debug)]
pub struct ParsedHead<Head> {
    pub head: Head,
    /// The bytes of the input that the head took.
    pub length: usize,
}

/// Gives the head at the start of `input`, or `None` if more bytes are needed.
pub fn parse_request(input: &[u8]) -> Result<Option<ParsedHead<RequestHead>>, Malformed> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_REQUEST_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let within_limit = &input[..input.len().min(MAX_REQUEST_HEAD)];
    let unfinished_target = || {
        let start = within_limit.iter().position(|&byte| byte == b' ').map_or(0, |at| at + 1);
        input.len() - start
    };
    let length = match request.parse_with_uninit_headers(within_limit, &mut slots) {
        Ok(_) if request.path.map_or_else(unfinished_target, str::len) > MAX_TARGET => {
            return Err(Malformed::TargetTooLong);
        }
        Ok(Status::Complete(length)) => length,
        Ok(Status::Partial) if input.len() < MAX_REQUEST_HEAD => return Ok(None),
        Ok(Status::Partial) => return Err(Malformed::HeadTooLarge(MAX_REQUEST_HEAD)),
        Err(_) if input.starts_with(&[0x16, 0x03]) => return Err(Malformed::Tls),
        Err(httparse::Error::Version) if names_other_version(input) => {
            return Err(Malformed::Version);
        }
        Err(httparse::Error::Token) if let Some(target) = non_utf8_target(within_limit) => {
            return parse_with_raw_target(within_limit, target);
        }
        Err(error) => return Err(explain(error, MAX_REQUEST_FIELDS)),
    };
    let method = Method::from_bytes(request.method.unwrap_or_default().as_bytes());
    let head = RequestHead {
        method: method.map_err(|_| Malformed::FirstLine)?,
        target: request.path.unwrap_or_default().to_owned(),
        version: version(request.version),
        headers: Headers::parsed(&input[..length], request.headers),
    };
    Ok(Some(ParsedHead { head, length }))
}

/// Where the request's target is, if it is not UTF-8.
fn non_utf8_target(input: &[u8]) -> Option<Range<usize>> {
    let mut words = input.split(|&byte| byte == b' ');
    let start = words.next()?.len() + 1;
    let target = words.next()?;
    std::str::from_utf8(target).is_err().then_some(start..start + target.len())
}

/// `httparse` takes only UTF-8, so it is given a copy in which the target has letters for its high bytes.
fn parse_with_raw_target(
    input: &[u8],
    target: Range<usize>,
) -> Result<Option<ParsedHead<RequestHead>>, Malformed> {
    let mut masked = input.to_vec();
    masked[target.clone()].iter_mut().filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = b'x');
    let Some(ParsedHead { head, length }) = parse_request(&masked)? else { return Ok(None) };
    let target = raw_bytes::from_wire(&input[target]).into_owned();
    Ok(Some(ParsedHead { head: RequestHead { target, ..head }, length }))
}

/// As [`parse_request`]. Folded lines and space before a colon are repaired, as RFC 9112
/// sections 5.1 and 5.2 ask of a proxy, and a line that is no header is dropped, as browsers do.
pub fn parse_response(input: &[u8]) -> Result<Option<ParsedHead<ResponseHead>>, Malformed> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_RESPONSE_FIELDS];
    let mut response = httparse::Response::new(&mut []);
    let within_limit = &input[..input.len().min(MAX_RESPONSE_HEAD)];
    let parsed = httparse::ParserConfig::default()
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .ignore_invalid_headers_in_responses(true)
        .parse_response_with_uninit_headers(&mut response, within_limit, &mut slots);
    let length = match parsed.map_err(|error| explain(error, MAX_RESPONSE_FIELDS))? {
        Status::Complete(length) => length,
        Status::Partial if input.len() < MAX_RESPONSE_HEAD => return Ok(None),
        Status::Partial => return Err(Malformed::HeadTooLarge(MAX_RESPONSE_HEAD)),
    };
    // A fold has no early exit, so the compiler vectorizes it.
    if input[..length].iter().fold(false, |any, &byte| any | is_stray_control(byte)) {
        // Repair the line: dropping it could drop a `private`.
        let repair = |&byte| if is_stray_control(byte) { b' ' } else { byte };
        return parse_response(&input[..length].iter().map(repair).collect::<Vec<_>>());
    }
    let status = StatusCode::from_u16(response.code.unwrap_or_default());
    let status = status.map_err(|_| Malformed::FirstLine)?;
    let reason = response.reason.filter(|&reason| Some(reason) != status.canonical_reason());
    let head = ResponseHead {
        status,
        reason: reason.map(Box::from),
        version: version(response.version),
        headers: Headers::parsed(&input[..length], response.headers),
    };
    Ok(Some(ParsedHead { head, length }))
}

fn is_stray_control(byte: u8) -> bool {
    ((byte < b' ') | (byte == 0x7f)) & (byte != b'\t') & (byte != b'\n') & (byte != b'\r')
}

fn version(minor: Option<u8>) -> Version {
    if minor == Some(0) { Version::Http10 } else { Version::Http11 }
}

fn names_other_version(input: &[u8]) -> bool {
    let line = input.trim_ascii_start().split(|&byte| byte == b'\n').next().unwrap_or_default();
    let version = line.splitn(3, |&byte| byte == b' ').nth(2).unwrap_or_default();
    matches!(
        version.trim_ascii_end().strip_prefix(b"HTTP/"),
        Some([b'0'..=b'9', b'.', b'0'..=b'9'])
    )
}

fn explain(error: httparse::Error, max_fields: usize) -> Malformed {
    use httparse::Error::{HeaderName, HeaderValue, NewLine, TooManyHeaders};
    match error {
        HeaderName | HeaderValue | NewLine => Malformed::HeaderLine,
        TooManyHeaders => Malformed::TooManyFields(max_fields),
        _ => Malformed::FirstLine,
    }
}

pub fn write_status_line(head: &ResponseHead, out: &mut Vec<u8>) {
    if head.status == StatusCode::OK && head.reason.is_none() {
        return out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    }
    let reason = head.reason.as_deref().or(head.status.canonical_reason()).unwrap_or_default();
    for part in ["HTTP/1.1 ", head.status.as_str(), " ", reason, "\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
}

/// Appends one header line. The value must be larder's own, or one that it has parsed.
#[inline]
pub fn write_line(field: Field, value: impl AsRef<[u8]>, out: &mut Vec<u8>) {
    out.extend_from_slice(field.name().as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value.as_ref());
    out.extend_from_slice(b"\r\n");
}

/// Starts a line with the members that earlier hops gave, since some programs read only one line.
#[inline]
pub fn begin_list(field: Field, earlier: &Headers, out: &mut Vec<u8>) {
    out.extend_from_slice(field.name().as_bytes());
    out.extend_from_slice(b": ");
    if earlier.has(field) {
        earlier.write_members(field, out);
    }
}
