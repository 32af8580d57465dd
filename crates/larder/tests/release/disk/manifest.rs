//! `disk.json`: the requests that filled a recorded disk, and the replies that they must still get.

use larder_scenarios::Message;
use serde::{Deserialize, Serialize};

use super::site::sha256;

/// The headers of a reply that are compared, if it has them.
const HEADERS: [&str; 6] =
    ["Content-Type", "Content-Range", "Cache-Control", "ETag", "Last-Modified", "Location"];

/// One run of larder on the directory.
#[derive(Serialize, Deserialize)]
pub(super) struct Run {
    /// The configuration file.
    pub(super) settings: String,
    pub(super) objects: Vec<Object>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Object {
    pub(super) target: String,
    pub(super) request_headers: String,
    pub(super) reuse: Reuse,
    pub(super) status: u16,
    pub(super) reply_headers: Vec<String>,
    pub(super) body: Body,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Reuse {
    /// A hit, for decades.
    Fresh,
    /// Its guessed lifetime is a day at most. After that it is served stale if the upstream is down.
    Heuristic,
    /// Never fresh, and an error if the upstream is down.
    NoCache,
    /// Revalidated on each use, and served stale if the upstream is down.
    Stale,
    /// Served once the upstream has accepted the client's credentials.
    Private,
}

impl Reuse {
    /// A record may not say whether a cookie went with the request that fetched it. If the origin
    /// stated no lifetime either, the reply may be personal, and a 304 must not keep it in use.
    pub(super) fn may_be_fetched_again(self) -> bool {
        matches!(self, Self::Heuristic | Self::NoCache)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Body {
    Sha256(String),
    /// For an index, whose links a later release may write in another way.
    Contains(String),
}

impl Object {
    pub(super) fn headers_of(reply: &Message) -> Vec<String> {
        HEADERS.iter().filter_map(|name| Some(format!("{name}: {}", reply.header(name)?))).collect()
    }

    #[track_caller]
    pub(super) fn assert_is(&self, reply: &Message) {
        let has_body = match &self.body {
            Body::Sha256(digest) => sha256(&reply.body) == *digest,
            Body::Contains(text) => reply.text().contains(text),
        };
        let target = &self.target;
        assert!(reply.status() == self.status && reply.is_whole && has_body, "{target}: {reply:?}");
        let headers = Self::headers_of(reply);
        for header in &self.reply_headers {
            assert!(headers.contains(header), "{target}: no {header} in {reply:?}");
        }
    }
}
