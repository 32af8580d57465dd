//! Appends pending records to packs, then updates the index. A written record survives `kill -9`;
//! `sync.rs` makes it survive a power cut.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use larder_policy::internal::Handle;
use parking_lot::MutexGuard;

use crate::files::NumberedFile;
use crate::format::{self, INDEX, IndexEntry, Marker, SLOT_BYTES, pack_name};
use crate::health::too_slow;
use crate::space::{BLOCK, Reservation, in_blocks, pack_size, usable};
use crate::{Disk, File};

const MAX_BATCH_BYTES: u64 = 1 << 20;
const SLOTS_PER_BATCH: usize = 1024;
/// Records that come within this time of each other share a write.
const BATCH_DELAY: Duration = Duration::from_millis(5);
const IDLE: Duration = Duration::from_millis(250);

pub(crate) struct Writer {
    marker: Marker,
    index: Option<Arc<dyn File>>,
    /// The pack that records go to, which is always one that this process made.
    pub(crate) open_pack: Option<NumberedFile>,
    /// The highest number that a pack or a body has had, so that none is used twice.
    pub(crate) last_number: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct PackPosition {
    pub(crate) pack: u32,
    pub(crate) offset: u32,
}

impl Writer {
    pub(crate) fn new(marker: Marker) -> Self {
        Self { marker, index: None, open_pack: None, last_number: 0 }
    }

    pub(crate) fn is_open(&self, pack: u32) -> bool {
        self.open_pack.as_ref().is_some_and(|open| open.number == pack)
    }
}

impl Disk {
    /// Takes the writer's lock. The first caller loads the index.
    pub(crate) fn writer(self: &Arc<Self>) -> io::Result<MutexGuard<'_, Writer>> {
        let mut writer = self.writer.try_lock_for(Duration::from_secs(30)).ok_or_else(too_slow)?;
        if self.is_closed.load(Relaxed) {
            return Err(io::Error::other("it is closed"));
        } else if !*self.is_loaded.borrow() {
            self.load(&mut writer)?;
        }
        Ok(writer)
    }

    pub(crate) fn write_loop(self: Arc<Self>) {
        while !self.is_closed.load(Relaxed) {
            // Close files first, since the writes may need their descriptors.
            self.close_files();
            if let Err(error) = self.flush() {
                self.report_failure(&error);
                std::thread::sleep(IDLE);
            }
            let mut catalog = self.catalog.lock();
            if catalog.queue.is_empty() && catalog.dirty_slots.is_empty() {
                self.has_work.wait_for(&mut catalog, IDLE);
                drop(catalog);
                std::thread::sleep(BATCH_DELAY);
            }
        }
    }

    pub(crate) fn close_files(&self) {
        // Closing can block, so release the lock first.
        let files = std::mem::take(&mut *self.to_close.lock());
        drop(files);
    }

    /// Writes the pending records, and deletes unused files. Blocks.
    pub fn flush(self: &Arc<Self>) -> io::Result<()> {
        let mut writer = self.writer()?;
        let mut left = self.catalog.lock().queue.len();
        while left > 0 {
            let batch = self.take_batch(&mut left);
            if batch.is_empty() {
                break;
            }
            self.write_batch(&mut writer, &batch)?;
            drop(batch);
            self.write_index(&mut writer)?;
            MutexGuard::bump(&mut writer);
        }
        // The size may have been lowered.
        if self.catalog.lock().used() > usable(self.capacity()) {
            self.reserve(&mut writer, 0)?;
        }
        self.write_index(&mut writer)?;
        self.delete_unused_files(&mut writer)
    }

    /// Takes pending records off the queue, and counts them off `left`.
    fn take_batch(&self, left: &mut usize) -> Vec<(Handle, Bytes)> {
        let max_bytes = (pack_size(self.capacity()) / 2).min(MAX_BATCH_BYTES);
        let mut catalog = self.catalog.lock();
        let mut batch = Vec::new();
        let mut bytes = 0;
        while bytes < max_bytes
            && let Some(handle) = catalog.queue.pop_front()
        {
            *left = left.saturating_sub(1);
            if let Some(record) = catalog.unwritten.get(&handle) {
                bytes += record.len() as u64;
                batch.push((handle, record.clone()));
            }
        }
        batch
    }

    /// Records that cannot be written are removed from the catalog.
    fn write_batch(&self, writer: &mut Writer, batch: &[(Handle, Bytes)]) -> io::Result<()> {
        let bytes: u64 = batch.iter().map(|(_, record)| record.len() as u64).sum();
        let needed = bytes + SLOT_BYTES * batch.len() as u64 + BLOCK;
        let written = self.reserve(writer, needed).and_then(|reservation| {
            let is_granted = reservation == Reservation::Granted;
            let written = is_granted.then(|| self.append(writer, batch));
            self.catalog.lock().reserved -= if is_granted { needed } else { 0 };
            written.transpose()
        });
        let mut catalog = self.catalog.lock();
        let mut position = written.as_ref().ok().copied().flatten();
        for (handle, record) in batch {
            // The record may have been replaced or removed in the meantime.
            if catalog.unwritten.get(handle).is_some_and(|now| now.as_ptr() == record.as_ptr()) {
                match position {
                    Some(PackPosition { pack, offset }) => catalog.relocate(*handle, pack, offset),
                    None => drop(catalog.remove(*handle)),
                }
            }
            if let Some(position) = &mut position {
                position.offset += record.len() as u32;
            }
        }
        written.map(drop)
    }

