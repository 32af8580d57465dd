//! Converts heads between larder's form and the `h2` crate's.

use bytes::Bytes;
use h2::RecvStream;
use http::header::{AGE, CONTENT_LENGTH, COOKIE, VIA};
use http::{HeaderName, HeaderValue};
use larder_http::h1::{Framing, MAX_REQUEST_FIELDS, MAX_TARGET, Malformed};
use larder_http::{Field, FieldSet, RequestHead, ResponseHead, Version};

use crate::base::Failure;
use crate::front::reply_fields::{ReplyFields, SKIPPED_IN_INTERIM};
use crate::wire::http2::{to_headers, to_map};

pub(super) struct Parsed {
    pub(super) head: RequestHead,
    /// An error if the request is invalid. Its head is still needed for the log.
    pub(super) framing: Result<Framing, Failure>,
}

/// The request as HTTP/1 would have it (RFC 9113 sections 8.2.3 and 8.3.1).
pub(super) fn parse_request(parts: http::request::Parts, body: &RecvStream) -> Parsed {
    let mut headers = to_headers(&parts.headers);
    let authority = parts.uri.authority().map(http::uri::Authority::as_str);
    let names_two_hosts = authority
        .zip(headers.get(Field::Host))
        .is_some_and(|(authority, host)| !authority.as_bytes().eq_ignore_ascii_case(host));
    if let Some(authority) = authority {
        headers.set(Field::Host, authority);
    }
    if headers.all(Field::Cookie).nth(1).is_some() {
        let cookies: Vec<_> =
            parts.headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        headers.set(Field::Cookie, cookies.join(&b"; "[..]));
    }
    let target = parts.uri.path_and_query().map_or("", |target| target.as_str()).to_owned();
    let head = RequestHead { method: parts.method, target, version: Version::Http2, headers };
    let framing = match Framing::of_request(&head) {
        _ if names_two_hosts => {
            Err(Failure::bad_request("the request's Host differs from its :authority"))
        }
        _ if head.target.len() > MAX_TARGET => Err(Malformed::TargetTooLong.into()),
        _ if parts.headers.keys_len() > MAX_REQUEST_FIELDS => {
            Err(Malformed::TooManyFields(MAX_REQUEST_FIELDS).into())
        }
        Ok(_) if !head.headers.has(Field::ContentLength) && !body.is_end_stream() => {
            Ok(Framing::Chunked)
        }
        framing => framing.map_err(Failure::from),
    };
    Parsed { head, framing }
}

pub(super) fn interim_response(head: &ResponseHead) -> http::Response<()> {
    response(head, SKIPPED_IN_INTERIM)
}

/// `name` is this proxy's, for `Via`.
pub(super) fn final_response(fields: &ReplyFields<'_>, name: &str) -> http::Response<()> {
    const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
    let mut response = response(fields.reply.head(), fields.skipped());
    let mut via = Vec::with_capacity(32);
    fields.write_via(name, &mut via);
    let mut cache_status = Vec::with_capacity(64);
    fields.write_cache_status(&mut cache_status);
    let text = |text: Vec<u8>| HeaderValue::from_maybe_shared(Bytes::from(text)).ok();
    let hidden = fields.reply.hidden;
    let added = [
        (AGE, fields.age().map(Into::into)),
        (CONTENT_LENGTH, fields.content_length().map(Into::into)),
        (VIA, text(via).filter(|_| !hidden.contains(Field::Via))),
        (CACHE_STATUS, text(cache_status).filter(|_| !hidden.contains(Field::CacheStatus))),
    ];
    for (name, value) in added {
        if let Some(value) = value {
            let _ = response.headers_mut().try_append(&name, value);
        }
    }
    response
}

fn response(head: &ResponseHead, skipped: FieldSet) -> http::Response<()> {
    let mut response = http::Response::new(());
    *response.status_mut() = head.status;
    *response.headers_mut() = to_map(&head.headers, skipped);
    response
}
