//! A shadow cache: the proxy's own ledger and policy at another size, simulated without bodies.

use hashbrown::HashTable;
use larder_policy::internal::{Handle, Ledger, Newcomer};
use larder_policy::{Config, PolicyKind};
use larder_proxy::Sample;

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) requests: f64,
    pub(super) bytes: f64,
}

impl Tally {
    pub(super) fn add(&mut self, requests: f64, bytes: f64) {
        self.requests += requests;
        self.bytes += bytes;
    }

    pub(super) fn halve(&mut self) {
        self.add(-self.requests / 2.0, -self.bytes / 2.0);
    }

    /// Counts a miss if a request for a stored object must go to the origin anyway. The body counts
    /// only if the object has no validator.
    pub(super) fn count_revalidation(&mut self, sample: &Sample, expires: &mut u32, weight: f64) {
        if sample.time >= u64::from(*expires) || sample.asks_origin {
            self.add(
                weight,
                if sample.object.has_validator { 0.0 } else { weight * sample.bytes as f64 },
            );
            *expires = expiry(sample);
        }
    }
}

pub(super) fn expiry(sample: &Sample) -> u32 {
    u32::try_from(sample.time).unwrap_or(u32::MAX).saturating_add(sample.object.lifetime)
}

/// Rehashes a key. A sampled key's top bits are all zero, and the hash table relies on those bits.
fn spread(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

struct Resident {
    handle: Handle,
    expires: u32,
}

type Residents = HashTable<Resident>;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Capacity {
    pub(super) bytes: u64,
    entries: u64,
}

fn forget(residents: &mut Residents, handle: Handle, key: u64) {
    if let Ok(entry) = residents.find_entry(spread(key), |it| it.handle == handle) {
        entry.remove();
    }
}

pub(super) struct Shadow {
    pub(super) policy: PolicyKind,
    /// The size of the simulated cache, before scaling down by the sampled share.
    pub(super) full_size: Capacity,
    /// Scaled up to all objects.
    pub(super) missed: Tally,
    /// This shadow samples the keys below this.
    pub(super) threshold: u64,
    /// The most objects that the shadow has had. Its tables keep that size.
    pub(super) peak_len: usize,
    /// Holds the key of each stored object.
    ledger: Ledger<u64>,
    /// An index of the ledger by key. To save memory, it does not repeat the keys.
    residents: Residents,
}

impl Shadow {
    /// A shadow of `quarters` / 4 times the size of the `actual` cache.
    pub(super) fn new(policy: PolicyKind, actual: Config, quarters: u64) -> Self {
        let (bytes, entries) = actual.bounds();
        let scale = |bound: u64| {
            (u128::from(bound) * u128::from(quarters) / 4).min(i64::MAX as u128) as u64
        };
        let full_size = Capacity { bytes: scale(bytes), entries: scale(entries) };
        let ledger =
            Ledger::new(Config::new(policy, full_size.bytes).max_entries(full_size.entries));
        Self {
            policy,
            full_size,
            missed: Tally::default(),
            threshold: u64::MAX,
            peak_len: 0,
            ledger,
            residents: Residents::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.residents.len()
    }

    pub(super) fn could_hold(&self, bytes: u64, entries: usize) -> bool {
        bytes <= self.full_size.bytes && entries as u64 <= self.full_size.entries
    }

    pub(super) fn share(&self) -> f64 {
        self.threshold as f64 / u64::MAX as f64
    }

    pub(super) fn request(&mut self, sample: &Sample) {
        if sample.key >= self.threshold {
            return;
        }
        let weight = 1.0 / self.share();
        let is_it = |it: &Resident| self.ledger.get(it.handle) == Some(&sample.key);
        if let Some(Resident { handle, expires }) =
            self.residents.find_mut(spread(sample.key), is_it)
        {
            self.ledger.hit(*handle);
            self.missed.count_revalidation(sample, expires, weight);
        } else {
            self.missed.add(weight, weight * sample.bytes as f64);
            self.seed(sample, 1, expiry(sample));
        }
    }

    /// Offers the policy an object that has had this many requests.
    pub(super) fn seed(&mut self, sample: &Sample, requests: u32, expires: u32) {
        const ENOUGH_TO_RANK: u32 = 16;
        let newcomer = Newcomer { key: sample.key, size: sample.object.size };
        let residents = &mut self.residents;
        if let Some(handle) =
            self.ledger.miss(sample.key, newcomer, |handle, key| forget(residents, handle, key))
        {
            let hash_of = |it: &Resident| self.ledger.get(it.handle).map_or(0, |&key| spread(key));
            residents.insert_unique(spread(sample.key), Resident { handle, expires }, hash_of);
            (1..requests.min(ENOUGH_TO_RANK)).for_each(|_| self.ledger.hit(handle));
        }
        self.peak_len = self.peak_len.max(self.len());
    }

    /// Drops the objects that are no longer sampled, and scales the capacity to the new share.
    pub(super) fn shrink(&mut self, threshold: u64) {
        if threshold >= self.threshold {
            return;
        }
        self.threshold = threshold;
        let share = self.share();
        let Self { ledger, residents, .. } = self;
        residents.retain(|&mut Resident { handle, .. }| {
            let is_sampled = ledger.get(handle).is_some_and(|&key| key < threshold);
            is_sampled || ledger.remove(handle).is_none()
        });
        let scale = |bound: u64| (bound as f64 * share).ceil() as u64;
        let config = Config::new(self.policy, scale(self.full_size.bytes))
            .max_entries(scale(self.full_size.entries));
        ledger.reconfigure(config, |handle, key| forget(residents, handle, key));
    }
}
