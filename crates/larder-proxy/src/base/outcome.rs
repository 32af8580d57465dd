//! What the cache did with a request, and its spelling in `Cache-Status` (RFC 9211).

use larder_http::StatusCode;
use larder_rules::Reason;

/// Where a reply came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The cache alone.
    Hit,
    /// The origin.
    Miss,
    /// A fetch that another request began.
    Collapsed,
    /// The cache, once the origin had confirmed it.
    Revalidated,
    /// The cache, because the origin failed.
    Stale,
    /// larder itself, as with its own errors.
    Local,
    Tunnel,
}

impl Source {
    pub const ALL: [Self; 7] = [
        Self::Hit,
        Self::Miss,
        Self::Collapsed,
        Self::Revalidated,
        Self::Stale,
        Self::Local,
        Self::Tunnel,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Collapsed => "collapsed",
            Self::Revalidated => "revalidated",
            Self::Stale => "stale",
            Self::Local => "local",
            Self::Tunnel => "tunnel",
        }
    }

    /// Whether the body was spared a trip from the origin.
    pub(crate) fn saves_body(self) -> bool {
        matches!(self, Self::Hit | Self::Collapsed | Self::Revalidated | Self::Stale)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub source: Source,
    /// Why the request went upstream, if it did.
    pub forwarded: Option<Reason>,
    pub upstream_status: Option<StatusCode>,
    /// Seconds of freshness left in a stored reply.
    pub ttl: Option<i64>,
    pub stored: bool,
    /// Why the reply was not stored, or is stale, or is an error.
    pub detail: Option<Reason>,
}

impl Outcome {
    pub(crate) fn new(source: Source, forwarded: Option<Reason>) -> Self {
        Self { source, forwarded, upstream_status: None, ttl: None, stored: false, detail: None }
    }

    /// For a reply that larder has made itself.
    pub fn local(reason: Reason) -> Self {
        Self { detail: Some(reason), ..Self::new(Source::Local, None) }
    }

    /// Appends larder's member of `Cache-Status`, for a reply with this status.
    pub fn write(&self, status: StatusCode, out: &mut Vec<u8>) {
        let mut put =
            |parts: &[&str]| parts.iter().for_each(|p| out.extend_from_slice(p.as_bytes()));
        put(&["larder"]);
        match self.forwarded {
            Some(reason) => put(&["; fwd=", reason.forward()]),
            None if self.source == Source::Hit => put(&["; hit"]),
            None => {}
        }
        if let Some(upstream) = self.upstream_status.filter(|&upstream| upstream != status) {
            put(&["; fwd-status=", upstream.as_str()]);
        }
        if let Some(ttl) = self.ttl {
            put(&["; ttl=", itoa::Buffer::new().format(ttl)]);
        }
        if self.stored {
            put(&["; stored"]);
        }
        if self.source == Source::Collapsed {
            put(&["; collapsed"]);
        }
        let finer = self.forwarded.filter(|reason| reason.name() != reason.forward());
        if let Some(detail) = self.detail.or(finer) {
            put(&["; detail=", detail.name()]);
        }
    }

    pub fn cache_status(&self, status: StatusCode) -> String {
        let mut text = Vec::new();
        self.write(status, &mut text);
        String::from_utf8_lossy(&text).into_owned()
    }
}
