//! Saves the records' tags, so that a start need not read every record to index them. The file is only
//! advice: a record that it lacks is unindexed. `docs/disk.md` has the format.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut};
use parking_lot::MutexGuard;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::catalog::Catalog;
use crate::files::wrong_checksum;
use crate::format::TAGS;
use crate::order::save_interval;
use crate::space::{BLOCK, in_blocks};
use crate::writer::Writer;
use crate::{Disk, Tag, TagSet};

const INTERVAL: Duration = Duration::from_secs(1);
const ROWS_PER_CHUNK: usize = 256;
/// A chunk's sum, and the length of its rows.
const CHUNK_HEADER_BYTES: usize = 12;
const ROW_BYTES: u64 = 20;
const TAG_BYTES: u64 = 8;

/// The tags of the record at one place. A pack's number is never used twice, so the row cannot be taken
/// for that of a later record.
struct Row {
    key: u64,
    pack: u32,
    offset: u32,
    tags: TagSet,
}

impl Row {
    fn write(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.key);
        out.put_u32_le(self.pack);
        out.put_u32_le(self.offset);
        out.put_u32_le(self.tags.len() as u32);
        self.tags.iter().for_each(|tag| out.put_u64_le(tag.0));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let key = bytes.try_get_u64_le().ok()?;
        let pack = bytes.try_get_u32_le().ok()?;
        let offset = bytes.try_get_u32_le().ok()?;
        let count = bytes.try_get_u32_le().ok()?;
        let tags = (0..count).map(|_| bytes.try_get_u64_le().ok().map(Tag));
        Some(Self { key, pack, offset, tags: tags.collect::<Option<_>>()? })
    }
}

impl Catalog {
    /// The length that the file needs for every record. A cache without tags needs no file.
    fn tags_length(&self) -> u64 {
        match self.tags.tag_count() as u64 {
            0 => 0,
            // One more byte for each row covers the chunks' headers.
            tags => in_blocks((ROW_BYTES + 1) * self.ledger.entries() as u64 + TAG_BYTES * tags),
        }
    }

    /// Writes of objects leave this much room, so that saving the tags never has to evict.
    pub(crate) fn tags_shortfall(&self) -> u64 {
        self.tags_length().saturating_sub(self.tags_bytes)
    }

    /// The bytes of the file that the present records do not need.
    pub(crate) fn tags_surplus(&self) -> u64 {
        self.tags_bytes.saturating_sub(self.tags_length())
    }

    /// The rows of a batch of the ledger's slots, or `None` past its last slot.
    fn tag_rows(&self, first: usize) -> Option<Vec<u8>> {
        let mut rows = Vec::new();
        for (handle, location) in self.ledger.walk(first..first + ROWS_PER_CHUNK)? {
            if location.pack != 0 && !self.tags.is_unindexed(handle) {
                let tags = self.tags.of(handle).cloned().unwrap_or_default();
                Row { key: location.key, pack: location.pack, offset: location.offset, tags }
                    .write(&mut rows);
            }
        }
        Some(rows)
    }

    fn load_tag_row(&mut self, row: &Row) {
        let record =
            self.variants(row.key).find(|(_, it)| (it.pack, it.offset) == (row.pack, row.offset));
        if let Some((handle, _)) = record {
            self.tags.set(handle, &row.tags);
        }
    }
}

impl Disk {
    pub(crate) fn tags_loop(self: Arc<Self>) {
        loop {
            std::thread::sleep(INTERVAL);
            if self.is_closed.load(Relaxed) {
                return;
            } else if *self.is_loaded.borrow() && self.is_writable() {
                self.complete_tag_index();
                let interval = save_interval(self.catalog.lock().tags_bytes);
                if self.tags_saved.lock().elapsed() >= interval {
                    self.save_tags();
                }
            }
        }
    }

