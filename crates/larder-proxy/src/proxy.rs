//! What all requests share. A reload makes a new [`Proxy`] over the same [`Shared`], so a request
//! sees one set of settings from start to end, and reads them without a lock.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use larder_http::raw_bytes::percent_encoded;
use larder_store::Store;
use parking_lot::RwLock;

use crate::base::ttl_map::Memos;
use crate::cache::locks::CacheLocks;
use crate::cache::purge::TagPurges;
use crate::cluster::{Cluster, Mandates, SpentNonces};
use crate::telemetry::counters::Stats;
use crate::telemetry::observer::Observer;
use crate::upstream::Egress;
use crate::{AccessLog, Clock, Completion, Entry, Route, Settings, Totals};

pub struct Proxy {
    pub settings: Settings,
    pub log: Option<Arc<AccessLog>>,
    /// For each route, its part of the key.
    pub(crate) scopes: Vec<u32>,
    pub(crate) upstream: Egress,
    is_retired: AtomicBool,
    shared: Arc<Shared>,
}

/// What outlives a reload.
pub struct Shared {
    pub clock: Clock,
    pub store: Arc<Store>,
    pub observer: Observer,
    /// This process's name in `Via`. It is random, so that only a true loop finds it there.
    pub(crate) name: String,
    pub(crate) flights: CacheLocks,
    pub(crate) tag_purges: TagPurges,
    pub(crate) own_listeners: RwLock<Vec<SocketAddr>>,
    pub(crate) stats: Stats,
    pub(crate) mandates: Mandates,
    pub(crate) spent_nonces: SpentNonces,
    pub(crate) memos: Memos,
    cluster: OnceLock<Arc<dyn Cluster>>,
    reloaded: RwLock<Option<Arc<Proxy>>>,
}

impl Deref for Proxy {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Proxy {
    pub fn new(settings: Settings, store: Arc<Store>, log: Option<Arc<AccessLog>>) -> Arc<Self> {
        let shared = Shared {
            clock: Clock::default(),
            store,
            observer: Observer::new(),
            name: format!("larder-{:08x}", fastrand::u32(..)),
            flights: CacheLocks::new(),
            tag_purges: TagPurges::default(),
            own_listeners: RwLock::default(),
            stats: Stats::default(),
            mandates: Mandates::default(),
            spent_nonces: SpentNonces::default(),
            memos: Memos::default(),
            cluster: OnceLock::new(),
            reloaded: RwLock::default(),
        };
        Self::over(Arc::new(shared), settings, Egress::new(), log)
    }

    fn over(
        shared: Arc<Shared>,
        settings: Settings,
        upstream: Egress,
        log: Option<Arc<AccessLog>>,
    ) -> Arc<Self> {
        let scopes = settings.routes.iter().map(Route::scope).collect();
        Arc::new(Self {
            settings,
            log,
            scopes,
            upstream,
            is_retired: AtomicBool::new(false),
            shared,
        })
    }

    /// Gives every request from now on these settings, on connections that are open too.
    pub fn reload(&self, settings: Settings, log: Option<Arc<AccessLog>>) {
        let latest = self.reloaded.read().clone();
        let latest = latest.as_deref().unwrap_or(self);
        let upstream = latest.upstream.after_reload(&latest.settings, &settings);
        let new = Self::over(Arc::clone(&self.shared), settings, upstream, log);
        let old = self.reloaded.write().replace(new);
        let old = old.as_deref().unwrap_or(self);
        old.is_retired.store(true, SeqCst);
        old.upstream.pool.close();
    }

    /// The proxy that a reload has put in this one's place, if any.
    pub fn successor(&self) -> Option<Arc<Self>> {
        self.is_retired.load(SeqCst).then(|| self.reloaded.read().clone())?
    }

    pub fn current(self: &Arc<Self>) -> Arc<Self> {
        self.successor().unwrap_or_else(|| Arc::clone(self))
    }

    pub fn is_forward(&self) -> bool {
        self.settings.is_forward()
    }

    /// Makes this larder a member, for good. Call it before serving.
    pub fn join(&self, cluster: Arc<dyn Cluster>) {
        let _ = self.shared.cluster.set(cluster);
    }

    pub fn cluster(&self) -> Option<&Arc<dyn Cluster>> {
        self.shared.cluster.get()
    }

    /// Makes sure that no request is ever sent to one of larder's own listeners.
    pub fn note_listener(&self, address: SocketAddr) {
        self.own_listeners.write().push(address);
    }

    /// Counts and logs a reply, once a front end has sent it.
    pub fn record(&self, entry: Option<&Entry>, completion: &Completion) {
        self.stats.count(completion);
        if let Some((entry, log)) = entry.zip(self.log.as_ref()) {
            log.record(entry, completion.status, completion.body_bytes, &completion.outcome);
        }
    }

    pub fn urls_being_fetched(&self) -> Vec<String> {
        self.flights.urls().iter().map(|url| percent_encoded(url).into_owned()).collect()
    }

    pub fn totals(&self) -> Totals {
        self.stats.totals(self.store.usage())
    }
}
