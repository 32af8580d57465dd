//! larder's own policy. It keeps what is expected to save the most for each byte that it takes.
//!
//! An object's *heat* is its requests, each fading by half over several cachefuls of later ones, and
//! is remembered for a while after eviction. A hit saves one request and the object's bytes, and a
//! request is priced in bytes of a typical miss. So an object's rank is
//!
//! ```text
//! heat * (size + price of a request) / size
//! ```
//!
//! The lowest rank is evicted, and a newcomer is stored only if it outranks what it would evict.
//! `signals.rs` has the two cases in which that rule would be too slow.
//!
//! Heat and rank are logarithms, and new requests weigh more instead of old ones less. Nothing is
//! ever rescaled, and an entry moves only when it is hit.

mod rank_queue;
mod signals;

use super::{Newcomer, PerSlot, Policy, Slot};
use crate::Config;
use crate::history::History;
use rank_queue::{RankQueue, bucket};
use signals::{Bursts, Outcome, Shift};

/// The half-life of heat, in cachefuls of requests.
const HALF_LIFE: f64 = 7.0;
/// A first request counts half, since most objects are never asked for again.
const FIRST_REQUEST: f64 = -1.0;
/// A miss is a repeat if its object has this much heat left: a quarter of a request.
const STILL_WARM: f64 = -2.0;
/// The typical miss is the mean size of about this many misses.
const MISSES_AVERAGED: f64 = 4096.0;
const STAMPS_PER_DOUBLING: f64 = 256.0;

#[derive(Clone, Copy, Default)]
struct Entry {
    key: u64,
    size: u64,
    heat: f64,
}

/// `PRICE` is the price of a request, as a percentage of the bytes in a typical miss.
pub(super) struct Adaptive<const PRICE: u32> {
    entries: PerSlot<Entry>,
    queue: RankQueue,
    history: History,
    /// The heat of one request made now.
    clock: f64,
    typical_miss: f64,
    misses: f64,
    /// The heat of the object that missed last.
    latest: f64,
    shift: Shift,
    bursts: Bursts,
}

impl<const PRICE: u32> Adaptive<PRICE> {
    /// What a request saves for each byte of its object.
    fn saving(&self, size: u64) -> f64 {
        1.0 + self.typical_miss * f64::from(PRICE) / 100.0 / size.max(1) as f64
    }

    fn rank(&self, heat: f64, size: u64) -> f64 {
        heat + self.saving(size).log2()
    }

    /// How many requests made now would give this heat.
    fn requests(&self, heat: f64) -> f64 {
        (heat - self.clock).exp2()
    }

    fn warmed(&self, heat: f64) -> f64 {
        self.clock + (1.0 + self.requests(heat)).log2()
    }

    fn tick(&mut self, key: u64, outcome: Outcome) {
        self.clock += 1.0 / (HALF_LIFE * self.queue.len().max(1) as f64);
        self.shift.observe(outcome, self.queue.len());
        self.bursts.observe(key);
    }

    fn take_history(&mut self, key: u64) -> Option<f64> {
        let lead = self.history.take(key)?.wrapping_sub(stamp(self.clock)) as i32;
        Some(self.clock + f64::from(lead) / STAMPS_PER_DOUBLING)
    }

    fn put_history(&mut self, key: u64, heat: f64) {
        self.history.put(key, stamp(heat), stamp(self.clock));
    }
}

fn stamp(heat: f64) -> u32 {
    (heat * STAMPS_PER_DOUBLING) as i64 as u32
}

impl<const PRICE: u32> Policy for Adaptive<PRICE> {
    fn new(config: &Config) -> Self {
        Self {
            entries: PerSlot::default(),
            queue: RankQueue::default(),
            history: History::new(config.history_bytes),
            clock: 0.0,
            typical_miss: 0.0,
            misses: 0.0,
            latest: 0.0,
            shift: Shift::default(),
            bursts: Bursts::default(),
        }
    }

    fn set_bounds(&mut self, config: &Config) {
        self.history.set_bounds(config.history_bytes);
    }

    fn miss(&mut self, Newcomer { key, size }: Newcomer) {
        self.tick(key, Outcome::Miss);
        self.misses = (self.misses + 1.0).min(MISSES_AVERAGED);
        self.typical_miss += (size as f64 - self.typical_miss) / self.misses;
        let earlier = self.take_history(key);
        if earlier.is_some_and(|heat| heat > self.clock + STILL_WARM) {
            self.clock += self.shift.extra_decay() / self.queue.len().max(16) as f64;
        }
        self.latest = earlier.map_or(self.clock + FIRST_REQUEST, |heat| self.warmed(heat));
        self.history.fit(self.queue.len());
        self.put_history(key, self.latest);
    }

    fn admits(&mut self, Newcomer { key, size }: Newcomer, shortfall: u64) -> bool {
        // The part of a newcomer that fits in free space displaces nothing, which can double its
        // rank.
        let free_space_bonus = (size as f64 / shortfall.max(1) as f64).clamp(1.0, 4.0).log2() / 2.0;
        let own_bucket = bucket(
            self.rank(self.latest, size) + if shortfall > 0 { free_space_bonus } else { 0.0 },
        );
        let mut freed = 0;
        let mut outranks = true;
        // What a burst of requests for the newcomer would save, less what its victims would.
        let burst = self.bursts.expected();
        let mut requests = burst;
        let mut savings = burst * self.saving(size) * size as f64;
        for (victim_bucket, slot) in self.queue.ascending() {
            let victim = self.entries[slot];
            let victim_requests = self.requests(victim.heat);
            requests -= victim_requests.min(1.0);
            savings -= victim_requests * self.saving(victim.size) * victim.size as f64;
            freed += victim.size;
            outranks = own_bucket >= victim_bucket;
            if freed >= shortfall || (!outranks && requests < 0.0) {
                break;
            }
        }
        if !outranks {
            self.bursts.record_outranked(key);
        }
        outranks || (requests >= 0.0 && savings >= 0.0)
    }

    fn insert(&mut self, slot: Slot, Newcomer { key, size }: Newcomer) {
        let heat = self.take_history(key).unwrap_or(self.clock + FIRST_REQUEST);
        self.entries.set(slot, Entry { key, size, heat });
        self.queue.insert(slot, bucket(self.rank(heat, size)));
    }

    fn hit(&mut self, slot: Slot) {
        let Entry { key, size, heat } = self.entries[slot];
        self.tick(key, Outcome::Hit);
        self.entries[slot].heat = self.warmed(heat);
        self.queue.update(slot, bucket(self.rank(self.entries[slot].heat, size)));
    }

    fn resize(&mut self, slot: Slot, size: u64) {
        self.entries[slot].size = size;
        self.queue.update(slot, bucket(self.rank(self.entries[slot].heat, size)));
    }

    /// An invalidated object keeps its heat, just as an evicted one does.
    fn remove(&mut self, slot: Slot) {
        let Entry { key, heat, .. } = self.entries[slot];
        self.put_history(key, heat);
        self.queue.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        self.queue.ascending().next().map(|(_, slot)| slot)
    }

    fn history_bytes(&self) -> u64 {
        self.history.bytes()
    }
}
