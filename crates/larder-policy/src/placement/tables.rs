//! The table manager, in this process. `tables.lua` in `larder-cluster` runs the same steps in
//! Redis, and a test checks that the two make the same decisions.

use std::collections::BTreeMap;

use super::{Caching, Candidates, Entry, Placed, Status};
use crate::ledger::Decision;

/// Each shard has its own three tables, and an equal share of the capacity.
pub const SHARDS: usize = 16;
/// One call must not hold up Redis for long. Later calls evict the rest.
const MAX_EVICTIONS_PER_CALL: usize = 64;

/// The shard of a key from [`stable_hash`](super::stable_hash).
pub fn shard_of(key: u64) -> usize {
    (key >> 60) as usize
}

/// The bounds of one shard.
#[derive(Clone, Copy, Debug)]
pub struct ShardLimits {
    /// The most bytes in the caching table.
    pub bytes: u64,
    /// The most entries in the caching table.
    pub entries: usize,
    /// The most entries in the primary table, and in the secondary table.
    pub max_candidates: usize,
    /// An object of this many bytes ages twice as fast as a huge one.
    pub transfer_rate: u64,
}

impl ShardLimits {
    /// The default of `--transfer-rate`.
    pub const DEFAULT_TRANSFER_RATE: u64 = 16 << 10;

    /// The bounds for nodes with this total capacity. A tenth is left spare, since nodes with equal
    /// numbers of entries do not hold equal bytes.
    pub fn new(capacity: u64, transfer_rate: u64) -> Self {
        let share = capacity / SHARDS as u64;
        let max_candidates = (share / 8192).clamp(256, 1 << 16) as usize;
        Self { bytes: share - share / 10, entries: 1 << 20, max_candidates, transfer_rate }
    }
}

/// What can be asked of one shard. Nodes are named by their ids.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Call<'a> {
    /// A client wants the key, and these nodes are alive.
    Request { key: u64, nodes: &'a [u64] },
    /// The reply for a key that was in no table was cacheable.
    Record { key: u64, size: u64 },
    /// The reply for the key has become uncacheable.
    Forget { key: u64 },
    /// The node has the keys and sizes in `held`, and lacks the keys in `lost`. A lost key that was
    /// requested within `grace` may be on its way to the node, and is left alone.
    Settle { node: u64, held: &'a [(u64, u64)], lost: &'a [u64], grace: u64 },
}

/// A shard's answer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// The node that holds the key, or is to store it. With none, any node passes the request on.
    pub node: Option<u64>,
    /// The key is in no table.
    pub is_new: bool,
    /// Nodes, and the keys that they should drop.
    pub evicted: Vec<(u64, u64)>,
}

/// Every shard.
#[derive(Default)]
pub struct Tables([Shard; SHARDS]);

#[derive(Default)]
struct Shard {
    candidates: Candidates,
    caching: Caching,
    /// The number of entries on each node that has any.
    counts: BTreeMap<u64, usize>,
}

impl Tables {
    /// Runs one call at the time `now`, in any unit.
    pub fn apply(
        &mut self,
        shard: usize,
        call: Call<'_>,
        limits: &ShardLimits,
        now: u64,
    ) -> Verdict {
        let tables = &mut self.0[shard % SHARDS];
        let mut verdict = Verdict::default();
        match call {
            Call::Request { key, nodes } => return tables.request(shard, key, nodes, limits, now),
            Call::Record { key, size } if tables.caching.get(key).is_none() => {
                tables.candidates.record(key, size, now, limits.max_candidates);
            }
            Call::Record { .. } => {}
            Call::Forget { key } => {
                tables.candidates.take(key);
                verdict.evicted.extend(tables.take(key).map(|placed| (placed.node, key)));
            }
            Call::Settle { node, held, lost, grace } => {
                for &key in lost {
                    let is_idle = |Placed { entry, node: holder }| {
                        holder == node && entry.last_access + grace <= now
                    };
                    if tables.caching.get(key).is_some_and(is_idle) {
                        tables.take(key);
                    }
                }
                let refused = held.iter().filter(|&&(key, size)| {
                    tables.claim(node, key, size, limits, now) == Decision::Refuse
                });
                verdict.evicted.extend(refused.map(|&(key, _)| (node, key)));
            }
        }
        verdict
    }

