//! Cache locks: the fetches under way, so that concurrent misses share one, and a purge can cancel them. The
//! request that makes a fetch is its leader, and those that join it are waiters.
//!
//! The one race: a fetch may finish between a request's lookup and its call to [`acquire`]. A fetch stores its
//! object before it leaves this table, so a new leader that looks up once more cannot miss both.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use foldhash::HashMap;
use larder_http::{Field, Headers};
use larder_rules::{Fingerprint, Reason, Stored, Variant};
use larder_store::{Identity, Object};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Cache;
use super::stale::OriginFailure;
use super::superseded::{NewerReplies, NewerReply, Version};
use crate::plan::Request;
use crate::upstream::UpstreamBody;

const SHARDS: usize = 64;
/// Fetches of one URL past this many go on unlisted, so that `acquire` stays quick.
const MAX_LISTED: usize = 64;

pub(super) struct CacheLocks {
    /// By the key's hash. A collision costs a wait, since a waiter checks the object's real key.
    shards: [Mutex<HashMap<u64, Group>>; SHARDS],
}

/// The fetches of one URL since it was last invalidated.
struct Group {
    /// The first fetch's request, for its URL.
    request: Arc<Request>,
    fetch_count: usize,
    /// The fetches that others may join.
    listed: Vec<Arc<Fetch>>,
    outdating: Arc<Outdating>,
}

/// What has outdated a group's fetches. A fill reads this while it holds its body's lock, which `acquire` takes
/// under the shard's lock. So reading this must not need the shard's lock.
#[derive(Default)]
struct Outdating {
    is_cancelled: AtomicBool,
    newer_replies: Mutex<NewerReplies>,
}

pub(super) struct Fetch {
    pub(super) request: Arc<Request>,
    began: Instant,
    outcome: OnceLock<FetchOutcome>,
    published: Notify,
    has_waiters: AtomicBool,
    /// The rest of a body that outgrew the cache, for the first reader that gets there.
    pub(super) rest: Mutex<Option<UnstoredRest>>,
    /// The origin failed in the middle of a body that went to disk.
    pub(super) has_broken: AtomicBool,
    pub(super) trailers: Mutex<Headers>,
}

pub(super) struct UnstoredRest {
    /// Where in the whole body it begins.
    pub(super) offset: u64,
    pub(super) body: Box<UpstreamBody>,
}

/// The result of a fetch, as soon as the reply's head is known.
pub(super) enum FetchOutcome {
    /// The object's body may still be arriving.
    Stored(Arc<Object>),
    Failed(OriginFailure),
    NotStored,
}

pub(super) enum Role {
    Waiter(Arc<Fetch>),
    Leader(Leader),
}

/// What a request is prepared to do about other requests' fetches.
pub(super) struct LockRequest<'a> {
    /// Whether the request would wait for a head.
    pub(super) would_wait: bool,
    /// Whether others should wait for its own fetch.
    pub(super) takes_waiters: bool,
    /// How the URL's replies vary, if that is known.
    pub(super) variant: Option<&'a Variant>,
    /// Whether the request can use an object that is arriving.
    pub(super) accepts: &'a (dyn Fn(&Object) -> bool + Sync),
}

impl LockRequest<'_> {
    /// For a fetch that is shared with no other request, but that a purge must be able to cancel.
    pub(super) const ALONE: Self =
        Self { would_wait: false, takes_waiters: false, variant: None, accepts: &|_| false };
}

impl Default for CacheLocks {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|_| Mutex::default()) }
    }
}

impl CacheLocks {
    fn shard(&self, hash: u64) -> &Mutex<HashMap<u64, Group>> {
        &self.shards[hash as usize % SHARDS]
    }

    pub(super) fn urls(&self) -> Vec<String> {
        let mut urls = Vec::new();
        for shard in &self.shards {
            urls.extend(shard.lock().values().map(|group| group.request.key().url.to_owned()));
        }
        urls
    }

    /// As [`Self::cancel`], for each URL that `pick` chooses.
    pub(super) fn cancel_all(&self, pick: impl Fn(&str) -> bool) {
        for shard in &self.shards {
            let mut groups = shard.lock();
            let picked = groups.extract_if(|_, group| pick(group.request.key().url));
            picked.for_each(|(_, group)| group.outdating.is_cancelled.store(true, SeqCst));
        }
    }

    /// From now on, no fetch of this key that has begun is joined or stored.
    pub(super) fn cancel(&self, hash: u64) {
        let mut groups = self.shard(hash).lock();
        if let Some(group) = groups.remove(&hash) {
            group.outdating.is_cancelled.store(true, SeqCst);
        }
    }
}

