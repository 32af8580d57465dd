//! Loads the index at start-up, while requests are being served. The only other files read are the
//! saved order and tags, and the bodies that a power cut could have left incomplete.

use std::io;
use std::num::NonZero;
use std::sync::Arc;

use larder_policy::internal::{UnixSeconds, Use};
use parking_lot::MutexGuard;

use crate::catalog::{Arrival, BodyFile, Catalog, Pack};
use crate::files::wrong_checksum;
use crate::format::{
    INDEX, IndexEntry, Location, ORDER, SLOT_BYTES, TAGS, body_name, number_in, pack_name,
};
use crate::order_format::{LATEST_BYTES, PAGE, order_length, read_page};
use crate::space::in_blocks;
use crate::writer::Writer;
use crate::{Disk, File, FileEntry, RecordRef};

const SLOTS_PER_BATCH: u32 = 1024;
const PAGES_PER_BATCH: u64 = 16;
/// Above every saved [`Use::latest`].
const UNSAVED: u64 = 1 << (8 * LATEST_BYTES);

/// An entry of the index, with what the saved order says of it.
#[derive(Clone, Copy)]
struct Loaded {
    location: Location,
    is_body_synced: bool,
    /// [`Use::latest`]. An entry that the order lacks is likely to be newer than the order, so it has
    /// [`UNSAVED`] plus a number that rises with the time at which its record was written.
    recency: u64,
    hits: u8,
    dead_at: Option<NonZero<UnixSeconds>>,
}

impl Loaded {
    fn new(IndexEntry { location, is_body_synced }: IndexEntry) -> Self {
        // A pack has at most 16 MiB.
        let written = (u64::from(location.pack) << 24) + u64::from(location.offset);
        Self { location, is_body_synced, recency: UNSAVED + written, hits: 0, dead_at: None }
    }

    /// Lowest for the coldest entry. Dead entries are lowest of all, so that a disk that has become
    /// too small evicts no live entry before it has met them.
    fn rank(&self, now: Option<UnixSeconds>) -> u64 {
        let is_live = self.dead_at.zip(now).is_none_or(|(dead_at, now)| now < dead_at.get());
        u64::from(is_live) << 63 | self.recency
    }

    fn saved_use(&self) -> Option<Use> {
        (self.recency < UNSAVED).then_some(Use { latest: self.recency, hits: self.hits })
    }
}

impl Disk {
    /// Sets the hook that makes the allocator return the pages in which loading sorted the index.
    pub fn set_release_pages_hook(&self, release_pages: fn()) {
        let _ = self.release_pages.set(release_pages);
    }

    pub(crate) fn load(self: &Arc<Self>, writer: &mut Writer) -> io::Result<()> {
        let names = self.files.list()?;
        let length_of = |name| names.iter().find(|file| file.name == name).map(|file| file.length);
        let index = length_of(INDEX).map(|_| self.files.open(INDEX)).transpose()?;
        let slots = (length_of(INDEX).unwrap_or(0) / SLOT_BYTES).min(1 << 31) as u32;
        let highest_file = self.catalog.lock().add_files(&names, slots);

        let mut entries = index.map(|index| self.read_index(&*index, slots)).unwrap_or_default();
        let numbers = entries.iter().map(|it| it.location.pack.max(it.location.body));
        writer.last_number = numbers.fold(highest_file, u32::max);
        if let Some(length) = length_of(ORDER) {
            self.catalog.lock().order_bytes = in_blocks(length);
            let length = length.min(order_length(slots.into()));
            let read = self.read_order(length, slots, &mut entries);
            if let Err(error) = read.and(self.shorten_order(slots)) {
                let path = self.files.path().join(ORDER);
                tracing::info!("a part of the order in {} is lost: {error}", path.display());
            }
        }

        for entry in self.load_synced(entries) {
            let location = entry.location;
            let is_intact = self.check_body(&location).is_ok();
            let mut catalog = self.catalog.lock();
            if is_intact {
                catalog.load_entry(&entry);
                catalog.unsynced_bodies.insert(location.body, 0);
            } else {
                catalog.free_slot(location.slot);
            }
        }
        let mut catalog = self.catalog.lock();
        catalog.tags_bytes = in_blocks(length_of(TAGS).unwrap_or(0));
        catalog.free_slots.reverse();
        catalog.removed_early = None;
        self.is_loaded.send_replace(true);
        drop(catalog);
        // Lookups need no tags, so they go ahead. A purge waits for the writer's lock.
        if let Some(Err(error)) = length_of(TAGS).map(|length| self.load_tags(writer, length)) {
            let path = self.files.path().join(TAGS);
            tracing::info!(
                "a part of {} is lost, and the records are read instead: {error}",
                path.display()
            );
        }
        if let Some(release_pages) = self.release_pages.get() {
            release_pages();
        }
        Ok(())
    }

