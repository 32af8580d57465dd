//! Sizes, bounds and eviction, without keys. [`Cache`](crate::Cache) puts a hash table in front
//! of it, and the proxy's store a concurrent index.

mod shelter;

use std::ops::Range;
use std::sync::Arc;

use crate::policies::belady::Belady;
use crate::policies::{Newcomer, PerSlot, Policy, Slot};
use crate::{Config, PolicyKind};
use shelter::Shelter;

/// Names an entry. Once the entry has gone, calls with its handle do nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    slot: Slot,
    generation: u32,
}

struct Entry<T> {
    generation: u32,
    /// Unlike the ledger's, it means that the outgoing policy still has this entry.
    era: bool,
    /// Its hits so far, while it is in the shelter and no policy has it.
    sheltered: Option<u8>,
    /// Its hits, less what [`Ledger::least_used`] has taken off with time.
    uses: u8,
    size: u64,
    value: Option<T>,
}

/// Values with sizes, kept within bounds by a policy.
pub struct Ledger<T> {
    policy: Box<dyn Policy>,
    /// The policy before this one, until it has handed over every entry.
    outgoing: Option<Box<dyn Policy>>,
    era: bool,
    entries: PerSlot<Entry<T>>,
    vacant: Vec<Slot>,
    shelter: Shelter,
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

