//! What other sizes and policies would have done with the same requests.
//!
//! By the SHARDS method (Waldspurger and others, FAST 2015), a share of the objects is chosen by
//! hash, and every request for those goes to shadow caches that are smaller by the same share. The
//! share starts at one, and falls whenever the shadows take too much memory or time. Misses are
//! scaled up and set against the true totals, so that it hardly matters which hot objects were chosen.

mod sentences;
mod shadow;

use std::time::Instant;

use foldhash::HashMap;
use larder_policy::{Config, PolicyKind};
use larder_proxy::{Sample, Samples};
use serde_json::{Value, json};

use shadow::{Shadow, Tally};

/// The sizes, in quarters of `--memory`.
const QUARTERS: [u64; 6] = [1, 2, 4, 8, 16, 32];
const ALTERNATIVES: [&str; 3] = ["adaptive", "lru", "s3fifo"];
/// Bounds on the entries of all shadows together. Within these bounds, the shadows get a twentieth of
/// `--memory`.
const ENTRIES: std::ops::RangeInclusive<u64> = 75_000..=160_000;
const BYTES_PER_ENTRY: u64 = 175;
/// The shadows may take this much outside `--memory`, however small the cache is.
const UNCHARGED_BYTES: u64 = 6 << 20;
/// A request through every shadow costs about a quarter of a hit. So a token bucket limits the
/// simulated requests to this share of all requests, plus a few each second, plus a burst.
const SHARE_SIMULATED: f64 = 0.06;
const SIMULATED_A_SECOND: f64 = 500.0;
const BURST: f64 = 300_000.0;
/// Past this many requests, all tallies are halved, so that the advice follows the traffic.
const DECAY_AFTER: f64 = 10_000_000.0;
const MIN_SAMPLES: u64 = 1000;

#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub policy: PolicyKind,
    pub cache_bytes: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

pub struct Advisor {
    config: Config,
    /// The highest threshold of any shadow. Keys below it are sampled.
    threshold: u64,
    shadows: Vec<Shadow>,
    /// Until the smallest shadow would be full, all shadows would behave alike, so one table does
    /// their work.
    early: Option<Early>,
    all: Tally,
    /// The part of `all` that was for cacheable objects.
    storable: Tally,
    /// The proxy's totals at the last call of `feed`.
    seen_requests: u64,
    seen_bytes: u64,
    samples: u64,
    /// The token bucket: how many more requests may be simulated.
    allowance: f64,
    fed: Instant,
}

#[derive(Default)]
struct Early {
    objects: HashMap<u64, EarlyObject>,
    bytes: u64,
    missed: Tally,
}

struct EarlyObject {
    latest: Sample,
    requests: u32,
    expires: u32,
}

impl Advisor {
    pub fn new(config: Config) -> Self {
        let others = ALTERNATIVES
            .iter()
            .filter_map(|name| name.parse().ok())
            .filter(|policy| *policy != config.policy());
        let policies = [config.policy()].into_iter().chain(others);
        let shadows = policies
            .flat_map(|policy| QUARTERS.map(|quarters| Shadow::new(policy, config, quarters)))
            .collect();
        let all = Tally::default();
        let storable = Tally::default();
        let early = Some(Early::default());
        Self {
            config,
            threshold: u64::MAX,
            shadows,
            early,
            all,
            storable,
            seen_requests: 0,
            seen_bytes: 0,
            samples: 0,
            allowance: BURST,
            fed: Instant::now(),
        }
    }

    /// For a proxy that has already answered this many requests, with this many bytes.
    #[must_use]
    pub fn after(self, requests: u64, bytes: u64) -> Self {
        Self { seen_requests: requests, seen_bytes: bytes, ..self }
    }

    pub(crate) fn is_for(&self, config: Config) -> bool {
        (self.config.policy(), self.config.bounds()) == (config.policy(), config.bounds())
    }

    pub fn threshold(&self) -> u64 {
        self.threshold
    }

    /// The share of objects that every shadow samples.
    pub fn share(&self) -> f64 {
        self.shadows.iter().map(Shadow::share).fold(1.0, f64::min)
    }

    /// The number of objects in all shadows together.
    pub fn entries(&self) -> usize {
        self.early.as_ref().map_or(0, |early| early.objects.len())
            + self.shadows.iter().map(Shadow::len).sum::<usize>()
    }

    /// The shadows' memory beyond their twentieth of the cache, which would otherwise take a small
    /// cache past its memory bound.
    pub fn bytes_to_charge(&self) -> u64 {
        let allowed = (self.config.bounds().0 / 20).max(UNCHARGED_BYTES);
        let slots: usize = self.shadows.iter().map(|shadow| shadow.peak_len).sum();
        (slots as u64 * BYTES_PER_ENTRY).saturating_sub(allowed)
    }

    fn max_entries(&self) -> usize {
        (self.config.bounds().0 / (20 * BYTES_PER_ENTRY)).clamp(*ENTRIES.start(), *ENTRIES.end())
            as usize
    }