    /// The keys and sizes that a shard has on a node, in order.
    pub fn listed(&self, shard: usize, node: u64) -> Vec<(u64, u64)> {
        let own = self.0[shard % SHARDS].caching.iter().filter(|(_, placed)| placed.node == node);
        let mut listed: Vec<_> = own.map(|(key, placed)| (key, placed.entry.size)).collect();
        listed.sort_unstable();
        listed
    }

    /// The nodes that a shard has entries on, in order.
    pub fn holders(&self, shard: usize) -> Vec<u64> {
        self.0[shard % SHARDS].counts.keys().copied().collect()
    }
}

impl Shard {
    fn request(
        &mut self,
        shard: usize,
        key: u64,
        nodes: &[u64],
        limits: &ShardLimits,
        now: u64,
    ) -> Verdict {
        let mut verdict = Verdict::default();
        let entry = match self.take(key) {
            Some(Placed { mut entry, node: holder }) => {
                entry.touch(now);
                if nodes.contains(&holder) {
                    self.put(key, entry, holder);
                    return Verdict { node: Some(holder), ..verdict };
                }
                Some(entry)
            }
            None => {
                let status = self.candidates.record_request(key, now, limits.max_candidates);
                verdict.is_new = matches!(status, Status::Unknown);
                let due = matches!(status, Status::Due).then(|| self.candidates.take(key));
                due.flatten().map(|candidate| candidate.entry)
            }
        };
        let Some(entry) = entry else { return verdict };
        while !self.fits(entry.size, limits) && verdict.evicted.len() < MAX_EVICTIONS_PER_CALL {
            // An object that is larger than the shard's share has the shard to itself.
            let Some(oldest) = self.caching.oldest(now, limits.transfer_rate) else { break };
            verdict.evicted.extend(self.take(oldest).map(|placed| (placed.node, oldest)));
        }
        // Each shard breaks ties starting from a different node, or the first node would win them
        // all.
        let in_turn = nodes.iter().copied().cycle().skip(shard * nodes.len() / SHARDS);
        verdict.node = in_turn.take(nodes.len()).min_by_key(|node| self.counts.get(node));
        if let Some(node) = verdict.node {
            self.put(key, entry, node);
        }
        verdict
    }

    /// Whether the node may keep an object that it holds. An object that the table lacks is added
    /// back if it fits.
    fn claim(
        &mut self,
        node: u64,
        key: u64,
        size: u64,
        limits: &ShardLimits,
        now: u64,
    ) -> Decision {
        let entry = match self.caching.get(key) {
            Some(Placed { entry, node: holder }) if holder == node => Entry { size, ..entry },
            None if self.fits(size, limits) => Entry { last_access: now, average: None, size },
            _ => return Decision::Refuse,
        };
        self.candidates.take(key);
        self.take(key);
        self.put(key, entry, node);
        Decision::Admit
    }

    fn fits(&self, size: u64, limits: &ShardLimits) -> bool {
        self.caching.bytes().saturating_add(size) <= limits.bytes
            && self.caching.len() < limits.entries
    }

    fn put(&mut self, key: u64, entry: Entry, node: u64) {
        self.caching.put(key, entry, node);
        *self.counts.entry(node).or_default() += 1;
    }

    fn take(&mut self, key: u64) -> Option<Placed> {
        let Placed { entry, node } = self.caching.take(key)?;
        match self.counts.get_mut(&node) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = self.counts.remove(&node),
        }
        Some(Placed { entry, node })
    }
}
