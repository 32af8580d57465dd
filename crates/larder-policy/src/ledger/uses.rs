//! How lately and how often each entry of a ledger was used, whatever the policy. A cache that
//! outlasts its process saves this, and [restores](super::Ledger::restore) its entries from it.

use super::Handle;
use crate::policies::{PerSlot, Slot};

/// One entry's hits are halved after this many uses of any entry. So every count fades by half over
/// this many cachefuls of uses.
const USES_PER_HALVING: u64 = 8;
/// Counts fade no faster than in a cache of this many entries.
const MIN_ENTRIES: usize = 256;
/// Greater ages are lowered to this one before 32 bits of them could wrap.
const MAX_AGE: u32 = 1 << 31;

/// The use of one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Use {
    /// The number of the entry's latest use, among the uses of all entries.
    pub latest: u64,
    /// The entry's hits, of which older ones count for less.
    pub hits: u8,
}

/// A [`Use`] for each entry, in five bytes. Every handle must be of an entry that the ledger has,
/// and that was given to [`Self::insert`] or [`Self::restore`].
#[derive(Default)]
pub struct Uses {
    /// The low half of `count` at each slot's latest use.
    latest: PerSlot<u32>,
    hits: PerSlot<u8>,
    count: u64,
    next_to_age: Slot,
}

impl Uses {
    /// Notes a new entry.
    pub fn insert(&mut self, handle: Handle) {
        self.restore(handle, Use { latest: self.count + 1, hits: 0 });
        self.age();
    }

    /// Notes an entry that was used before a restart.
    pub fn restore(&mut self, handle: Handle, Use { latest, hits }: Use) {
        self.count = self.count.max(latest);
        self.latest.set(handle.slot, latest as u32);
        self.hits.set(handle.slot, hits);
    }

    /// Notes a hit.
    pub fn hit(&mut self, handle: Handle) {
        self.count += 1;
        self.latest[handle.slot] = self.count as u32;
        self.hits[handle.slot] = self.hits[handle.slot].saturating_add(1);
        self.age();
    }

    /// The entry's use so far.
    pub fn get(&self, handle: Handle) -> Use {
        let latest = self.count.saturating_sub(self.age_of(handle.slot).into());
        Use { latest, hits: self.hits[handle.slot] }
    }

    fn age_of(&self, slot: Slot) -> u32 {
        (self.count as u32).wrapping_sub(self.latest[slot])
    }

    fn age(&mut self) {
        if !self.count.is_multiple_of(USES_PER_HALVING) {
            return;
        }
        let slot = self.next_to_age;
        if (slot as usize) < self.hits.len() {
            self.hits[slot] /= 2;
            self.latest[slot] = (self.count as u32).wrapping_sub(self.age_of(slot).min(MAX_AGE));
        }
        let is_last = slot as usize + 1 >= self.hits.len().max(MIN_ENTRIES);
        self.next_to_age = if is_last { 0 } else { slot + 1 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: Handle = Handle { slot: 0, generation: 0 };
    const BUSY: Handle = Handle { slot: 1, generation: 0 };

    #[test]
    fn hits_fade_while_other_entries_are_used() {
        let mut uses = Uses::default();
        uses.restore(OLD, Use { latest: 7, hits: 40 });
        uses.insert(BUSY);
        (0..2 * USES_PER_HALVING * MIN_ENTRIES as u64).for_each(|_| uses.hit(BUSY));
        assert_eq!(uses.get(OLD), Use { latest: 7, hits: 5 });
        assert!(uses.get(BUSY).hits > 100);
    }

    #[test]
    fn an_unused_entry_stays_old_when_the_count_passes_32_bits() {
        let mut uses = Uses::default();
        uses.insert(OLD);
        for step in 1..20 {
            uses.restore(BUSY, Use { latest: step << 30, hits: 0 });
            (0..USES_PER_HALVING * MIN_ENTRIES as u64).for_each(|_| uses.hit(BUSY));
            assert!(uses.get(BUSY).latest - uses.get(OLD).latest >= 1 << 30);
        }
    }
}
