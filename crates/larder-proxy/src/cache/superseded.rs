//! Replies that were asked for later than a fetch which is still under way, and arrived sooner. What
//! such a fetch brings is older than what a client has already been given, so it must not be stored.
//! The store cannot tell by itself: the newer reply may be on disk alone, evicted, or never stored.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use larder_http::Headers;
use larder_rules::{Fingerprint, Stored, Validators};

use crate::plan::Request;

/// The replies remembered for one URL. Earlier ones are merged into one, which then outdates every variant.
const MOST_REMEMBERED: usize = 16;

#[derive(Default)]
pub(super) struct NewerReplies {
    replies: VecDeque<NewerReply>,
    merged: Option<Version>,
}

pub(super) struct NewerReply {
    pub(super) request: Arc<Request>,
    /// The credentials whose private copy the reply is. Such a reply does not outdate other users' copies.
    pub(super) owner: Option<Fingerprint>,
    pub(super) version: Version,
}

#[derive(Clone, Copy)]
pub(super) struct Version {
    requested_at: Instant,
    /// A hash of the validator, if there is one.
    validator: Option<u64>,
}

impl Version {
    pub(super) fn new(requested_at: Instant, reply: &Headers) -> Self {
        let validator = Validators::of(reply).version().map(|validator| {
            let mut hasher = DefaultHasher::new();
            validator.hash(&mut hasher);
            hasher.finish()
        });
        Self { requested_at, validator }
    }

    /// Ranges of one version arrive in any order, and do not outdate each other.
    fn outdates(self, other: Self) -> bool {
        self.requested_at > other.requested_at
            && (self.validator.is_none() || self.validator != other.validator)
    }

    fn merge(self, other: Self) -> Self {
        let validator = self.validator.filter(|_| self.validator == other.validator);
        Self { requested_at: self.requested_at.max(other.requested_at), validator }
    }
}

impl NewerReplies {
    pub(super) fn push(&mut self, reply: NewerReply) {
        self.replies.push_back(reply);
        if self.replies.len() > MOST_REMEMBERED
            && let Some(NewerReply { version, .. }) = self.replies.pop_front()
        {
            self.merged = Some(self.merged.map_or(version, |merged| merged.merge(version)));
        }
    }

    /// Whether a newer version has arrived for a request that `stored` would answer.
    pub(super) fn outdate(
        &self,
        request: &Request,
        stored: &Stored,
        requested_at: Instant,
    ) -> bool {
        if self.replies.is_empty() {
            return false;
        }
        let version = Version::new(requested_at, &stored.head.headers);
        let is_rival = |reply: &&NewerReply| {
            reply.request.key() == request.key()
                && reply.owner == stored.audience.owner()
                && stored.variant.matches(&reply.request.headers, &stored.head.headers)
        };
        let rivals = self.replies.iter().filter(is_rival).map(|reply| reply.version);
        rivals.chain(self.merged).any(|rival| rival.outdates(version))
    }

    /// Whether the reply to a request that `is_alike` was requested after `requested_at`.
    pub(super) fn any_since(
        &self,
        requested_at: Instant,
        is_alike: impl Fn(&Request) -> bool,
    ) -> bool {
        let alike = self.replies.iter().filter(|reply| is_alike(&reply.request));
        alike
            .map(|reply| reply.version)
            .chain(self.merged)
            .any(|version| version.requested_at > requested_at)
    }
}
