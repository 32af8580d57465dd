//! larder's own policy. It keeps what is expected to save the most for each byte that it takes.
//!
//! A hit saves one request and the object's bytes, and a request is priced in bytes of a typical miss. So an
//! object's value is
//!
//! ```text
//! hit density * (size + price of a request) / size
//! ```
//!
//! `model.rs` learns the hit density from the traffic, by an object's heat and age. The lowest value is evicted,
//! and a newcomer is stored only if it is worth more than all that it would evict. `guard.rs` compares the result
//! with LRU's, and has the policy act as LRU whenever that is the safer choice.
//!
//! Time is counted in requests and not by a clock, so the same requests always give the same evictions.

mod guard;
mod model;
mod queues;
mod usage;

use super::{Newcomer, PerSlot, Policy, Slot};
use crate::Config;
use crate::history::History;
use guard::{Event, Guard, Measures};
use model::{Model, Scale};
use queues::{QueueKey, Queues};
use usage::{Remembered, TICKS_PER_REPEAT, Usage};

/// The half-life of heat, in cachefuls of requests. Heat only sorts objects into classes, so this matters little:
/// how fast popularity fades is for the model to learn.
const HEAT_HALF_LIFE: f32 = 20.0;
/// A cacheful is at least this many entries, so that the figures of a tiny cache are not all noise.
const SMALLEST_CACHEFUL: usize = 64;
/// The typical miss is the mean size of about this many misses.
const MISSES_AVERAGED: f32 = 4096.0;
/// The room that a newcomer leaves is refilled at half the rate of misses, since some of those are refused.
const REFILL_TURNOVERS: f32 = 2.0;
/// Values change with age, so all queues are ranked again this many times in a turnover of the cache.
const RANKINGS_PER_TURNOVER: f32 = 64.0;
/// Above this price, in percent, bytes count for nothing.
const ONLY_REQUESTS: u32 = 1000;

#[derive(Clone, Copy, Default)]
struct Entry {
    key: u64,
    usage: Usage,
    size: f32,
}

/// `PRICE` is the price of a request, as a percentage of the bytes in a typical miss.
pub(super) struct Adaptive<const PRICE: u32> {
    entries: PerSlot<Entry>,
    queues: Queues,
    history: History,
    model: Model,
    guard: Guard,
    /// In ticks.
    now: u64,
    typical_miss: f32,
    misses: f32,
    latest_miss: Entry,
    /// How all the queues were last ranked.
    ranking: Ranking,
}

#[derive(Clone, Copy)]
struct Ranking {
    order: Order,
    valid_until: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    ByValue,
    Lru,
}

/// Gives entries the values by which they are evicted.
struct Valuer<'a> {
    entries: &'a PerSlot<Entry>,
    model: &'a Model,
    ranking: Ranking,
    now: u64,
    price: f32,
}

impl Valuer<'_> {
    /// What a hit saves for each byte of its object.
    fn saving(&self, size: f32) -> f32 {
        1.0 + self.price / size.max(1.0)
    }

    fn value(&self, slot: Slot) -> f32 {
        let Entry { usage, size, .. } = self.entries[slot];
        match self.ranking.order {
            Order::ByValue => self.model.density(usage, self.now) * self.saving(size),
            // From one fixed time, so that ranks that were worked out at different times can be compared.
            Order::Lru => 1.0 / (1 + usage.age(self.ranking.valid_until)) as f32,
        }
    }
}

impl<const PRICE: u32> Adaptive<PRICE> {
    fn cacheful(&self) -> f32 {
        self.queues.len().max(SMALLEST_CACHEFUL) as f32
    }

    fn half_life(&self) -> f32 {
        HEAT_HALF_LIFE * self.cacheful() * TICKS_PER_REPEAT as f32
    }

    /// Fewer than the entries if the cache favours small objects, as it usually does.
    fn misses_in_a_cacheful(&self) -> f32 {
        (self.guard.capacity() / self.typical_miss)
            .min(self.cacheful())
            .max(SMALLEST_CACHEFUL as f32)
    }

