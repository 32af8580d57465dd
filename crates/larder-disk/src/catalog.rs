//! What is on disk, as it is known in memory. It has one lock, under which there is never any I/O.
//! A change takes effect here at once, and leaves a note for the writer.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Instant;

use bytes::Bytes;
use hashbrown::HashTable;
use larder_policy::Config;
use larder_policy::internal::{Handle, Ledger, Newcomer};

use crate::format::{Place, SEAT};
use crate::{Extent, Id};

/// A lookup reads every variant of its URL, and clients choose what varies.
const MAX_VARIANTS: usize = 32;
/// With more than this waiting for the disk, a record is not kept.
const MAX_UNWRITTEN: usize = 8 << 20;
/// Bodies that stay open after use, with what is known of their checksums.
const KEPT_OPEN: usize = 128;
const MAX_EARLY_REMOVALS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Pack {
    pub(crate) length: u64,
    /// The bytes of the records that are still listed.
    pub(crate) live: u64,
}

#[derive(Default)]
pub(crate) struct BodyFile {
    pub(crate) charged: u64,
    pub(crate) listed: Option<Handle>,
    pub(crate) extent: Weak<Extent>,
}

pub(crate) struct Catalog {
    pub(crate) ledger: Ledger<Place>,
    table: HashTable<Handle>,
    pub(crate) packs: BTreeMap<u32, Pack>,
    pub(crate) bodies: HashMap<u32, BodyFile>,
    /// Bodies without a record: not finished yet, or gone and waiting for their last reader.
    pub(crate) unlisted: HashSet<u32>,
    /// Open bodies that a range of the same version may add to.
    pub(crate) versions: HashMap<u64, Weak<Extent>>,
    pub(crate) recent: VecDeque<Arc<Extent>>,

    pub(crate) queue: VecDeque<Handle>,
    pub(crate) unwritten: HashMap<Handle, Bytes>,
    unwritten_bytes: usize,
    /// Seats of the index that are out of date, with what belongs there.
    pub(crate) stale_seats: BTreeMap<u32, Option<Handle>>,
    pub(crate) free_seats: Vec<u32>,
    pub(crate) seats: u32,
    pub(crate) unsynced_packs: HashSet<u32>,
    /// Each with a number that changes whenever it must be synced anew.
    pub(crate) unsynced_bodies: HashMap<u32, u64>,
    changes: u64,

    /// The bytes of the packs and bodies, and those set aside for writes under way.
    pub(crate) taken: u64,
    pub(crate) size: u64,
    /// When the file system was last full, and how much of it was ours.
    pub(crate) full: Option<(Instant, u64)>,
    /// Until the index has been read, the keys that must not come back from it.
    pub(crate) removed_early: Option<HashSet<u64>>,
}

