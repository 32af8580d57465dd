//! The calls and their results, independent of any protocol.

use std::borrow::Cow;

use larder_http::{Headers, StatusCode};
use larder_proxy::Failure;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub name: String,
    pub value: String,
}

impl Header {
    pub(crate) fn lossy(name: &[u8], value: &[u8]) -> Self {
        Self { name: text(name), value: text(value) }
    }

    pub(crate) fn list(headers: &Headers) -> Vec<Self> {
        headers.iter().map(|header| Self::lossy(header.name, header.value)).collect()
    }
}

/// Generated clients refuse a string that is not UTF-8.
pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A URL is kept as bytes, so that an invalid URL fails the fetch and not the whole message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call<'a> {
    FetchWebPage(Cow<'a, [u8]>),
    Fetch(Cow<'a, [u8]>, Vec<Header>),
    GetCounters,
}

impl Call<'_> {
    pub(crate) fn into_owned(self) -> Call<'static> {
        match self {
            Self::FetchWebPage(url) => Call::FetchWebPage(url.into_owned().into()),
            Self::Fetch(url, headers) => Call::Fetch(url.into_owned().into(), headers),
            Self::GetCounters => Call::GetCounters,
        }
    }
}

/// `B` holds the body: a server borrows it from the cache, and a client owns it.
#[derive(Clone, Debug, PartialEq)]
pub enum CallResult<B = Vec<u8>> {
    Body(B),
    Page(Page<B>),
    Counters(Counters),
    Failed { status: u16, message: String },
}

impl<B> From<Failure> for CallResult<B> {
    fn from(failure: Failure) -> Self {
        Self::Failed { status: failure.status.as_u16(), message: failure.text }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page<B = Vec<u8>> {
    pub status: u16,
    pub headers: Vec<Header>,
    pub body: B,
    /// The final URL, after redirects.
    pub url: String,
    pub outcome: String,
    pub cache_status: String,
}

impl Page {
    /// Makes any status but 2xx an error, as `fetchWebPage` does.
    pub fn into_success(self) -> Result<Self, FetchError> {
        match self.status {
            200..=299 => Ok(self),
            status => Err(FetchError::Failed { status, message: refusal(status, &self.url) }),
        }
    }
}

pub(crate) fn refusal(status: u16, url: &str) -> String {
    let reason = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
    format!("the origin answered {status} {} for {url}", reason.unwrap_or("(unknown status)"))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Counters {
    pub requests: i64,
    pub hits: i64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub evictions: i64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FetchError {
    /// The proxy answered that the fetch failed.
    #[error("{message} (status {status})")]
    Failed { status: u16, message: String },
    /// There is no connection to the proxy.
    #[error("{0}")]
    Unreachable(String),
    /// The proxy gave no answer that could be read.
    #[error("{0}")]
    Connection(String),
}

impl From<Failure> for FetchError {
    fn from(failure: Failure) -> Self {
        Self::Failed { status: failure.status.as_u16(), message: failure.text }
    }
}
