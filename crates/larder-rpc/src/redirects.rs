//! The URL and headers of a fetch's first request, and of each request after a redirect.

use larder_http::h1::{MAX_REQUEST_FIELDS, MAX_REQUEST_HEAD, MAX_TARGET, Malformed};
use larder_http::syntax::{is_token, without_credentials};
use larder_http::{Field, FieldSet, Headers, ResponseHead, Url};
use larder_proxy::Failure;

use crate::Header;
use crate::address::{Address, basic_authorization, fetchable, parse_address};

/// As in browsers.
const MAX_REDIRECTS: usize = 20;

pub(crate) struct RedirectChain {
    pub(crate) url: Url,
    /// The headers to send with the next request.
    pub(crate) headers: Headers,
    redirects: usize,
}

#[derive(PartialEq)]
pub(crate) enum Progress {
    Redirected,
    Finished,
}

impl RedirectChain {
    pub(crate) fn new(address: &[u8], given: &[Header]) -> Result<Self, Failure> {
        let address = std::str::from_utf8(address)
            .map_err(|_| Failure::bad_request("the URL is not UTF-8"))?;
        let Address { url, authorization } = parse_address(address)?;
        let mut headers = request_headers(given)?;
        if let Some(authorization) = authorization.filter(|_| !headers.has(Field::Authorization)) {
            headers.add(Field::Authorization, authorization);
        }
        Ok(Self { url, headers, redirects: 0 })
    }

    /// If `reply` is a redirect, makes its target the next URL.
    pub(crate) fn follow(&mut self, reply: &ResponseHead) -> Result<Progress, Failure> {
        if crate::codings::is_fragment(reply) && !self.headers.has(Field::Range) {
            return Err(Failure::bad_gateway(format!(
                "{} gave a part of the page, unasked",
                self.url
            )));
        }
        let Some(link) = reply.redirect() else {
            return Ok(Progress::Finished);
        };
        self.redirects += 1;
        if self.redirects > MAX_REDIRECTS {
            let text = format!(
                "too many redirects: more than {MAX_REDIRECTS}, the last from {}",
                self.url
            );
            return Err(Failure::bad_gateway(text));
        }
        // Servers send raw bytes in any encoding, and expect the same bytes back.
        let escape = |&byte: &u8| {
            if byte.is_ascii() { char::from(byte).to_string() } else { format!("%{byte:02X}") }
        };
        let link: String = link.iter().map(escape).collect();
        let next = url::Url::parse(self.url.as_str()).and_then(|base| base.join(&link)).ok();
        let next = next
            .filter(|_| link.len() <= MAX_TARGET)
            .and_then(|next| Some((fetchable(&next).ok()?, basic_authorization(&next))));
        let (next, authorization) = next.ok_or_else(|| {
            let link = without_credentials(&link);
            Failure::bad_gateway(format!(
                "{} redirects to {link:.200}, which is no http or https URL",
                self.url
            ))
        })?;
        if next.origin() != self.url.origin() {
            self.headers.remove_credentials();
        }
        if let Some(value) = authorization {
            self.headers.set(Field::Authorization, value);
        }
        self.url = next;
        Ok(Progress::Redirected)
    }
}

fn request_headers(given: &[Header]) -> Result<Headers, Failure> {
    /// The URL and the proxy decide these.
    const SET_BY_PROXY: FieldSet =
        FieldSet::of(&[Field::ContentLength, Field::Expect, Field::Host]);
    if given.len() > MAX_REQUEST_FIELDS {
        return Err(Malformed::TooManyFields(MAX_REQUEST_FIELDS).into());
    } else if given.iter().map(|h| h.name.len() + h.value.len()).sum::<usize>() > MAX_REQUEST_HEAD {
        return Err(Malformed::HeadTooLarge(MAX_REQUEST_HEAD).into());
    }
    let mut headers = Headers::with_capacity(128, 4);
    for Header { name, value } in given {
        if !is_token(name.as_bytes()) || value.chars().any(|c| c.is_ascii_control() && c != '\t') {
            let name = name.escape_debug().to_string();
            return Err(Failure::bad_request(format!(
                "the header \"{name:.100}\" has an invalid name or value"
            )));
        }
        headers.push(name.as_bytes(), value.trim().as_bytes());
    }
    headers.remove_hop_by_hop();
    headers.remove_all(SET_BY_PROXY);
    // curl's default, so that a reply with `Vary: Accept` is shared with plain HTTP clients.
    if headers.named(b"Accept").next().is_none() {
        headers.push(b"Accept", b"*/*");
    }
    if !headers.has(Field::UserAgent) {
        headers.add(Field::UserAgent, "larder");
    }
    Ok(headers)
}
