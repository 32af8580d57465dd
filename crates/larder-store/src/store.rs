//! The cache: an index to find objects, a ledger that orders them, and a budget of bytes.
//! Under it there may be a disk, to which every object is written too.
//! Readers take only a shard's shared lock. Writers take the ledger's lock, then a shard's.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use larder_disk::{Disk, Id};
use larder_http::Headers;
use larder_policy::Config;
use larder_policy::internal::{Handle, Ledger};
use larder_rules::{Reason, RequestDirectives, Stored};
use parking_lot::{Mutex, MutexGuard};

use crate::budget::{Budget, Charge};
use crate::index::{Entry, Index};
use crate::saved::{self, id_of, stable_key};
use crate::sealing::Sealing;
use crate::uses::Uses;
use crate::{Body, Buffer, Fill, Identity, Key, Object, ObjectRef, Provenance};

/// A lookup reads every variant of its URL, and clients choose what varies.
const MAX_VARIANTS: usize = 64;
/// A thread offers its hits to the policy once it has this many.
const USES_TO_OFFER: usize = 256;

pub struct Store {
    /// Keyed, since clients choose the URLs.
    hasher: RandomState,
    pub(crate) index: Index,
    pub(crate) ledger: Mutex<Ledger<Arc<Object>>>,
    uses: Uses,
    pub(crate) sealing: Sealing,
    pub(crate) budget: Arc<Budget>,
    /// For what the ledger and the policy keep of absent objects.
    pub(crate) idle: Charge,
    /// In an experiment, the number by which the simulator knows a URL's object.
    pub(crate) numbering: Option<fn(&str) -> u64>,
    disk: Option<Arc<Disk>>,
}

/// An object that fits a request. Finding it is not yet a use of it: see [`Store::used`].
#[derive(Clone)]
pub struct Found {
    pub object: ObjectRef,
    /// `None` if it was found on disk.
    pub(crate) handle: Option<Handle>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub entries: u64,
    /// Stored objects, fills, evicted bodies that are still read or share a sealed file, and what the policy keeps of absent objects.
    pub bytes: u64,
    pub evictions: u64,
}

impl Store {
    pub fn new(config: Config) -> Arc<Self> {
        Self::build(config.history_within_size(), None, None)
    }

