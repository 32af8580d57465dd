//! Parsing a URL as a browser's address bar does.

use base64::prelude::{BASE64_STANDARD, Engine};
use larder_http::Url;
use larder_http::h1::{MAX_TARGET, Malformed};
use larder_http::syntax::without_credentials;
use larder_proxy::Failure;

pub(crate) struct Address {
    pub(crate) url: Url,
    /// The `Authorization` header for the user name and password that the text had.
    pub(crate) authorization: Option<String>,
}

/// The URL that `text` means in a browser's address bar, with `http` assumed.
pub fn read_address(text: &str) -> Result<Url, Failure> {
    parse_address(text).map(|address| address.url)
}

pub(crate) fn parse_address(text: &str) -> Result<Address, Failure> {
    let is_padding =
        |c: char| c.is_whitespace() || c.is_control() || matches!(c, '\u{feff}' | '\u{200b}');
    let text = text.trim_matches(is_padding);
    let breaks = ['\t', '\r', '\n'];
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
    let url = fetchable(&parsed).map_err(|why| invalid(&why))?;
    Ok(Address { url, authorization: basic_authorization(&parsed) })
}

pub(crate) fn fetchable(url: &url::Url) -> Result<Url, String> {
    let scheme =
        larder_http::Scheme::parse(url.scheme()).filter(|_| url.scheme().starts_with("http"));
    let scheme = scheme.ok_or("only http and https can be fetched")?;
    let authority = url::Position::BeforeHost..url::Position::AfterPort;
    let target = url::Position::BeforePath..;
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

/// `localhost:8080` and `me:secret@host` look as if they had a scheme, and have none.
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
