//! Saves the eviction order, which is each entry's use and the time at which it dies. `load.rs`
//! reads it back. The file is only advice, so a failure to write it is no failure of the disk.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use crate::Disk;
use crate::catalog::Catalog;
use crate::format::ORDER;
use crate::order_format::{PAGE, ROWS_PER_PAGE, Row, order_length, write_page};

const MIN_INTERVAL: Duration = Duration::from_secs(5);
/// A large file is saved less often, so that saving writes no more than this on average.
const BYTES_PER_SECOND: u64 = 128 << 10;
const ENTRIES_PER_BATCH: usize = 1024;

/// The time between two saves of a file of this length.
pub(crate) fn save_interval(length: u64) -> Duration {
    Duration::from_secs(length / BYTES_PER_SECOND).max(MIN_INTERVAL)
}

impl Catalog {
    /// The bytes that the order's file lacks for a row for each entry. Writes of objects leave this
    /// much room, so that saving the order never has to evict.
    pub(crate) fn order_shortfall(&self) -> u64 {
        order_length(self.ledger.entries() as u64).saturating_sub(self.order_bytes)
    }

    /// The rows of a batch of the ledger's slots, or `None` past its last slot.
    fn rows(&self, first: usize) -> Option<impl Iterator<Item = Row>> {
        let entries = self.ledger.walk(first..first + ENTRIES_PER_BATCH)?;
        Some(entries.filter(|(_, location)| location.pack != 0).map(|(handle, location)| {
            Row::new(location, self.uses.get(handle), self.ledger.dead_at(handle))
        }))
    }
}

impl Disk {
    /// Sets a function that passes the hits which the caller has buffered to [`Self::touch`]. It is
    /// called before the order is saved.
    pub fn set_drain_hits_hook(&self, hook: impl Fn() + Send + Sync + 'static) {
        let _ = self.drain_hits.set(Box::new(hook));
    }

    pub(crate) fn save_order_if_due(self: &Arc<Self>) {
        let interval = save_interval(self.catalog.lock().order_bytes);
        if self.order_saved.lock().elapsed() >= interval {
            self.save_order();
        }
    }

    /// Saves the order, if it has changed. Blocks.
    pub fn save_order(self: &Arc<Self>) {
        let mut saved = self.order_saved.lock();
        if let Some(drain_hits) = self.drain_hits.get() {
            drain_hits();
        }
        let has_changed = std::mem::take(&mut self.catalog.lock().has_order_changed);
        if has_changed && let Err(error) = self.write_order() {
            tracing::debug!("cannot save the disk's order: {error}");
            self.catalog.lock().has_order_changed = true;
        }
        *saved = Instant::now();
    }

    fn write_order(self: &Arc<Self>) -> io::Result<()> {
        let mut writer = self.writer()?;
        // This marks the directory as larder's, which must come before any other file.
        self.index(&mut writer)?;
        let file = self.files.edit(ORDER).or_else(|_| self.files.create(ORDER))?;
        drop(writer);
        let mut rows = Vec::new();
        let mut length = 0;
        for first in (0..).step_by(ENTRIES_PER_BATCH) {
            let writer = self.writer()?;
            let mut catalog = self.catalog.lock();
            let is_last = catalog.rows(first).map(|batch| rows.extend(batch)).is_none();
            let ready = if is_last { rows.len() } else { rows.len() - rows.len() % ROWS_PER_PAGE };
            let room = catalog.order_bytes + catalog.free_bytes() / PAGE * PAGE;
            let wanted_end = length + order_length(ready as u64);
            let end = wanted_end.min(room);
            catalog.order_bytes = catalog.order_bytes.max(end);
            drop(catalog);

            let mut pages = Vec::new();
            rows[..ready].chunks(ROWS_PER_PAGE).for_each(|rows| write_page(rows, &mut pages));
            rows.drain(..ready);
            pages.truncate(end.saturating_sub(length) as usize);
            if !pages.is_empty() {
                file.write_at(&pages, length)?;
            }
            length = end;
            if is_last || end < wanted_end {
                file.truncate(length)?;
                self.catalog.lock().order_bytes = length;
                break;
            }
            MutexGuard::unlock_fair(writer);
        }
        file.sync()?;
        self.files.sync()
    }

    /// Cuts the order's file to the most that an index of so many slots needs. The caller holds the
    /// writer's lock.
    pub(crate) fn shorten_order(&self, slots: u32) -> io::Result<()> {
        let length = order_length(slots.into());
        let mut catalog = self.catalog.lock();
        if catalog.order_bytes <= length {
            return Ok(());
        }
        catalog.order_bytes = length;
        drop(catalog);
        match self.files.edit(ORDER) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            file => file?.truncate(length),
        }
    }
}
