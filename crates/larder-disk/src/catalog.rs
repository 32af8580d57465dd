//! The in-memory view of what is on disk. It has one lock, which is never held during I/O. A change
//! takes effect here at once, and is queued for the writer thread.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Instant;

use bytes::Bytes;
use hashbrown::HashTable;
use larder_policy::Config;
use larder_policy::internal::{Clock, Evicted, Handle, Ledger, Newcomer, Use, Uses};

use crate::format::{Location, SLOT_BYTES};
use crate::record_tags::RecordTags;
use crate::{Extent, Head, Id, RecordRef};

/// A lookup reads every variant of its URL, and clients choose what varies.
const MAX_VARIANTS: usize = 32;
/// While more than this many bytes wait to be written, new records are dropped.
const MAX_UNWRITTEN: usize = 8 << 20;
/// This many bodies stay open after use, and remember which of their slices are verified.
const KEPT_OPEN: usize = 128;
const MAX_EARLY_REMOVALS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Pack {
    pub(crate) length: u64,
    /// The bytes of the pack's records that are still in the catalog.
    pub(crate) live: u64,
}

#[derive(Default)]
pub(crate) struct BodyFile {
    pub(crate) charged: u64,
    pub(crate) record: Option<Handle>,
    pub(crate) extent: Weak<Extent>,
    /// A purge has rewritten the record's head, so the head that the extent holds must not be
    /// published again.
    pub(crate) is_head_rewritten: bool,
}

/// How an entry comes into the catalog.
#[derive(Clone, Copy)]
pub(crate) enum Arrival {
    Fetched,
    /// From the index, with its use if the saved order has that.
    Loaded(Option<Use>),
}

pub(crate) struct Catalog {
    pub(crate) ledger: Ledger<Location>,
    pub(crate) uses: Uses,
    /// Whether the order has changed since it was last saved.
    pub(crate) has_order_changed: bool,
    /// The length of the order's file, with a write under way.
    pub(crate) order_bytes: u64,
    pub(crate) tags: RecordTags,
    /// Whether a record has been written, moved or indexed since the tags were last saved.
    pub(crate) have_tags_changed: bool,
    /// The blocks of the tags' file, with a write under way.
    pub(crate) tags_bytes: u64,
    table: HashTable<Handle>,
    pub(crate) packs: BTreeMap<u32, Pack>,
    pub(crate) bodies: HashMap<u32, BodyFile>,
    /// Bodies without a record: still being written, or removed and waiting for their last reader.
    pub(crate) orphans: HashSet<u32>,
    /// Open bodies by version. A range of the same version may add slices to them.
    pub(crate) versions: HashMap<u64, Weak<Extent>>,
    pub(crate) recent: VecDeque<Arc<Extent>>,

    pub(crate) queue: VecDeque<Handle>,
    pub(crate) unwritten: HashMap<Handle, Bytes>,
    unwritten_bytes: usize,
    /// Slots of the index that must be rewritten, each with the entry that belongs there.
    pub(crate) dirty_slots: BTreeMap<u32, Option<Handle>>,
    pub(crate) free_slots: Vec<u32>,
    pub(crate) slots: u32,
    pub(crate) unsynced_packs: HashSet<u32>,
    /// Body numbers, each with a counter that changes whenever the body must be synced again.
    pub(crate) unsynced_bodies: HashMap<u32, u64>,
    changes: u64,

    /// The bytes of the packs and bodies, and those set aside for writes under way.
    pub(crate) reserved: u64,
    pub(crate) size: u64,
    /// When the file system was last full, and how many bytes the tier then used.
    pub(crate) full: Option<(Instant, u64)>,
    /// Keys removed while the index loads, which loading must skip. `None` once it has loaded.
    pub(crate) removed_early: Option<HashSet<u64>>,
}

impl Catalog {
    pub(crate) fn new(config: Config, clock: Option<Clock>) -> Self {
        let mut ledger = Ledger::new(config);
        ledger.set_clock(clock);
        Self {
            ledger,
            uses: Uses::default(),
            has_order_changed: false,
            order_bytes: 0,
            tags: RecordTags::default(),
            have_tags_changed: false,
            tags_bytes: 0,
            table: HashTable::new(),
            packs: BTreeMap::new(),
            bodies: HashMap::new(),
            orphans: HashSet::new(),
            versions: HashMap::new(),
            recent: VecDeque::new(),
            queue: VecDeque::new(),
            unwritten: HashMap::new(),
            unwritten_bytes: 0,
            dirty_slots: BTreeMap::new(),
            free_slots: Vec::new(),
            slots: 0,
            unsynced_packs: HashSet::new(),
            unsynced_bodies: HashMap::new(),
            changes: 0,
            reserved: 0,
            size: config.bounds().0,
            full: None,
            removed_early: Some(HashSet::new()),
        }
    }

