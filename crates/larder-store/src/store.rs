//! The cache: an index to find objects, a ledger that orders them, and a budget of bytes. There may
//! be a disk tier too, to which every object is also written. Readers take only a shard's shared
//! lock. Writers take the ledger's lock, then a shard's.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use larder_disk::{Disk, Id};
use larder_http::Headers;
use larder_policy::Config;
use larder_policy::internal::{Decision, Handle, Ledger};
use larder_rules::{Reason, RequestDirectives, Stored};
use parking_lot::{Mutex, MutexGuard};

use crate::budget::{Budget, Charge};
use crate::disk_format::{self, id_of, stable_key};
use crate::fill::Offer;
use crate::hit_buffer::HitBuffer;
use crate::index::{Entry, Index};
use crate::seal::Sealer;
use crate::{Body, Buffer, Fill, Identity, Key, Object, ObjectRef, Provenance};

/// A lookup reads every variant of its URL, and clients choose what varies.
const MAX_VARIANTS: usize = 64;
/// A thread tries to pass its buffered hits to the policy once it has this many.
const HITS_TO_DRAIN: usize = 256;

pub struct Store {
    /// Keyed, since clients choose the URLs.
    hasher: RandomState,
    pub(crate) index: Index,
    pub(crate) ledger: Mutex<Ledger<Arc<Object>>>,
    hits: HitBuffer,
    pub(crate) sealer: Sealer,
    pub(crate) budget: Arc<Budget>,
    /// The charge for what the ledger and the policy keep about absent objects.
    pub(crate) idle: Charge,
    /// Memory outside the store that is charged with `idle`.
    pub(crate) overhead: AtomicU64,
    /// In an experiment, the number by which the simulator knows a URL's object.
    pub(crate) numbering: Option<fn(&str) -> u64>,
    disk: Option<Arc<Disk>>,
}

/// An object that fits a request. Finding it does not count as a hit: see [`Store::record_hit`].
#[derive(Clone)]
pub struct Found {
    pub object: ObjectRef,
    /// `None` if the object was found on disk.
    pub(crate) handle: Option<Handle>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub entries: u64,
    /// Stored objects, fills, evicted bodies that are still being read or share a memfd, and what
    /// the policy keeps about absent objects.
    pub bytes: u64,
    pub evictions: u64,
}

/// Whether the policy may refuse a new object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    ByPolicy,
    Forced,
}

/// Whether committing an object also writes it to the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DiskWrite {
    Write,
    Skip,
}

/// A URL's key on a disk.
pub(crate) struct DiskKey<'a> {
    pub(crate) disk: &'a Disk,
    pub(crate) key: u64,
}

/// The bytes that an object is charged, in two parts.
struct Costs {
    head: u64,
    body: u64,
}

impl Store {
    pub fn new(config: Config) -> Arc<Self> {
        Self::build(config.history_within_size(), None, None)
    }

    pub fn with_disk(config: Config, disk: Option<Arc<Disk>>) -> Arc<Self> {
        let store = Self::build(config.history_within_size(), None, disk);
        if let Some(disk) = &store.disk {
            disk.set_tag_reader(disk_format::read_tags);
            let store = Arc::downgrade(&store);
            disk.set_drain_hits_hook(move || {
                if let Some(store) = store.upgrade() {
                    drop(store.current_ledger());
                }
            });
        }
        store
    }

    /// A store that matches the simulator: it charges bodies alone, and its policy knows each
    /// object by the same number.
    pub fn for_experiment(config: Config, numbering: fn(&str) -> u64) -> Arc<Self> {
        Self::build(config, Some(numbering), None)
    }

    fn build(
        config: Config,
        numbering: Option<fn(&str) -> u64>,
        disk: Option<Arc<Disk>>,
    ) -> Arc<Self> {
        let ledger = Ledger::new(config);
        let budget = Budget::new(ledger.max_bytes());
        Arc::new(Self {
            hasher: RandomState::new(),
            index: Index::new(),
            idle: Charge::new(&budget),
            overhead: AtomicU64::new(0),
            budget,
            ledger: Mutex::new(ledger),
            hits: HitBuffer::default(),
            sealer: Sealer::default(),
            numbering,
            disk,
        })
    }

    /// The bytes that an object with a body of this length would be charged.
    pub fn size_of(&self, key: Key<'_>, stored: &Stored, length: u64) -> u64 {
        let Costs { head, body } = self.costs(key, stored, length);
        head.saturating_add(body)
    }

    fn costs(&self, key: Key<'_>, stored: &Stored, length: u64) -> Costs {
        if self.numbering.is_some() {
            Costs { head: 0, body: length }
        } else {
            Costs { head: Object::cost(key, stored), body: Buffer::cost(length) }
        }
    }