    /// Saves the tags, if they have changed. Blocks.
    pub fn save_tags(self: &Arc<Self>) {
        let mut saved = self.tags_saved.lock();
        let mut catalog = self.catalog.lock();
        let is_needed = catalog.tags_length() > 0 || catalog.tags_bytes > 0;
        let is_due = is_needed && std::mem::take(&mut catalog.have_tags_changed);
        drop(catalog);
        if is_due && let Err(error) = self.write_tags() {
            tracing::debug!("cannot save the disk's tags: {error}");
            self.catalog.lock().have_tags_changed = true;
        }
        *saved = Instant::now();
    }

    fn write_tags(self: &Arc<Self>) -> io::Result<()> {
        let mut writer = self.writer()?;
        // This marks the directory as larder's, which must come before any other file.
        self.index(&mut writer)?;
        let file = self.files.edit(TAGS).or_else(|_| self.files.create(TAGS))?;
        drop(writer);
        let mut length = 0;
        let mut sum = 0;
        for first in (0..).step_by(ROWS_PER_CHUNK) {
            let writer = self.writer()?;
            let mut catalog = self.catalog.lock();
            if catalog.tags_bytes < length {
                return Err(io::Error::other("the file was shortened to make room"));
            }
            let room = catalog.tags_bytes + catalog.free_bytes() / BLOCK * BLOCK;
            let end = |rows: &[u8]| length + (CHUNK_HEADER_BYTES + rows.len()) as u64;
            let rows = catalog.tag_rows(first).filter(|_| catalog.tags.tag_count() > 0);
            let Some(rows) = rows.filter(|rows| end(rows) <= room) else {
                drop(catalog);
                file.truncate(length)?;
                self.catalog.lock().tags_bytes = in_blocks(length);
                break;
            };
            if !rows.is_empty() {
                catalog.tags_bytes = catalog.tags_bytes.max(in_blocks(end(&rows)));
                drop(catalog);
                // Each sum is seeded with the one before, so no chunk of an older save counts after
                // a chunk of a newer one.
                sum = xxh3_64_with_seed(&rows, sum);
                let rows_length = (rows.len() as u32).to_le_bytes();
                file.write_at(&[&sum.to_le_bytes()[..], &rows_length, &rows].concat(), length)?;
                length = end(&rows);
            }
            MutexGuard::unlock_fair(writer);
        }
        file.sync()?;
        self.files.sync()
    }

    /// Indexes the records that the file names, as far as the file is intact.
    pub(crate) fn load_tags(&self, writer: &mut Writer, length: u64) -> io::Result<()> {
        let file = self.files.open(TAGS)?;
        let mut offset = 0;
        let mut sum = 0;
        while offset < length {
            let mut header = [0; CHUNK_HEADER_BYTES];
            file.read_at(&mut header, offset)?;
            let mut header = &header[..];
            let stated_sum = header.get_u64_le();
            let rows_length = u64::from(header.get_u32_le());
            offset += CHUNK_HEADER_BYTES as u64;
            if offset + rows_length > length {
                return Err(wrong_checksum());
            }
            let mut rows = vec![0; rows_length as usize];
            file.read_at(&mut rows, offset)?;
            offset += rows_length;
            sum = xxh3_64_with_seed(&rows, sum);
            if sum != stated_sum {
                return Err(wrong_checksum());
            }
            let mut rest = &rows[..];
            while let Some(row) = Row::take(&mut rest) {
                // The pack may be gone, and its number must not go to another while this row lasts.
                writer.last_number = writer.last_number.max(row.pack);
                self.catalog.lock().load_tag_row(&row);
            }
        }
        Ok(())
    }

    /// Cuts the file to what the present records need. The caller holds the writer's lock.
    pub(crate) fn shorten_tags(&self) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        let length = catalog.tags_length().min(catalog.tags_bytes);
        catalog.tags_bytes = length;
        catalog.have_tags_changed = true;
        drop(catalog);
        match self.files.edit(TAGS) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            file => file?.truncate(length),
        }
    }
}
