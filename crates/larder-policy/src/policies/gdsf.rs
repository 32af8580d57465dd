//! Greedy-Dual-Size-Frequency (Cherkasova, 1998), in O(log n). An entry's priority is its uses over
//! its size, plus the priority of the last victim before its latest use. The lowest goes, and
//! a newcomer that would itself be among the victims is not stored.

use std::collections::BTreeMap;

use super::{Newcomer, PerSlot, Policy, Slot};
use crate::Config;

#[derive(Clone, Copy, Default)]
struct Entry {
    size: u64,
    uses: u64,
    /// The priority's bits, which sort like the priority since it is positive, and the time of last
    /// use.
    rank: (u64, u64),
}

#[derive(Default)]
pub(super) struct Gdsf {
    order: BTreeMap<(u64, u64), Slot>,
    entries: PerSlot<Entry>,
    inflation: f64,
    now: u64,
}

impl Gdsf {
    fn priority(&self, uses: u64, size: u64) -> u64 {
        (self.inflation + uses as f64 / size.max(1) as f64).to_bits()
    }

    fn count_use(&mut self, slot: Slot) {
        let Entry { size, uses, .. } = self.entries[slot];
        self.now += 1;
        let entry = Entry { size, uses: uses + 1, rank: (self.priority(uses + 1, size), self.now) };
        self.entries[slot] = entry;
        self.order.insert(entry.rank, slot);
    }
}

impl Policy for Gdsf {
    fn new(_: &Config) -> Self {
        Self::default()
    }

    fn admits(&mut self, newcomer: Newcomer, shortfall: u64) -> bool {
        let priority = self.priority(1, newcomer.size);
        let mut freed = 0;
        self.order.range(..=(priority, u64::MAX)).any(|(_, &slot)| {
            freed += self.entries[slot].size;
            freed >= shortfall
        })
    }

    fn insert(&mut self, slot: Slot, newcomer: Newcomer) {
        self.entries.set(slot, Entry { size: newcomer.size, ..Entry::default() });
        self.count_use(slot);
    }

    fn hit(&mut self, slot: Slot) {
        self.remove(slot);
        self.count_use(slot);
    }

    fn resize(&mut self, slot: Slot, size: u64) {
        self.entries[slot].size = size;
    }

    fn remove(&mut self, slot: Slot) {
        self.order.remove(&self.entries[slot].rank);
    }

    fn victim(&mut self) -> Option<Slot> {
        let (&(priority, _), &slot) = self.order.first_key_value()?;
        self.inflation = f64::from_bits(priority);
        Some(slot)
    }
}
