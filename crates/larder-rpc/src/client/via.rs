//! The address of a proxy, with the protocol to speak to it.

use std::fmt;
use std::str::FromStr;

use larder_http::Authority;

use crate::address::basic_authorization;
use crate::thrift::{Encoding, Style};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Thrift(Style),
    SunRpc,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Thrift(_) => "thrift",
            Self::SunRpc => "sunrpc",
        }
    }

    /// The flag that opens this protocol's listener.
    pub(super) fn flag(self) -> &'static str {
        match self {
            Self::Http => "--listen",
            Self::Thrift(_) => "--thrift",
            Self::SunRpc => "--sunrpc",
        }
    }
}

impl FromStr for Protocol {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let all = [
            Self::Http,
            Self::Thrift(Style { encoding: Encoding::Binary, is_framed: true }),
            Self::SunRpc,
        ];
        let known = all.into_iter().find(|protocol| protocol.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| "the protocols are http, thrift and sunrpc".into())
    }
}

/// A proxy, and how to speak to it: `PROTOCOL://[USER:PASSWORD@]HOST:PORT`.
#[derive(Clone)]
pub struct Via {
    pub protocol: Protocol,
    pub(super) authority: Authority,
    pub(super) authorization: Option<String>,
}

impl FromStr for Via {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid =
            || "write http://HOST:PORT, thrift://HOST:PORT or sunrpc://HOST:PORT".to_owned();
        let (name, rest) = text.split_once("://").unwrap_or(("http", text));
        let protocol: Protocol = name.parse()?;
        // The url crate drops port 80 from an `http` URL, and keeps it under an unknown scheme.
        let url = url::Url::parse(&format!("via://{rest}")).map_err(|_| invalid())?;
        let place = &url[url::Position::BeforeHost..];
        let authority = Authority::parse(
            place.trim_end_matches('/'),
            (protocol == Protocol::Http).then_some(80),
        );
        Ok(Self {
            protocol,
            authority: authority.map_err(|_| invalid())?,
            authorization: basic_authorization(&url),
        })
    }
}

impl fmt::Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.protocol.name(), self.authority)
    }
}
