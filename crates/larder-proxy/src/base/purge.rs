//! What an operator asks to have removed from the cache, and what came of it.

use std::net::SocketAddr;

use larder_http::Url;
use larder_rules::Time;

use super::Ban;

const LONGEST_TAG: usize = 1024;

#[derive(Clone, Debug)]
pub enum Purge {
    Url(Url),
    /// Every URL that begins with this one.
    Prefix(Url),
    /// This URL's path and query, on any host.
    Path(Url),
    /// Every path that begins with this URL's, on any host.
    PathPrefix(Url),
    /// Every object with any of these tags.
    Tags(Vec<String>),
    Ban(Box<Ban>),
    Everything,
    /// Makes the objects stale as of this time, and does not remove them.
    Soft {
        purge: Box<Purge>,
        at: Time,
    },
}

impl Purge {
    /// The simplest purge that does what the ban says.
    pub fn of(ban: Ban) -> Self {
        if ban.has_patterns() {
            Self::Ban(Box::new(ban))
        } else if ban.tags.is_empty() {
            Self::Everything
        } else {
            Self::Tags(ban.tags)
        }
    }

    #[must_use]
    pub fn soft(self, at: Time) -> Self {
        Self::Soft { purge: Box::new(self), at }
    }

    /// Fails for a text that can be no object's tag, or that has lost bytes on its way.
    pub fn check_tag(tag: &str) -> Result<(), String> {
        if tag.len() > LONGEST_TAG || tag.contains([' ', ',', '\t']) {
            Err(format!("give one tag, without spaces or commas, of up to {LONGEST_TAG} bytes"))
        } else if tag.contains(char::REPLACEMENT_CHARACTER) {
            Err(format!("the tag {tag:?} is not UTF-8"))
        } else {
            Ok(())
        }
    }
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
