//! The bound on real bytes. Space is taken before it is written, and given back only once a file is
//! deleted. Evicting a record frees nothing until its pack is empty, or is compacted.

use std::io::{self, ErrorKind};
use std::time::Instant;

use larder_policy::internal::Handle;
use parking_lot::MutexGuard;

use crate::Disk;
use crate::catalog::Catalog;
use crate::files::is_damage;
use crate::format::{INDEX, Place, SEAT, body_name, pack_name};
use crate::health::CRAMPED;
use crate::writer::Writer;

pub(crate) const BLOCK: u64 = 4096;
/// Packs are compacted once this share of them is dead. Less would mean more copying.
const DEAD_SHARE: u64 = 6;
pub(crate) const PLACES_AT_A_TIME: usize = 4096;

pub(crate) fn in_blocks(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}

pub(crate) fn pack_size(size: u64) -> u64 {
    (size / 64).clamp(64 << 10, 16 << 20)
}

/// What is left after room to compact a pack, the small files, and the file system's own tables.
pub(crate) fn usable(size: u64) -> u64 {
    size.saturating_sub(pack_size(size) + size / 512 + 8 * BLOCK)
}

impl Catalog {
    pub(crate) fn used(&self) -> u64 {
        self.taken + u64::from(self.seats) * SEAT
    }

    fn limit(&self) -> u64 {
        let cramped = self.full.filter(|(when, _)| when.elapsed() < CRAMPED);
        usable(cramped.map_or(self.size, |(_, ours)| ours.min(self.size)))
    }

    pub(crate) fn note_full(&mut self) {
        self.full = Some((Instant::now(), self.used()));
    }

    /// Takes `more` bytes if they are free.
    pub(crate) fn try_take(&mut self, more: u64) -> bool {
        let is_free = self.used() + more <= self.limit() && self.removed_early.is_none();
        self.taken += if is_free { more } else { 0 };
        is_free
    }

    fn in_transit(&self) -> u64 {
        self.unlisted.iter().filter_map(|number| self.bodies.get(number)).map(|it| it.charged).sum()
    }

    /// The pack with the most dead bytes, if compacting is due, or is all that is left to do.
    fn worst_pack(&self) -> Option<u32> {
        let dead = |(_, pack): &(_, &crate::catalog::Pack)| pack.length.saturating_sub(pack.live);
        let all: u64 = self.packs.values().map(|pack| pack.length).sum();
        let all_dead: u64 = self.packs.iter().map(|pack| dead(&pack)).sum();
        let is_due = all_dead >= (all / DEAD_SHARE).max(pack_size(self.size) / 2);
        self.packs.iter().max_by_key(dead).filter(|_| is_due).map(|(&number, _)| number)
    }
}

