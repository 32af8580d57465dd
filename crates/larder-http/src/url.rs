//! Request URLs. Scheme, host and port are normalised, so that one resource has one key. Path and
//! query stay exactly as sent, since only the origin knows which spellings it treats alike.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use crate::raw_bytes;
use crate::syntax::any_byte;
use crate::syntax::number;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    #[error("it does not begin with http:// or https://")]
    Scheme,
    #[error("its host name is missing or invalid")]
    Host,
    #[error("its port is not a number from 1 to 65535")]
    Port,
    #[error("it has a user name or password in it")]
    UserInfo,
    #[error("it has a space or a control character in it")]
    Character,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub fn parse(text: &str) -> Option<Self> {
        let is = |name: &str| text.eq_ignore_ascii_case(name);
        if is("http") || is("ws") {
            Some(Self::Http)
        } else {
            (is("https") || is("wss")).then_some(Self::Https)
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    pub fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}

/// A host and a port. An IPv6 host has its brackets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Authority {
    pub host: String,
    pub port: u16,
}

impl Authority {
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, UrlError> {
        let mut host = String::new();
        let port = push_host(text, &mut host)?.or(default_port).ok_or(UrlError::Port)?;
        Ok(Self { host, port })
    }

    /// The host, if it is a literal address.
    pub fn ip(&self) -> Option<IpAddr> {
        self.bare_host().parse().ok()
    }

    pub fn bare_host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
}

impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// Appends an authority's host in its one spelling, and gives its port.
fn push_host(authority: &str, out: &mut String) -> Result<Option<u16>, UrlError> {
    const MAX_HOST: usize = 1024;
    let (host, port) = match authority.bytes().rposition(|byte| matches!(byte, b':' | b']')) {
        _ if authority.as_bytes().contains(&b'@') => return Err(UrlError::UserInfo),
        Some(at) if authority.as_bytes()[at] == b':' => (&authority[..at], &authority[at + 1..]),
        _ => (authority, ""),
    };
    if host.len() > MAX_HOST {
        return Err(UrlError::Host);
    } else if is_plain_name(host) || host.parse::<std::net::Ipv4Addr>().is_ok() {
        let start = out.len();
        out.push_str(host);
        out[start..].make_ascii_lowercase();
    } else {
        // `0x7f.1` is 127.0.0.1 to a resolver, so it must be to the access rules too.
        let host = url::Host::parse(host).map_err(|_| UrlError::Host)?;
        // The ASCII form may be longer than the original, and must fit the limit too.
        let host = Some(host.to_string()).filter(|host| host.len() <= MAX_HOST);
        out.push_str(&host.ok_or(UrlError::Host)?);
    }
    if port.is_empty() {
        return Ok(None);
    }
    let port = number(port.as_bytes()).and_then(|port| u16::try_from(port).ok());
    port.filter(|&port| port > 0).map(Some).ok_or(UrlError::Port)
}

fn is_plain_name(host: &str) -> bool {
    let last_label = host.as_bytes().rsplit(|&byte| byte == b'.').find(|label| !label.is_empty());
    last_label.is_some_and(|label| label[0].is_ascii_alphabetic())
        && host
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_'))
}

/// Whether the byte cannot stand in a path or query.
fn is_odd(byte: u8) -> bool {
    (byte <= b' ') | (byte == 0x7f) | (byte == b'#')
}

