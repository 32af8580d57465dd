//! Several larders as one cache. Redis has the list of members, a log of purges, and the tables; it
//! is all soft state, which the members put back if it is lost.
//!
//! This crate is internal to larder, and may change in any release.

mod heartbeat;
mod lease;
mod legacy;
mod messages;
mod placement;
mod purge_entry;
mod purges;
mod reconcile;
mod redis_client;
mod redis_servers;
mod roster;
mod status;
mod table_manager;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use larder_http::Url;
use larder_policy::internal::Heat;
use larder_proxy::{Cacheability, Explanation, Member, Placement, Proxy, Purge, Purged, Secret};
use parking_lot::RwLock;
use serde_json::Value;

pub use redis_client::{RedisAddress, RedisClient, RedisFailure};
pub use roster::Role;
pub use status::status_from_redis;
pub use table_manager::{InProcess, InRedis, TableManager};

use roster::Roster;

/// Reports on a URL in this member's cache, when `larder explain` is run against another member.
pub type Explainer = fn(&Arc<Proxy>, &str) -> Value;

pub struct Config {
    pub redis: RedisAddress,
    pub name: String,
    pub role: Role,
    /// The cluster places by the tables if any member asks for that.
    pub wants_tables: bool,
    pub transfer_rate: u64,
    /// `--require-root`.
    pub needs_root: bool,
    /// Where the others reach this member's HTTP listener.
    pub address: SocketAddr,
    /// The bound addresses of all this member's listeners.
    pub listeners: Vec<SocketAddr>,
    pub explain: Explainer,
}

/// This process's part in a cluster.
pub struct Membership {
    config: Config,
    proxy: Arc<Proxy>,
    secret: Secret,
    client: Arc<RedisClient>,
    roster: RwLock<Arc<Roster>>,
    legacy: legacy::LastListed,
    heartbeat: heartbeat::Heartbeat,
    lease: lease::Lease,
    purges: purges::PurgeQueues,
    heat: Heat,
    tables: placement::TablePlacement,
    store_keys: reconcile::StoreKeys,
}

impl Membership {
    /// Announces this member, and keeps doing so. It fails only if the settings are wrong. If Redis
    /// is unreachable, [`Self::redis_error`] says why, and the member joins once Redis answers.
    pub async fn join(proxy: &Arc<Proxy>, config: Config) -> Result<Arc<Self>, String> {
        let client = Arc::new(RedisClient::new(config.redis.clone()));
        let membership = Arc::new(Self {
            proxy: Arc::clone(proxy),
            secret: Secret::random().ok_or("this system has no source of random numbers")?,
            roster: RwLock::default(),
            legacy: legacy::LastListed::default(),
            heartbeat: heartbeat::Heartbeat::new(proxy),
            lease: lease::Lease::new(),
            purges: purges::PurgeQueues::default(),
            heat: Heat::default(),
            tables: placement::TablePlacement::new(InRedis::new(Arc::clone(&client), &config.name)),
            store_keys: reconcile::StoreKeys::default(),
            client,
            config,
        });
        if let Err(RedisFailure { text, is_permanent: true }) = membership.beat().await {
            return Err(text);
        }
        membership.find_servers().await;
        proxy.peers().join(Arc::new(Handle(Arc::clone(&membership))));
        tokio::spawn(Arc::clone(&membership).heartbeat_loop());
        tokio::spawn(Arc::clone(&membership).lease_loop());
        tokio::spawn(Arc::clone(&membership).reconcile_loop());
        tokio::spawn(Arc::clone(&membership).server_discovery_loop());
        tokio::spawn(Arc::clone(&membership).seed_resolution_loop());
        Ok(membership)
    }

    fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.read())
    }
}

/// The membership as the proxy sees it.
struct Handle(Arc<Membership>);

impl larder_proxy::Cluster for Handle {
    fn secret(&self) -> &Secret {
        &self.0.secret
    }

    fn has_legacy_member(&self) -> BoxFuture<'_, bool> {
        Box::pin(self.0.has_legacy_member())
    }

    fn has_lease(&self, now: Instant) -> bool {
        self.0.lease.holds(now)
    }

    fn place<'a>(&'a self, url: &'a str, cacheability: Cacheability) -> BoxFuture<'a, Placement> {
        Box::pin(self.0.place(url, cacheability))
    }

    fn learn(&self, key: u64, size: Option<u64>) -> BoxFuture<'_, ()> {
        Box::pin(self.0.learn(key, size))
    }

    fn note_chosen(&self, url: &str, hash: u64) {
        self.0.store_keys.note(placement::key_of(url), hash);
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
            || self.0.client.servers.is_reached_by(address)
    }

    fn invalidate(&self, urls: Vec<Url>) -> BoxFuture<'_, ()> {
        Box::pin(self.0.invalidate(urls))
    }

    fn purge(&self, purges: Vec<Purge>) -> BoxFuture<'_, Purged> {
        Box::pin(self.0.purge(purges))
    }

    fn handle_message<'a>(&'a self, message: &'a [u8]) -> BoxFuture<'a, String> {
        Box::pin(self.0.handle_message(message))
    }

    fn explain<'a>(&'a self, url: &'a str) -> BoxFuture<'a, Vec<Explanation>> {
        Box::pin(self.0.explain_elsewhere(url))
    }

    fn status(&self) -> Value {
        self.0.status()
    }
}
