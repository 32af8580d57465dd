//! W-TinyLFU (Einziger, Friedman and Manes, 2017). Newcomers pass through an LRU window, a hundredth
//! of the cache. One that leaves it displaces entries of the main cache, a segmented LRU, only while
//! a sketch of recent requests says that it is the more popular.

use super::{Newcomer, Policy, Slot};
use crate::Config;
use crate::history::mix;
use crate::queues::Queues;

const WINDOW: u8 = 0;
const PROBATION: u8 = 1;
const PROTECTED: u8 = 2;

pub(super) struct TinyLfu {
    queues: Queues,
    sketch: Sketch,
    /// The bytes that the cache holds when full, which a limit on entries may lower.
    capacity: u64,
    incoming: u64,
}

impl TinyLfu {
    fn window_capacity(&self) -> u64 {
        self.capacity / 100
    }

    fn fits_in_main(&self, slot: Slot) -> bool {
        let main = self.queues.bytes(PROBATION) + self.queues.bytes(PROTECTED);
        main + self.queues.members[slot].size <= self.capacity - self.window_capacity()
    }

    /// Moves the window's overflow to the main cache while it fits, and gives the first entry that
    /// does not.
    fn candidate(&mut self, incoming: u64) -> Option<Slot> {
        while self.queues.bytes(WINDOW).saturating_add(incoming) > self.window_capacity() {
            let slot = self.queues.front(WINDOW)?;
            if !self.fits_in_main(slot) {
                return Some(slot);
            }
            self.queues.move_to_back(slot, PROBATION);
        }
        None
    }

    fn popularity(&self, slot: Slot) -> u8 {
        self.sketch.estimate(self.queues.members[slot].key)
    }
}

impl Policy for TinyLfu {
    fn new(config: &Config) -> Self {
        let sketch = Sketch { counters: Vec::new(), additions: 0, max_bytes: config.history_bytes };
        Self { queues: Queues::default(), sketch, capacity: config.max_bytes, incoming: 0 }
    }

    fn set_bounds(&mut self, config: &Config) {
        self.capacity = config.max_bytes;
        self.sketch.max_bytes = config.history_bytes;
        if self.history_bytes() > config.history_bytes {
            self.sketch.counters = Vec::new();
        }
    }

    fn miss(&mut self, newcomer: Newcomer) {
        self.sketch.fit(self.queues.count);
        self.sketch.add(newcomer.key);
        self.incoming = newcomer.size;
    }

    fn admits(&mut self, _: Newcomer, shortfall: u64) -> bool {
        if shortfall == 0 {
            self.capacity =
                [WINDOW, PROBATION, PROTECTED].map(|queue| self.queues.bytes(queue)).iter().sum();
        }
        true
    }

    fn insert(&mut self, slot: Slot, newcomer: Newcomer) {
        self.candidate(newcomer.size);
        self.queues.insert(slot, newcomer, WINDOW);
    }

    fn hit(&mut self, slot: Slot) {
        let member = self.queues.members[slot];
        self.sketch.add(member.key);
        self.queues.move_to_back(slot, if member.queue == WINDOW { WINDOW } else { PROTECTED });
        let protected_capacity = (self.capacity - self.window_capacity()) / 5 * 4;
        while let Some(oldest) = self
            .queues
            .front(PROTECTED)
            .filter(|_| self.queues.bytes(PROTECTED) > protected_capacity)
        {
            self.queues.move_to_back(oldest, PROBATION);
        }
    }

    fn resize(&mut self, slot: Slot, size: u64) {
        self.queues.resize(slot, size);
    }

    fn remove(&mut self, slot: Slot) {
        self.queues.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        let candidate = self.candidate(self.incoming);
        let resident = self.queues.front(PROBATION).or(self.queues.front(PROTECTED));
        match (candidate, resident) {
            (Some(candidate), Some(resident))
                if self.popularity(candidate) > self.popularity(resident) =>
            {
                Some(resident)
            }
            _ => candidate.or(resident).or(self.queues.front(WINDOW)),
        }
    }

    fn history_bytes(&self) -> u64 {
        self.sketch.counters.len() as u64
    }
}

/// A count-min sketch whose counts stop at 15, and are halved from time to time.
struct Sketch {
    counters: Vec<u8>,
    additions: usize,
    max_bytes: u64,
}

const COUNTERS_PER_ENTRY: usize = 16;
const REQUESTS_PER_ENTRY: usize = 10;

impl Sketch {
    fn fit(&mut self, entries: usize) {
        let wanted = (entries * COUNTERS_PER_ENTRY).max(256);
        while self.counters.len() < wanted && (2 * self.counters.len() as u64) < self.max_bytes {
            // An index gains one bit, so each count must be in both halves.
            self.counters.extend_from_within(..);
            self.counters.resize(self.counters.len().max(1), 0);
        }
    }

    fn indexes(&self, key: u64) -> impl Iterator<Item = usize> + use<> {
        let first = mix(key);
        let mask = self.counters.len().wrapping_sub(1);
        (0..4).map(move |row| mix(first.wrapping_add(row)) as usize & mask)
    }

    fn estimate(&self, key: u64) -> u8 {
        self.indexes(key).filter_map(|index| self.counters.get(index).copied()).min().unwrap_or(0)
    }

    fn add(&mut self, key: u64) {
        let raised = (self.estimate(key) + 1).min(15);
        for index in self.indexes(key) {
            if let Some(count) = self.counters.get_mut(index) {
                *count = raised.max(*count);
            }
        }
        self.additions += 1;
        if self.additions * COUNTERS_PER_ENTRY >= self.counters.len() * REQUESTS_PER_ENTRY {
            self.counters.iter_mut().for_each(|count| *count /= 2);
            self.additions = 0;
        }
    }
}