    fn scale(&self) -> Scale {
        Scale { now: self.now, entries: self.queues.len() }
    }

    fn take_remembered(&mut self, key: u64) -> Option<Remembered> {
        Some(Remembered::from_ghost(self.history.take(key)?, self.now))
    }

    fn remember(&mut self, key: u64, remembered: &Remembered) {
        self.history.put(key, remembered.to_ghost(), self.now as u32);
    }

    fn link(&mut self, slot: Slot, entry: Entry) {
        self.entries.set(slot, entry);
        // With no price, an object's size does not change its value.
        let size = if PRICE == 0 { 1.0 } else { entry.size };
        self.queues.push(slot, QueueKey { class: entry.usage.class(), size });
    }

    /// Brings the queues' ranks up to date, and calls `then` with them.
    fn with_ranks<T>(
        &mut self,
        order: Order,
        then: impl FnOnce(&mut Queues, &Valuer<'_>) -> T,
    ) -> T {
        let needs_fit = order == Order::ByValue && self.model.needs_fit();
        if needs_fit {
            self.model.fit(self.scale());
        }
        if needs_fit || order != self.ranking.order || self.now > self.ranking.valid_until {
            let period = self.model.turnover(self.queues.len()) / RANKINGS_PER_TURNOVER;
            self.ranking = Ranking { order, valid_until: self.now + period as u64 };
            self.queues.outdate_all();
        }
        let valuer = Valuer {
            entries: &self.entries,
            model: &self.model,
            ranking: self.ranking,
            now: self.now,
            price: self.typical_miss * PRICE as f32 / 100.0,
        };
        self.queues.rank(|slot| valuer.value(slot));
        then(&mut self.queues, &valuer)
    }
}

impl<const PRICE: u32> Policy for Adaptive<PRICE> {
    fn new(config: &Config) -> Self {
        let measures = Measures { requests: PRICE > 0, bytes: PRICE < ONLY_REQUESTS };
        Self {
            entries: PerSlot::default(),
            queues: Queues::default(),
            history: History::new(config.history_bytes),
            model: Model::default(),
            guard: Guard::new(measures, config.max_bytes),
            now: 0,
            typical_miss: 0.0,
            misses: 0.0,
            latest_miss: Entry::default(),
            ranking: Ranking { order: Order::ByValue, valid_until: 0 },
        }
    }

    fn set_bounds(&mut self, config: &Config) {
        self.history.set_bounds(config.history_bytes);
        self.guard.set_max_bytes(config.max_bytes);
    }

    fn miss(&mut self, Newcomer { key, size }: Newcomer) {
        let remembered = self.take_remembered(key);
        self.now += if remembered.is_some() { TICKS_PER_REPEAT } else { 1 };
        let now = self.now;
        let size = size as f32;
        self.misses = (self.misses + 1.0).min(MISSES_AVERAGED);
        self.typical_miss += (size - self.typical_miss) / self.misses;

        let half_life = self.half_life();
        let usage = remembered.as_ref().map(|it| it.usage.after_request(now, half_life));
        let usage = usage.unwrap_or(Usage::first(now));
        // Any remembered object keeps its heat, but only a rejected one could have been a hit.
        let earlier = remembered.filter(|it| it.was_rejected).map(|it| it.usage);
        if let Some(earlier) = earlier {
            self.model.count_reuse(earlier, now);
        }
        self.model.count_request(usage);
        self.model.count_miss(self.scale());
        let event = Event { now, previous: earlier, size, is_hit: false };
        self.guard.score(event, self.misses_in_a_cacheful());

        self.latest_miss = Entry { key, usage, size };
        self.history.fit(self.queues.len());
        self.remember(key, &Remembered { usage, was_rejected: false });
    }