impl Catalog {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            ledger: Ledger::new(config),
            table: HashTable::new(),
            packs: BTreeMap::new(),
            bodies: HashMap::new(),
            unlisted: HashSet::new(),
            versions: HashMap::new(),
            recent: VecDeque::new(),
            queue: VecDeque::new(),
            unwritten: HashMap::new(),
            unwritten_bytes: 0,
            stale_seats: BTreeMap::new(),
            free_seats: Vec::new(),
            seats: 0,
            unsynced_packs: HashSet::new(),
            unsynced_bodies: HashMap::new(),
            changes: 0,
            taken: 0,
            size: config.bounds().0,
            full: None,
            removed_early: Some(HashSet::new()),
        }
    }

    pub(crate) fn variants(&self, key: u64) -> impl Iterator<Item = (Handle, Place)> {
        let with_place = |&handle| Some((handle, *self.ledger.get(handle)?));
        self.table.iter_hash(key).filter_map(with_place).filter(move |(_, place)| place.key == key)
    }

    pub(crate) fn find(&self, id: Id) -> Option<(Handle, Place)> {
        self.variants(id.key).find(|(_, place)| place.variant == id.variant)
    }

    pub(crate) fn size_of(&self, place: &Place) -> u64 {
        SEAT + u64::from(place.length) + self.bodies.get(&place.body).map_or(0, |body| body.charged)
    }

    pub(crate) fn make_room_for(&mut self, entries: usize) {
        let ledger = &self.ledger;
        self.table.reserve(entries, |&handle| ledger.get(handle).map_or(0, |place| place.key));
    }

    /// Lists a record that is yet to be written, in place of any with its id.
    pub(crate) fn put(&mut self, id: Id, body: u32, record: Bytes) {
        let (Id { key, variant }, length) = (id, record.len() as u32);
        let mut place =
            Place { key, variant, pack: 0, offset: 0, length, body, seat: Place::NO_SEAT };
        // A large body has taken far more to write than its record will.
        if self.unwritten_bytes > MAX_UNWRITTEN * if body == 0 { 1 } else { 2 } {
            return self.remove_id(id);
        }
        let (old, size) = (self.find(id), self.size_of(&place));
        // A new version inherits the standing of the old one, whose entry stays until it is written.
        let inherited = old.and_then(|(handle, old)| {
            place.seat = old.seat;
            self.ledger.replace(handle, place, size)?;
            self.release(handle, &old, old.body != body);
            Some(handle)
        });
        let Some(handle) = inherited.or_else(|| {
            if let Some(handle) =
                old.map(|(handle, _)| handle).or_else(|| self.surplus_variant(key))
            {
                self.remove(handle);
            }
            self.insert(Place { seat: Place::NO_SEAT, ..place })
        }) else {
            return;
        };
        self.unwritten_bytes += record.len();
        self.unwritten.insert(handle, record);
        self.queue.push_back(handle);
        if self.queue.len() > 2 * self.unwritten.len() + 1024 {
            self.queue = self.unwritten.keys().copied().collect();
        }
        if body != 0 {
            self.list_body(body, handle);
            self.changes += 1;
            self.unsynced_bodies.insert(body, self.changes);
        }
    }

    /// The variant that must make way for a new one, if the key has as many as it may.
    fn surplus_variant(&mut self, key: u64) -> Option<Handle> {
        let mut variants: Vec<_> = self.variants(key).collect();
        if variants.len() < MAX_VARIANTS {
            return None;
        }
        // The oldest first. Pack 0 means that a record is not written yet.
        variants.sort_by_key(|(_, place)| (place.pack.wrapping_sub(1), place.offset));
        let handles: Vec<_> = variants.into_iter().map(|(handle, _)| handle).collect();
        self.ledger.least_used(&handles)
    }

    pub(crate) fn insert(&mut self, place: Place) -> Option<Handle> {
        let newcomer = Newcomer { key: place.key, size: self.size_of(&place) };
        let mut victims = Vec::new();
        self.ledger.offer(newcomer, 0);
        let handle = self.ledger.insert(place, newcomer, |handle, it| victims.push((handle, it)));
        victims.into_iter().for_each(|(handle, victim)| self.forget(handle, &victim));
        let (handle, ledger) = (handle?, &self.ledger);
        let key_of = |&handle: &Handle| ledger.get(handle).map_or(0, |place| place.key);
        self.table.insert_unique(place.key, handle, key_of);
        if let Some(pack) = self.packs.get_mut(&place.pack) {
            pack.live += u64::from(place.length);
        }
        self.list_body(place.body, handle);
        Some(handle)
    }

    fn list_body(&mut self, number: u32, handle: Handle) {
        if let Some(body) = self.bodies.get_mut(&number) {
            body.listed = Some(handle);
            self.unlisted.remove(&number);
        }
    }

    /// Notes that the record at `handle` has been written, or moved.
    pub(crate) fn relocate(&mut self, handle: Handle, pack: u32, offset: u32) {
        let Some(&old) = self.ledger.get(handle) else { return };
        self.release(handle, &old, false);
        let seat = match old.seat {
            Place::NO_SEAT => self.free_seats.pop().unwrap_or_else(|| {
                self.seats += 1;
                self.seats - 1
            }),
            seat => seat,
        };
        self.ledger.change(handle, |place| *place = Place { pack, offset, seat, ..old });
        self.packs.entry(pack).or_default().live += u64::from(old.length);
        self.stale_seats.insert(seat, Some(handle));
    }

    pub(crate) fn remove(&mut self, handle: Handle) -> Option<Id> {
        let place = self.ledger.remove(handle)?;
        self.forget(handle, &place);
        Some(place.id())
    }

    pub(crate) fn remove_id(&mut self, id: Id) {
        self.note_early_removal(id.key);
        self.find(id).and_then(|(handle, _)| self.remove(handle));
    }

    pub(crate) fn note_early_removal(&mut self, key: u64) {
        if let Some(keys) = self.removed_early.as_mut().filter(|k| k.len() < MAX_EARLY_REMOVALS) {
            keys.insert(key);
        }
    }

    pub(crate) fn was_removed_early(&self, key: u64) -> bool {
        let covers = |keys: &HashSet<_>| keys.len() >= MAX_EARLY_REMOVALS || keys.contains(&key);
        self.removed_early.as_ref().is_some_and(covers)
    }

    /// False if there is nothing left.
    pub(crate) fn evict(&mut self) -> bool {
        self.ledger.evict().map(|(handle, place)| self.forget(handle, &place)).is_some()
    }

    /// For an entry that has left the ledger.
    pub(crate) fn forget(&mut self, handle: Handle, place: &Place) {
        if let Ok(entry) = self.table.find_entry(place.key, |&other| other == handle) {
            entry.remove();
        }
        self.release(handle, place, true);
        self.vacate(place.seat);
    }

    pub(crate) fn vacate(&mut self, seat: u32) {
        if seat != Place::NO_SEAT {
            self.stale_seats.insert(seat, None);
            self.free_seats.push(seat);
        }
    }

    fn release(&mut self, handle: Handle, place: &Place, with_body: bool) {
        match self.packs.get_mut(&place.pack) {
            Some(pack) => pack.live -= u64::from(place.length),
            None => self.unwritten_bytes -= self.unwritten.remove(&handle).map_or(0, |it| it.len()),
        }
        if let Some(body) = self.bodies.get_mut(&place.body).filter(|_| with_body) {
            body.listed = None;
            if let Some(extent) = body.extent.upgrade() {
                extent.retire();
                self.recent.retain(|other| !Arc::ptr_eq(other, &extent));
            }
            self.unlisted.insert(place.body);
            self.unsynced_bodies.remove(&place.body);
        }
    }

    pub(crate) fn keep_open(&mut self, extent: &Arc<Extent>) {
        if !self.recent.iter().any(|other| Arc::ptr_eq(other, extent)) && !extent.is_retired() {
            self.recent.truncate(KEPT_OPEN - 1);
            self.recent.push_front(Arc::clone(extent));
        }
    }
}
