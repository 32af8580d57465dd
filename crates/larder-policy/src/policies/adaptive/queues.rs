//! The entries, in one LRU queue for each class of heat and each doubling of size. The entries of one queue
//! differ in little but their age, so a victim is chosen among the queues' oldest entries. That takes the same
//! time however many entries there are.

use super::usage::CLASSES;
use crate::list::{Links, List};
use crate::policies::{PerSlot, Slot};

/// Objects of 4 GiB and more share a queue.
const SIZES: usize = 33;
/// A rank is a float's bits, with a queue's index in place of the lowest.
const INDEX_MASK: i32 = (1 << 9) - 1;
const _: () = assert!(CLASSES * SIZES <= INDEX_MASK as usize);
const EMPTY: i32 = i32::MAX;
const UNUSED: u16 = u16::MAX;

/// Which queue an entry belongs in.
#[derive(Clone, Copy)]
pub(super) struct QueueKey {
    pub(super) class: usize,
    pub(super) size: f32,
}

#[derive(Default)]
struct Queue {
    list: List,
    /// The entry that the queue's rank is for. That is the oldest, unless [`Queues::skip`] has passed over it.
    candidate: Option<Slot>,
    is_outdated: bool,
}

/// The entry with the lowest value.
pub(super) struct Lowest {
    pub(super) slot: Slot,
    pub(super) value: f32,
}

pub(super) struct Queues {
    /// Only the queues that have been used, so that a search is short.
    queues: Vec<Queue>,
    ranks: Vec<i32>,
    /// The queues whose ranks must be worked out again.
    outdated: Vec<u16>,
    index_of: Box<[[u16; SIZES]; CLASSES]>,
    links: Links,
    queue_of: PerSlot<u16>,
    count: usize,
}

impl Default for Queues {
    fn default() -> Self {
        Self {
            queues: Vec::new(),
            ranks: Vec::new(),
            outdated: Vec::new(),
            index_of: Box::new([[UNUSED; SIZES]; CLASSES]),
            links: Links::default(),
            queue_of: PerSlot::default(),
            count: 0,
        }
    }
}

impl Queues {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn push(&mut self, slot: Slot, QueueKey { class, size }: QueueKey) {
        let doublings = (size.to_bits() >> 23).saturating_sub(127) as usize;
        let index = &mut self.index_of[class][doublings.min(SIZES - 1)];
        if *index == UNUSED {
            *index = self.queues.len() as u16;
            self.queues.push(Queue::default());
            self.ranks.push(EMPTY);
        }
        let index = *index;
        if self.queues[usize::from(index)].list.front().is_none() {
            self.outdate(index);
        }
        self.links.push_back(&mut self.queues[usize::from(index)].list, slot);
        self.queue_of.set(slot, index);
        self.count += 1;
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        let index = self.queue_of[slot];
        if self.queues[usize::from(index)].list.front() == Some(slot) {
            self.outdate(index);
        }
        self.links.unlink(&mut self.queues[usize::from(index)].list, slot);
        self.count -= 1;
    }

    fn outdate(&mut self, index: u16) {
        if !std::mem::replace(&mut self.queues[usize::from(index)].is_outdated, true) {
            self.outdated.push(index);
        }
    }

    /// Has every queue ranked again, since values change with time.
    pub(super) fn outdate_all(&mut self) {
        (0..self.queues.len() as u16).for_each(|index| self.outdate(index));
    }

    /// Ranks the outdated queues by their oldest entries. A `value` must not be negative.
    pub(super) fn rank(&mut self, value: impl Fn(Slot) -> f32) {
        while let Some(index) = self.outdated.pop() {
            let queue = &mut self.queues[usize::from(index)];
            queue.is_outdated = false;
            let oldest = queue.list.front();
            self.set_candidate(index, oldest, &value);
        }
    }

    fn set_candidate(&mut self, index: u16, slot: Option<Slot>, value: impl Fn(Slot) -> f32) {
        let rank =
            |slot| value(slot).min(f32::MAX).to_bits() as i32 & !INDEX_MASK | i32::from(index);
        self.queues[usize::from(index)].candidate = slot;
        self.ranks[usize::from(index)] = slot.map_or(EMPTY, rank);
    }

    /// Call [`Self::rank`] first.
    pub(super) fn lowest(&self) -> Option<Lowest> {
        let rank = self.ranks.iter().copied().min().filter(|&rank| rank != EMPTY)?;
        let slot = self.queues[(rank & INDEX_MASK) as usize].candidate?;
        Some(Lowest { slot, value: f32::from_bits((rank & !INDEX_MASK) as u32) })
    }

    /// Makes [`Self::lowest`] pass over this entry, as if it had been evicted, until the next [`Self::rank`].
    pub(super) fn skip(&mut self, slot: Slot, value: impl Fn(Slot) -> f32) {
        let index = self.queue_of[slot];
        self.set_candidate(index, self.links.next(slot), value);
        self.outdate(index);
    }
}
