//! Loads the index at start-up, while requests are being served. The only other files read are the
//! bodies that a power cut could have left incomplete.

use std::io;
use std::sync::Arc;

use crate::FileEntry;
use crate::catalog::{BodyFile, Catalog, Pack};
use crate::format::{INDEX, IndexEntry, Location, SLOT_BYTES, body_name, number_in, pack_name};
use crate::space::in_blocks;
use crate::writer::Writer;
use crate::{Disk, RecordRef};

const SLOTS_PER_BATCH: u32 = 1024;

impl Disk {
    pub(crate) fn load(self: &Arc<Self>, writer: &mut Writer) -> io::Result<()> {
        let names = self.files.list()?;
        let length = names.iter().find(|file| file.name == INDEX).map(|file| file.length);
        let index = length.map(|_| self.files.open(INDEX)).transpose()?;
        let slots = (length.unwrap_or(0) / SLOT_BYTES).min(1 << 31) as u32;
        writer.last_number = self.catalog.lock().add_files(&names, slots);

        let mut unsynced = Vec::new();
        for first in (0..slots).step_by(SLOTS_PER_BATCH as usize) {
            let mut bytes =
                vec![0; ((slots - first).min(SLOTS_PER_BATCH) * SLOT_BYTES as u32) as usize];
            if let Some(Err(error)) =
                index.as_ref().map(|it| it.read_at(&mut bytes, u64::from(first) * SLOT_BYTES))
            {
                self.report_damage(INDEX, &error);
                // Mark the slots as damaged, so that they are overwritten and their entries cannot
                // come back after a purge.
                bytes.fill(0xff);
            }
            let mut catalog = self.catalog.lock();
            for (entry, slot) in bytes.as_chunks().0.iter().zip(first..) {
                match IndexEntry::read(entry, slot) {
                    Some(IndexEntry { location, is_body_synced }) => {
                        writer.last_number =
                            writer.last_number.max(location.pack).max(location.body);
                        if is_body_synced {
                            catalog.load_entry(location)
                        } else {
                            unsynced.push(location)
                        }
                    }
                    None if *entry == [0; SLOT_BYTES as usize] => catalog.free_slots.push(slot),
                    None => catalog.free_slot(slot),
                }
            }
        }
        for location in unsynced {
            let is_intact = self.check_body(&location).is_ok();
            let mut catalog = self.catalog.lock();
            if is_intact {
                catalog.load_entry(location);
                catalog.unsynced_bodies.insert(location.body, 0);
            } else {
                catalog.free_slot(location.slot);
            }
        }
        let mut catalog = self.catalog.lock();
        catalog.free_slots.reverse();
        catalog.removed_early = None;
        self.is_loaded.send_replace(true);
        Ok(())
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

    fn load_entry(&mut self, location: Location) {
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
        if !is_sound || !has_body || self.insert(location).is_none() {
            self.free_slot(location.slot);
        }
    }
}