/// Joins a fetch that suits `request`, or registers a new one for it to lead.
pub(super) fn acquire(
    cache: &Arc<Cache>,
    request: &Arc<Request>,
    wanted: &LockRequest<'_>,
) -> Role {
    let hash = request.key().hash;
    let mut groups = cache.tables.locks.shard(hash).lock();
    let group = groups.entry(hash).or_insert_with(|| Group {
        request: Arc::clone(request),
        fetch_count: 0,
        listed: Vec::new(),
        outdating: Arc::default(),
    });
    let is_usable = |object: &Object| {
        (wanted.accepts)(object)
            && !group.outdating.newer_replies.lock().outdate(
                request,
                &object.stored,
                object.provenance.requested_at,
            )
    };
    let arriving = group.listed.iter().find(|fetch| fetch.object().is_some_and(is_usable));
    let variant = || {
        let arriving = group.listed.iter().find_map(|fetch| fetch.object());
        wanted.variant.or(arriving.map(|object| &object.stored.variant))
    };
    let is_worth_a_wait = |fetch: &&Arc<Fetch>| {
        let theirs = &fetch.request.headers;
        let ours = &request.headers;
        let is_alike = |other: &Request| {
            variant().is_none_or(|variant| variant.is_same_for(&other.headers, ours))
        };
        fetch.outcome.get().is_none()
            && theirs.get(Field::Range).is_none_or(|range| ours.get(Field::Range) == Some(range))
            && is_alike(&fetch.request)
            && !group.outdating.newer_replies.lock().any_since(fetch.began, is_alike)
    };
    let awaited = || group.listed.iter().filter(|_| wanted.would_wait).find(is_worth_a_wait);
    if let Some(fetch) = arriving.or_else(awaited) {
        fetch.has_waiters.store(true, Relaxed);
        return Role::Waiter(Arc::clone(fetch));
    }
    let fetch = Arc::new(Fetch {
        request: Arc::clone(request),
        began: Instant::now(),
        outcome: OnceLock::new(),
        published: Notify::new(),
        has_waiters: AtomicBool::new(false),
        rest: Mutex::default(),
        has_broken: AtomicBool::new(false),
        trailers: Mutex::default(),
    });
    group.fetch_count += 1;
    if wanted.takes_waiters {
        group.list(&fetch);
    }
    let outdating = Arc::clone(&group.outdating);
    Role::Leader(Leader { cache: Arc::clone(cache), fetch, outdating, predecessor: None })
}

impl Group {
    fn list(&mut self, fetch: &Arc<Fetch>) {
        if self.listed.len() < MAX_LISTED && !self.listed.iter().any(|f| Arc::ptr_eq(f, fetch)) {
            self.listed.push(Arc::clone(fetch));
        }
    }
}

impl Fetch {
    pub(super) fn has_waiters(&self) -> bool {
        self.has_waiters.load(Relaxed)
    }

    pub(super) fn has_outcome(&self) -> bool {
        self.outcome.get().is_some()
    }

    pub(super) async fn outcome(&self) -> &FetchOutcome {
        loop {
            let published = self.published.notified();
            if let Some(outcome) = self.outcome.get() {
                return outcome;
            }
            published.await;
        }
    }

    pub(super) fn object(&self) -> Option<&Object> {
        match self.outcome.get()? {
            FetchOutcome::Stored(object) => Some(object),
            FetchOutcome::Failed(_) | FetchOutcome::NotStored => None,
        }
    }
}

/// The duty to make a fetch. The waiters are released when it is dropped, if not before.
pub(super) struct Leader {
    pub(super) cache: Arc<Cache>,
    pub(super) fetch: Arc<Fetch>,
    outdating: Arc<Outdating>,
    /// The stored object that the reply is a newer version of.
    pub(super) predecessor: Option<Identity>,
}

impl Leader {
    /// Whether the URL has been invalidated since the fetch began.
    pub(super) fn is_cancelled(&self) -> bool {
        self.outdating.is_cancelled.load(SeqCst)
    }

    /// Why the fetch's object may no longer be stored, if anything has outdated it since the fetch began.
    pub(super) fn refusal(&self, object: &Object) -> Option<Reason> {
        if self.is_cancelled() || self.cache.tables.tag_purges.outdate(object) {
            return Some(Reason::Invalidated);
        }
        self.is_superseded(&object.stored, object.provenance.requested_at)
            .then_some(Reason::Superseded)
    }

    pub(super) fn is_superseded(&self, stored: &Stored, requested_at: Instant) -> bool {
        self.outdating.newer_replies.lock().outdate(&self.fetch.request, stored, requested_at)
    }

    /// Keeps fetches that began earlier from storing an older version than this `reply`. Call it before the
    /// reply is stored, and before the client can have all of it.
    pub(super) fn supersede_older(
        &self,
        reply: &Headers,
        requested_at: Instant,
        owner: Option<Fingerprint>,
    ) {
        self.with_group(|group| {
            if group.fetch_count > 1 {
                let request = Arc::clone(&self.fetch.request);
                group.outdating.newer_replies.lock().push(NewerReply {
                    request,
                    owner,
                    version: Version::new(requested_at, reply),
                });
            }
        });
    }

    /// Releases the waiters. Only the first call has any effect on the outcome.
    pub(super) fn publish(&self, outcome: FetchOutcome) {
        let is_arriving =
            matches!(&outcome, FetchOutcome::Stored(object) if !object.body.is_whole());
        if self.fetch.outcome.set(outcome).is_ok() {
            self.fetch.published.notify_waiters();
        }
        if is_arriving {
            self.with_group(|group| group.list(&self.fetch));
        }
    }

    fn with_group(&self, change: impl FnOnce(&mut Group)) {
        let hash = self.fetch.request.key().hash;
        let mut groups = self.cache.tables.locks.shard(hash).lock();
        if let Some(group) = groups.get_mut(&hash).filter(|_| !self.is_cancelled()) {
            change(group);
            if group.fetch_count == 0 {
                groups.remove(&hash);
            }
        }
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        self.publish(FetchOutcome::NotStored);
        self.with_group(|group| {
            group.fetch_count -= 1;
            group.listed.retain(|fetch| !Arc::ptr_eq(fetch, &self.fetch));
        });
    }
}
