//! The caching table: what is stored, and what should go next.
//!
//! Ages grow at rates that depend on size, so no one order holds over time. Entries are kept in
//! classes of sizes within a factor of two, and the oldest is sought among the first few entries of
//! each class.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::Entry;
use crate::history::MixHasher;

const SAMPLES_PER_CLASS: usize = 8;

#[derive(Default)]
pub(crate) struct Caching {
    entries: HashMap<u64, Placed, MixHasher>,
    /// Each entry's size.
    order: BTreeMap<OrderKey, u64>,
    bytes: u64,
}

/// An entry, and the node that holds its object.
#[derive(Clone, Copy)]
pub(crate) struct Placed {
    pub(crate) entry: Entry,
    pub(crate) node: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct OrderKey {
    class: u32,
    rank: i64,
    key: u64,
}

fn order_key(key: u64, entry: &Entry) -> OrderKey {
    OrderKey { class: entry.size.max(1).ilog2(), rank: entry.rank(), key }
}

impl Caching {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn get(&self, key: u64) -> Option<Placed> {
        self.entries.get(&key).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Placed)> {
        self.entries.iter().map(|(&key, &placed)| (key, placed))
    }

    pub(crate) fn put(&mut self, key: u64, entry: Entry, node: u64) {
        self.entries.insert(key, Placed { entry, node });
        self.order.insert(order_key(key, &entry), entry.size);
        self.bytes = self.bytes.wrapping_add(entry.size);
    }

    pub(crate) fn take(&mut self, key: u64) -> Option<Placed> {
        let Placed { entry, node } = self.entries.remove(&key)?;
        self.order.remove(&order_key(key, &entry));
        self.bytes = self.bytes.wrapping_sub(entry.size);
        Some(Placed { entry, node })
    }

    /// The key with the greatest `average * (1 + transfer_rate / size)`, where the average is what a
    /// request at `now` would make it.
    pub(crate) fn oldest(&self, now: u64, transfer_rate: u64) -> Option<u64> {
        let mut oldest = None;
        let mut greatest = f64::NEG_INFINITY;
        let mut above = u32::MAX;
        loop {
            let mut rest = self
                .order
                .range(..OrderKey { class: above, rank: i64::MIN, key: 0 })
                .rev()
                .peekable();
            let Some(&(&OrderKey { class, .. }, _)) = rest.peek() else { return oldest };
            let own = rest.take_while(|(other, _)| other.class == class);
            for (&OrderKey { rank, key, .. }, &size) in own.take(SAMPLES_PER_CLASS) {
                let average = (rank + now as i64) as f64 / 2.0;
                let age = average * (1.0 + transfer_rate as f64 / size.max(1) as f64);
                if age > greatest {
                    oldest = Some(key);
                    greatest = age;
                }
            }
            above = class;
        }
    }
}