    /// `requests` and `bytes` are the proxy's totals so far, storable or not.
    pub fn feed(&mut self, samples: &Samples, requests: u64, bytes: u64) {
        let new_requests =
            requests.saturating_sub(std::mem::replace(&mut self.seen_requests, requests));
        let new_bytes = bytes.saturating_sub(std::mem::replace(&mut self.seen_bytes, bytes));
        let then = std::mem::replace(&mut self.fed, Instant::now());
        self.all.add(new_requests as f64, new_bytes as f64);
        self.storable.add(samples.requests as f64, samples.bytes as f64);
        let earned = SHARE_SIMULATED * samples.requests as f64
            + SIMULATED_A_SECOND * then.elapsed().as_secs_f64();
        self.allowance = (self.allowance + earned).min(BURST);
        for batch in samples.sampled.chunks(256) {
            batch.iter().for_each(|sample| self.simulate(sample));
            self.shrink_to_fit();
            if self.allowance < 0.0 {
                self.allowance = BURST / 30.0;
                let threshold = self.threshold / 4 * 3;
                self.shadows.iter_mut().for_each(|shadow| shadow.shrink(threshold));
            }
            self.threshold = self.shadows.iter().map(|it| it.threshold).max().unwrap_or(0);
        }
        if self.all.requests > DECAY_AFTER {
            let shadows = self.shadows.iter_mut().map(|shadow| &mut shadow.missed);
            shadows
                .chain(self.early.as_mut().map(|early| &mut early.missed))
                .chain([&mut self.all, &mut self.storable])
                .for_each(Tally::halve);
        }
    }

    fn simulate(&mut self, sample: &Sample) {
        if sample.key >= self.threshold {
            return;
        }
        self.samples += 1;
        let max_entries = self.max_entries();
        if let Some(early) = &mut self.early {
            if let Some(EarlyObject { latest, requests, expires }) = early
                .objects
                .get_mut(&sample.key)
                .filter(|known| known.latest.object.size == sample.object.size)
            {
                *latest = *sample;
                *requests = requests.saturating_add(1);
                return early.missed.count_revalidation(sample, expires, 1.0);
            }
            let bytes = early.bytes.saturating_add(sample.object.size);
            let entries = early.objects.len() + 1;
            if self.shadows.iter().all(|shadow| shadow.could_hold(bytes, entries))
                && entries * self.shadows.len() <= max_entries
            {
                early.objects.insert(
                    sample.key,
                    EarlyObject { latest: *sample, requests: 1, expires: shadow::expiry(sample) },
                );
                early.bytes = bytes;
                return early.missed.add(1.0, sample.bytes as f64);
            }
            self.start_shadows();
        }
        self.shadows.iter_mut().for_each(|shadow| shadow.request(sample));
        self.allowance -= 1.0;
    }

    fn start_shadows(&mut self) {
        let Early { objects, missed, .. } = self.early.take().unwrap_or_default();
        let mut objects: Vec<_> = objects.into_values().collect();
        objects.sort_by_key(|object| (object.latest.at, object.latest.key));
        for shadow in &mut self.shadows {
            for object in &objects {
                shadow.seed(&object.latest, object.requests, object.expires);
            }
            shadow.missed = missed;
        }
    }

    /// Lowers the sampled share of the fullest shadows until all fit in `max_entries`. A small shadow
    /// keeps a larger share, which it needs to be accurate. The policies at one size keep the same
    /// sample, so that they can be compared.
    fn shrink_to_fit(&mut self) {
        while self.entries() > self.max_entries() {
            let fullest = self.shadows.iter().max_by_key(|shadow| shadow.len());
            let Some(&Shadow { full_size, threshold: threshold @ 1.., .. }) = fullest else {
                return;
            };
            let alike = self.shadows.iter_mut().filter(|shadow| shadow.full_size == full_size);
            alike.for_each(|shadow| shadow.shrink(threshold / 4 * 3));
        }
    }

    /// Each policy's points in order of size, the policy in use first.
    pub fn points(&self) -> Vec<Point> {
        let ratio = |storable: f64, missed: f64, all: f64| {
            ((storable - missed) / all.max(storable).max(1.0)).clamp(0.0, 1.0)
        };
        let point = |shadow: &Shadow| {
            let missed = self.early.as_ref().map_or(shadow.missed, |early| early.missed);
            Point {
                policy: shadow.policy,
                cache_bytes: shadow.full_size.bytes,
                hit_ratio: ratio(self.storable.requests, missed.requests, self.all.requests),
                byte_hit_ratio: ratio(self.storable.bytes, missed.bytes, self.all.bytes),
            }
        };
        self.shadows.iter().map(point).collect()
    }

    pub(crate) fn json(&self) -> Value {
        let points = self.points();
        let is_enough = self.samples >= MIN_SAMPLES;
        let advice = if self.config.bounds().0 == 0 || self.config.policy().name() == "none" {
            vec![
                "The cache is off, so there is nothing to learn from. Set --memory and --policy."
                    .into(),
            ]
        } else if is_enough {
            sentences::advise(&points, self.early.as_ref().map(|early| early.bytes))
        } else {
            vec![format!(
                "There is too little traffic to tell: {} cacheable requests so far, and it takes {MIN_SAMPLES}.",
                self.samples
            )]
        };
        let curves =
            points.iter().map(|Point { policy, cache_bytes, hit_ratio, byte_hit_ratio }| {
                json!({
                    "policy": policy.name(),
                    "cache_bytes": cache_bytes,
                    "hit_ratio": hit_ratio,
                    "byte_hit_ratio": byte_hit_ratio,
                })
            });
        json!({
            "curves": curves.collect::<Vec<_>>(),
            "advice": advice,
            "enough_traffic": is_enough,
            "sampled_requests": self.samples,
            "sampled_share": self.share(),
        })
    }
}