    pub(crate) fn variants(&self, key: u64) -> impl Iterator<Item = (Handle, Location)> {
        let with_location = |&handle| Some((handle, *self.ledger.get(handle)?));
        self.table
            .iter_hash(key)
            .filter_map(with_location)
            .filter(move |(_, location)| location.key == key)
    }

    pub(crate) fn find(&self, id: Id) -> Option<RecordRef> {
        let (handle, location) =
            self.variants(id.key).find(|(_, location)| location.variant == id.variant)?;
        Some(RecordRef { handle, location })
    }

    pub(crate) fn size_of(&self, location: &Location) -> u64 {
        SLOT_BYTES
            + u64::from(location.length)
            + self.bodies.get(&location.body).map_or(0, |body| body.charged)
    }

    pub(crate) fn reserve_entries(&mut self, entries: usize) {
        let ledger = &self.ledger;
        self.table
            .reserve(entries, |&handle| ledger.get(handle).map_or(0, |location| location.key));
    }

    /// Adds a record that is yet to be written, in place of any with its id.
    pub(crate) fn put(&mut self, id: Id, body: u32, record: Bytes, head: &Head) {
        let Id { key, variant } = id;
        let length = record.len() as u32;
        let mut location =
            Location { key, variant, pack: 0, offset: 0, length, body, slot: Location::NO_SLOT };
        // The record of a body file gets twice the allowance: dropping it would waste the far
        // larger write of the body.
        if self.unwritten_bytes > MAX_UNWRITTEN * if body == 0 { 1 } else { 2 } {
            return self.remove_id(id);
        }
        let old = self.find(id);
        let size = self.size_of(&location);
        // A new version keeps the old one's rank in the policy. The old index entry stays on disk
        // until the new record is written.
        let inherited = old.and_then(|RecordRef { handle, location: old }| {
            location.slot = old.slot;
            self.ledger.replace(handle, location, size)?;
            self.release_record(handle, &old);
            if old.body != body {
                self.release_body(old.body);
            }
            Some(handle)
        });
        let Some(handle) = inherited.or_else(|| {
            if let Some(handle) = old.map(|old| old.handle).or_else(|| self.surplus_variant(key)) {
                self.remove(handle);
            }
            self.insert(Location { slot: Location::NO_SLOT, ..location }, Arrival::Fetched)
        }) else {
            return;
        };
        self.ledger.set_dead_at(handle, head.dead_at);
        self.tags.set(handle, &head.tags);
        self.unwritten_bytes += record.len();
        self.unwritten.insert(handle, record);
        self.queue.push_back(handle);
        if self.queue.len() > 2 * self.unwritten.len() + 1024 {
            self.queue = self.unwritten.keys().copied().collect();
        }
        if body != 0 {
            self.attach_body(body, handle);
            self.changes += 1;
            self.unsynced_bodies.insert(body, self.changes);
        }
    }

    /// The variant to evict for a new one, if the key has reached `MAX_VARIANTS`.
    fn surplus_variant(&mut self, key: u64) -> Option<Handle> {
        let mut variants: Vec<_> = self.variants(key).collect();
        if variants.len() < MAX_VARIANTS {
            return None;
        }
        // The oldest first. Pack 0 means that a record is not written yet.
        variants.sort_by_key(|(_, location)| (location.pack.wrapping_sub(1), location.offset));
        let handles: Vec<_> = variants.into_iter().map(|(handle, _)| handle).collect();
        self.ledger.least_used(&handles)
    }

