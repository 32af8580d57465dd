//! Neeraj Kumar's three tables, for one cache. An object is stored at its third request, if its
//! first two were close enough together. The oldest object by size-weighted age is evicted, and
//! time is counted in requests. The victim comes from the fullest shard, so that any object that
//! fits the cache can be stored.

use super::{Newcomer, PerSlot, Policy, Slot};
use crate::Config;
use crate::history::mix;
use crate::placement::{Caching, Candidates, Entry, Placed, SHARDS, ShardLimits, Status, shard_of};

/// A candidate's entries in a hash table and in a tree, either of which may be half empty.
const CANDIDATE_BYTES: u64 = 112;

#[derive(Default)]
pub(super) struct ThreeTables {
    /// The caching tables are keyed by slot, since variants of a URL share a key.
    shards: [(Candidates, Caching); SHARDS],
    shard_of: PerSlot<u8>,
    default_candidates: usize,
    max_candidates: usize,
    transfer_rate: u64,
    now: u64,
    is_due: bool,
}

impl ThreeTables {
    fn change(&mut self, slot: Slot, change: impl FnOnce(&mut Entry)) {
        let caching = &mut self.shards[usize::from(self.shard_of[slot])].1;
        if let Some(Placed { mut entry, .. }) = caching.take(slot.into()) {
            change(&mut entry);
            caching.put(slot.into(), entry, 0);
        }
    }
}

impl Policy for ThreeTables {
    fn new(config: &Config) -> Self {
        let mut policy = Self::default();
        policy.set_bounds(config);
        policy
    }

    fn set_bounds(&mut self, config: &Config) {
        let affordable = config.history_bytes / (2 * SHARDS as u64 * CANDIDATE_BYTES);
        self.max_candidates = affordable.clamp(1, u32::MAX.into()) as usize;
        self.default_candidates =
            ShardLimits::new(config.max_bytes, config.transfer_rate).max_candidates;
        self.transfer_rate = config.transfer_rate;
        if self.history_bytes() > config.history_bytes {
            self.shards.iter_mut().for_each(|(candidates, _)| *candidates = Candidates::default());
        }
    }

    fn filters_admission(&self) -> bool {
        true
    }

    fn miss(&mut self, Newcomer { key, size }: Newcomer) {
        self.now += 1;
        let (candidates, caching) = &mut self.shards[shard_of(mix(key))];
        let limit = self.default_candidates.max(caching.len()).min(self.max_candidates);
        let status = candidates.record_request(key, self.now, limit);
        candidates.record(key, size, self.now, limit);
        self.is_due = matches!(status, Status::Due);
    }

    fn admits(&mut self, _: Newcomer, _: u64) -> bool {
        self.is_due
    }

    fn insert(&mut self, slot: Slot, Newcomer { key, size }: Newcomer) {
        let shard = shard_of(mix(key));
        let last_access = self.now;
        let (candidates, caching) = &mut self.shards[shard];
        let average = candidates.take(key).and_then(|candidate| candidate.entry.average);
        caching.put(slot.into(), Entry { last_access, average, size }, 0);
        self.shard_of.set(slot, shard as u8);
    }

    fn hit(&mut self, slot: Slot) {
        self.now += 1;
        let now = self.now;
        self.change(slot, |entry| entry.touch(now));
    }

    fn resize(&mut self, slot: Slot, size: u64) {
        self.change(slot, |entry| entry.size = size);
    }

    fn remove(&mut self, slot: Slot) {
        self.shards[usize::from(self.shard_of[slot])].1.take(slot.into());
    }

    fn victim(&mut self) -> Option<Slot> {
        let tables = self.shards.iter().map(|(_, caching)| caching);
        let fullest = tables.max_by_key(|caching| (caching.bytes(), caching.len()))?;
        fullest.oldest(self.now, self.transfer_rate).map(|slot| slot as Slot)
    }

    fn history_bytes(&self) -> u64 {
        self.shards.iter().map(|(candidates, _)| candidates.len() as u64 * CANDIDATE_BYTES).sum()
    }
}
