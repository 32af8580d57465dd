//! Sizes, bounds and eviction, without keys. [`Cache`](crate::Cache) puts a hash table in front
//! of it, and the proxy's store a concurrent index.

mod expiry;
mod uses;
mod window;

use std::ops::Range;
use std::sync::Arc;

use crate::policies::belady::Belady;
use crate::policies::{Newcomer, PerSlot, Policy, Slot};
use crate::{Config, PolicyKind};
use expiry::ExpiryHeap;
pub use expiry::{Clock, UnixSeconds};
pub use uses::{Use, Uses};
use window::Window;

/// Hits beyond this number tell a policy nothing more.
const MAX_REPLAYED_HITS: u8 = 16;

/// Names an entry. Once the entry has gone, calls with its handle do nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    slot: Slot,
    generation: u32,
}

impl Handle {
    /// The entry's slot, which goes to another entry once this one has gone.
    pub fn slot(self) -> u32 {
        self.slot
    }
}

/// The answer to [`Ledger::offer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// The object should be stored.
    Admit,
    /// The object is too large, or the policy does not want it.
    Refuse,
}

/// The result of [`Ledger::migrate_entry`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Migration {
    /// An entry was moved, and there may be more.
    Moved,
    /// The new policy has every entry.
    Done,
}

/// An entry that [`Ledger::evict`] has removed.
#[derive(Debug)]
pub struct Evicted<T> {
    /// The handle that the entry had.
    pub handle: Handle,
    /// The entry's value.
    pub value: T,
}

struct Entry<T> {
    generation: u32,
    /// If this differs from the ledger's `epoch`, the outgoing policy still has the entry.
    epoch: bool,
    /// The entry's hits, while it is in the window and no policy has it.
    window_hits: Option<u8>,
    /// The entry's hits, as aged by [`Ledger::least_used`].
    uses: u8,
    size: u64,
    value: Option<T>,
}

/// Values with sizes, kept within bounds by a policy.
pub struct Ledger<T> {
    policy: Box<dyn Policy>,
    /// The previous policy, until every entry has migrated from it.
    outgoing: Option<Box<dyn Policy>>,
    epoch: bool,
    entries: PerSlot<Entry<T>>,
    vacant: Vec<Slot>,
    window: Window,
    expiry: ExpiryHeap,
    clock: Option<Clock>,
    max_bytes: u64,
    max_entries: u64,
    config: Config,
    bytes: u64,
    evictions: u64,
}

impl<T> Ledger<T> {
    /// An empty ledger.
    pub fn new(config: Config) -> Self {
        Self::with_policy(config, config.policy.build(&config))
    }

    /// A ledger that evicts by Belady's rule. `future` has, for each request that the ledger will
    /// be told of, the number of the next request for the same object.
    pub fn clairvoyant(max_bytes: u64, future: Arc<[u32]>) -> Self {
        let mut policy = Belady::default();
        policy.future = future;
        Self::with_policy(Config::new(PolicyKind::default(), max_bytes), Box::new(policy))
    }

    fn with_policy(config: Config, policy: Box<dyn Policy>) -> Self {
        let enabled = policy.stores_anything() && config.max_entries > 0;
        Self {
            policy,
            outgoing: None,
            epoch: false,
            entries: PerSlot::default(),
            vacant: Vec::new(),
            window: Window::default(),
            expiry: ExpiryHeap::default(),
            clock: None,
            max_bytes: if enabled { config.max_bytes } else { 0 },
            max_entries: config.max_entries.min(Slot::MAX.into()),
            config,
            bytes: 0,
            evictions: 0,
        }
    }

    /// The current configuration.
    pub fn config(&self) -> Config {
        self.config
    }

