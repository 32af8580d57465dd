//! Rendezvous hashing, weighted by capacity (Schindelhauer and Schomaker, 2005). Each node has a
//! score for each key, and the lowest score wins. So a new node takes keys from every other node,
//! and no other keys move.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The most nodes that a very hot object is spread over.
pub const MAX_COPIES: usize = 4;
const COUNTERS: usize = 4096;
/// Fewer recent requests than this are no burden on one node, whatever their share.
const MIN_HOT_REQUESTS: u32 = 256;
const HALVE_AT: u32 = 1 << 16;

/// A node, as placement sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    /// The same after a restart, so that the node gets its keys back.
    pub id: u64,
    /// The node's capacity in bytes.
    pub capacity: u64,
}

/// The same on every machine and in every release, since members must agree on it.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}

/// Indexes into `nodes`: the key's owner first, then the nodes that would take over from it.
pub fn rank(key: u64, nodes: &[Node]) -> Vec<usize> {
    let score = |node: &Node| {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&key.to_le_bytes(), node.id);
        let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        // Positive numbers sort as their bits do.
        (-uniform.ln() / (node.capacity as f64).max(1e-9)).to_bits()
    };
    let mut scores: Vec<_> = nodes.iter().map(score).zip(0..).collect();
    scores.sort_unstable();
    scores.into_iter().map(|(_, index)| index).collect()
}

/// Approximate counts of recent requests by key. Keys may share a counter, but collisions add far
/// less than the threshold for a hot key.
pub struct Heat {
    counters: Box<[AtomicU32]>,
    total: AtomicU32,
}

impl Default for Heat {
    fn default() -> Self {
        Self { counters: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(), total: 0.into() }
    }
}

impl Heat {
    /// Counts a request, and gives the position in the key's [`rank`] of the node that it should go
    /// to. A key is spread over several nodes once it alone exceeds half of a node's fair load.
    pub fn pick_replica(&self, key: u64, nodes: usize) -> usize {
        let count = self.counters[key as usize % COUNTERS].fetch_add(1, Relaxed) + 1;
        let total = self.total.fetch_add(1, Relaxed) + 1;
        if total == HALVE_AT {
            self.decay();
        }
        if count < MIN_HOT_REQUESTS {
            return 0;
        }
        let copies = (2 * count as usize * nodes).div_ceil(total as usize);
        count as usize % copies.min(MAX_COPIES).min(nodes).max(1)
    }

    /// Halves every count.
    pub fn decay(&self) {
        for counter in self.counters.iter().chain([&self.total]) {
            let _ = counter.fetch_update(Relaxed, Relaxed, |count| Some(count / 2));
        }
    }
}
