//! The handle by which front ends and other crates reach the proxy. A reload makes a new [`Proxy`], so a request
//! sees one set of settings from start to end, and reads them without a lock.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use larder_http::{Headers, Method, Url};
use larder_rules::Time;
use larder_site::PurgeRequest;
use larder_store::{Object, Store};
use parking_lot::RwLock;

use crate::base::{Clock, Failure, Purge, Purged, detached};
use crate::cluster::{Cluster, Peers};
use crate::config::{Settings, is_within};
use crate::deliver::Reply;
use crate::mirror::Located;
use crate::pipeline::Pipeline;
use crate::plan::Planner;
use crate::plan::{Arrival, ClientInfo, Hop, Message, Request};
use crate::telemetry::{AccessLog, Completion, Entry, Observer, Totals};

pub struct Proxy {
    pub settings: Arc<Settings>,
    pub log: Option<Arc<AccessLog>>,
    pub store: Arc<Store>,
    pub clock: Arc<Clock>,
    /// This process's name in `Via`. It is random, so that only a true loop finds it there.
    pub(crate) name: Arc<str>,
    pub(crate) pipeline: Arc<Pipeline>,
    is_retired: AtomicBool,
    /// The proxy that the latest reload made.
    latest: Arc<RwLock<Option<Arc<Proxy>>>>,
}

impl Proxy {
    pub fn new(settings: Settings, store: Arc<Store>, log: Option<Arc<AccessLog>>) -> Arc<Self> {
        let settings = Arc::new(settings);
        let clock = Arc::default();
        let name = format!("larder-{:08x}", fastrand::u32(..)).into();
        let pipeline = Arc::new(Pipeline::new(&settings, &name, &store, &clock));
        set_eviction_clock(&pipeline.planner, &store, &clock);
        let is_retired = AtomicBool::new(false);
        Arc::new(Self {
            settings,
            log,
            store,
            clock,
            name,
            pipeline,
            is_retired,
            latest: Arc::default(),
        })
    }

    /// Gives every request from now on these settings, on connections that are open too.
    pub fn reload(&self, settings: Settings, log: Option<Arc<AccessLog>>) {
        let latest = self.latest.read().clone();
        let settings = Arc::new(settings);
        let pipeline = latest.as_deref().unwrap_or(self).pipeline.after_reload(&settings);
        set_eviction_clock(&pipeline.planner, &self.store, &self.clock);
        let new = Self {
            pipeline: Arc::new(pipeline),
            settings,
            log,
            store: Arc::clone(&self.store),
            clock: Arc::clone(&self.clock),
            name: Arc::clone(&self.name),
            is_retired: AtomicBool::new(false),
            latest: Arc::clone(&self.latest),
        };
        let old = self.latest.write().replace(Arc::new(new));
        let old = old.as_deref().unwrap_or(self);
        old.is_retired.store(true, SeqCst);
        old.pipeline.upstream.close_pool();
    }

    /// The proxy that a reload has put in this one's place, if any.
    pub fn successor(&self) -> Option<Arc<Self>> {
        self.is_retired.load(SeqCst).then(|| self.latest.read().clone())?
    }

    pub fn current(self: &Arc<Self>) -> Arc<Self> {
        self.successor().unwrap_or_else(|| Arc::clone(self))
    }

    pub fn is_forward(&self) -> bool {
        self.settings.is_forward()
    }

    /// Plans a request from a client that has no HTTP connection of its own, such as an RPC call.
    pub fn admit(&self, client: IpAddr, message: Message) -> Result<Request, Failure> {
        self.pipeline.admit(self.pipeline.planner.resolve(message, self.arrival(client))?)
    }

    /// The facts about a client's request that has just come.
    #[inline(always)]
    pub(crate) fn arrival(&self, address: IpAddr) -> Arrival {
        let is_trusted = is_within(&self.settings.trusted_proxies, address);
        let hop = if self.cluster().is_some() { Hop::Unplaced } else { Hop::Last };
        Arrival {
            client: ClientInfo { address, is_trusted },
            session: None,
            at: self.clock.now(),
            hop,
        }
    }

    /// The reply, if memory has one.
    pub fn hit(&self, request: &Request) -> Option<Reply> {
        self.pipeline.hit(request)
    }

    /// The reply to a request without a body. If this future is dropped, a fetch that others could use goes on.
    pub async fn handle(self: &Arc<Self>, request: Request) -> Reply {
        let may_abandon = self.pipeline.may_abandon(&request);
        let proxy = Arc::clone(self);
        let reply = async move { proxy.pipeline.handle(Arc::new(request), None).await };
        if may_abandon { reply.await } else { detached::FETCHES.finish(reply).await }
    }