    pub(crate) fn insert(&mut self, location: Location, arrival: Arrival) -> Option<Handle> {
        let newcomer = Newcomer { key: location.key, size: self.size_of(&location) };
        let mut victims = Vec::new();
        let evicted = |handle, victim| victims.push((handle, victim));
        let handle = match arrival {
            Arrival::Fetched => {
                self.ledger.offer(newcomer, 0);
                self.ledger.insert(location, newcomer, evicted)
            }
            Arrival::Loaded(used) => {
                self.ledger.restore(location, newcomer, used.map_or(0, |it| it.hits), evicted)
            }
        };
        victims.into_iter().for_each(|(handle, victim)| self.clean_up(handle, &victim));
        let handle = handle?;
        match arrival {
            Arrival::Loaded(Some(used)) => self.uses.restore(handle, used),
            Arrival::Loaded(None) | Arrival::Fetched => self.uses.insert(handle),
        }
        if let Arrival::Loaded(_) = arrival {
            self.tags.mark_unindexed(handle);
        }
        let ledger = &self.ledger;
        let key_of = |&handle: &Handle| ledger.get(handle).map_or(0, |location| location.key);
        self.table.insert_unique(location.key, handle, key_of);
        if let Some(pack) = self.packs.get_mut(&location.pack) {
            pack.live += u64::from(location.length);
        }
        self.attach_body(location.body, handle);
        Some(handle)
    }

    fn attach_body(&mut self, number: u32, handle: Handle) {
        if let Some(body) = self.bodies.get_mut(&number) {
            body.record = Some(handle);
            self.orphans.remove(&number);
        }
    }

    /// Notes that the record at `handle` has been written, or moved.
    pub(crate) fn relocate(&mut self, handle: Handle, pack: u32, offset: u32) {
        let Some(&old) = self.ledger.get(handle) else { return };
        self.release_record(handle, &old);
        let slot = match old.slot {
            Location::NO_SLOT => self.free_slots.pop().unwrap_or_else(|| {
                self.slots += 1;
                self.slots - 1
            }),
            slot => slot,
        };
        self.ledger.change(handle, |location| *location = Location { pack, offset, slot, ..old });
        self.packs.entry(pack).or_default().live += u64::from(old.length);
        self.dirty_slots.insert(slot, Some(handle));
        self.has_order_changed = true;
        self.have_tags_changed = true;
    }

    pub(crate) fn remove(&mut self, handle: Handle) -> Option<Id> {
        let location = self.ledger.remove(handle)?;
        self.clean_up(handle, &location);
        Some(location.id())
    }

    pub(crate) fn remove_id(&mut self, id: Id) {
        self.record_early_removal(id.key);
        if let Some(found) = self.find(id) {
            self.remove(found.handle);
        }
    }

    pub(crate) fn record_early_removal(&mut self, key: u64) {
        if let Some(keys) = self.removed_early.as_mut().filter(|k| k.len() < MAX_EARLY_REMOVALS) {
            keys.insert(key);
        }
    }

    pub(crate) fn was_removed_early(&self, key: u64) -> bool {
        let covers = |keys: &HashSet<_>| keys.len() >= MAX_EARLY_REMOVALS || keys.contains(&key);
        self.removed_early.as_ref().is_some_and(covers)
    }

    /// `None` if the catalog is empty.
    pub(crate) fn evict(&mut self) -> Option<Id> {
        let Evicted { handle, value: location } = self.ledger.evict()?;
        self.clean_up(handle, &location);
        Some(location.id())
    }

    /// Cleans up after an entry that has left the ledger.
    pub(crate) fn clean_up(&mut self, handle: Handle, location: &Location) {
        if let Ok(entry) = self.table.find_entry(location.key, |&other| other == handle) {
            entry.remove();
        }
        self.tags.remove(handle);
        self.release_record(handle, location);
        self.release_body(location.body);
        self.free_slot(location.slot);
        self.has_order_changed = true;
    }

    pub(crate) fn free_slot(&mut self, slot: u32) {
        if slot != Location::NO_SLOT {
            self.dirty_slots.insert(slot, None);
            self.free_slots.push(slot);
        }
    }

    fn release_record(&mut self, handle: Handle, location: &Location) {
        match self.packs.get_mut(&location.pack) {
            Some(pack) => pack.live -= u64::from(location.length),
            None => self.unwritten_bytes -= self.unwritten.remove(&handle).map_or(0, |it| it.len()),
        }
    }

    fn release_body(&mut self, number: u32) {
        if let Some(body) = self.bodies.get_mut(&number) {
            body.record = None;
            if let Some(extent) = body.extent.upgrade() {
                extent.retire();
                self.recent.retain(|other| !Arc::ptr_eq(other, &extent));
            }
            self.orphans.insert(number);
            self.unsynced_bodies.remove(&number);
        }
    }

    pub(crate) fn keep_open(&mut self, extent: &Arc<Extent>) {
        if !self.recent.iter().any(|other| Arc::ptr_eq(other, extent)) && !extent.is_retired() {
            self.recent.truncate(KEPT_OPEN - 1);
            self.recent.push_front(Arc::clone(extent));
        }
    }
}
