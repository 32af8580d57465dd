//! Makes writes durable. Syncing has its own thread, so that a slow sync delays no write.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::Disk;
use crate::disk::Bookmark;
use crate::format::{self, BOOKMARK, INDEX, body_name, pack_name};

const INTERVAL: Duration = Duration::from_secs(1);

impl Disk {
    pub(crate) fn sync_loop(self: Arc<Self>) {
        loop {
            std::thread::sleep(INTERVAL);
            if self.is_closed.load(Relaxed) {
                return;
            } else if let Err(error) = self.sync() {
                self.report_failure(&error);
            } else {
                self.save_order_if_due();
            }
        }
    }

    /// Makes every removal so far durable. Blocks.
    pub fn commit(self: &Arc<Self>) -> io::Result<()> {
        self.write_index(&mut *self.writer()?)?;
        self.sync_file(INDEX)
    }

    /// Makes everything written so far durable. Blocks.
    pub fn sync(self: &Arc<Self>) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        let packs = std::mem::take(&mut catalog.unsynced_packs);
        let bodies = catalog.unsynced_bodies.clone();
        drop(catalog);
        if !packs.is_empty() || !bodies.is_empty() {
            let names = packs.iter().map(|&number| pack_name(number));
            let mut names = names.chain(bodies.keys().map(|&number| body_name(number)));
            // After a failure, the packs are left for the next sync.
            names
                .try_for_each(|name| self.sync_file(&name))
                .and_then(|()| self.files.sync())
                .inspect_err(|_| self.catalog.lock().unsynced_packs.extend(&packs))?;
        }
        let mut catalog = self.catalog.lock();
        for (number, change) in bodies {
            if catalog.unsynced_bodies.get(&number) == Some(&change) {
                catalog.unsynced_bodies.remove(&number);
                let handle = catalog.bodies.get(&number).and_then(|body| body.record);
                let location = handle.and_then(|handle| catalog.ledger.get(handle).copied());
                if let Some(location) = location.filter(|location| location.pack != 0) {
                    catalog.dirty_slots.insert(location.slot, handle);
                }
            }
        }
        drop(catalog);
        let Bookmark { text, is_dirty } = self.bookmark.lock().clone();
        if self.is_index_unsynced.swap(false, Relaxed) || is_dirty {
            self.commit().inspect_err(|_| self.is_index_unsynced.store(true, Relaxed))?;
        }
        if is_dirty {
            format::write_small(&*self.files, BOOKMARK, &text)?;
            let mut current = self.bookmark.lock();
            current.is_dirty = current.text != text;
        }
        Ok(())
    }

    pub(crate) fn sync_file(&self, name: &str) -> io::Result<()> {
        match self.files.open(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            file => file?.sync(),
        }
    }
}