    /// Changes the bounds and the policy, and keeps the entries that fit, with their handles. After
    /// a change of policy, call [`Self::migrate_entry`] until it is done; until then the policy cannot
    /// change again.
    pub fn reconfigure(&mut self, mut config: Config, mut evicted: impl FnMut(Handle, T)) {
        let Self { policy, max_bytes, max_entries, .. } = Self::new(config);
        let entry_limit = if max_bytes == 0 { 0 } else { max_entries };
        while self.bytes > max_bytes || self.entries() as u64 > entry_limit {
            let Some(Evicted { handle, value: victim }) = self.evict() else { break };
            evicted(handle, victim);
        }
        if config.policy == self.config.policy || self.outgoing.is_some() {
            config.policy = self.config.policy;
            self.policy.set_bounds(&config);
        } else {
            self.outgoing = Some(std::mem::replace(&mut self.policy, policy));
            self.epoch = !self.epoch;
        }
        self.config = config;
        self.max_bytes = max_bytes;
        self.max_entries = max_entries;
        self.trim_window();
    }

    /// Moves one entry to the new policy, in the order in which the old policy would evict. The
    /// ledger is usable between calls.
    pub fn migrate_entry(&mut self, key: impl Fn(&T) -> u64) -> Migration {
        let Some(slot) = self.outgoing.as_mut().and_then(|outgoing| outgoing.victim()) else {
            self.outgoing = None;
            return Migration::Done;
        };
        self.owner(slot).remove(slot);
        let entry = &mut self.entries[slot];
        let newcomer = Newcomer { key: entry.value.as_ref().map_or(0, key), size: entry.size };
        entry.epoch = self.epoch;
        self.policy.miss(newcomer);
        self.policy.insert(slot, newcomer);
        Migration::Moved
    }

    fn owner(&mut self, slot: Slot) -> &mut dyn Policy {
        match &mut self.outgoing {
            Some(outgoing) if self.entries[slot].epoch != self.epoch => &mut **outgoing,
            _ => &mut *self.policy,
        }
    }

    /// The entries in these slots, or `None` past the last slot. An entry keeps its slot, so a walk
    /// can pause and still meet every entry that was there throughout.
    pub fn walk(&self, slots: Range<usize>) -> Option<impl Iterator<Item = (Handle, &T)>> {
        let slots =
            Some(slots.start..slots.end.min(self.entries.len())).filter(|it| !it.is_empty())?;
        Some(slots.map(|slot| slot as Slot).filter_map(|slot| {
            let entry = &self.entries[slot];
            Some((Handle { slot, generation: entry.generation }, entry.value.as_ref()?))
        }))
    }

    /// The handle of the entry in this slot, unless the slot is vacant.
    pub fn handle_at(&self, slot: u32) -> Option<Handle> {
        let entry = self.entries.get(slot).filter(|entry| entry.value.is_some())?;
        Some(Handle { slot, generation: entry.generation })
    }

    /// How many slots there are, with the vacant ones.
    pub fn slot_count(&self) -> u32 {
        self.entries.len() as u32
    }

    /// The bound on bytes: 0 if nothing can ever be stored.
    pub fn max_bytes(&self) -> u64 {
        self.max_bytes
    }

    /// The sum of the entries' sizes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many entries there are.
    pub fn entries(&self) -> usize {
        self.entries.len() - self.vacant.len()
    }

    /// How many entries have been evicted so far.
    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// Counts removals that freed space as evictions.
    pub fn count_evictions(&mut self, count: u64) {
        self.evictions += count;
    }

    /// The memory that the policy uses for objects that are not in the cache.
    pub fn history_bytes(&self) -> u64 {
        self.policy.history_bytes()
    }

    /// [`Self::history_bytes`], plus the vacant slots, which are kept for reuse, and the index of
    /// expiry times. No entry's size covers these.
    pub fn idle_bytes(&self) -> u64 {
        /// The memory of one slot, in the ledger and in the policy.
        const SLOT_BYTES: usize = 72;
        /// These slots are free of charge, or a small cache could not hold an object of nearly its
        /// own size.
        const UNCOUNTED_SLOTS: usize = 16 * 1024;
        self.history_bytes()
            + self.expiry.bytes()
            + (self.vacant.len().saturating_sub(UNCOUNTED_SLOTS) * SLOT_BYTES) as u64
    }

