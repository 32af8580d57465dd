//! Defragments the heap by copying small objects once many of their size class are evicted. The
//! allocator keeps each size class on its own pages, and cannot reuse a page that has one live
//! object for another class. Without compaction, a shift in traffic from small objects to large
//! ones would grow the process to twice the cache's size.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use larder_policy::internal::{Handle, Ledger};
use parking_lot::MutexGuard;
use tokio::sync::Notify;

use crate::budget::Charge;
use crate::index::Entry;
use crate::maintenance::BATCH;
use crate::segment::SEGMENT;
use crate::{Body, Buffer, Object, Store};

/// One class for heads, then one for each power of two of bodies shorter than a segment.
const CLASSES: usize = SEGMENT.ilog2() as usize + 1;
const HEADS: usize = 0;
/// Compaction is due once the holes exceed the cache's size over this, and `MIN_HOLE_BYTES`.
const HOLE_DIVISOR: u64 = 32;
const MIN_HOLE_BYTES: u64 = 4 << 20;
const RELEASE_PAGES_EVERY: usize = 16 * BATCH;

/// An estimate of the heap that evicted objects have left unusable.
#[derive(Default)]
pub(crate) struct Fragmentation {
    classes: [ClassUsage; CLASSES],
    is_compacting: AtomicBool,
    compacted: Notify,
    release_pages: OnceLock<fn()>,
}

#[derive(Default)]
struct ClassUsage {
    bytes: AtomicU64,
    /// The most that `bytes` has been since the last compaction.
    peak: AtomicU64,
}

struct Movable {
    address: usize,
    handle: Handle,
}

struct Allocation {
    class: usize,
    size: u64,
}

/// `None` for a body of a segment or more.
fn small_body(object: &Object) -> Option<Allocation> {
    let size = object.body.length().filter(|&length| length < SEGMENT as u64)?;
    Some(Allocation { class: size.max(1).ilog2() as usize + 1, size })
}

fn allocations(object: &Object) -> impl Iterator<Item = Allocation> {
    let head = Allocation { class: HEADS, size: Object::cost(object.key(), &object.stored) };
    [head].into_iter().chain(small_body(object))
}

impl Fragmentation {
    pub(crate) fn add(&self, object: &Object) {
        for Allocation { class, size } in allocations(object) {
            let ClassUsage { bytes, peak } = &self.classes[class];
            peak.fetch_max(bytes.fetch_add(size, Relaxed) + size, Relaxed);
        }
    }

    pub(crate) fn remove(&self, object: &Object) {
        for Allocation { class, size } in allocations(object) {
            self.classes[class].bytes.fetch_sub(size, Relaxed);
        }
    }

    fn release_pages(&self) {
        if let Some(release_pages) = self.release_pages.get() {
            release_pages();
        }
    }

    fn bytes(&self) -> u64 {
        self.classes
            .iter()
            .map(|class| class.peak.load(Relaxed).saturating_sub(class.bytes.load(Relaxed)))
            .sum()
    }
}

impl Store {
    fn is_fragmented(&self) -> bool {
        self.index.fragmentation.bytes() > (self.capacity() / HOLE_DIVISOR).max(MIN_HOLE_BYTES)
    }

    /// After a result of true, the caller must call [`Self::compact`].
    pub fn is_compaction_due(&self) -> bool {
        self.is_fragmented() && !self.index.fragmentation.is_compacting.swap(true, Relaxed)
    }

    pub fn is_compacting(&self) -> bool {
        self.index.fragmentation.is_compacting.load(Relaxed)
    }

    /// Waits until no compaction is under way. A fill that waits for this reuses the freed memory.
    pub async fn compacted(&self) {
        let compacted = self.index.fragmentation.compacted.notified();
        if self.is_compacting() {
            compacted.await;
        }
    }

    /// Sets the hook that makes the allocator return its empty pages at once, before waiting fills
    /// take new ones.
    pub fn set_release_pages_hook(&self, release_pages: fn()) {
        let _ = self.index.fragmentation.release_pages.set(release_pages);
        if let Some(disk) = self.configured_disk() {
            disk.set_release_pages_hook(release_pages);
        }
    }