    /// The disk tier, unless there is none or its policy is `none`.
    pub fn disk(&self) -> Option<&Arc<Disk>> {
        self.disk.as_ref().filter(|disk| disk.is_on())
    }

    /// The disk tier, even if its policy is `none`.
    pub fn configured_disk(&self) -> Option<&Arc<Disk>> {
        self.disk.as_ref()
    }

    /// Whether nothing can ever be stored.
    pub fn is_off(&self) -> bool {
        self.capacity() == 0 && self.disk().is_none()
    }

    /// The bound on bytes in memory.
    pub fn capacity(&self) -> u64 {
        self.budget.limit()
    }

    pub fn usage(&self) -> Usage {
        let ledger = self.ledger.lock();
        let entries = ledger.entries() as u64;
        Usage { entries, bytes: self.budget.used(), evictions: ledger.evictions() }
    }

    pub fn key<'a>(&self, scope: u32, url: &'a str) -> Key<'a> {
        Key { hash: self.hasher.hash_one(larder_http::loose_form(url)), scope, url }
    }

    /// The newest object that fits the request, or why the closest one does not.
    pub fn find(
        &self,
        key: Key<'_>,
        request: &Headers,
        directives: &RequestDirectives,
    ) -> Result<Found, Reason> {
        let rank =
            |entry: &Entry| preference(&entry.object.stored, &entry.object.provenance, directives);
        self.index.with(key, |entries| {
            let mut newest = None::<&Entry>;
            let mut reason = Reason::UriMiss;
            for entry in entries.filter(|entry| entry.object.key() == key) {
                match entry.object.stored.fits(request, directives) {
                    Ok(()) if newest.is_some_and(|newest| rank(newest) > rank(entry)) => {}
                    Ok(()) => newest = Some(entry),
                    Err(miss) => reason = closer_miss(reason, miss),
                }
            }
            let Entry { object, handle } = newest.ok_or(reason)?.clone();
            Ok(Found { object, handle: Some(handle) })
        })
    }

    /// Tells the policy that an object answered a request.
    pub fn record_hit(&self, found: &Found, when: Instant) {
        let Some(handle) = found.handle else {
            if let Some((disk, id)) = self.disk().zip(found.object.id) {
                disk.count_hit(id);
            }
            return;
        };
        let buffered = self.hits.push(handle, when);
        let ledger = match buffered {
            ..HITS_TO_DRAIN => None,
            _ => self.ledger.try_lock(),
        };
        if let Some(mut ledger) = ledger {
            self.hits.drain(&mut ledger, self.disk());
        }
    }

    /// Starts an object. Memory for a known `length` is reserved at once. The policy may refuse the
    /// object, unless `admission` is forced or the length is unknown. A small object that memory
    /// refuses goes to the disk alone.
    pub fn begin(
        self: &Arc<Self>,
        key: Key<'_>,
        stored: Stored,
        provenance: Provenance,
        length: Option<u64>,
        admission: Admission,
    ) -> Result<Fill, Reason> {
        let Some(disk) = self.disk().filter(|_| stored.fragment.is_none()) else {
            return self.begin_in_memory(key, stored, None, provenance, length, admission);
        };
        let id = Some(id_of(key, &stored));
        self.begin_in_memory(key, stored.clone(), id, provenance, length, admission).or_else(
            |reason| {
                if length.is_some_and(|length| length > disk.largest_body()) {
                    return Err(reason);
                } else if !disk.is_writable()
                    || length.is_none_or(|length| length > disk.inline_limit())
                {
                    return Err(Reason::Disk);
                }
                let body = Arc::new(Body::Memory(Buffer::new(length, Charge::new(&self.budget))));
                Ok(Fill::new(
                    Arc::clone(self),
                    Object::new(key, stored, id, provenance, body, None),
                    Offer::Made,
                ))
            },
        )
    }

    pub(crate) fn begin_in_memory(
        self: &Arc<Self>,
        key: Key<'_>,
        stored: Stored,
        id: Option<Id>,
        provenance: Provenance,
        length: Option<u64>,
        admission: Admission,
    ) -> Result<Fill, Reason> {
        let costs = self.costs(key, &stored, length.unwrap_or(0));
        let charge = Charge::new(&self.budget);
        let size = costs.head.saturating_add(costs.body);
        let is_offered = length.is_some() || self.ledger.lock().filters_admission();
        let is_refused = is_offered
            && self.offer(key, size) == Decision::Refuse
            && admission == Admission::ByPolicy
            && !stored.forced;
        if is_refused && size <= self.capacity() {
            return Err(Reason::NotAdmitted);
        }
        self.reserve(&charge, size)?;
        let body = Arc::new(Body::Memory(Buffer::new(length, charge.split_off(costs.body))));
        Ok(Fill::new(
            Arc::clone(self),
            Object::new(key, stored, id, provenance, body, Some(charge)),
            if is_offered { Offer::Made } else { Offer::Deferred },
        ))
    }

    /// Makes an object of `old`'s body and a new head, and stores it in `old`'s place if it is
    /// still `wanted`.
    pub fn refresh(
        &self,
        old: &Object,
        stored: Stored,
        provenance: Provenance,
        wanted: impl FnOnce(&Object) -> bool,
    ) -> Result<Arc<Object>, Reason> {
        // The body may have been moved during the revalidation.
        let current = self.index.entries(old.key()).into_iter().find(|entry| entry.object.is(old));
        let body = Arc::clone(
            current
                .filter(|_| old.is_for_memory())
                .as_ref()
                .map_or(&old.body, |it| &it.object.body),
        );
        let charge = old.is_for_memory().then(|| Charge::new(&self.budget));
        if let Some(charge) = &charge {
            self.reserve(charge, self.costs(old.key(), &stored, 0).head)?;
        }
        // A page that is revalidated on every use gains nothing by being written again each time.
        let is_ever_fresh = old.stored.usable_for() > 0 || stored.usable_for() > 0;
        let disk_write = if is_ever_fresh { DiskWrite::Write } else { DiskWrite::Skip };
        let id = old.id.map(|_| id_of(old.key(), &stored));
        let new = Object::new(old.key(), stored, id, provenance, body, charge);
        if new.id != old.id {
            self.remove_from_disk(old);
        }
        // `old` may have been evicted by now, perhaps for the new head. Its body is still valid.
        self.commit(
            &new,
            |other| Arc::ptr_eq(&other.body, &new.body) || other.is(old),
            wanted,
            disk_write,
        );
        Ok(new)
    }

    /// Removes this object from memory and disk, and leaves the URL's other variants.
    pub fn remove_object(&self, old: &Object) {
        self.remove_by_identity(old.key(), old.identity());
    }

    pub fn remove_by_identity(&self, key: Key<'_>, identity: Identity) {
        if let Some((disk, id)) = self.disk.as_ref().zip(identity.id) {
            disk.remove(id);
        }
        let is_it = |object: &Object| object.key() == key && object.identity() == identity;
        self.remove_from_memory(&mut self.ledger.lock(), key, is_it);
    }

    /// Removes `old` from the disk if `new`, the reply to its revalidation, will not overwrite it
    /// there.
    pub fn remove_superseded_from_disk(&self, old: &Object, new: &Stored) {
        let stays = match new.fragment {
            Some(_) => larder_rules::is_same_version(&old.stored.head.headers, &new.head.headers),
            None => old.id.is_none_or(|id| id == id_of(old.key(), new)),
        };
        if !stays {
            self.remove_from_disk(old);
        }
    }

    pub(crate) fn remove_from_disk(&self, old: &Object) {
        if let Some((disk, id)) = self.disk.as_ref().zip(old.id) {
            disk.remove(id);
        }
    }

    /// Removes the URL's objects, in any spelling and scope, and gives their number.
    pub fn remove(&self, key: Key<'_>) -> u64 {
        let on_disk = self.disk.as_ref().map(|disk| DiskKey { disk, key: stable_key(key.url) });
        self.remove_from_both_tiers(key.hash, on_disk)
    }

    pub(crate) fn remove_from_both_tiers(&self, hash: u64, on_disk: Option<DiskKey<'_>>) -> u64 {
        let mut ledger = self.ledger.lock();
        let ids = on_disk.map(|DiskKey { disk, key }| disk.remove_key(key)).unwrap_or_default();
        let removed =
            self.remove_from_memory(&mut ledger, Key { hash, scope: 0, url: "" }, |_| true);
        let others = removed.iter().filter(|object| object.id.is_none_or(|id| !ids.contains(&id)));
        (ids.len() + others.count()) as u64
    }

    fn remove_from_memory(
        &self,
        ledger: &mut Ledger<Arc<Object>>,
        key: Key<'_>,
        filter: impl Fn(&Object) -> bool,
    ) -> Vec<Arc<Object>> {
        let entries = self.index.entries(key);
        let selected: Vec<_> =
            entries.iter().filter(|e| filter(&e.object)).map(|e| e.handle).collect();
        self.index.swap(key, &selected, None);
        selected.iter().filter_map(|&handle| ledger.remove(handle)).collect()
    }

    /// Stores an object in place of those that it `supersedes`. `wanted` is called under the lock
    /// that [`Self::remove`] takes, so an object cannot be stored after a purge that covers it.
    pub(crate) fn commit(
        &self,
        object: &Arc<Object>,
        supersedes: impl Fn(&Object) -> bool,
        wanted: impl FnOnce(&Object) -> bool,
        disk_write: DiskWrite,
    ) {
        let record = self.disk().zip(object.id).filter(|_| disk_write == DiskWrite::Write);
        let record = record.map(|(disk, id)| (disk, id, disk_format::encode_head(object)));
        let key = object.key();
        let mut ledger = self.current_ledger();
        let (mut outdated, mut others): (Vec<_>, Vec<_>) = self
            .index
            .entries(key)
            .into_iter()
            .partition(|entry| entry.object.key() == key && supersedes(&entry.object));
        let is_newer =
            |entry: &Entry| entry.object.provenance.requested_at > object.provenance.requested_at;
        let has_moved = object.body.buffer().is_some_and(|it| it.has_moved.load(Relaxed));
        if has_moved || !wanted(object) || outdated.iter().any(is_newer) {
            return;
        }
        if let Some((disk, id, head)) = record {
            let others = outdated.iter().filter_map(|entry| entry.object.id);
            others.filter(|&other| other != id).for_each(|other| disk.remove(other));
            let is_refreshed = outdated.iter().any(|it| Arc::ptr_eq(&it.object.body, &object.body));
            match &*object.body {
                Body::Disk(extent) => extent.publish(Some(head)),
                Body::Memory(buffer) if buffer.length() <= Some(disk.inline_limit()) => {
                    disk.put(id, &head, &buffer.slices(0, u64::MAX).collect::<Vec<_>>());
                }
                // The disk keeps the same bytes under an older head, which costs one more
                // revalidation.
                Body::Memory(_) if is_refreshed => {}
                Body::Memory(_) => disk.remove(id),
            }
        }
        if !object.is_for_memory() {
            let outdated: Vec<_> = outdated.iter().map(|entry| entry.handle).collect();
            outdated.iter().for_each(|&handle| drop(ledger.remove(handle)));
            return self.index.swap(key, &outdated, None);
        }
        // A new version keeps the old one's rank in the policy.
        let predecessor = outdated.first().map(|entry| entry.handle);
        if others.len() >= MAX_VARIANTS {
            others.sort_by_key(|entry| entry.object.provenance.requested_at);
            let handles: Vec<_> = others.iter().map(|entry| entry.handle).collect();
            let victim = ledger.least_used(&handles);
            outdated.extend(others.into_iter().find(|entry| Some(entry.handle) == victim));
        }
        let outdated: Vec<_> = outdated.into_iter().map(|entry| entry.handle).collect();
        let inherited = predecessor.filter(|&predecessor| {
            ledger.replace(predecessor, Arc::clone(object), object.size()).is_some()
        });
        for &handle in outdated.iter().filter(|&&handle| Some(handle) != inherited) {
            ledger.remove(handle);
        }
        let handle = inherited.or_else(|| {
            let unindex =
                |handle, victim: Arc<Object>| self.index.swap(victim.key(), &[handle], None);
            ledger.insert(Arc::clone(object), self.newcomer(key, object.size()), unindex)
        });
        if let Some(handle) = handle {
            ledger.set_dead_at(handle, object.dead_at());
        }
        let entry = handle.map(|handle| Entry { object: Arc::clone(object).into(), handle });
        self.index.swap(key, &outdated, entry);
    }

    /// Locks the ledger, and applies the buffered hits to it.
    pub(crate) fn current_ledger(&self) -> MutexGuard<'_, Ledger<Arc<Object>>> {
        let mut ledger = self.ledger.lock();
        self.hits.drain(&mut ledger, self.disk());
        ledger
    }
}

/// Orders the objects that fit a request, best last. The newest wins, but another user's private
/// object is used only if there is no other.
pub(crate) fn preference(
    stored: &Stored,
    provenance: &Provenance,
    directives: &RequestDirectives,
) -> impl Ord + use<> {
    (!stored.is_private_to_another(directives), provenance.requested_at)
}

/// Of two reasons for a miss, the one that came closer to a hit.
pub(crate) fn closer_miss(known: Reason, other: Reason) -> Reason {
    match (known, other) {
        (_, Reason::UriMiss) => known,
        (Reason::UriMiss | Reason::VaryMiss, _) => other,
        _ => known,
    }
}