    /// Gives the position of the first record. The caller has reserved the space.
    pub(crate) fn append(
        &self,
        writer: &mut Writer,
        records: &[(Handle, Bytes)],
    ) -> io::Result<PackPosition> {
        let bytes = records.iter().map(|(_, record)| &record[..]).collect::<Vec<_>>().concat();
        let length_of = |pack| self.catalog.lock().packs.get(&pack).map(|it| it.length);
        let added = bytes.len() as u64;
        // Records appended to a pack that was truncated or deleted from outside would be lost.
        let open = writer.open_pack.take().filter(|NumberedFile { number, .. }| {
            let actual = self.files.open(&pack_name(*number)).and_then(|file| file.stamp());
            length_of(*number).is_some_and(|length| {
                length + added <= pack_size(self.capacity())
                    && actual.is_ok_and(|it| it.length == length)
            })
        });
        let NumberedFile { number, file } = match open {
            Some(open) => open,
            None => self.create(writer, pack_name)?,
        };
        let mut catalog = self.catalog.lock();
        let pack = catalog.packs.entry(number).or_default();
        let offset = pack.length;
        pack.length += added;
        catalog.reserved += in_blocks(offset + added) - in_blocks(offset);
        drop(catalog);
        file.write_at(&bytes, offset)?;
        self.catalog.lock().unsynced_packs.insert(number);
        writer.open_pack = Some(NumberedFile { number, file });
        Ok(PackPosition { pack: number, offset: offset as u32 })
    }

    pub(crate) fn create(
        &self,
        writer: &mut Writer,
        name_of: fn(u32) -> String,
    ) -> io::Result<NumberedFile> {
        self.index(writer)?;
        loop {
            writer.last_number = writer.last_number.wrapping_add(1).max(1);
            match self.files.create(&name_of(writer.last_number)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => return Ok(NumberedFile { number: writer.last_number, file: created? }),
            }
        }
    }

    /// The index is opened for writing only when needed, so that a read-only directory can be
    /// served from.
    pub(crate) fn index(&self, writer: &mut Writer) -> io::Result<Arc<dyn File>> {
        if writer.marker == Marker::Missing {
            format::mark(&*self.files)?;
            writer.marker = Marker::Valid;
        }
        let index = match writer.index.take().map_or_else(|| self.files.edit(INDEX), Ok) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.files.create(INDEX)?,
            index => index?,
        };
        Ok(Arc::clone(writer.index.insert(index)))
    }

    pub(crate) fn write_index(&self, writer: &mut Writer) -> io::Result<()> {
        let mut left = self.catalog.lock().dirty_slots.len();
        let mut from = 0;
        while left > 0 {
            let index = self.index(writer)?;
            let mut catalog = self.catalog.lock();
            let mut slots = Vec::new();
            let mut bytes = Vec::new();
            slots.extend(catalog.dirty_slots.extract_if(from.., |_, _| true).take(SLOTS_PER_BATCH));
            for (_, handle) in &slots {
                match handle.and_then(|it| catalog.ledger.get(it)).filter(|it| it.pack != 0) {
                    Some(&location) => {
                        let is_body_synced = !catalog.unsynced_bodies.contains_key(&location.body);
                        IndexEntry { location, is_body_synced }.write(&mut bytes);
                    }
                    None => bytes.extend([0; SLOT_BYTES as usize]),
                }
            }
            // One pass in order covers every slot that was dirty when the pass began.
            left = slots.len() / SLOTS_PER_BATCH;
            from = slots.last().map_or(0, |last| last.0 + 1);
            drop(catalog);
            let mut rest = &bytes[..];
            let written =
                slots.chunk_by(|one, next| one.0 + 1 == next.0).try_for_each(|adjacent| {
                    let entries =
                        rest.split_off(..adjacent.len() * SLOT_BYTES as usize).unwrap_or_default();
                    index.write_at(entries, u64::from(adjacent[0].0) * SLOT_BYTES)
                });
            self.is_index_unsynced.store(true, Relaxed);
            if let Err(error) = written {
                let mut catalog = self.catalog.lock();
                slots
                    .into_iter()
                    .for_each(|(slot, it)| _ = catalog.dirty_slots.entry(slot).or_insert(it));
                writer.index = None;
                return Err(error);
            }
        }
        Ok(())
    }
}
