//! Belady's rule (1966): evict what is next needed furthest ahead. The policy must be told the
//! future, so it is for simulation alone. When sizes differ it is not optimal, and other policies
//! can beat it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Newcomer, PerSlot, Policy, Slot};
use crate::Config;

#[derive(Default)]
pub(crate) struct Belady {
    /// For each request, the number of the next one for the same object.
    pub(crate) future: Arc<[u32]>,
    requests: usize,
    /// The next use of the object that was requested last.
    latest: u32,
    order: BTreeSet<(u32, Slot)>,
    next_use: PerSlot<u32>,
}

impl Belady {
    fn advance(&mut self) {
        self.latest = self.future.get(self.requests).copied().unwrap_or(u32::MAX);
        self.requests += 1;
    }

    fn place(&mut self, slot: Slot) {
        self.next_use.set(slot, self.latest);
        self.order.insert((self.latest, slot));
    }
}

impl Policy for Belady {
    fn new(_: &Config) -> Self {
        Self::default()
    }

    fn miss(&mut self, _: Newcomer) {
        self.advance();
    }

    fn insert(&mut self, slot: Slot, _: Newcomer) {
        self.place(slot);
    }

    fn hit(&mut self, slot: Slot) {
        self.remove(slot);
        self.advance();
        self.place(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.order.remove(&(self.next_use[slot], slot));
    }

    fn victim(&mut self) -> Option<Slot> {
        self.order.last().map(|&(_, slot)| slot)
    }
}
