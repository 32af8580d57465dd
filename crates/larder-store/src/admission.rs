//! Admission of a new object: the policy's decision, and eviction until its charge fits the budget.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use larder_policy::internal::{Decision, Evicted, Ledger, Newcomer};
use larder_rules::Reason;

use crate::budget::Charge;
use crate::{Key, Object, Store};

impl Store {
    pub(crate) fn newcomer(&self, key: Key<'_>, size: u64) -> Newcomer {
        Newcomer { key: self.numbering.map_or(key.hash, |number| number(key.url)), size }
    }

    /// Tells the policy of a miss, and gives its decision on storing the object.
    pub(crate) fn offer(&self, key: Key<'_>, size: u64) -> Decision {
        let mut ledger = self.current_ledger();
        let decision = ledger.offer(self.newcomer(key, size), self.budget.used());
        let shortfall = self.trim_idle_charge(&ledger);
        drop(ledger);
        if shortfall > 0 && self.numbering.is_none() {
            // If this fails, the next miss tries again.
            let _ = self.reserve(&self.idle, shortfall);
        }
        decision
    }

    /// Charges memory that is in use outside the store, up to a sixteenth of the capacity. The next
    /// miss makes the room.
    pub fn set_overhead(&self, bytes: u64) {
        self.overhead.store(bytes, Relaxed);
    }

    /// Lowers the charge for absent objects if it is too high. Gives the bytes by which it is too
    /// low.
    pub(crate) fn trim_idle_charge(&self, ledger: &Ledger<Arc<Object>>) -> u64 {
        let wanted = ledger.idle_bytes().min(self.capacity() / 8)
            + self.overhead.load(Relaxed).min(self.capacity() / 16);
        let charged = self.idle.bytes();
        if charged > wanted {
            drop(self.idle.split_off(charged - wanted));
        }
        wanted.saturating_sub(charged)
    }

    /// Grows `charge` by `more`, evicting if need be. Evicts nothing if that cannot be enough.
    pub(crate) fn reserve(&self, charge: &Charge, more: u64) -> Result<(), Reason> {
        if charge.try_grow(more).is_ok() {
            return Ok(());
        } else if charge.bytes().saturating_add(more) > self.capacity() {
            return Err(Reason::TooLarge);
        }
        let mut ledger = self.current_ledger();
        let unevictable = |ledger: &Ledger<_>| {
            self.budget.used().saturating_sub(ledger.bytes() + self.sealer.evicted_bytes())
        };
        // Evicting a body that is being read frees nothing. Finding such bodies takes a pass over
        // the cache, which is worth it only before a large eviction.
        if more > self.capacity() / 8 {
            let being_read = ledger.values().filter(|object| Arc::strong_count(&object.body) > 1);
            let held: u64 = being_read.map(|object| object.size()).sum();
            if unevictable(&ledger) + held + more > self.capacity() {
                return Err(Reason::MemoryFull);
            }
        }
        while charge.try_grow(more).is_err() {
            let unevictable = unevictable(&ledger);
            let victim = (unevictable + more <= self.capacity()).then(|| ledger.evict()).flatten();
            let Evicted { handle, value: victim } = victim.ok_or(Reason::MemoryFull)?;
            self.index.swap(victim.key(), &[handle], None);
        }
        Ok(())
    }
}
