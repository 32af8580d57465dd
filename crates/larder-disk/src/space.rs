//! Keeps the files within the disk's size. Space is reserved before a write, and released only when
//! a file is deleted. Evicting a record frees nothing until its pack is empty or compacted.

use std::io::{self, ErrorKind};
use std::time::Instant;

use larder_policy::internal::Handle;
use parking_lot::MutexGuard;

use crate::Disk;
use crate::catalog::Catalog;
use crate::files::is_damage;
use crate::format::{INDEX, Location, SLOT_BYTES, body_name, pack_name};
use crate::health::NO_GROWTH_AFTER_FULL;
use crate::writer::{PackPosition, Writer};

pub(crate) const BLOCK: u64 = 4096;
/// Compaction starts once one in this many of the packs' bytes is dead. Starting sooner would mean
/// more copying.
const DEAD_SHARE: u64 = 6;
pub(crate) const WALK_BATCH: usize = 4096;

pub(crate) fn in_blocks(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}

pub(crate) fn pack_size(size: u64) -> u64 {
    (size / 64).clamp(64 << 10, 16 << 20)
}

/// `size` less the headroom for compacting a pack, the small files, and the file system's metadata.
pub(crate) fn usable(size: u64) -> u64 {
    size.saturating_sub(pack_size(size) + size / 512 + 8 * BLOCK)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reservation {
    Granted,
    Refused,
}

impl Catalog {
    pub(crate) fn used(&self) -> u64 {
        self.reserved + u64::from(self.slots) * SLOT_BYTES + self.order_bytes + self.tags_bytes
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.limit().saturating_sub(self.used())
    }

    /// The bytes that must be freed before `more` can be reserved.
    fn excess(&self, more: u64) -> u64 {
        let shortfall = self.order_shortfall() + self.tags_shortfall();
        (self.used() + shortfall + more).saturating_sub(self.limit())
    }

    fn limit(&self) -> u64 {
        let recently_full = self.full.filter(|(when, _)| when.elapsed() < NO_GROWTH_AFTER_FULL);
        usable(recently_full.map_or(self.size, |(_, used)| used.min(self.size)))
    }

    pub(crate) fn mark_full(&mut self) {
        self.full = Some((Instant::now(), self.used()));
    }

    /// Reserves `more` bytes if they are free.
    pub(crate) fn try_reserve(&mut self, more: u64) -> Reservation {
        if self.excess(more) > 0 || self.removed_early.is_some() {
            return Reservation::Refused;
        }
        self.reserved += more;
        Reservation::Granted
    }

    fn orphan_bytes(&self) -> u64 {
        self.orphans.iter().filter_map(|number| self.bodies.get(number)).map(|it| it.charged).sum()
    }

    /// The pack with the most dead bytes, if compaction is due.
    fn pack_to_compact(&self) -> Option<u32> {
        let dead = |(_, pack): &(_, &crate::catalog::Pack)| pack.length.saturating_sub(pack.live);
        let all: u64 = self.packs.values().map(|pack| pack.length).sum();
        let all_dead: u64 = self.packs.iter().map(|pack| dead(&pack)).sum();
        let is_due = all_dead >= (all / DEAD_SHARE).max(pack_size(self.size) / 2);
        self.packs.iter().max_by_key(dead).filter(|_| is_due).map(|(&number, _)| number)
    }
}

impl Disk {
    /// Reserves `more` bytes, evicting if need be. Refuses if transfers under way hold too much.
    pub(crate) fn reserve(&self, writer: &mut Writer, more: u64) -> io::Result<Reservation> {
        while self.catalog.lock().try_reserve(more) == Reservation::Refused {
            self.delete_unused_files(writer)?;
            let mut catalog = self.catalog.lock();
            let limit = catalog.limit();
            let index = u64::from(catalog.slots) * SLOT_BYTES;
            let excess = catalog.excess(more);
            if excess == 0 {
                continue;
            } else if index > limit / 16 && catalog.free_slots.len() > catalog.slots as usize / 2 {
                drop(catalog);
                self.shorten_index(writer)?;
            } else if catalog.tags_surplus() > limit / 32 {
                drop(catalog);
                self.shorten_tags()?;
            } else if catalog.orphan_bytes() + more > limit {
                return Ok(Reservation::Refused);
            } else if let Some(pack) = catalog.pack_to_compact() {
                drop(catalog);
                self.compact(writer, pack)?;
            } else {
                let step = excess.max(pack_size(catalog.size) / 16);
                let goal = catalog.ledger.bytes().saturating_sub(step);
                let before = catalog.ledger.entries();
                let _ =
                    (0..256).all(|_| catalog.ledger.bytes() > goal && catalog.evict().is_some());
                if catalog.ledger.entries() == before {
                    return Ok(Reservation::Refused);
                }
            }
        }
        Ok(Reservation::Granted)
    }

    /// Deletes the files that nothing needs any more.
    pub(crate) fn delete_unused_files(&self, writer: &mut Writer) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        catalog.versions.retain(|_, extent| extent.strong_count() > 0);
        let is_unused = |number: &u32| {
            catalog.bodies.get(number).is_some_and(|it| it.extent.strong_count() == 0)
        };
        let bodies: Vec<_> = catalog.orphans.iter().copied().filter(is_unused).collect();
        let packs: Vec<_> = catalog
            .packs
            .iter()
            .filter(|(_, it)| it.live == 0)
            .map(|(&number, _)| number)
            .collect();
        drop(catalog);
        self.close_files();
        for number in bodies {
            self.files.delete(&body_name(number))?;
            let mut catalog = self.catalog.lock();
            catalog.orphans.remove(&number);
            catalog.reserved -= catalog.bodies.remove(&number).map_or(0, |body| body.charged);
        }
        for number in packs {
            if writer.is_open(number) {
                writer.open_pack = None;
            }
            self.files.delete(&pack_name(number))?;
            let mut catalog = self.catalog.lock();
            catalog.reserved -=
                catalog.packs.remove(&number).map_or(0, |pack| in_blocks(pack.length));
        }
        Ok(())
    }

    /// The entries that `filter` selects. The lock is released between batches.
    pub(crate) fn locations(&self, filter: impl Fn(&Location) -> bool) -> Vec<(Handle, Location)> {
        let mut catalog = self.catalog.lock();
        let mut selected = Vec::new();
        for start in (0..).step_by(WALK_BATCH) {
            let Some(locations) = catalog.ledger.walk(start..start + WALK_BATCH) else { break };
            selected.extend(
                locations
                    .filter(|(_, location)| filter(location))
                    .map(|(handle, it)| (handle, *it)),
            );
            MutexGuard::bump(&mut catalog);
        }
        selected
    }

    /// Moves a pack's live records to the open pack. The old pack is deleted only once the copies
    /// are synced.
    fn compact(&self, writer: &mut Writer, pack: u32) -> io::Result<()> {
        if writer.is_open(pack) {
            writer.open_pack = None;
        }
        let mut live = self.locations(|location| location.pack == pack);
        live.sort_unstable_by_key(|(_, location)| location.offset);
        let group_bytes = (pack_size(self.capacity()) / 2).min(1 << 20) as u32;
        let mut written_to = Vec::new();
        for group in
            live.chunk_by(|one, next| one.1.offset / group_bytes == next.1.offset / group_bytes)
        {
            match self.copy(writer, group) {
                Ok(number) => written_to.push(number),
                // If the records cannot be copied, only dropping them frees any space.
                Err(error) if is_damage(&error) || error.kind() == ErrorKind::StorageFull => {
                    group.iter().for_each(|(handle, location)| self.drop_entry(*handle, location));
                }
                Err(error) => return Err(error),
            }
        }
        written_to.dedup();
        written_to.into_iter().try_for_each(|number| self.sync_file(&pack_name(number)))?;
        self.files.sync()?;
        self.write_index(writer)?;
        self.sync_file(INDEX)?;
        self.delete_unused_files(writer)
    }

    /// Copies records that lie close together in one pack, and gives the pack that they went to.
    fn copy(&self, writer: &mut Writer, group: &[(Handle, Location)]) -> io::Result<u32> {
        let first = group[0].1;
        let last = group[group.len() - 1].1;
        let whole = Location { length: last.offset - first.offset + last.length, ..first };
        let bytes = self.read_bytes(&whole, Vec::new())?;
        let records = group.iter().map(|(handle, location)| {
            let start = (location.offset - first.offset) as usize;
            (*handle, bytes.slice(start..(start + location.length as usize).min(bytes.len())))
        });
        let records: Vec<_> = records.collect();
        let PackPosition { pack, mut offset } = self.append(writer, &records)?;
        let mut catalog = self.catalog.lock();
        for ((handle, location), (_, record)) in group.iter().zip(&records) {
            if catalog.ledger.get(*handle) == Some(location) {
                catalog.relocate(*handle, pack, offset);
            }
            offset += record.len() as u32;
        }
        Ok(pack)
    }

    /// Removes an entry, unless its record has moved from `location`.
    pub(crate) fn drop_entry(&self, handle: Handle, location: &Location) {
        let mut catalog = self.catalog.lock();
        if catalog.ledger.get(handle) == Some(location) {
            catalog.remove(handle);
        }
    }

    /// Moves every entry to the first half of an index that is more than half free.
    fn shorten_index(&self, writer: &mut Writer) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        let kept = catalog.slots / 2;
        catalog.free_slots.retain(|&slot| slot < kept);
        let late = catalog.ledger.walk(0..usize::MAX).into_iter().flatten();
        let late = late.filter(|(_, location)| (kept..Location::NO_SLOT).contains(&location.slot));
        for handle in late.map(|(handle, _)| handle).collect::<Vec<_>>() {
            let slot = catalog.free_slots.pop().unwrap_or(Location::NO_SLOT);
            catalog.ledger.change(handle, |location| location.slot = slot);
            catalog.dirty_slots.insert(slot, Some(handle));
        }
        catalog.dirty_slots.split_off(&kept);
        catalog.slots = kept;
        catalog.has_order_changed = true;
        drop(catalog);
        self.write_index(writer)?;
        self.index(writer)?.truncate(u64::from(kept) * SLOT_BYTES)?;
        self.shorten_order(kept)
    }
}
