//! Keeps the policy from doing much worse than LRU, on any traffic.
//!
//! The guard estimates whether LRU would have had a hit on each request, and keeps the policy's score against
//! that, in requests and in bytes. While the policy is behind, it must evict and admit as LRU does. It is allowed
//! 2% more misses than LRU, so it earns its way out again, and can then try once more.
//!
//! The policy also acts as LRU while LRU cannot be bettered. There it has nothing to win, and a sudden change of
//! traffic could cost it part of a cacheful before the score showed anything.

use std::collections::VecDeque;

use super::usage::Usage;

const ALLOWANCE: f32 = 0.02;
/// Scores are in cachefuls. The policy is behind once it has lost this much, beyond its allowance.
const BEHIND: f32 = -0.05;
/// A lead on one kind of traffic must not pay for a long loss on the next, nor a loss hold the policy back for good.
const SCORES: std::ops::RangeInclusive<f32> = -1.0..=1.0;
/// LRU stores an object above this share of the cache by flushing much of the rest. A few such objects can decide
/// the bytes of a whole day, by luck, so each counts as `GIANT_COUNTS_AS`.
const GIANT: f32 = 0.5;
const GIANT_COUNTS_AS: f32 = 0.06;
/// LRU cannot be bettered if under this share of its misses are of objects that it has evicted...
const FEW_AVOIDABLE: f32 = 0.02;
/// ...and over this share are of objects that are requested again. Otherwise the misses may be a scan.
const MOST_REPEATED: f32 = 0.6;
/// A share of the cache.
const LARGE: f32 = 0.25;
/// Keeps a fading count clear of the tiniest numbers, on which arithmetic is slow.
const TINY: f32 = 1e-20;
/// LRU's contents are known to within this many parts.
const GROUPS: usize = 128;

/// The measures on which the policy must keep up with LRU.
#[derive(Clone, Copy)]
pub(super) struct Measures {
    pub(super) requests: bool,
    pub(super) bytes: bool,
}

/// One request, and what the policy made of it.
pub(super) struct Event {
    pub(super) now: u64,
    /// The object's earlier requests, if they are known and it has not been removed since.
    pub(super) previous: Option<Usage>,
    pub(super) size: f32,
    pub(super) is_hit: bool,
}

pub(super) struct Guard {
    measures: Measures,
    lru: LruEstimate,
    request_score: f32,
    byte_score: f32,
    recent: LruMisses,
}

/// Counts that fade with each of LRU's misses, and so cover about the last cacheful of them.
#[derive(Default)]
struct LruMisses {
    all: f32,
    avoidable: f32,
    /// Objects that have had their second request.
    repeated: f32,
}

impl Guard {
    pub(super) fn new(measures: Measures, max_bytes: u64) -> Self {
        Self {
            measures,
            lru: LruEstimate::new(max_bytes),
            request_score: 0.0,
            byte_score: 0.0,
            recent: LruMisses::default(),
        }
    }

    pub(super) fn demands_lru(&self) -> bool {
        let LruMisses { all, avoidable, repeated } = self.recent;
        self.is_behind() || (avoidable < FEW_AVOIDABLE * all && repeated > MOST_REPEATED * all)
    }

    /// Whether a newcomer must be stored, as LRU would. That LRU has done well so far says little of an object
    /// that would flush much of the cache.
    pub(super) fn demands_admission(&self, size: f32) -> bool {
        self.is_behind() || (self.demands_lru() && size < LARGE * self.lru.capacity)
    }

    fn is_behind(&self) -> bool {
        (self.measures.requests && self.request_score < BEHIND)
            || (self.measures.bytes && self.byte_score < BEHIND)
    }

    /// `cacheful` is the number of misses that would fill the cache.
    pub(super) fn score(&mut self, Event { now, previous, size, is_hit }: Event, cacheful: f32) {
        let is_lru_hit = previous.is_some_and(|previous| self.lru.holds(previous.last, size));
        self.record_use(previous.map(|it| it.last), size, now);
        self.recent.repeated += f32::from(previous.is_some_and(Usage::is_first));
        if !is_lru_hit {
            let LruMisses { all, avoidable, repeated } = self.recent;
            let kept = 1.0 - 1.0 / cacheful;
            self.recent = LruMisses {
                all: all * kept + 1.0,
                avoidable: avoidable * kept + f32::from(previous.is_some()) + TINY,
                repeated: repeated * kept + TINY,
            };
        }
        if is_hit && is_lru_hit {
            return;
        }
        let lead = f32::from(is_hit) - f32::from(is_lru_hit);
        let allowance = if is_lru_hit { 0.0 } else { ALLOWANCE };
        let share = size / self.lru.capacity;
        let counted_share =
            if share > GIANT && self.measures.requests { GIANT_COUNTS_AS } else { share };
        let add = |score: f32, gain: f32| (score + gain).clamp(*SCORES.start(), *SCORES.end());
        self.request_score = add(self.request_score, (lead + allowance) / cacheful);
        self.byte_score = add(self.byte_score, lead * counted_share + allowance * share);
    }

