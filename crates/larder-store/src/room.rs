//! Finding room for a newcomer: the policy's word on it, and evicting until its charge can grow.

use std::sync::Arc;

use larder_policy::internal::{Ledger, Newcomer};
use larder_rules::Reason;

use crate::budget::Charge;
use crate::{Key, Object, Store};

impl Store {
    pub(crate) fn newcomer(&self, key: Key<'_>, size: u64) -> Newcomer {
        Newcomer { key: self.numbering.map_or(key.hash, |number| number(key.url)), size }
    }

    /// Tells the policy of a miss, and gives its word on storing the object.
    pub(crate) fn offer(&self, key: Key<'_>, size: u64) -> bool {
        let mut ledger = self.current_ledger();
        let is_welcome = ledger.offer(self.newcomer(key, size), self.budget.used());
        let grown = self.settle_idle_charge(&ledger);
        drop(ledger);
        if grown > 0 && self.numbering.is_none() {
            // If there is no room now, the next miss tries again.
            let _ = self.make_room(&self.idle, grown);
        }
        is_welcome
    }

    /// Gives back what is charged in excess, and says how much is lacking.
    pub(crate) fn settle_idle_charge(&self, ledger: &Ledger<Arc<Object>>) -> u64 {
        let (wanted, charged) = (ledger.idle_bytes().min(self.capacity() / 8), self.idle.bytes());
        if charged > wanted {
            drop(self.idle.split_off(charged - wanted));
        }
        wanted.saturating_sub(charged)
    }

    /// Grows `charge` by `more`, evicting if need be. Evicts nothing if that cannot be enough.
    pub(crate) fn make_room(&self, charge: &Charge, more: u64) -> Result<(), Reason> {
        if charge.try_grow(more) {
            return Ok(());
        } else if charge.bytes().saturating_add(more) > self.capacity() {
            return Err(Reason::TooLarge);
        }
        let mut ledger = self.current_ledger();
        let in_transit = |ledger: &Ledger<_>| {
            self.budget.used().saturating_sub(ledger.bytes() + self.sealing.departed_bytes())
        };
        // Evicting a body that is being read frees nothing. Finding those takes a pass over the
        // cache, which is worth it only before evicting a good part of it.
        if more > self.capacity() / 8 {
            let being_read = ledger.values().filter(|object| Arc::strong_count(&object.body) > 1);
            let held: u64 = being_read.map(|object| object.size()).sum();
            if in_transit(&ledger) + held + more > self.capacity() {
                return Err(Reason::MemoryFull);
            }
        }
        while !charge.try_grow(more) {
            let in_transit = in_transit(&ledger);
            let victim = (in_transit + more <= self.capacity()).then(|| ledger.evict()).flatten();
            let (handle, victim) = victim.ok_or(Reason::MemoryFull)?;
            self.index.swap(victim.key(), &[handle], None);
        }
        Ok(())
    }
}
