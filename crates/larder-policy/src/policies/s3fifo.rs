//! S3-FIFO (Yang and others, SOSP 2023). Newcomers wait in a small queue, a tenth of the cache.
//! Those hit twice there move to the main queue; the rest go, and are remembered as ghosts. A ghost
//! that comes back enters the main queue, where each hit, up to three, buys one more round.

use super::{Newcomer, Policy, Slot};
use crate::Config;
use crate::history::{Ghost, History};
use crate::queues::{Member, Queues};

const SMALL: u8 = 0;
const MAIN: u8 = 1;
/// A ghost lasts until a main queue's worth of others has followed it, which is this many ticks.
const GHOST_TICKS: u32 = 4096;

pub(super) struct S3Fifo {
    queues: Queues,
    ghosts: History,
    ghost_clock: f64,
    capacity: u64,
    has_evicted: bool,
}

impl S3Fifo {
    /// The cache's effective size in bytes, which is below its capacity if entries are the limit.
    fn effective_capacity(&self) -> u64 {
        match self.has_evicted {
            true => self
                .capacity
                .min((self.queues.bytes(SMALL) + self.queues.bytes(MAIN)).saturating_mul(2)),
            false => self.capacity,
        }
    }

    fn now(&self) -> u32 {
        self.ghost_clock as u64 as u32
    }

    /// Removes the key's ghost, and gives its stamp unless it has expired.
    fn take_ghost(&mut self, key: u64) -> Option<u32> {
        let now = self.now();
        self.ghosts
            .take(key)
            .map(|ghost| ghost.stamp)
            .filter(|&stamp| now.wrapping_sub(stamp) <= GHOST_TICKS)
    }

    fn make_ghost(&mut self, key: u64) {
        self.ghosts.fit(self.queues.count);
        self.ghosts.put(key, Ghost { stamp: self.now(), note: 0 }, self.now());
    }
}

impl Policy for S3Fifo {
    fn new(config: &Config) -> Self {
        let queues = Queues::default();
        let ghosts = History::new(config.history_bytes);
        Self { queues, ghosts, ghost_clock: 0.0, capacity: config.max_bytes, has_evicted: false }
    }

    fn set_bounds(&mut self, config: &Config) {
        self.capacity = config.max_bytes;
        self.ghosts.set_bounds(config.history_bytes);
    }

    /// An object that is too large for the small queue is refused.
    fn admits(&mut self, newcomer: Newcomer, _: u64) -> bool {
        newcomer.size <= self.capacity / 10
    }

    fn insert(&mut self, slot: Slot, newcomer: Newcomer) {
        // While the cache first fills, the small queue's overflow goes straight to the main queue.
        let is_filling = !self.has_evicted && self.queues.bytes(SMALL) >= self.capacity / 10;
        let queue =
            if self.take_ghost(newcomer.key).is_some() || is_filling { MAIN } else { SMALL };
        self.queues.insert(slot, newcomer, queue);
    }

    fn hit(&mut self, slot: Slot) {
        let uses = &mut self.queues.members[slot].uses;
        *uses = (*uses + 1).min(3);
    }

    fn resize(&mut self, slot: Slot, size: u64) {
        self.queues.resize(slot, size);
    }

    fn remove(&mut self, slot: Slot) {
        self.queues.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        self.has_evicted = true;
        let main_capacity = self.effective_capacity() - self.effective_capacity() / 10;
        let main_is_over = self.queues.bytes(MAIN) > main_capacity;
        while let Some(slot) = self.queues.front(SMALL).filter(|_| !main_is_over) {
            let Member { key, size, uses, .. } = self.queues.members[slot];
            if uses < 2 {
                self.make_ghost(key);
                self.ghost_clock +=
                    size as f64 / main_capacity.max(1) as f64 * f64::from(GHOST_TICKS);
                return Some(slot);
            }
            self.queues.members[slot].uses = 0;
            self.queues.move_to_back(slot, MAIN);
        }
        loop {
            let slot = self.queues.front(MAIN)?;
            let uses = &mut self.queues.members[slot].uses;
            match uses.checked_sub(1) {
                Some(fewer) => *uses = fewer,
                None => return Some(slot),
            }
            self.queues.move_to_back(slot, MAIN);
        }
    }

    fn history_bytes(&self) -> u64 {
        self.ghosts.bytes()
    }
}