    /// Blocks for about a microsecond an object, and releases the lock between batches.
    pub fn compact(&self) {
        let fragmentation = &self.index.fragmentation;
        self.move_sparse_objects();
        fragmentation.release_pages();
        fragmentation.is_compacting.store(false, Relaxed);
        fragmentation.compacted.notify_waiters();
    }

    fn move_sparse_objects(&self) {
        let fragmentation = &self.index.fragmentation;
        let is_sparse = fragmentation.classes.each_ref().map(|ClassUsage { bytes, peak }| {
            let bytes = bytes.load(Relaxed);
            peak.swap(bytes, Relaxed).saturating_sub(bytes) > bytes / (2 * HOLE_DIVISOR)
        });
        let mut sparse = self.movable_objects(|object| {
            small_body(object).is_some_and(|body| is_sparse[HEADS] || is_sparse[body.class])
        });
        // In the order of their addresses, the old pages empty as fast as the new ones fill.
        sparse.sort_unstable_by_key(|movable| movable.address);
        for batches in sparse.chunks(RELEASE_PAGES_EVERY) {
            batches.chunks(BATCH).for_each(|batch| self.move_objects(batch));
            fragmentation.release_pages();
        }
        self.index.shrink();
    }

    fn movable_objects(&self, is_wanted: impl Fn(&Object) -> bool) -> Vec<Movable> {
        let mut all = Vec::new();
        for start in (0..).step_by(BATCH) {
            let ledger = self.ledger.lock();
            let Some(entries) = ledger.walk(start..start + BATCH) else { break };
            all.extend(
                entries.filter(|(_, object)| is_wanted(object)).map(|(handle, object)| Movable {
                    address: Arc::as_ptr(object).addr(),
                    handle,
                }),
            );
            MutexGuard::unlock_fair(ledger);
        }
        all
    }

    fn move_objects(&self, batch: &[Movable]) {
        // An object that no one is reading has references only from the ledger and the index.
        let is_to_move = |object: &&Arc<Object>| {
            Arc::strong_count(object) == 2
                && Arc::strong_count(&object.body) == 1
                && small_body(object).is_some()
        };
        let mut ledger = self.ledger.lock();
        for &Movable { handle, .. } in batch {
            let Some(old) = ledger.get(handle).filter(is_to_move).cloned() else { continue };
            let bytes = old.body.buffer().and_then(|buffer| buffer.slices(0, u64::MAX).next());
            let bytes = Bytes::copy_from_slice(bytes.unwrap_or_default());
            self.relocate(&mut ledger, handle, &old, |charge| Buffer::from_bytes(bytes, charge));
        }
        // Do not yield the CPU: fills are waiting, and under load each yield costs milliseconds.
        MutexGuard::unlock_fair(ledger);
    }

    /// Replaces an object, if it is still stored, with a copy that takes over its charges and its
    /// rank in the policy.
    pub(crate) fn relocate(
        &self,
        ledger: &mut Ledger<Arc<Object>>,
        handle: Handle,
        old: &Arc<Object>,
        copy: impl FnOnce(Charge) -> Buffer,
    ) -> Option<()> {
        ledger.get(handle).filter(|current| Arc::ptr_eq(current, old))?;
        old.body.buffer()?.has_moved.store(true, Relaxed);
        let take = |charge: &Charge| charge.split_off(charge.bytes());
        let body = Arc::new(Body::Memory(copy(take(&old.body.buffer()?.charge))));
        let new = Object::new(
            old.key(),
            old.stored.clone(),
            old.id,
            old.provenance,
            body,
            old.charge.as_ref().map(take),
        );
        ledger.change(handle, |current| *current = Arc::clone(&new));
        self.index.swap(old.key(), &[handle], Some(Entry { object: new.into(), handle }));
        Some(())
    }
}