    /// One that evicts by Belady's rule. `future` has, for each request that the ledger will be
    /// told of, the number of the next request for the same object.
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
            era: false,
            entries: PerSlot::default(),
            vacant: Vec::new(),
            shelter: Shelter::default(),
            max_bytes: if enabled { config.max_bytes } else { 0 },
            max_entries: config.max_entries.min(Slot::MAX.into()),
            config,
            bytes: 0,
            evictions: 0,
        }
    }

    /// What it was made with, or last changed to.
    pub fn config(&self) -> Config {
        self.config
    }

    /// Changes the bounds and the policy, and keeps the entries that fit, with their handles. After a
    /// change of policy, call [`Self::hand_over`] until it is done; till then the policy cannot
    /// change again.
    pub fn reconfigure(&mut self, mut config: Config, mut evicted: impl FnMut(Handle, T)) {
        let Self { policy, max_bytes, max_entries, .. } = Self::new(config);
        let most_entries = if max_bytes == 0 { 0 } else { max_entries };
        while self.bytes > max_bytes || self.entries() as u64 > most_entries {
            let Some((handle, victim)) = self.evict() else { break };
            evicted(handle, victim);
        }
        if config.policy == self.config.policy || self.outgoing.is_some() {
            config.policy = self.config.policy;
            self.policy.rebound(&config);
        } else {
            (self.outgoing, self.era) =
                (Some(std::mem::replace(&mut self.policy, policy)), !self.era);
        }
        (self.config, self.max_bytes, self.max_entries) = (config, max_bytes, max_entries);
        self.trim_shelter();
    }

    /// Gives the new policy one more entry, in the order in which the old one would have evicted
    /// them. False once there are none left. The ledger is usable in between.
    pub fn hand_over(&mut self, key: impl Fn(&T) -> u64) -> bool {
        let Some(slot) = self.outgoing.as_mut().and_then(|outgoing| outgoing.victim()) else {
            self.outgoing = None;
            return false;
        };
        self.owner(slot).remove(slot);
        let entry = &mut self.entries[slot];
        let newcomer = Newcomer { key: entry.value.as_ref().map_or(0, key), size: entry.size };
        entry.era = self.era;
        self.policy.miss(newcomer);
        self.policy.insert(slot, newcomer);
        true
    }

    fn owner(&mut self, slot: Slot) -> &mut dyn Policy {
        match &mut self.outgoing {
            Some(outgoing) if self.entries[slot].era != self.era => &mut **outgoing,
            _ => &mut *self.policy,
        }
    }

    /// The entries among these places, or `None` past the last place. An entry keeps its place, so
    /// a walk can pause, and still meets every entry that was there throughout.
    pub fn walk(&self, places: Range<usize>) -> Option<impl Iterator<Item = (Handle, &T)>> {
        let places =
            Some(places.start..places.end.min(self.entries.len())).filter(|it| !it.is_empty())?;
        Some(places.map(|place| place as Slot).filter_map(|slot| {
            let entry = &self.entries[slot];
            Some((Handle { slot, generation: entry.generation }, entry.value.as_ref()?))
        }))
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

    /// Counts removals that made room as evictions.
    pub fn count_evictions(&mut self, count: u64) {
        self.evictions += count;
    }

    /// The memory that the policy uses for objects that are not in the cache.
    pub fn history_bytes(&self) -> u64 {
        self.policy.history_bytes()
    }

    /// The same, with the places that entries have left, which are kept for the next ones.
    pub fn idle_bytes(&self) -> u64 {
        /// Here and in the policy.
        const PLACE: usize = 72;
        /// Or a small cache could no longer hold an object of nearly its own size.
        const UNCOUNTED: usize = 16 * 1024;
        self.history_bytes() + (self.vacant.len().saturating_sub(UNCOUNTED) * PLACE) as u64
    }

    /// Tells the policy of a miss, and gives its word on storing the object. `taken` is the bytes
    /// that are not free, which is more than the entries' if the caller has set some aside.
    pub fn offer(&mut self, newcomer: Newcomer, taken: u64) -> bool {
        self.policy.miss(newcomer);
        let shortfall = taken.saturating_add(newcomer.size).saturating_sub(self.max_bytes);
        let fits = shortfall == 0 && (self.entries() as u64) < self.max_entries;
        newcomer.size <= self.max_bytes
            && ((fits && !self.is_choosy())
                || self.config.always_admit
                || self.policy.admits(newcomer, shortfall))
    }

    /// Whether the policy may refuse an object for which there is room.
    pub fn is_choosy(&self) -> bool {
        self.policy.is_choosy()
    }

    /// A miss from start to end: stores `value` if the policy will have it.
    pub fn miss(
        &mut self,
        value: T,
        newcomer: Newcomer,
        evicted: impl FnMut(Handle, T),
    ) -> Option<Handle> {
        self.offer(newcomer, self.bytes).then(|| self.insert(value, newcomer, evicted))?
    }

    /// Evicts until `value` fits, then stores it. A value that can never fit evicts nothing.
    pub fn insert(
        &mut self,
        value: T,
        newcomer: Newcomer,
        mut evicted: impl FnMut(Handle, T),
    ) -> Option<Handle> {
        let size = newcomer.size;
        if self.max_bytes == 0 {
            return None;
        }
        let room_for_others = self.max_bytes.checked_sub(size)?;
        while self.bytes > room_for_others || self.entries() as u64 >= self.max_entries {
            let (handle, victim) = self.evict()?;
            evicted(handle, victim);
        }
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(Entry {
                generation: 0,
                era: false,
                sheltered: None,
                uses: 0,
                size: 0,
                value: None,
            });
            (self.entries.len() - 1) as Slot
        });
        let entry = &mut self.entries[slot];
        (entry.size, entry.value, entry.era) = (size, Some(value), self.era);
        entry.uses = 0;
        self.bytes += size;
        let handle = Handle { slot, generation: entry.generation };
        match self.config.shelters {
            true => self.shelter(handle, newcomer),
            false => self.policy.insert(slot, newcomer),
        }
        Some(handle)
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
            match &mut entry.sheltered {
                Some(hits) => *hits = hits.saturating_add(1),
                None => self.owner(handle.slot).hit(handle.slot),
            }
        }
    }

    /// The entry to give up from a group that has a limit of its own, such as the variants of one URL. Of
    /// those with the fewest hits, it is the first in `group`.
    pub fn least_used(&mut self, group: &[Handle]) -> Option<Handle> {
        let live: Vec<_> = group.iter().copied().filter(|&it| self.get(it).is_some()).collect();
        let victim = live.iter().copied().min_by_key(|it| self.entries[it.slot].uses)?;
        // Old hits fade until a quarter of the places are open, so that newcomers get time to earn theirs.
        let unused = live.iter().filter(|it| self.entries[it.slot].uses == 0).count();
        if unused < live.len() / 4 {
            live.iter().for_each(|it| self.entries[it.slot].uses /= 2);
        }
        Some(victim)
    }

    /// Swaps an entry's value and size, keeping its standing with the policy. Gives the old value,
    /// or changes nothing if the entry has gone or the new size does not fit.
    pub fn replace(&mut self, handle: Handle, value: T, size: u64) -> Option<T> {
        self.get(handle)?;
        let entry = &mut self.entries[handle.slot];
        self.bytes =
            (self.bytes - entry.size).checked_add(size).filter(|&b| b <= self.max_bytes)?;
        let (old_size, old) =
            (std::mem::replace(&mut entry.size, size), entry.value.replace(value));
        match entry.sheltered {
            Some(_) => self.shelter.bytes = self.shelter.bytes - old_size + size,
            None => self.owner(handle.slot).resize(handle.slot, size),
        }
        old
    }

    /// Takes an entry out. This does not count as an eviction.
    pub fn remove(&mut self, handle: Handle) -> Option<T> {
        self.get(handle)?;
        let entry = &mut self.entries[handle.slot];
        entry.generation = entry.generation.wrapping_add(1);
        self.bytes -= entry.size;
        let value = entry.value.take();
        match entry.sheltered.take() {
            Some(_) => self.shelter.bytes -= entry.size,
            None => self.owner(handle.slot).remove(handle.slot),
        }
        self.vacant.push(handle.slot);
        value
    }

    /// Removes the entry that the policy values least.
    pub fn evict(&mut self) -> Option<(Handle, T)> {
        let slot = self.policy.victim().or_else(|| self.outgoing.as_mut()?.victim());
        let slot = slot.or_else(|| self.oldest_sheltered())?;
        let handle = Handle { slot, generation: self.entries[slot].generation };
        self.evictions += 1;
        Some((handle, self.remove(handle)?))
    }
}
