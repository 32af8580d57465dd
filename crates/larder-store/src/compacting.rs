//! Packs small objects together again once many of their kind have gone. An allocator keeps each size
//! on pages of its own, and a page with one survivor on it is of no use to another size. So when
//! traffic shifts from small objects to large ones, the process would otherwise grow to twice the cache.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use larder_policy::internal::{Handle, Ledger};
use parking_lot::MutexGuard;
use tokio::sync::Notify;

use crate::budget::Charge;
use crate::buffer::SEGMENT;
use crate::index::Entry;
use crate::upkeep::AT_A_TIME;
use crate::{Body, Buffer, Object, Store};

/// Heads, and then bodies of less than a segment, by their power of two.
const CLASSES: usize = SEGMENT.ilog2() as usize + 1;
const HEADS: usize = 0;
/// Holes may take this share of the cache, or this many bytes.
const ALLOWED: (u64, u64) = (32, 4 << 20);
const GIVE_BACK_EVERY: usize = 64 * AT_A_TIME;

#[derive(Default)]
pub(crate) struct Holes {
    /// For each class, its bytes, and the most that it has had since it was last packed.
    classes: [(AtomicU64, AtomicU64); CLASSES],
    is_packing: AtomicBool,
    packed: Notify,
    give_back: OnceLock<fn()>,
}

fn class_of(object: &Object) -> Option<(usize, u64)> {
    let length = object.body.length().filter(|&length| length < SEGMENT as u64)?;
    Some((length.max(1).ilog2() as usize + 1, length))
}

impl Holes {
    /// Notes that an object has come or gone.
    pub(crate) fn count(&self, object: &Object, has_come: bool) {
        let head = (HEADS, Object::cost(object.key(), &object.stored));
        for (class, size) in [head].into_iter().chain(class_of(object)) {
            let (now, most) = &self.classes[class];
            match has_come {
                true => most.fetch_max(now.fetch_add(size, Relaxed) + size, Relaxed),
                false => now.fetch_sub(size, Relaxed),
            };
        }
    }

    fn give_back(&self) {
        self.give_back.get().into_iter().for_each(|give_back| give_back());
    }

    fn bytes(&self) -> u64 {
        self.classes
            .iter()
            .map(|(now, most)| most.load(Relaxed).saturating_sub(now.load(Relaxed)))
            .sum()
    }
}

impl Store {
    fn has_many_holes(&self) -> bool {
        self.index.holes.bytes() > (self.capacity() / ALLOWED.0).max(ALLOWED.1)
    }

    /// If it gives true, the caller must call [`Self::compact`].
    pub fn is_due_for_compacting(&self) -> bool {
        self.has_many_holes() && !self.index.holes.is_packing.swap(true, Relaxed)
    }

    pub fn is_compacting(&self) -> bool {
        self.index.holes.is_packing.load(Relaxed)
    }

    /// Ends when no compacting is under way. A fill that waits for this finds its memory free.
    pub async fn compacted(&self) {
        let packed = self.index.holes.packed.notified();
        if self.is_compacting() {
            packed.await;
        }
    }

    /// `give_back` is to make the allocator return its empty pages now, before the fills that wait take new ones.
    pub fn after_compacting(&self, give_back: fn()) {
        let _ = self.index.holes.give_back.set(give_back);
    }

    /// It blocks for about a microsecond an object, and lets requests have the lock in between.
    pub fn compact(&self) {
        let holes = &self.index.holes;
        self.pack();
        holes.give_back();
        holes.is_packing.store(false, Relaxed);
        holes.packed.notify_waiters();
    }

    fn pack(&self) {
        let holes = &self.index.holes;
        let is_sparse = holes.classes.each_ref().map(|(now, most)| {
            let now = now.load(Relaxed);
            most.swap(now, Relaxed).saturating_sub(now) > now / (2 * ALLOWED.0)
        });
        for start in (0..).step_by(AT_A_TIME) {
            let mut ledger = self.ledger.lock();
            let Some(some) = ledger.walk(start..start + AT_A_TIME) else { break };
            // The ledger and the index have the only references to one that no one is reading.
            let is_to_move = |(_, object): &(Handle, &Arc<Object>)| {
                (Arc::strong_count(object), Arc::strong_count(&object.body)) == (2, 1)
                    && class_of(object)
                        .is_some_and(|(class, _)| is_sparse[HEADS] || is_sparse[class])
            };
            let chosen: Vec<_> =
                some.filter(is_to_move).map(|(handle, it)| (handle, Arc::clone(it))).collect();
            for (handle, old) in chosen {
                let bytes = old.body.buffer().and_then(|buffer| buffer.slices(0, u64::MAX).next());
                let bytes = Bytes::copy_from_slice(bytes.unwrap_or_default());
                self.relocate(&mut ledger, handle, &old, |charge| Buffer::holding(bytes, charge));
            }
            // It keeps the processor, since fills are waiting. On a busy one, each yield costs milliseconds.
            MutexGuard::unlock_fair(ledger);
            if start % GIVE_BACK_EVERY == 0 {
                holes.give_back();
            }
        }
        self.index.shrink();
    }

    /// Puts a copy in an object's place, with its charges and its standing, if it is still there.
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
        let head = (old.stored.clone(), old.id);
        let new = Object::new(old.key(), head, old.provenance, body, old.charge.as_ref().map(take));
        ledger.change(handle, |current| *current = Arc::clone(&new));
        self.index.swap(old.key(), &[handle], Some(Entry { object: new.into(), handle }));
        Some(())
    }
}