    pub fn over(config: Config, disk: Option<Arc<Disk>>) -> Arc<Self> {
        Self::build(config.history_within_size(), None, disk)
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
            budget,
            ledger: Mutex::new(ledger),
            uses: Uses::default(),
            sealing: Sealing::default(),
            numbering,
            disk,
        })
    }

    /// What an object with a body of this length would count for.
    pub fn size_of(&self, key: Key<'_>, stored: &Stored, length: u64) -> u64 {
        let (head, body) = self.costs(key, stored, length);
        head.saturating_add(body)
    }

    /// What an object costs without its body, and what a body of this length does.
    fn costs(&self, key: Key<'_>, stored: &Stored, length: u64) -> (u64, u64) {
        if self.numbering.is_some() {
            (0, length)
        } else {
            (Object::cost(key, stored), Buffer::cost(length))
        }
    }

    /// `None` also while the policy is `none`.
    pub fn disk(&self) -> Option<&Arc<Disk>> {
        self.disk.as_ref().filter(|disk| disk.is_on())
    }

    /// The disk, whether it is on or not.
    pub fn any_disk(&self) -> Option<&Arc<Disk>> {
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
        demands: &RequestDirectives,
    ) -> Result<Found, Reason> {
        let rank =
            |entry: &Entry| preference(&entry.object.stored, &entry.object.provenance, demands);
        self.index.with(key, |entries| {
            let (mut newest, mut reason) = (None::<&Entry>, Reason::UriMiss);
            for entry in entries.filter(|entry| entry.object.key() == key) {
                match entry.object.stored.fits(request, demands) {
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
    pub fn used(&self, found: &Found, when: Instant) {
        let Some(handle) = found.handle else {
            return self
                .disk()
                .zip(found.object.id)
                .into_iter()
                .for_each(|(it, id)| it.count_hit(id));
        };
        let waiting = self.uses.note(handle, when);
        let ledger = match waiting {
            ..USES_TO_OFFER => None,
            _ => self.ledger.try_lock(),
        };
        if let Some(mut ledger) = ledger {
            self.uses.play_back(&mut ledger, self.disk());
        }
    }

    /// Starts an object. Room for a known `length` is made at once. The policy may refuse it,
    /// unless the caller `insists` or the length is unknown. A small one then goes to the disk alone.
    pub fn begin(
        self: &Arc<Self>,
        key: Key<'_>,
        stored: Stored,
        provenance: Provenance,
        length: Option<u64>,
        insists: bool,
    ) -> Result<Fill, Reason> {
        let Some(disk) = self.disk().filter(|_| stored.fragment.is_none()) else {
            return self.begin_in_memory(key, (stored, None), provenance, length, insists);
        };
        let id = Some(id_of(key, &stored));
        self.begin_in_memory(key, (stored.clone(), id), provenance, length, insists).or_else(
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
                    Object::new(key, (stored, id), provenance, body, None),
                    true,
                ))
            },
        )
    }

    pub(crate) fn begin_in_memory(
        self: &Arc<Self>,
        key: Key<'_>,
        (stored, id): (Stored, Option<Id>),
        provenance: Provenance,
        length: Option<u64>,
        insists: bool,
    ) -> Result<Fill, Reason> {
        let (head_cost, body_cost) = self.costs(key, &stored, length.unwrap_or(0));
        let (charge, size) = (Charge::new(&self.budget), head_cost.saturating_add(body_cost));
        let is_offered = length.is_some() || self.ledger.lock().is_choosy();
        let is_refused = is_offered && !self.offer(key, size) && !insists && !stored.forced;
        if is_refused && size <= self.capacity() {
            return Err(Reason::NotAdmitted);
        }
        self.make_room(&charge, size)?;
        let body = Arc::new(Body::Memory(Buffer::new(length, charge.split_off(body_cost))));
        Ok(Fill::new(
            Arc::clone(self),
            Object::new(key, (stored, id), provenance, body, Some(charge)),
            is_offered,
        ))
    }

    /// Gives `old`'s body a new head, and stores that in its place if it is still `wanted`.
    pub fn refresh(
        &self,
        old: &Object,
        stored: Stored,
        provenance: Provenance,
        wanted: impl FnOnce(&Object) -> bool,
    ) -> Result<Arc<Object>, Reason> {
        // Its body may have been moved while the origin was asked.
        let current = self.index.entries(old.key()).into_iter().find(|entry| entry.object.is(old));
        let body = Arc::clone(
            current
                .filter(|_| old.is_for_memory())
                .as_ref()
                .map_or(&old.body, |it| &it.object.body),
        );
        let charge = old.is_for_memory().then(|| Charge::new(&self.budget));
        charge.iter().try_for_each(|it| self.make_room(it, self.costs(old.key(), &stored, 0).0))?;
        // A page that is checked on every use gains nothing by being written again each time.
        let is_news = old.stored.usable_for() > 0 || stored.usable_for() > 0;
        let id = old.id.map(|_| id_of(old.key(), &stored));
        let new = Object::new(old.key(), (stored, id), provenance, body, charge);
        if new.id != old.id {
            self.remove_from_disk(old);
        }
        // Making room, or anything else, may have evicted `old`. Its body is good all the same.
        self.commit(
            &new,
            |other| Arc::ptr_eq(&other.body, &new.body) || other.is(old),
            wanted,
            is_news,
        );
        Ok(new)
    }

    /// Removes this one object.
    pub fn forget(&self, old: &Object) {
        self.remove_by_identity(old.key(), old.identity());
    }

    pub fn remove_by_identity(&self, key: Key<'_>, identity: Identity) {
        if let Some((disk, id)) = self.disk.as_ref().zip(identity.id) {
            disk.remove(id);
        }
        let is_it = |object: &Object| object.key() == key && object.identity() == identity;
        self.remove_from_memory(&mut self.ledger.lock(), key, is_it);
    }

    /// Takes `old` off the disk if `new`, the reply to a check of it, will not take its place there.
    pub fn note_successor(&self, old: &Object, new: &Stored) {
        let stays = match new.fragment {
            Some(_) => larder_rules::is_same_version(&old.stored.head.headers, &new.head.headers),
            None => old.id.is_none_or(|id| id == id_of(old.key(), new)),
        };
        if !stays {
            self.remove_from_disk(old);
        }
    }

    fn remove_from_disk(&self, old: &Object) {
        self.disk.as_ref().zip(old.id).into_iter().for_each(|(disk, id)| disk.remove(id));
    }

    /// Removes the URL's objects, in any spelling and scope, and gives their number.
    pub fn remove(&self, key: Key<'_>) -> u64 {
        let on_disk = self.disk.as_ref().map(|disk| (disk, stable_key(key.url)));
        self.remove_both(key.hash, on_disk)
    }

    pub(crate) fn remove_both(&self, hash: u64, on_disk: Option<(&Arc<Disk>, u64)>) -> u64 {
        let mut ledger = self.ledger.lock();
        let ids = on_disk.map(|(disk, key)| disk.remove_key(key)).unwrap_or_default();
        let gone = self.remove_from_memory(&mut ledger, Key { hash, scope: 0, url: "" }, |_| true);
        let others = gone.iter().filter(|object| object.id.is_none_or(|id| !ids.contains(&id)));
        (ids.len() + others.count()) as u64
    }

    fn remove_from_memory(
        &self,
        ledger: &mut Ledger<Arc<Object>>,
        key: Key<'_>,
        pick: impl Fn(&Object) -> bool,
    ) -> Vec<Arc<Object>> {
        let entries = self.index.entries(key);
        let picked: Vec<_> = entries.iter().filter(|e| pick(&e.object)).map(|e| e.handle).collect();
        self.index.swap(key, &picked, None);
        picked.iter().filter_map(|&handle| ledger.remove(handle)).collect()
    }

    /// Stores an object in place of those that it `supersedes`. `wanted` is asked under the
    /// lock that [`Self::remove`] takes, so an object cannot slip in behind its own invalidation.
    pub(crate) fn commit(
        &self,
        object: &Arc<Object>,
        supersedes: impl Fn(&Object) -> bool,
        wanted: impl FnOnce(&Object) -> bool,
        goes_to_disk: bool,
    ) {
        let saving = self.disk().zip(object.id).filter(|_| goes_to_disk);
        let saving = saving.map(|(disk, id)| (disk, id, saved::save(object)));
        let (key, mut ledger) = (object.key(), self.current_ledger());
        let (mut outdated, mut others): (Vec<_>, Vec<_>) = self
            .index
            .entries(key)
            .into_iter()
            .partition(|entry| entry.object.key() == key && supersedes(&entry.object));
        let is_newer = |entry: &Entry| entry.object.provenance.asked > object.provenance.asked;
        let has_moved = object.body.buffer().is_some_and(|it| it.has_moved.load(Relaxed));
        if has_moved || !wanted(object) || outdated.iter().any(is_newer) {
            return;
        }
        if let Some((disk, id, head)) = saving {
            let others = outdated.iter().filter_map(|entry| entry.object.id);
            others.filter(|&other| other != id).for_each(|other| disk.remove(other));
            let is_refreshed = outdated.iter().any(|it| Arc::ptr_eq(&it.object.body, &object.body));
            match &*object.body {
                Body::Disk(extent) => extent.list(Some(head)),
                Body::Memory(buffer) if buffer.length() <= Some(disk.inline_limit()) => {
                    disk.put(id, &head, &buffer.slices(0, u64::MAX).collect::<Vec<_>>());
                }
                // The disk keeps the same bytes under an older head, which costs one more check.
                Body::Memory(_) if is_refreshed => {}
                Body::Memory(_) => disk.remove(id),
            }
        }
        if !object.is_for_memory() {
            let outdated: Vec<_> = outdated.iter().map(|entry| entry.handle).collect();
            outdated.iter().for_each(|&handle| drop(ledger.remove(handle)));
            return self.index.swap(key, &outdated, None);
        }
        // A new version inherits the standing of the old one.
        let heir = outdated.first().map(|entry| entry.handle);
        if others.len() >= MAX_VARIANTS {
            others.sort_by_key(|entry| entry.object.provenance.asked);
            let handles: Vec<_> = others.iter().map(|entry| entry.handle).collect();
            let victim = ledger.least_used(&handles);
            outdated.extend(others.into_iter().find(|entry| Some(entry.handle) == victim));
        }
        let outdated: Vec<_> = outdated.into_iter().map(|entry| entry.handle).collect();
        let inherited =
            heir.filter(|&heir| ledger.replace(heir, Arc::clone(object), object.size()).is_some());
        for &handle in outdated.iter().filter(|&&handle| Some(handle) != inherited) {
            ledger.remove(handle);
        }
        let handle = inherited.or_else(|| {
            let forget =
                |handle, victim: Arc<Object>| self.index.swap(victim.key(), &[handle], None);
            ledger.insert(Arc::clone(object), self.newcomer(key, object.size()), forget)
        });
        let entry = handle.map(|handle| Entry { object: Arc::clone(object).into(), handle });
        self.index.swap(key, &outdated, entry);
    }

    /// The ledger, with every hit so far played back.
    pub(crate) fn current_ledger(&self) -> MutexGuard<'_, Ledger<Arc<Object>>> {
        let mut ledger = self.ledger.lock();
        self.uses.play_back(&mut ledger, self.disk());
        ledger
    }
}

/// Of the objects that fit a request, the greatest is used: the newest, but another user's only if there is no other.
pub(crate) fn preference(
    stored: &Stored,
    provenance: &Provenance,
    demands: &RequestDirectives,
) -> impl Ord + use<> {
    (!stored.is_anothers(demands), provenance.asked)
}

/// Of two reasons for a miss, the one that came closer to a hit.
pub(crate) fn closer_miss(known: Reason, other: Reason) -> Reason {
    match (known, other) {
        (_, Reason::UriMiss) => known,
        (Reason::UriMiss | Reason::VaryMiss, _) => other,
        _ => known,
    }
}