impl Disk {
    /// Takes `more` bytes, evicting if need be. False if transfers under way hold too much.
    pub(crate) fn make_room(&self, writer: &mut Writer, more: u64) -> io::Result<bool> {
        while !self.catalog.lock().try_take(more) {
            self.tidy(writer)?;
            let mut catalog = self.catalog.lock();
            let (limit, index) = (catalog.limit(), u64::from(catalog.seats) * SEAT);
            let excess = (catalog.used() + more).saturating_sub(limit);
            if excess == 0 {
                continue;
            } else if index > limit / 16 && catalog.free_seats.len() > catalog.seats as usize / 2 {
                drop(catalog);
                self.shorten_index(writer)?;
            } else if catalog.in_transit() + more > limit {
                return Ok(false);
            } else if let Some(pack) = catalog.worst_pack() {
                drop(catalog);
                self.compact(writer, pack)?;
            } else {
                let step = excess.max(pack_size(catalog.size) / 16);
                let (goal, before) =
                    (catalog.ledger.bytes().saturating_sub(step), catalog.ledger.entries());
                let _ = (0..256).all(|_| catalog.ledger.bytes() > goal && catalog.evict());
                if catalog.ledger.entries() == before {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Deletes the files that nothing needs any more.
    pub(crate) fn tidy(&self, writer: &mut Writer) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        catalog.versions.retain(|_, extent| extent.strong_count() > 0);
        let is_unused = |number: &u32| {
            catalog.bodies.get(number).is_some_and(|it| it.extent.strong_count() == 0)
        };
        let bodies: Vec<_> = catalog.unlisted.iter().copied().filter(is_unused).collect();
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
            catalog.unlisted.remove(&number);
            catalog.taken -= catalog.bodies.remove(&number).map_or(0, |body| body.charged);
        }
        for number in packs {
            if writer.is_open(number) {
                writer.open_pack = None;
            }
            self.files.delete(&pack_name(number))?;
            let mut catalog = self.catalog.lock();
            catalog.taken -= catalog.packs.remove(&number).map_or(0, |pack| in_blocks(pack.length));
        }
        Ok(())
    }

    /// The entries that `pick` chooses. Others get the lock now and then.
    pub(crate) fn places(&self, pick: impl Fn(&Place) -> bool) -> Vec<(Handle, Place)> {
        let (mut catalog, mut picked) = (self.catalog.lock(), Vec::new());
        for start in (0..).step_by(PLACES_AT_A_TIME) {
            let Some(places) = catalog.ledger.walk(start..start + PLACES_AT_A_TIME) else { break };
            picked
                .extend(places.filter(|(_, place)| pick(place)).map(|(handle, it)| (handle, *it)));
            MutexGuard::bump(&mut catalog);
        }
        picked
    }

    /// Moves a pack's live records to the open one. It is deleted only once the copies are synced.
    fn compact(&self, writer: &mut Writer, pack: u32) -> io::Result<()> {
        if writer.is_open(pack) {
            writer.open_pack = None;
        }
        let mut live = self.places(|place| place.pack == pack);
        live.sort_unstable_by_key(|(_, place)| place.offset);
        let stretch = (pack_size(self.capacity()) / 2).min(1 << 20) as u32;
        let mut written_to = Vec::new();
        for group in live.chunk_by(|one, next| one.1.offset / stretch == next.1.offset / stretch) {
            match self.copy(writer, group) {
                Ok(number) => written_to.push(number),
                // Without room to copy them, dropping them is the only way to get any.
                Err(error) if is_damage(&error) || error.kind() == ErrorKind::StorageFull => {
                    group.iter().for_each(|(handle, place)| self.drop_entry(*handle, place));
                }
                Err(error) => return Err(error),
            }
        }
        written_to.dedup();
        written_to.into_iter().try_for_each(|number| self.sync_file(&pack_name(number)))?;
        self.files.sync()?;
        self.write_index(writer)?;
        self.sync_file(INDEX)?;
        self.tidy(writer)
    }

    /// `group` lies close together in one pack.
    fn copy(&self, writer: &mut Writer, group: &[(Handle, Place)]) -> io::Result<u32> {
        let (first, last) = (group[0].1, group[group.len() - 1].1);
        let whole = Place { length: last.offset - first.offset + last.length, ..first };
        let bytes = self.read_bytes(&whole, Vec::new())?;
        let records = group.iter().map(|(handle, place)| {
            let start = (place.offset - first.offset) as usize;
            (*handle, bytes.slice(start..(start + place.length as usize).min(bytes.len())))
        });
        let records: Vec<_> = records.collect();
        let (pack, mut offset) = self.append(writer, &records)?;
        let mut catalog = self.catalog.lock();
        for ((handle, place), (_, record)) in group.iter().zip(&records) {
            if catalog.ledger.get(*handle) == Some(place) {
                catalog.relocate(*handle, pack, offset);
            }
            offset += record.len() as u32;
        }
        Ok(pack)
    }

    /// Removes an entry, unless it has moved on from `place`.
    pub(crate) fn drop_entry(&self, handle: Handle, place: &Place) {
        let mut catalog = self.catalog.lock();
        if catalog.ledger.get(handle) == Some(place) {
            catalog.remove(handle);
        }
    }

    /// Moves every entry to the first half of an index that is more than half free.
    fn shorten_index(&self, writer: &mut Writer) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        let kept = catalog.seats / 2;
        catalog.free_seats.retain(|&seat| seat < kept);
        let late = catalog.ledger.walk(0..usize::MAX).into_iter().flatten();
        let late = late.filter(|(_, place)| (kept..Place::NO_SEAT).contains(&place.seat));
        for handle in late.map(|(handle, _)| handle).collect::<Vec<_>>() {
            let seat = catalog.free_seats.pop().unwrap_or(Place::NO_SEAT);
            catalog.ledger.change(handle, |place| place.seat = seat);
            catalog.stale_seats.insert(seat, Some(handle));
        }
        catalog.stale_seats.split_off(&kept);
        catalog.seats = kept;
        drop(catalog);
        self.write_index(writer)?;
        self.index(writer)?.truncate(u64::from(kept) * SEAT)
    }
}
