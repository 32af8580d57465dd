//! Fetches under way, so that concurrent misses share one, and an invalidation can disown them.
//!
//! The one race: a fetch may finish between a request's lookup and its boarding. A fetch stores its
//! object before it leaves this table, so a new leader that looks up once more cannot miss both.
//! It is spared that if the last reply could not be shared.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use foldhash::HashMap;
use larder_http::{Field, Headers, StatusCode};
use larder_rules::{Fingerprint, Reason, Stored, Variant};
use larder_store::{Identity, Object};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cache::superseded::{Overtaker, Overtakers, Version};
use crate::upstream::UpstreamBody;
use crate::{Proxy, Request};

const SHARDS: usize = 64;
/// Fetches of one URL past this many go on unlisted, so that boarding stays quick.
const MAX_LISTED: usize = 64;
const UNSHARED_SLOTS: usize = 16 * 1024;

pub(crate) struct CacheLocks {
    /// By the key's hash. A collision costs a wait; a joiner checks the object's real key.
    shards: [Mutex<HashMap<u64, Group>>; SHARDS],
    /// Hashes of URLs whose last reply could not be shared. Waiting on those would put every
    /// request for them in a queue. A newer note may overwrite an older.
    unshared: Box<[AtomicU64]>,
}

/// The fetches of one URL since it was last invalidated.
struct Group {
    /// The first of them, for its URL.
    request: Arc<Request>,
    members: usize,
    listed: Vec<Arc<Fetch>>,
    outdating: Arc<Outdating>,
}

/// What has outdated a group's fetches. A fill reads this while it holds its body's lock, which boarding takes
/// under the shard's, so it must not need the shard's lock.
#[derive(Default)]
struct Outdating {
    is_cancelled: AtomicBool,
    overtakers: Mutex<Overtakers>,
}

pub(crate) struct Fetch {
    pub(crate) request: Arc<Request>,
    began: Instant,
    landing: OnceLock<FetchOutcome>,
    landed: Notify,
    pub(crate) is_awaited: AtomicBool,
    /// The rest of a body that outgrew the cache, with its offset, for the first reader that gets there.
    pub(crate) rest: Mutex<Option<(u64, Box<UpstreamBody>)>>,
    /// The origin failed in the middle of a body that went to disk.
    pub(crate) has_broken: AtomicBool,
    pub(crate) trailers: Mutex<Headers>,
}

/// What a fetch came to, as soon as the reply's head is known.
pub(crate) enum FetchOutcome {
    /// Its body may still be arriving.
    Object(Arc<Object>),
    /// The origin gave this error, or no reply.
    Failed(Option<StatusCode>),
    Unshared,
}

pub(crate) enum Boarding {
    Join(Arc<Fetch>),
    Lead(Lead),
}

/// What a request is prepared to do about other requests' fetches.
pub(crate) struct Terms<'a> {
    /// Whether it would wait for a head.
    pub(crate) waits: bool,
    /// Whether others should wait for its head.
    pub(crate) leads: bool,
    /// How the URL's replies vary, if that is known.
    pub(crate) variant: Option<&'a Variant>,
    /// Whether it can use an object that is arriving.
    pub(crate) accepts: &'a (dyn Fn(&Object) -> bool + Sync),
}

impl CacheLocks {
    pub(crate) fn new() -> Self {
        let unshared = (0..UNSHARED_SLOTS).map(|_| AtomicU64::new(0)).collect();
        Self { shards: std::array::from_fn(|_| Mutex::default()), unshared }
    }

    fn shard(&self, hash: u64) -> &Mutex<HashMap<u64, Group>> {
        &self.shards[hash as usize % SHARDS]
    }

    /// A page may be private to those who are logged in, and shared among the rest.
    fn note(&self, request: &Request) -> (&AtomicU64, u64) {
        let mark = request.key().hash ^ u64::from(request.demands.is_personal());
        (&self.unshared[mark as usize % UNSHARED_SLOTS], mark)
    }

    pub(crate) fn was_unshared(&self, request: &Request) -> bool {
        let (slot, mark) = self.note(request);
        slot.load(Relaxed) == mark
    }

    /// Whether its fetch can end when its client leaves. Otherwise others may be waiting for it, or
    /// come for its reply later.
    pub(crate) fn may_abandon(&self, request: &Request) -> bool {
        request.bypass.is_some() || self.was_unshared(request)
    }

    pub(crate) fn note_sharing(&self, request: &Request, shared: bool) {
        let (slot, mark) = self.note(request);
        if (slot.load(Relaxed) == mark) == shared {
            slot.store(if shared { 0 } else { mark }, Relaxed);
        }
    }

    pub(crate) fn urls(&self) -> Vec<String> {
        let mut urls = Vec::new();
        for shard in &self.shards {
            urls.extend(shard.lock().values().map(|group| group.request.key().url.to_owned()));
        }
        urls
    }

    /// As [`Self::cancel`], for each URL that `pick` chooses.
    pub(crate) fn cancel_all(&self, pick: impl Fn(&str) -> bool) {
        for shard in &self.shards {
            let mut groups = shard.lock();
            let picked = groups.extract_if(|_, group| pick(group.request.key().url));
            picked.for_each(|(_, group)| group.outdating.is_cancelled.store(true, SeqCst));
        }
    }

    /// From now on, no fetch of this key that has begun is joined or stored.
    pub(crate) fn cancel(&self, hash: u64) {
        let mut groups = self.shard(hash).lock();
        if let Some(group) = groups.remove(&hash) {
            group.outdating.is_cancelled.store(true, SeqCst);
        }
    }
}