    fn admits(&mut self, Newcomer { size, .. }: Newcomer, shortfall: u64) -> bool {
        if self.guard.demands_admission(size as f32) {
            return true;
        }
        let Entry { key, usage, .. } = self.latest_miss;
        let turnovers = REFILL_TURNOVERS * shortfall as f32 / self.guard.capacity();
        let refill_time = turnovers * self.model.turnover(self.queues.len());
        let is_admitted = self.with_ranks(Order::ByValue, |queues, valuer| {
            let own =
                valuer.model.density_of_newcomer(usage, refill_time) * valuer.saving(size as f32);
            let mut freed = 0;
            while let Some(victim) = queues.lowest() {
                freed += valuer.entries[victim.slot].size as u64;
                if victim.value > own || freed >= shortfall {
                    return victim.value <= own;
                }
                queues.skip(victim.slot, |slot| valuer.value(slot));
            }
            true
        });
        if !is_admitted {
            self.remember(key, &Remembered { usage, was_rejected: true });
        }
        is_admitted
    }

    fn insert(&mut self, slot: Slot, newcomer: Newcomer) {
        let Newcomer { key, size } = newcomer;
        match self.take_remembered(key) {
            Some(Remembered { usage, .. }) => {
                self.link(slot, Entry { key, usage, size: size as f32 })
            }
            None => self.insert_with_hits(slot, newcomer, 0),
        }
    }

    /// The entry comes from the window that protects newcomers, or from before a restart. Its age begins now, and
    /// time moves on to keep such entries in order. The hits' times are unknown, so they add only to its heat.
    fn insert_with_hits(&mut self, slot: Slot, Newcomer { key, size }: Newcomer, hits: u8) {
        self.now += 1;
        let size = size as f32;
        let earlier = self.take_remembered(key).map(|it| it.usage);
        let usage = earlier.unwrap_or(Usage::first(0)).with_more_requests(hits, self.now);
        if let Some(earlier) = earlier {
            self.model.uncount_request(earlier);
            self.model.count_request(usage);
        }
        self.guard.record_use(earlier.map(|it| it.last), size, self.now);
        self.link(slot, Entry { key, usage, size });
    }

    fn hit(&mut self, slot: Slot) {
        self.now += TICKS_PER_REPEAT;
        let now = self.now;
        let Entry { key, usage: earlier, size } = self.entries[slot];
        let usage = earlier.after_request(now, self.half_life());
        self.model.count_reuse(earlier, now);
        self.model.count_request(usage);
        self.guard.score(
            Event { now, previous: Some(earlier), size, is_hit: true },
            self.misses_in_a_cacheful(),
        );
        self.queues.remove(slot);
        self.link(slot, Entry { key, usage, size });
    }

    fn resize(&mut self, slot: Slot, size: u64) {
        let entry = Entry { size: size as f32, ..self.entries[slot] };
        // A new version was offered as a miss, although the request has been counted as a hit on the old one.
        if let Some(Remembered { usage, .. }) = self.take_remembered(entry.key) {
            self.model.uncount_request(usage);
            self.guard.record_removal(usage.last, entry.size);
        }
        self.queues.remove(slot);
        self.link(slot, entry);
    }

    fn remove(&mut self, slot: Slot) {
        let Entry { key, usage, size } = self.entries[slot];
        self.guard.record_removal(usage.last, size);
        self.remember(key, &Remembered { usage, was_rejected: false });
        self.queues.remove(slot);
    }

    fn evict(&mut self, slot: Slot, cache_bytes: u64) {
        let Entry { key, usage, .. } = self.entries[slot];
        self.guard.record_eviction(cache_bytes as f32 + self.latest_miss.size, self.cacheful());
        self.remember(key, &Remembered { usage, was_rejected: true });
        self.queues.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        let order = if self.guard.demands_lru() { Order::Lru } else { Order::ByValue };
        self.with_ranks(order, |queues, _| queues.lowest()).map(|lowest| lowest.slot)
    }

    fn history_bytes(&self) -> u64 {
        self.history.bytes()
    }
}
