//! The request path's side of a cluster: sending requests to other members, and taking theirs. Who
//! the members are, and which is to have what, is the business of whatever implements [`Cluster`].

mod asking;
mod dispatch;
mod mandate;
mod note;
mod proof;
mod replays;
mod verifying;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use larder_http::Url;
use parking_lot::Mutex;
use serde_json::Value;

pub(crate) use mandate::{Mandate, Mandates};
pub(crate) use note::PeerStatus;
pub use proof::Secret;
pub(crate) use proof::{Claim, Pass, PeerRequest, ReplySignature};
pub(crate) use replays::SpentNonces;
pub(crate) use verifying::{Refusal, Verified};

use crate::{Purge, Purged};

/// How long a member that failed is tried last.
const PENALTY: Duration = Duration::from_secs(2);

pub trait Cluster: Send + Sync {
    /// What others must know to be let in here.
    fn secret(&self) -> &Secret;

    /// Whether a member that signs only in the legacy form may be at work. It may wait for a heartbeat.
    fn has_legacy_member(&self) -> BoxFuture<'_, bool>;

    /// Whether this member is sure that it has missed no purge.
    fn is_in_touch(&self, now: Instant) -> bool;

    /// Who is to answer a client. `url` is the request's key.
    fn place<'a>(&'a self, url: &'a str, is_cacheable: bool) -> BoxFuture<'a, Placement>;

    /// Tells the tables what a reply was: cacheable at this size, or not.
    fn learn(&self, key: u64, size: Option<u64>) -> BoxFuture<'_, ()>;

    /// This node is storing a URL on the tables' word. `hash` is that of its key in the store.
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

    /// Answers another member's [`call_watchfully`](crate::Proxy::call_watchfully).
    fn answer<'a>(&'a self, message: &'a [u8]) -> BoxFuture<'a, String>;

    /// The address of each other member that stores objects, and its account of a URL.
    fn explain<'a>(&'a self, url: &'a str) -> BoxFuture<'a, Vec<(SocketAddr, Option<Value>)>>;

    /// The answer to `/api/cluster`.
    fn status(&self) -> Value;
}

/// How far a request has come. It only ever moves down this list, and each member takes it one step,
/// so it is forwarded twice at most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hop {
    /// It is at the member that its client asked.
    Unplaced,
    /// It is at a node, whose policy decides whether to store the reply.
    Hashed,
    /// It is at a node, which is to store the reply.
    Chosen,
    /// It is at a node, which is not to.
    Passing,
    /// It is at a root, or at a larder that is alone.
    Last,
}

#[derive(Default)]
pub struct Placement {
    /// In the order to try them.
    pub members: Vec<(Arc<Member>, Hop)>,
    /// The key in the tables, if they want to [`Cluster::learn`] of the reply.
    pub key: Option<u64>,
}

/// One larder process, as the others reach it.
pub struct Member {
    pub address: SocketAddr,
    pub is_me: bool,
    pub(crate) url: Url,
    secret: Secret,
    nonces: replays::Nonces,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    failed: Option<Instant>,
    /// When it last answered, or was last asked whether it is there.
    checked: Option<Instant>,
    /// When it last let that question go unanswered. One that refuses it is shutting down, and will
    /// yet finish what it has begun.
    silent: Option<Instant>,
}

impl Member {
    /// `None` if no request could name the address.
    pub fn new(address: SocketAddr, secret: Secret, is_me: bool) -> Option<Arc<Self>> {
        let url = format!("http://{address}/").parse().ok()?;
        let nonces = replays::Nonces::new()?;
        Some(Arc::new(Self { address, is_me, url, secret, nonces, health: Mutex::default() }))
    }

    /// Takes the epoch that it has announced. Until it announces one, it is sent legacy signatures.
    pub fn note_epoch(&self, epoch: u64) {
        self.nonces.note_epoch(epoch);
    }

    /// Whether it has just failed to answer.
    pub fn is_down(&self) -> bool {
        self.health.lock().failed.is_some_and(|at| at.elapsed() < PENALTY)
    }

    fn note_health(&self, has_answered: bool) {
        let now = Some(Instant::now());
        let mut health = self.health.lock();
        (health.failed, health.checked) =
            (now.filter(|_| !has_answered), now.filter(|_| has_answered).or(health.checked));
    }
}
