//! From what a user typed to the page: the URL that it means, and each redirect after it.

use base64::prelude::{BASE64_STANDARD, Engine};
use larder_http::h1::{MAX_REQUEST_FIELDS, MAX_REQUEST_HEAD, MAX_TARGET, Malformed};
use larder_http::syntax::{is_token, without_credentials};
use larder_http::{Field, FieldSet, Headers, ResponseHead, Url};
use larder_proxy::Failure;

use crate::Header;

/// As in browsers.
const MAX_REDIRECTS: usize = 20;

pub(crate) struct Journey {
    pub(crate) url: Url,
    /// Those to send with the next request.
    pub(crate) headers: Headers,
    redirects: usize,
}

impl Journey {
    pub(crate) fn new(address: &[u8], given: &[Header]) -> Result<Self, Failure> {
        let address = std::str::from_utf8(address)
            .map_err(|_| Failure::bad_request("the URL is not UTF-8"))?;
        let (url, authorization) = parse_address(address)?;
        let mut headers = request_headers(given)?;
        if let Some(authorization) = authorization.filter(|_| !headers.has(Field::Authorization)) {
            headers.add(Field::Authorization, authorization);
        }
        Ok(Self { url, headers, redirects: 0 })
    }

    /// Moves on if `reply` is a redirect, and says whether it was.
    pub(crate) fn follow(&mut self, reply: &ResponseHead) -> Result<bool, Failure> {
        if crate::codings::is_fragment(reply) && !self.headers.has(Field::Range) {
            return Err(Failure::bad_gateway(format!(
                "{} gave a part of the page, unasked",
                self.url
            )));
        }
        let Some(link) = reply.redirect() else {
            return Ok(false);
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
        authorization.into_iter().for_each(|value| self.headers.set(Field::Authorization, value));
        self.url = next;
        Ok(true)
    }
}

/// The URL that `text` means in a browser's address bar, with `http` assumed.
pub fn read_address(text: &str) -> Result<Url, Failure> {
    parse_address(text).map(|(url, _)| url)
}

/// With the `Authorization` for a user name in it.
fn parse_address(text: &str) -> Result<(Url, Option<String>), Failure> {
    let is_padding =
        |c: char| c.is_whitespace() || c.is_control() || matches!(c, '\u{feff}' | '\u{200b}');
    let (text, breaks) = (text.trim_matches(is_padding), ['\t', '\r', '\n']);
    let unbroken = text.contains(breaks).then(|| text.replace(breaks, ""));
    let text = unbroken.as_deref().unwrap_or(text);
    let invalid = |why: &dyn std::fmt::Display| {
        let shown = without_credentials(text);
        Failure::bad_request(format!(
            "the URL \"{:.200}\" is invalid: {why}",
            shown.escape_debug().to_string()
        ))
    };
    let parsed = match text.strip_prefix("//") {
        _ if text.len() > MAX_TARGET => return Err(Malformed::TargetTooLong.into()),
        None if text.is_empty() || text.starts_with(['/', '\\']) => {
            return Err(invalid(&"it has no host"));
        }
        None if has_scheme(text) => url::Url::parse(text),
        rest => url::Url::parse(&["http://", rest.unwrap_or(text)].concat()),
    };
    let parsed = parsed.map_err(|error| invalid(&error))?;
    Ok((fetchable(&parsed).map_err(|why| invalid(&why))?, basic_authorization(&parsed)))
}

fn fetchable(url: &url::Url) -> Result<Url, String> {
    let scheme =
        larder_http::Scheme::parse(url.scheme()).filter(|_| url.scheme().starts_with("http"));
    let scheme = scheme.ok_or("only http and https can be fetched")?;
    let (authority, target) =
        (url::Position::BeforeHost..url::Position::AfterPort, url::Position::BeforePath..);
    Url::new(scheme, &url[authority], &url[target]).map_err(|error| error.to_string())
}

pub(crate) fn basic_authorization(url: &url::Url) -> Option<String> {
    (!url.username().is_empty() || url.password().is_some()).then(|| {
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        format!(
            "Basic {}",
            BASE64_STANDARD.encode(percent_encoding::percent_decode_str(&pair).collect::<Vec<_>>())
        )
    })
}

/// `localhost:8080` and `me:secret@host` have none, although they have its form.
fn has_scheme(text: &str) -> bool {
    const KNOWN: [&str; 9] =
        ["http", "https", "about", "blob", "data", "file", "javascript", "mailto", "tel"];
    text.split_once(':').is_some_and(|(name, rest)| {
        let is_name =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-".contains(&byte));
        is_name
            && (rest.starts_with("//")
                || KNOWN.iter().any(|known| known.eq_ignore_ascii_case(name)))
    })
}

fn request_headers(given: &[Header]) -> Result<Headers, Failure> {
    /// The URL and the proxy decide these.
    const NOT_THE_CALLERS: FieldSet =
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
    headers.remove_all(NOT_THE_CALLERS);
    // As curl asks, so that a reply that varies is shared with the plainest HTTP clients.
    if headers.named(b"Accept").next().is_none() {
        headers.push(b"Accept", b"*/*");
    }
    if !headers.has(Field::UserAgent) {
        headers.add(Field::UserAgent, "larder");
    }
    Ok(headers)
}