    /// Tells the policy of a miss, and gives its decision on storing the object. `taken` is the
    /// bytes that are not free, which exceeds [`Self::bytes`] if the caller has reserved some.
    /// The room of dead entries counts as free.
    pub fn offer(&mut self, newcomer: Newcomer, taken: u64) -> Decision {
        self.policy.miss(newcomer);
        let mut shortfall = taken.saturating_add(newcomer.size).saturating_sub(self.max_bytes);
        let mut entries = self.entries() as u64;
        if (shortfall > 0 || entries >= self.max_entries) && newcomer.size <= self.max_bytes {
            let dead = self.dead_room(shortfall);
            shortfall = shortfall.saturating_sub(dead.bytes);
            entries -= dead.entries;
        }
        let fits = shortfall == 0 && entries < self.max_entries;
        let is_admitted = newcomer.size <= self.max_bytes
            && ((fits && !self.filters_admission())
                || self.config.always_admit
                || self.policy.admits(newcomer, shortfall));
        if is_admitted { Decision::Admit } else { Decision::Refuse }
    }

    /// Whether the policy may refuse an object for which there is room.
    pub fn filters_admission(&self) -> bool {
        self.policy.filters_admission()
    }

    /// Handles a whole miss: offers `value`, and stores it if the policy admits it.
    pub fn miss(
        &mut self,
        value: T,
        newcomer: Newcomer,
        evicted: impl FnMut(Handle, T),
    ) -> Option<Handle> {
        match self.offer(newcomer, self.bytes) {
            Decision::Admit => self.insert(value, newcomer, evicted),
            Decision::Refuse => None,
        }
    }

    /// Evicts until `value` fits, then stores it. A value that can never fit evicts nothing.
    pub fn insert(
        &mut self,
        value: T,
        newcomer: Newcomer,
        evicted: impl FnMut(Handle, T),
    ) -> Option<Handle> {
        let handle = self.occupy_slot(value, newcomer.size, evicted)?;
        match self.config.protects_newcomers {
            true => self.add_to_window(handle, newcomer),
            false => self.policy.insert(handle.slot, newcomer),
        }
        Some(handle)
    }

    /// As [`Self::insert`], for an entry that was stored before a restart and had `hits`. Restore
    /// the coldest entry first, and offer none. The entry is not new, so it skips the window.
    pub fn restore(
        &mut self,
        value: T,
        newcomer: Newcomer,
        hits: u8,
        evicted: impl FnMut(Handle, T),
    ) -> Option<Handle> {
        let handle = self.occupy_slot(value, newcomer.size, evicted)?;
        self.entries[handle.slot].uses = hits;
        self.policy.insert_with_hits(handle.slot, newcomer, hits.min(MAX_REPLAYED_HITS));
        Some(handle)
    }