/// Joins a fetch that suits `request`, or registers its own.
pub(crate) fn board(proxy: &Arc<Proxy>, request: &Arc<Request>, terms: &Terms<'_>) -> Boarding {
    let hash = request.key().hash;
    let mut groups = proxy.flights.shard(hash).lock();
    let group = groups.entry(hash).or_insert_with(|| Group {
        request: Arc::clone(request),
        members: 0,
        listed: Vec::new(),
        outdating: Arc::default(),
    });
    let is_usable = |object: &Object| {
        (terms.accepts)(object)
            && !group.outdating.overtakers.lock().outdate(
                request,
                &object.stored,
                object.provenance.asked,
            )
    };
    let arriving = group.listed.iter().find(|flight| flight.object().is_some_and(is_usable));
    let variant = || {
        let arriving = group.listed.iter().find_map(|flight| flight.object());
        terms.variant.or(arriving.map(|object| &object.stored.variant))
    };
    let is_worth_a_wait = |flight: &&Arc<Fetch>| {
        let (theirs, ours) = (&flight.request.headers, &request.headers);
        let is_alike =
            |other: &Request| variant().is_none_or(|variant| variant.groups(&other.headers, ours));
        flight.landing.get().is_none()
            && theirs.get(Field::Range).is_none_or(|range| ours.get(Field::Range) == Some(range))
            && is_alike(&flight.request)
            && !group.outdating.overtakers.lock().any_since(flight.began, is_alike)
    };
    let awaited = || group.listed.iter().filter(|_| terms.waits).find(is_worth_a_wait);
    if let Some(flight) = arriving.or_else(awaited) {
        flight.is_awaited.store(true, Relaxed);
        return Boarding::Join(Arc::clone(flight));
    }
    let flight = Arc::new(Fetch {
        request: Arc::clone(request),
        began: Instant::now(),
        landing: OnceLock::new(),
        landed: Notify::new(),
        is_awaited: AtomicBool::new(false),
        rest: Mutex::default(),
        has_broken: AtomicBool::new(false),
        trailers: Mutex::default(),
    });
    group.members += 1;
    if terms.leads {
        group.list(&flight);
    }
    let outdating = Arc::clone(&group.outdating);
    Boarding::Lead(Lead { proxy: Arc::clone(proxy), flight, outdating, predecessor: None })
}

impl Group {
    fn list(&mut self, flight: &Arc<Fetch>) {
        if self.listed.len() < MAX_LISTED && !self.listed.iter().any(|f| Arc::ptr_eq(f, flight)) {
            self.listed.push(Arc::clone(flight));
        }
    }
}

impl Fetch {
    pub(crate) fn has_landed(&self) -> bool {
        self.landing.get().is_some()
    }

    pub(crate) async fn landing(&self) -> &FetchOutcome {
        loop {
            let landed = self.landed.notified();
            if let Some(landing) = self.landing.get() {
                return landing;
            }
            landed.await;
        }
    }

    pub(crate) fn object(&self) -> Option<&Object> {
        match self.landing.get()? {
            FetchOutcome::Object(object) => Some(object),
            FetchOutcome::Failed(_) | FetchOutcome::Unshared => None,
        }
    }
}

/// The duty to make a fetch. However it is dropped, the waiters are released.
pub(crate) struct Lead {
    pub(crate) proxy: Arc<Proxy>,
    pub(crate) flight: Arc<Fetch>,
    outdating: Arc<Outdating>,
    /// The stored object that the reply is a newer version of.
    pub(crate) predecessor: Option<Identity>,
}

impl Lead {
    /// Whether the URL has not been invalidated since the fetch began.
    pub(crate) fn is_wanted(&self) -> bool {
        !self.outdating.is_cancelled.load(SeqCst)
    }

    /// Why its object may no longer be stored, if anything has outdated it since the fetch began.
    pub(crate) fn refusal(&self, object: &Object) -> Option<Reason> {
        if !self.is_wanted() || self.proxy.tag_purges.outdate(object) {
            return Some(Reason::Invalidated);
        }
        self.is_overtaken(&object.stored, object.provenance.asked).then_some(Reason::Superseded)
    }

    pub(crate) fn is_overtaken(&self, stored: &Stored, asked: Instant) -> bool {
        self.outdating.overtakers.lock().outdate(&self.flight.request, stored, asked)
    }

    /// Keeps fetches that began earlier from storing an older version than this `reply`. Call it before the
    /// reply is stored, and before its client can have all of it.
    pub(crate) fn overtake(&self, reply: &Headers, asked: Instant, owner: Option<Fingerprint>) {
        self.with_group(|group| {
            if group.members > 1 {
                let request = Arc::clone(&self.flight.request);
                group.outdating.overtakers.lock().push(Overtaker {
                    request,
                    owner,
                    version: Version::new(asked, reply),
                });
            }
        });
    }

    pub(crate) fn land(&self, landing: FetchOutcome) {
        let is_arriving =
            matches!(&landing, FetchOutcome::Object(object) if !object.body.is_whole());
        if self.flight.landing.set(landing).is_ok() {
            self.flight.landed.notify_waiters();
        }
        if is_arriving {
            self.with_group(|group| group.list(&self.flight));
        }
    }

    fn with_group(&self, change: impl FnOnce(&mut Group)) {
        let hash = self.flight.request.key().hash;
        let mut groups = self.proxy.flights.shard(hash).lock();
        if let Some(group) = groups.get_mut(&hash).filter(|_| self.is_wanted()) {
            change(group);
            if group.members == 0 {
                groups.remove(&hash);
            }
        }
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.land(FetchOutcome::Unshared);
        self.with_group(|group| {
            group.members -= 1;
            group.listed.retain(|flight| !Arc::ptr_eq(flight, &self.flight));
        });
    }
}