    /// The reply for a request that failed before it went upstream.
    pub fn fail(&self, failure: &Failure) -> Reply {
        Reply::failure(failure, None, self.clock.time())
    }

    /// Counts and logs a reply, once a front end has sent it.
    pub fn record(&self, entry: Option<&Entry>, completion: &Completion) {
        self.pipeline.telemetry.stats.count(completion);
        if let Some((entry, log)) = entry.zip(self.log.as_ref()) {
            log.record(entry, completion.status, completion.body_bytes, &completion.outcome);
        }
    }

    pub fn totals(&self) -> Totals {
        self.pipeline.telemetry.stats.totals(self.store.usage())
    }

    pub fn observer(&self) -> &Observer {
        &self.pipeline.telemetry.observer
    }

    pub fn peers(&self) -> &Peers {
        &self.pipeline.peers
    }

    pub fn cluster(&self) -> Option<&Arc<dyn Cluster>> {
        self.pipeline.peers.cluster()
    }

    /// Makes sure that no request is ever sent to one of larder's own listeners.
    pub fn note_listener(&self, address: SocketAddr) {
        self.pipeline.upstream.own_addresses.add_listener(address);
    }

    /// Purges on every member, if this larder is one of a cluster.
    pub async fn purge_everywhere(&self, purges: Vec<Purge>) -> Purged {
        self.pipeline.purge_everywhere(purges).await
    }

    /// Purges on this member alone. It does not sync the disk: after a crash, a member reads the cluster's log
    /// of purges again.
    pub async fn purge_here(&self, purges: Vec<Purge>) -> u64 {
        self.pipeline.cache.purge_all(purges).await
    }

    /// The same for one purge, on the caller's thread. Returns the number of objects purged.
    pub fn purge(&self, purge: &Purge) -> u64 {
        self.pipeline.cache.purge(purge)
    }

    /// Whether any reply's tags are read from an application's own headers.
    pub fn has_tag_headers(&self) -> bool {
        self.pipeline.planner.has_tag_headers()
    }

    /// What this request asks to have purged, if a site rule takes it for an application's purge.
    pub fn purge_request(
        &self,
        client: IpAddr,
        method: &Method,
        url: &Url,
        headers: &Headers,
    ) -> Option<PurgeRequest> {
        let is_trusted = is_within(&self.settings.trusted_proxies, client);
        let peer = ClientInfo { address: client, is_trusted };
        self.pipeline.planner.purge_request(peer, method, url, headers)
    }

    /// The name of the first-match rule that covers a site's URL.
    pub fn first_match_rule(&self, url: &Url) -> Option<Arc<str>> {
        let planner = &self.pipeline.planner;
        let origins = planner.route_of(url).map_or(&[][..], |route| &route.origins);
        planner.actions_for(url, origins).map(|actions| Arc::clone(&actions.name))
    }

    pub fn has_site_rules(&self) -> bool {
        self.pipeline.planner.has_site_rules()
    }

    /// The URLs that the cache knows a typed URL by.
    pub fn locate(&self, typed: &Url) -> Vec<Located> {
        self.pipeline.mirrors.locate(typed)
    }

    /// The prefixes that cover all that is stored for the URLs which begin with a typed one.
    pub fn locate_prefix(&self, typed: &Url) -> Vec<Url> {
        let located = self.locate(typed).into_iter().map(|located| located.url);
        let mut all: Vec<_> =
            located.chain(self.pipeline.planner.rewritten_prefixes(typed)).collect();
        all.dedup();
        all
    }

    /// Whether requests can still find an object, which a reload may have changed.
    pub fn can_reach(&self, object: &Object) -> bool {
        // A node's objects are found by other members' plans.
        self.cluster().is_some() || self.pipeline.planner.can_reach(object)
    }

    pub fn urls_being_fetched(&self) -> Vec<String> {
        self.pipeline.cache.urls_being_fetched()
    }
}

/// An offline cache serves objects of any age, so none of its objects is dead. Any other cache's objects die
/// late by the longest grace.
fn set_eviction_clock(planner: &Planner, store: &Store, clock: &Arc<Clock>) {
    if planner.is_offline() {
        store.evict_by_policy_alone();
    } else {
        let clock = Arc::clone(clock);
        let staleness = planner.longest_staleness();
        store.evict_dead_first(move || Time(clock.time().0.saturating_sub(staleness())));
    }
}