    /// Gives the intact entries, and frees the other slots.
    fn read_index(&self, index: &dyn File, slots: u32) -> Vec<Loaded> {
        let mut entries = Vec::with_capacity((slots as usize).min(1 << 24));
        for first in (0..slots).step_by(SLOTS_PER_BATCH as usize) {
            let mut bytes =
                vec![0; ((slots - first).min(SLOTS_PER_BATCH) * SLOT_BYTES as u32) as usize];
            if let Err(error) = index.read_at(&mut bytes, u64::from(first) * SLOT_BYTES) {
                self.report_damage(INDEX, &error);
                // Mark the slots as damaged, so that they are overwritten and their entries cannot
                // come back after a purge.
                bytes.fill(0xff);
            }
            let mut catalog = self.catalog.lock();
            for (entry, slot) in bytes.as_chunks().0.iter().zip(first..) {
                match IndexEntry::read(entry, slot) {
                    Some(entry) => entries.push(Loaded::new(entry)),
                    None if *entry == [0; SLOT_BYTES as usize] => catalog.free_slots.push(slot),
                    None => catalog.free_slot(slot),
                }
            }
        }
        entries
    }

    /// Applies the first `length` bytes of the saved order. A damaged page is skipped, and gives an
    /// error at the end.
    fn read_order(&self, length: u64, slots: u32, entries: &mut [Loaded]) -> io::Result<()> {
        let file = self.files.open(ORDER)?;
        let mut position_of_slot = vec![u32::MAX; slots as usize];
        for (entry, position) in entries.iter().zip(0..) {
            position_of_slot[entry.location.slot as usize] = position;
        }
        let mut result = Ok(());
        let mut bytes = Vec::new();
        for offset in (0..length).step_by((PAGES_PER_BATCH * PAGE) as usize) {
            bytes.resize((length - offset).min(PAGES_PER_BATCH * PAGE) as usize, 0);
            file.read_at(&mut bytes, offset)?;
            for page in bytes.as_chunks().0 {
                let Some(rows) = read_page(page) else {
                    result = Err(wrong_checksum());
                    continue;
                };
                for row in rows {
                    if let Some(&position) = position_of_slot.get(row.slot as usize)
                        && let Some(entry) = entries.get_mut(position as usize)
                        && let Some(Use { latest, hits }) = row.use_of(&entry.location)
                    {
                        entry.recency = latest;
                        entry.hits = hits;
                        entry.dead_at = row.dead_at_of(&entry.location).and_then(NonZero::new);
                    }
                }
            }
        }
        result
    }

    /// Adds entries to the catalog, coldest first. Gives those whose bodies must be checked first.
    fn load_synced(&self, mut entries: Vec<Loaded>) -> Vec<Loaded> {
        let now = self.catalog.lock().ledger.now();
        entries.sort_unstable_by_key(|entry| entry.rank(now));
        // The catalog grows into the memory of the list and of each finished batch, which keeps
        // down the peak.
        let batches: Vec<_> = entries.chunks(SLOTS_PER_BATCH as usize).map(<[_]>::to_vec).collect();
        drop(entries);
        let mut unsynced = Vec::new();
        for batch in batches {
            let mut catalog = self.catalog.lock();
            for entry in batch {
                if entry.is_body_synced { catalog.load_entry(&entry) } else { unsynced.push(entry) }
            }
            MutexGuard::unlock_fair(catalog);
        }
        unsynced
    }
}

impl Catalog {
    /// Registers the packs and bodies, and gives their highest number. Files that no entry refers
    /// to are deleted later.
    fn add_files(&mut self, names: &[FileEntry], slots: u32) -> u32 {
        let mut highest = 0;
        for FileEntry { name, length } in names {
            let pack = number_in(name, pack_name);
            let body = number_in(name, body_name);
            let Some(number) = pack.or(body) else { continue };
            if pack.is_some() {
                self.packs.insert(number, Pack { length: *length, live: 0 });
            } else {
                self.bodies.insert(
                    number,
                    BodyFile { charged: in_blocks(*length), ..BodyFile::default() },
                );
                self.orphans.insert(number);
            }
            self.reserved += in_blocks(*length);
            highest = highest.max(number);
        }
        self.slots = slots;
        self.reserve_entries((slots as usize).min(1 << 24));
        highest
    }

    fn load_entry(&mut self, entry: &Loaded) {
        let location = entry.location;
        let end = u64::from(location.offset) + u64::from(location.length);
        let duplicate = self.find(location.id());
        // A power cut can leave two entries for one id. The later record is the newer.
        let is_outdated = duplicate.is_some_and(|RecordRef { location: duplicate, .. }| {
            duplicate.pack == 0
                || (duplicate.pack, duplicate.offset) > (location.pack, location.offset)
        });
        let is_sound = self.packs.get(&location.pack).is_some_and(|pack| end <= pack.length)
            && !is_outdated
            && !self.was_removed_early(location.key);
        if let Some(RecordRef { handle, .. }) = duplicate.filter(|_| is_sound) {
            self.remove(handle);
        }
        let has_body = location.body == 0 || self.orphans.contains(&location.body);
        let arrival = Arrival::Loaded(entry.saved_use());
        match (is_sound && has_body).then(|| self.insert(location, arrival)).flatten() {
            Some(handle) => self.ledger.set_dead_at(handle, entry.dead_at.map(NonZero::get)),
            None => self.free_slot(location.slot),
        }
    }
}