fn has_odd_byte(target: &str) -> bool {
    any_byte(target.as_bytes(), is_odd)
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Url {
    text: String,
    scheme: Scheme,
    port: u16,
    host_end: u16,
    path_start: u16,
}

impl Url {
    /// `target` is a path and query, or empty, and may hold [`raw_bytes`]. A fragment is dropped.
    pub fn new(scheme: Scheme, authority: &str, target: &str) -> Result<Self, UrlError> {
        if has_odd_byte(target) {
            if let Some((target, _)) = target.split_once('#') {
                return Self::new(scheme, authority, target);
            } else if raw_bytes::to_wire(target).iter().any(|&byte| is_odd(byte)) {
                return Err(UrlError::Character);
            }
        }
        let mut text = String::with_capacity(authority.len() + target.len() + "https:///".len());
        text.push_str(scheme.name());
        text.push_str("://");
        let port = push_host(authority, &mut text)?.unwrap_or(scheme.default_port());
        let host_end = u16::try_from(text.len()).map_err(|_| UrlError::Host)?;
        if port != scheme.default_port() {
            text.push(':');
            text.push_str(itoa::Buffer::new().format(port));
        }
        let path_start = u16::try_from(text.len()).map_err(|_| UrlError::Host)?;
        if !target.starts_with('/') {
            text.push('/');
        }
        text.push_str(target);
        Ok(Self { text, scheme, port, host_end, path_start })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn host(&self) -> &str {
        &self.text[self.host_start()..self.host_end.into()]
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn authority(&self) -> Authority {
        Authority { host: self.host().to_owned(), port: self.port }
    }

    /// The host, with the port unless it is the default: the value for `Host`.
    pub fn host_and_port(&self) -> &str {
        &self.text[self.host_start()..self.path_start.into()]
    }

    /// Everything before the path.
    pub fn origin(&self) -> &str {
        &self.text[..self.path_start.into()]
    }

    pub fn path_and_query(&self) -> &str {
        &self.text[self.path_start.into()..]
    }

    pub fn path(&self) -> &str {
        self.path_and_query().split('?').next().unwrap_or_default()
    }

    pub fn query(&self) -> Option<&str> {
        self.text.split_once('?').map(|(_, query)| query)
    }

    pub fn without_query(&self) -> &str {
        &self.text[..self.origin().len() + self.path().len()]
    }

    /// The same server, with another path and query.
    pub fn with_target(&self, target: &str) -> Result<Self, UrlError> {
        Self::new(self.scheme, self.host_and_port(), target)
    }

    /// The same URL with more text at its end. The host is not parsed again.
    pub fn with_suffix(&self, suffix: &str) -> Result<Self, UrlError> {
        if has_odd_byte(suffix) {
            return self.with_target(&[self.path_and_query(), suffix].concat());
        }
        let mut text = String::with_capacity(self.text.len() + suffix.len());
        text.push_str(&self.text);
        text.push_str(suffix);
        Ok(Self { text, ..*self })
    }

    /// Whether some origin would read a `..` segment in the path.
    pub fn has_parent_segment(&self) -> bool {
        let decoded: Cow<'_, [u8]> = percent_encoding::percent_decode_str(self.path()).into();
        let mut segments = decoded.split(|byte| matches!(byte, b'/' | b'\\'));
        segments.any(|segment| segment == b".." || segment.starts_with(b"..;"))
    }

    /// Resolves a link, such as the value of `Location`, against this URL. Raw bytes in either
    /// are percent-encoded, as browsers do.
    pub fn join(&self, link: &[u8]) -> Option<Self> {
        let link = raw_bytes::from_wire(link);
        let link = &*raw_bytes::percent_encoded(&link);
        let exact = if link.starts_with('/') && !link.starts_with("//") {
            Self::new(self.scheme, self.host_and_port(), link)
        } else {
            link.parse()
        };
        match exact {
            // The url crate would respell some characters, and so name another key.
            Ok(url) if !url.path().contains("/.") => Some(url),
            _ => url::Url::parse(&self.to_string()).ok()?.join(link).ok()?.as_str().parse().ok(),
        }
    }

    fn host_start(&self) -> usize {
        self.scheme.name().len() + "://".len()
    }
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        let (scheme, rest) = text.split_once("://").ok_or(UrlError::Scheme)?;
        let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        Self::new(Scheme::parse(scheme).ok_or(UrlError::Scheme)?, authority, target)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&raw_bytes::percent_encoded(&self.text))
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

/// A common form for the spellings of a URL that most origins treat alike: escapes are decoded
/// unless they stand for a delimiter, and the host has no trailing dot. Such spellings are cached
/// apart, and purged together.
pub fn loose_form(url: &str) -> Cow<'_, [u8]> {
    let mut rest = url.as_bytes();
    let path_start = rest
        .iter()
        .skip("https://".len())
        .position(|&byte| byte == b'/')
        .map_or(0, |at| at + "https://".len());
    let host_end = rest[..path_start]
        .iter()
        .rposition(|&byte| byte == b':')
        .filter(|&at| at > "https".len())
        .unwrap_or(path_start);
    let has_dot = rest[..host_end].ends_with(b".");
    let begins_escape = |byte: u8| (byte == b'%') | (byte == raw_bytes::MARK);
    if !has_dot && !any_byte(rest, begins_escape) {
        return rest.into();
    }
    let mut loose = rest[..host_end - usize::from(has_dot)].to_vec();
    rest = &rest[host_end..];
    while let [first, after @ ..] = rest {
        let digits = after
            .get(..2)
            .filter(|digits| begins_escape(*first) && digits.iter().all(u8::is_ascii_hexdigit));
        match digits
            .and_then(|digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok())
        {
            Some(byte) if b"/?#&=;+%".contains(&byte) => {
                loose.extend(rest[..3].to_ascii_uppercase())
            }
            Some(byte) => loose.push(byte),
            None => loose.push(*first),
        }
        rest = if digits.is_some() { &after[2..] } else { after };
    }
    loose.into()
}
