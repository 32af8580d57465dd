//! What an operator asks to have removed from the cache, and what came of it.

use std::net::SocketAddr;

use larder_http::Url;

#[derive(Clone, Debug)]
pub enum Purge {
    Url(Url),
    /// Every URL that begins with this one.
    Prefix(Url),
    /// This URL's path and query, on any host.
    Path(Url),
    /// Every path that begins with this URL's, on any host.
    PathPrefix(Url),
    Tag(String),
    Everything,
}

/// The result of a purge.
#[derive(Debug, Default)]
pub struct Purged {
    pub count: u64,
    /// The members that the purge did not reach, each with the cause.
    pub unreached: Vec<(SocketAddr, String)>,
    /// Why there may be members that this one does not know of.
    pub doubt: Option<String>,
    /// Why the disk could not record the purge.
    pub unrecorded: Option<String>,
}

impl Purged {
    /// What to tell the operator, if the purge may not have reached every member, or may not last.
    pub fn shortfall(&self) -> Option<String> {
        if let Some(why) = &self.unrecorded {
            return Some(format!(
                "the purge removed {}, but the disk could not record it, so a restart may undo it: {why}",
                self.count
            ));
        }
        let causes = self.unreached.iter().map(|(_, why)| why).chain(&self.doubt);
        let causes = causes.map(String::as_str).collect::<Vec<_>>().join("; ");
        (!causes.is_empty()).then(|| {
            format!(
                "the purge removed {}, but did not reach every member: {causes}. A member catches up \
                 before it serves from its cache again",
                self.count
            )
        })
    }
}
