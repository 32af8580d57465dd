//! Several larders as one cache. Redis has the list of members, a log of purges, and the tables; it
//! is all soft state, which the members put back if it is lost.
//!
//! This crate is internal to larder, and may change in any release.

mod heartbeat;
mod legacy;
mod link;
mod manager;
mod messages;
mod placing;
mod purges;
mod roster;
mod servers;
mod settling;
mod status;
mod touch;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use larder_http::Url;
use larder_policy::internal::Heat;
use larder_proxy::{Member, Placement, Proxy, Purge, Purged, Secret};
use parking_lot::RwLock;
use serde_json::Value;

pub use link::{Link, RedisAddress, RedisFault};
pub use manager::{InProcess, InRedis, Manager};
pub use roster::Role;
pub use status::status_from_redis;

use roster::Roster;

/// Gives this member's own account of a URL, for `larder explain` at another.
pub type Explainer = fn(&Arc<Proxy>, &str) -> Value;

pub struct Config {
    pub redis: RedisAddress,
    pub name: String,
    pub role: Role,
    /// The cluster places by the tables if any member asks for that.
    pub wants_tables: bool,
    pub transfer_rate: u64,
    pub needs_root: bool,
    /// Where the others reach this member's HTTP listener.
    pub address: SocketAddr,
    /// All of its listeners, as they are bound.
    pub listeners: Vec<SocketAddr>,
    pub explain: Explainer,
}

/// This process's part in a cluster.
pub struct Membership {
    config: Config,
    proxy: Arc<Proxy>,
    secret: Secret,
    link: Arc<Link>,
    roster: RwLock<Arc<Roster>>,
    legacy: legacy::LastListed,
    heart: heartbeat::Heart,
    lease: touch::Lease,
    purges: purges::Books,
    heat: Heat,
    tables: placing::Tabling,
    placed: settling::Placed,
}

impl Membership {
    /// Announces this member, and keeps doing so. An error is one that waiting would not cure; if
    /// Redis is just not there, [`Self::trouble`] says so, and the member joins when it is.
    pub async fn join(proxy: &Arc<Proxy>, config: Config) -> Result<Arc<Self>, String> {
        let link = Arc::new(Link::new(config.redis.clone()));
        let membership = Arc::new(Self {
            proxy: Arc::clone(proxy),
            secret: Secret::random().ok_or("this system has no source of random numbers")?,
            roster: RwLock::default(),
            legacy: legacy::LastListed::default(),
            heart: heartbeat::Heart::new(proxy),
            lease: touch::Lease::new(),
            purges: purges::Books::default(),
            heat: Heat::default(),
            tables: placing::Tabling::new(InRedis::new(Arc::clone(&link), &config.name)),
            placed: settling::Placed::default(),
            link,
            config,
        });
        if let Err(RedisFault { text, is_lasting: true }) = membership.beat().await {
            return Err(text);
        }
        membership.find_servers().await;
        proxy.join(Arc::new(Handle(Arc::clone(&membership))));
        tokio::spawn(Arc::clone(&membership).keep_beating());
        tokio::spawn(Arc::clone(&membership).keep_in_touch());
        tokio::spawn(Arc::clone(&membership).keep_settling());
        tokio::spawn(Arc::clone(&membership).keep_finding_servers());
        tokio::spawn(Arc::clone(&membership).keep_resolving_seeds());
        Ok(membership)
    }

    fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.read())
    }
}

/// The request path's view of it.
struct Handle(Arc<Membership>);

impl larder_proxy::Cluster for Handle {
    fn secret(&self) -> &Secret {
        &self.0.secret
    }

    fn has_legacy_member(&self) -> BoxFuture<'_, bool> {
        Box::pin(self.0.has_legacy_member())
    }

    fn is_in_touch(&self, now: Instant) -> bool {
        self.0.lease.holds(now)
    }

    fn place<'a>(&'a self, url: &'a str, is_cacheable: bool) -> BoxFuture<'a, Placement> {
        Box::pin(self.0.place(url, is_cacheable))
    }

    fn learn(&self, key: u64, size: Option<u64>) -> BoxFuture<'_, ()> {
        Box::pin(self.0.learn(key, size))
    }

    fn note_chosen(&self, url: &str, hash: u64) {
        self.0.placed.note(placing::key_of(url), hash);
    }

    fn roots(&self) -> Vec<Arc<Member>> {
        self.0.roster().roots_in_order()
    }

    fn needs_root(&self) -> bool {
        self.0.config.role != Role::Root && self.0.roster().needs_root | self.0.config.needs_root
    }

    fn owns(&self, address: SocketAddr) -> bool {
        let roster = self.0.roster();
        let mut listeners = roster.peers.iter().flat_map(|peer| &peer.listeners);
        listeners.any(|&listener| larder_proxy::reaches(address, listener))
            || self.0.link.servers.include(address)
    }

    fn invalidate(&self, urls: Vec<Url>) -> BoxFuture<'_, ()> {
        Box::pin(self.0.invalidate(urls))
    }

    fn purge(&self, purges: Vec<Purge>) -> BoxFuture<'_, Purged> {
        Box::pin(self.0.purge(purges))
    }

    fn answer<'a>(&'a self, message: &'a [u8]) -> BoxFuture<'a, String> {
        Box::pin(self.0.answer(message))
    }

    fn explain<'a>(&'a self, url: &'a str) -> BoxFuture<'a, Vec<(SocketAddr, Option<Value>)>> {
        Box::pin(self.0.explain_elsewhere(url))
    }

    fn status(&self) -> Value {
        self.0.status()
    }
}