    /// Moves an object to the recent end of LRU, and scores nothing.
    pub(super) fn record_use(&mut self, previous: Option<u64>, size: f32, now: u64) {
        if let Some(previous) = previous {
            self.lru.remove(previous, size);
        }
        self.lru.add(now, size);
    }

    /// Takes an object that was last requested at `last` out of LRU too.
    pub(super) fn record_removal(&mut self, last: u64, size: f32) {
        self.lru.remove(last, size);
    }

    /// The cache had to evict, because `wanted` bytes did not fit. That is often less than its bound, since its owner
    /// charges other things against the bound, and LRU would have had no more room. So LRU gets the most that has
    /// lately been wanted.
    pub(super) fn record_eviction(&mut self, wanted: f32, cacheful: f32) {
        let lru = &mut self.lru;
        let earlier = if lru.has_been_full { lru.capacity * (1.0 - 0.01 / cacheful) } else { 1.0 };
        lru.capacity = earlier.max(wanted).clamp(1.0, lru.max_bytes);
        lru.has_been_full = true;
    }

    pub(super) fn set_max_bytes(&mut self, max_bytes: u64) {
        self.lru.max_bytes = max_bytes.max(1) as f32;
        self.lru.capacity = self.lru.max_bytes;
        self.lru.has_been_full = false;
    }

    pub(super) fn capacity(&self) -> f32 {
        self.lru.capacity
    }
}

/// What LRU would hold, as groups of objects by the time of their last request. That takes no memory for each
/// object: LRU holds an object if the groups that are newer do not fill the cache.
struct LruEstimate {
    /// Oldest first, and never empty.
    groups: VecDeque<Group>,
    bytes: f64,
    capacity: f32,
    max_bytes: f32,
    has_been_full: bool,
}

struct Group {
    /// It has the objects that were last requested from this time until the next group's.
    since: u64,
    bytes: f64,
}

impl LruEstimate {
    fn new(max_bytes: u64) -> Self {
        let groups = VecDeque::from([Group { since: 0, bytes: 0.0 }]);
        let max_bytes = max_bytes.max(1) as f32;
        Self { groups, bytes: 0.0, capacity: max_bytes, max_bytes, has_been_full: false }
    }

    /// The oldest group is partly evicted, and counts as held, so that the estimate errs in LRU's favour.
    fn holds(&self, last: u64, size: f32) -> bool {
        last >= self.groups[0].since && size <= self.capacity
    }

    fn remove(&mut self, last: u64, size: f32) {
        let newest = self.groups.len() - 1;
        let index = match last >= self.groups[newest].since {
            true => Some(newest),
            false => self.groups.partition_point(|group| group.since <= last).checked_sub(1),
        };
        if let Some(group) = index.filter(|_| size <= self.capacity).map(|it| &mut self.groups[it])
        {
            let removed = group.bytes.min(size.into());
            group.bytes -= removed;
            self.bytes -= removed;
        }
    }

    fn add(&mut self, now: u64, size: f32) {
        if size > self.capacity {
            return;
        }
        let capacity = f64::from(self.capacity);
        match self.groups.back_mut().filter(|newest| newest.bytes * (GROUPS as f64) < capacity) {
            Some(newest) => newest.bytes += f64::from(size),
            None => self.begin_group(Group { since: now, bytes: size.into() }),
        }
        self.bytes += f64::from(size);
        while self.groups.len() > 1 && self.bytes - self.groups[0].bytes >= capacity {
            self.bytes -= self.groups.pop_front().map_or(0.0, |oldest| oldest.bytes);
        }
    }

    /// Groups shrink as their objects are requested again, so from time to time small neighbours are merged.
    fn begin_group(&mut self, group: Group) {
        if self.groups.len() >= 4 * GROUPS {
            let largest = self.bytes.max(self.capacity.into()) / GROUPS as f64;
            for next in std::mem::take(&mut self.groups) {
                match self.groups.back_mut().filter(|last| last.bytes + next.bytes <= largest) {
                    Some(last) => last.bytes += next.bytes,
                    None => self.groups.push_back(next),
                }
            }
        }
        self.groups.push_back(group);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::LruEstimate;
    use crate::{Cache, Config};

    #[test]
    fn estimate_agrees_with_real_lru_on_nearly_every_request() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut lru = Cache::new(Config::new("lru".parse().unwrap(), 100_000));
        let mut estimate = LruEstimate::new(100_000);
        let mut last_requests = HashMap::new();
        let mut hits = 0;
        let mut errors = 0;
        for now in 1..=20_000 {
            let key = (random.f64().powi(3) * 2000.0) as u64;
            let size = 50 + key * 37 % 500;
            let previous = last_requests.insert(key, now);
            let is_hit = lru.get(&key).is_some();
            _ = is_hit || lru.insert(key, (), size);
            hits += u32::from(is_hit);
            errors +=
                u32::from(is_hit != previous.is_some_and(|it| estimate.holds(it, size as f32)));
            previous.inspect(|&previous| estimate.remove(previous, size as f32));
            estimate.add(now, size as f32);
        }
        assert!((5000..15_000).contains(&hits) && errors < 100, "{errors} errors in {hits} hits");
    }
}
