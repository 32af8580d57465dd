use crate::{Field, Headers, Method, StatusCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Http10,
    Http11,
    Http2,
}

impl Version {
    /// The number alone, as `Via` spells it.
    pub fn number(self) -> &'static str {
        match self {
            Self::Http10 => "1.0",
            Self::Http11 => "1.1",
            Self::Http2 => "2.0",
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Http10 => "HTTP/1.0",
            Self::Http11 => "HTTP/1.1",
            Self::Http2 => "HTTP/2.0",
        }
    }

    /// Whether the sender of `headers` leaves its connection open (RFC 9112 section 9.3).
    pub fn keeps_alive(self, headers: &Headers) -> bool {
        let says = |option| {
            headers.has_member(Field::Connection, option)
                || headers.has_member(Field::ProxyConnection, option)
        };
        !says("close") && (self != Self::Http10 || says("keep-alive"))
    }
}

#[derive(Clone, Debug)]
pub struct RequestHead {
    pub method: Method,
    pub target: String,
    pub version: Version,
    pub headers: Headers,
}

#[derive(Clone, Debug)]
pub struct ResponseHead {
    pub status: StatusCode,
    /// The reason phrase, where it is not the usual one.
    pub reason: Option<Box<str>>,
    pub version: Version,
    pub headers: Headers,
}

impl ResponseHead {
    pub fn new(status: StatusCode, headers: Headers) -> Self {
        Self { status, reason: None, version: Version::Http11, headers }
    }

    /// The `Location`, if the reply is a redirect.
    pub fn redirect(&self) -> Option<&[u8]> {
        let is_redirect = matches!(self.status.as_u16(), 301..=303 | 307 | 308);
        self.headers.get(Field::Location).filter(|_| is_redirect)
    }

    /// Whether the status allows a body at all (RFC 9112 section 6.3).
    pub fn may_have_body(&self) -> bool {
        !matches!(self.status.as_u16(), 100..=199 | 204 | 304)
    }
}