    /// Makes room for an entry and stores it, but does not tell the policy of it.
    #[inline]
    fn occupy_slot(
        &mut self,
        value: T,
        size: u64,
        mut evicted: impl FnMut(Handle, T),
    ) -> Option<Handle> {
        if self.max_bytes == 0 {
            return None;
        }
        let bytes_for_others = self.max_bytes.checked_sub(size)?;
        while self.bytes > bytes_for_others || self.entries() as u64 >= self.max_entries {
            let Evicted { handle, value: victim } = self.evict()?;
            evicted(handle, victim);
        }
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(Entry {
                generation: 0,
                epoch: false,
                window_hits: None,
                uses: 0,
                size: 0,
                value: None,
            });
            (self.entries.len() - 1) as Slot
        });
        let entry = &mut self.entries[slot];
        entry.size = size;
        entry.value = Some(value);
        entry.epoch = self.epoch;
        entry.uses = 0;
        self.bytes += size;
        Some(Handle { slot, generation: entry.generation })
    }

    /// The entry's value. This does not count as a use.
    pub fn get(&self, handle: Handle) -> Option<&T> {
        let entry = self.entries.get(handle.slot)?;
        entry.value.as_ref().filter(|_| entry.generation == handle.generation)
    }

    /// Changes the entry's value in a way that the policy need not know of.
    pub fn change(&mut self, handle: Handle, change: impl FnOnce(&mut T)) {
        if self.get(handle).is_some() {
            self.entries[handle.slot].value.as_mut().map(change);
        }
    }

    /// Every value, in no particular order.
    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().filter_map(|entry| entry.value.as_ref())
    }

    /// Tells the policy that the entry was used.
    pub fn hit(&mut self, handle: Handle) {
        if self.get(handle).is_some() {
            let entry = &mut self.entries[handle.slot];
            entry.uses = entry.uses.saturating_add(1);
            match &mut entry.window_hits {
                Some(hits) => *hits = hits.saturating_add(1),
                None => self.owner(handle.slot).hit(handle.slot),
            }
        }
    }

    /// The entry to evict from a group that has a limit of its own, such as the variants of one
    /// URL: the first in `group` of those with the fewest hits.
    pub fn least_used(&mut self, group: &[Handle]) -> Option<Handle> {
        let live: Vec<_> = group.iter().copied().filter(|&it| self.get(it).is_some()).collect();
        let victim = live.iter().copied().min_by_key(|it| self.entries[it.slot].uses)?;
        // Halve the counts until a quarter of the group has no hits, so that new entries have time
        // to get some.
        let unused = live.iter().filter(|it| self.entries[it.slot].uses == 0).count();
        if unused < live.len() / 4 {
            live.iter().for_each(|it| self.entries[it.slot].uses /= 2);
        }
        Some(victim)
    }

    /// Swaps an entry's value and size, keeping its rank in the policy. Gives the old value, or
    /// changes nothing if the entry has gone or the new size does not fit.
    pub fn replace(&mut self, handle: Handle, value: T, size: u64) -> Option<T> {
        self.get(handle)?;
        let entry = &mut self.entries[handle.slot];
        self.bytes =
            (self.bytes - entry.size).checked_add(size).filter(|&b| b <= self.max_bytes)?;
        let old_size = std::mem::replace(&mut entry.size, size);
        let old = entry.value.replace(value);
        match entry.window_hits {
            Some(_) => self.window.bytes = self.window.bytes - old_size + size,
            None => self.owner(handle.slot).resize(handle.slot, size),
        }
        old
    }

    /// Takes an entry out. This does not count as an eviction.
    pub fn remove(&mut self, handle: Handle) -> Option<T> {
        self.take(handle, |policy, slot| policy.remove(slot))
    }

    fn take(&mut self, handle: Handle, tell: impl FnOnce(&mut dyn Policy, Slot)) -> Option<T> {
        self.get(handle)?;
        let entry = &mut self.entries[handle.slot];
        entry.generation = entry.generation.wrapping_add(1);
        self.bytes -= entry.size;
        let value = entry.value.take();
        match entry.window_hits.take() {
            Some(_) => self.window.bytes -= entry.size,
            None => tell(self.owner(handle.slot), handle.slot),
        }
        self.expiry.remove(handle.slot);
        self.vacant.push(handle.slot);
        value
    }

    /// Removes a dead entry, or else the entry that the policy values least.
    pub fn evict(&mut self) -> Option<Evicted<T>> {
        let dead = self.first_dead();
        let slot = dead.or_else(|| self.policy.victim());
        let slot = slot.or_else(|| self.outgoing.as_mut()?.victim());
        let slot = slot.or_else(|| self.oldest_in_window())?;
        let handle = Handle { slot, generation: self.entries[slot].generation };
        self.evictions += 1;
        let bytes = self.bytes;
        let value = self.take(handle, |policy, slot| match dead {
            Some(_) => policy.remove(slot),
            None => policy.evict(slot, bytes),
        })?;
        Some(Evicted { handle, value })
    }
}
