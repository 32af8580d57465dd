//! Purges: finding records by key, by tag or by a walk, and then removing them or changing their heads.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use larder_policy::internal::Handle;

use crate::catalog::Catalog;
use crate::format::{self, RawRecord};
use crate::space::WALK_BATCH;
use crate::{Disk, Head, Id, TagSet};

/// Rewritten records are flushed once they have this many bytes, so that the writer's queue drops none.
const FLUSH_BYTES: usize = 2 << 20;
const BATCHES_PER_GROUP: usize = 16;

/// The records that a purge looks at.
#[derive(Clone, Copy)]
pub enum Candidates<'a> {
    All,
    Key(u64),
    /// Those with any of these tags.
    Tagged(&'a TagSet),
}

/// What a purge does with each candidate. A record that cannot be read or rewritten is removed.
#[derive(Clone, Copy)]
pub enum Action<'a> {
    Remove,
    /// Removes the records whose heads the function selects.
    RemoveIf(&'a dyn Fn(&[u8]) -> bool),
    /// Gives a record the head that the function makes of its present one, if it makes any.
    Rewrite(&'a dyn Fn(&[u8]) -> Option<Head>),
}

/// What a purge has done so far.
#[derive(Default)]
struct Progress {
    purged: Vec<Id>,
    unflushed_bytes: usize,
}

impl Disk {
    /// Sets the function that finds the tags in a record's head.
    pub fn set_tag_reader(&self, read_tags: fn(&[u8]) -> TagSet) {
        let _ = self.read_tags.set(read_tags);
    }

    /// Gives the ids of the records that were removed or rewritten. The purge takes effect at once, and
    /// is durable after [`Self::commit`]. Blocks.
    pub fn purge(self: &Arc<Self>, candidates: Candidates<'_>, action: Action<'_>) -> Vec<Id> {
        match action {
            Action::Rewrite(_) => self.flush_for_purge(),
            // Wait for the index to load.
            Action::Remove | Action::RemoveIf(_) => drop(self.writer()),
        }
        // A body without a record has no head to filter by, so stop requests from joining any.
        self.catalog.lock().versions.clear();
        let mut progress = Progress::default();
        let mut apply = |handle| self.apply(action, handle, &mut progress);
        match candidates {
            Candidates::All => self.walk_in_file_order(
                |_, _| true,
                |handle| {
                    apply(handle);
                    ControlFlow::Continue(())
                },
            ),
            Candidates::Key(key) => {
                let variants: Vec<_> = self.catalog.lock().variants(key).collect();
                variants.into_iter().for_each(|(handle, _)| apply(handle));
            }
            Candidates::Tagged(tags) => self.find_tagged(tags).into_iter().for_each(apply),
        }
        if progress.unflushed_bytes > 0 {
            self.flush_for_purge();
        }
        progress.purged
    }

    fn flush_for_purge(self: &Arc<Self>) {
        if let Err(error) = self.flush() {
            self.report_failure(&error);
        }
    }

    fn apply(self: &Arc<Self>, action: Action<'_>, handle: Handle, progress: &mut Progress) {
        let read = || self.read_by_handle(handle, Vec::new()).ok().flatten();
        match action {
            Action::Remove => {}
            Action::RemoveIf(selects) if read().is_some_and(|it| !selects(&it.head)) => return,
            Action::RemoveIf(_) => {}
            Action::Rewrite(new_head) => {
                if let Some(record) = read() {
                    let Some(head) = new_head(&record.head) else { return };
                    return self.rewrite(handle, &record, &head, progress);
                }
            }
        }
        progress.purged.extend(self.catalog.lock().remove(handle));
    }

    fn rewrite(
        self: &Arc<Self>,
        handle: Handle,
        RawRecord { location, rest, .. }: &RawRecord,
        head: &Head,
        progress: &mut Progress,
    ) {
        let record = format::write_record(location.id(), location.body, &head.bytes, &[rest]);
        // An unwritten record has no place yet, so `is_current` could not tell its two versions apart.
        let can_rewrite = self.is_writable() && location.pack != 0;
        let mut catalog = self.catalog.lock();
        if can_rewrite && catalog.ledger.get(handle) == Some(location) {
            // The next commit must overwrite the old entry, even if the new record is never written.
            catalog.dirty_slots.insert(location.slot, Some(handle));
            progress.unflushed_bytes += record.len();
            catalog.put(location.id(), location.body, record, head);
            if let Some(body) = catalog.bodies.get_mut(&location.body) {
                body.is_head_rewritten = true;
            }
            progress.purged.push(location.id());
        } else {
            progress.purged.extend(catalog.remove(handle));
        }
        drop(catalog);
        if progress.unflushed_bytes >= FLUSH_BYTES {
            progress.unflushed_bytes = 0;
            self.flush_for_purge();
        }
    }

    /// The records with any of these tags, and the unindexed ones that cannot be read.
    fn find_tagged(&self, wanted: &TagSet) -> Vec<Handle> {
        let mut found = Vec::new();
        if self.catalog.lock().tags.has_unindexed() {
            self.walk_in_file_order(is_unindexed, |handle| {
                if self.index_tags(handle).is_none_or(|tags| tags.overlaps(wanted)) {
                    found.push(handle);
                }
                ControlFlow::Continue(())
            });
        }
        // The index comes last, since another thread may have indexed a record that the walk skipped.
        let catalog = self.catalog.lock();
        let slots = catalog.tags.slots(wanted).into_iter();
        found.extend(slots.filter_map(|slot| catalog.ledger.handle_at(slot)));
        found
    }

    /// Indexes the records whose tags are not known, so that a purge need not. Blocks.
    pub(crate) fn complete_tag_index(&self) {
        let goes_on =
            || !self.is_closed.load(Relaxed) && self.catalog.lock().tags.is_worth_completing();
        if goes_on() {
            self.walk_in_file_order(is_unindexed, |handle| {
                self.index_tags(handle);
                if goes_on() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
        }
    }

    /// Reads a record's tags, and indexes them if there is room.
    fn index_tags(&self, handle: Handle) -> Option<TagSet> {
        let read_tags = self.read_tags.get()?;
        let RawRecord { location, head, .. } = self.read_by_handle(handle, Vec::new()).ok()??;
        let tags = read_tags(&head);
        let mut catalog = self.catalog.lock();
        if location.pack != 0 && catalog.ledger.get(handle) == Some(&location) {
            catalog.tags.set(handle, &tags);
            catalog.have_tags_changed = true;
        }
        Some(tags)
    }

    /// Visits the records that `selects` picks. Large groups are visited in the order of the files, so
    /// that the disk's read-ahead helps.
    fn walk_in_file_order(
        &self,
        selects: impl Fn(&Catalog, Handle) -> bool,
        mut visit: impl FnMut(Handle) -> ControlFlow<()>,
    ) {
        for first in (0..).step_by(BATCHES_PER_GROUP * WALK_BATCH) {
            let mut group = Vec::new();
            for start in (first..).step_by(WALK_BATCH).take(BATCHES_PER_GROUP) {
                let catalog = self.catalog.lock();
                match catalog.ledger.walk(start..start + WALK_BATCH) {
                    Some(entries) => group.extend(
                        entries
                            .filter(|&(handle, _)| selects(&catalog, handle))
                            .map(|(handle, at)| (at.pack, at.offset, handle)),
                    ),
                    None if start == first => return,
                    None => break,
                }
            }
            group.sort_unstable_by_key(|&(pack, offset, _)| (pack, offset));
            if group.into_iter().try_for_each(|(.., handle)| visit(handle)).is_break() {
                return;
            }
        }
    }
}

fn is_unindexed(catalog: &Catalog, handle: Handle) -> bool {
    catalog.tags.is_unindexed(handle)
}
