//! What the request path needs to know about a cluster. `larder-cluster` provides it, by way of Redis.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use larder_http::Url;
use serde_json::Value;

#[cfg(doc)]
use super::Peers;
use super::{Member, Secret};
use crate::base::{Purge, Purged};
use crate::plan::Hop;

pub trait Cluster: Send + Sync {
    /// The key with which other members sign their requests to this one.
    fn secret(&self) -> &Secret;

    /// Whether a member that signs only in the legacy form may be at work. It may wait for a heartbeat.
    fn has_legacy_member(&self) -> BoxFuture<'_, bool>;

    /// Whether this member is sure that it has missed no purge, and so may use its cache.
    fn has_lease(&self, now: Instant) -> bool;

    /// Who is to answer a client. `url` is the request's key.
    fn place<'a>(&'a self, url: &'a str, cacheability: Cacheability) -> BoxFuture<'a, Placement>;

    /// Tells the placement tables the size of a cacheable reply, or with `None` that the URL is not cacheable.
    fn learn(&self, key: u64, size: Option<u64>) -> BoxFuture<'_, ()>;

    /// This node is storing a URL because the placement tables chose it to. `hash` is that of its key in the store.
    fn note_chosen(&self, url: &str, hash: u64);

    /// The root, and then those that stand by.
    fn roots(&self) -> Vec<Arc<Member>>;

    /// Whether this member must not go to the web itself, even with no root in reach.
    fn needs_root(&self) -> bool;

    /// Whether a connection to this address would arrive at a member, or at Redis.
    fn owns(&self, address: SocketAddr) -> bool;

    /// Removes what a write has made wrong, wherever it may be.
    fn invalidate(&self, urls: Vec<Url>) -> BoxFuture<'_, ()>;

    fn purge(&self, purges: Vec<Purge>) -> BoxFuture<'_, Purged>;

    /// Answers what another member has sent by [`Peers::send_message`].
    fn handle_message<'a>(&'a self, message: &'a [u8]) -> BoxFuture<'a, String>;

    /// Asks each other member that stores objects about a URL.
    fn explain<'a>(&'a self, url: &'a str) -> BoxFuture<'a, Vec<Explanation>>;

    /// The answer to `/api/cluster`.
    fn status(&self) -> Value;
}

/// Whether the reply to a request could be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cacheability {
    Cacheable,
    Uncacheable,
}

#[derive(Default)]
pub struct Placement {
    /// In the order to try them.
    pub members: Vec<Candidate>,
    /// The key in the placement tables, if they want to [`Cluster::learn`] of the reply.
    pub key: Option<u64>,
}

/// A member to send a request to, and the part that it is to play.
pub struct Candidate {
    pub member: Arc<Member>,
    pub hop: Hop,
}

/// One member's report on a URL.
pub struct Explanation {
    pub member: SocketAddr,
    /// `None` if the member gave no answer.
    pub report: Option<Value>,
}
