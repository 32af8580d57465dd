//! What the request path records for the operator: the top hosts, each URL's last fetch, and samples
//! for the sizing advice. All of it is bounded, and a request takes only its own thread's lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use hashbrown::HashMap;
use larder_http::StatusCode;
use larder_rules::Reason;
use larder_store::Stripes;
use parking_lot::Mutex;

use crate::base::Source;
use crate::deliver::{Reply, Storable};
use crate::plan::Request;

const MAX_HOSTS: usize = 256;
const MAX_SAMPLES: usize = 32 * 1024;
const LAST_FETCH_SLOTS: usize = 64 * 1024;

/// A request for something that a cache of some size could have stored.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// A keyed hash of the URL and its variant.
    pub key: u64,
    pub at: Instant,
    /// The cache's clock, in seconds.
    pub time: u64,
    /// Body bytes sent to the client.
    pub bytes: u64,
    /// The client demanded a fetch, even if a fresh object was stored.
    pub asks_origin: bool,
    pub object: Storable,
}

/// The samples since they were last taken.
#[derive(Default)]
pub struct Samples {
    pub sampled: Vec<Sample>,
    /// Requests and bytes for storable objects, sampled or not.
    pub requests: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct HostCounts {
    pub requests: u64,
    pub hits: u64,
}

/// An approximate count of the heavy hitters among hosts. It keeps the busiest hosts, where an LRU
/// map would keep the latest, and a flood of new names would push the busy ones out.
#[derive(Default)]
struct TopHosts(HashMap<String, HostCounts, foldhash::fast::RandomState>);

impl TopHosts {
    fn count(&mut self, host: &str, source: Source) {
        if self.0.len() >= MAX_HOSTS {
            self.drop_quieter_half();
        }
        let counts = self.0.entry_ref(host).or_default();
        counts.requests += 1;
        counts.hits += u64::from(source == Source::Hit);
    }

    /// A dropped host starts again from zero, so its counts can be too low.
    #[cold]
    fn drop_quieter_half(&mut self) {
        let mut requests: Vec<_> = self.0.values().map(|counts| counts.requests).collect();
        let median = *requests.select_nth_unstable(MAX_HOSTS / 2).1;
        self.0.retain(|_, counts| counts.requests > median);
    }
}

/// One thread's records.
#[derive(Default)]
struct Stripe {
    hosts: TopHosts,
    samples: Samples,
}

/// How the latest fetch of a URL ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LastFetch {
    pub status: StatusCode,
    /// Why the reply was not stored. `None` if it was.
    pub refusal: Option<Reason>,
}

pub struct Observer {
    stripes: Stripes<Mutex<Stripe>>,
    /// Keys below this are sampled.
    threshold: AtomicU64,
    /// A lock-free, direct-mapped table. Each slot packs the top 40 bits of a URL's hash, a status
    /// (16 bits) and a reason (8 bits). A URL overwrites any other that has the same slot.
    last_fetches: Box<[AtomicU64]>,
}

impl Observer {
    pub(crate) fn new() -> Self {
        Self {
            stripes: Stripes::default(),
            threshold: AtomicU64::new(0),
            last_fetches: (0..LAST_FETCH_SLOTS).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// Records a reply whose head is ready: its URL's last fetch, its host, and perhaps a sample.
    pub(crate) fn observe(&self, request: &Request, reply: &Reply) {
        let outcome = &reply.outcome;
        let status = reply.head().status;
        let is_about_the_url =
            request.method == larder_http::Method::GET && status != StatusCode::NOT_MODIFIED;
        // A fill records its own result, and may already have done so. Do not overwrite that.
        if is_about_the_url
            && !(outcome.stored && outcome.source == Source::Miss)
            && matches!(outcome.source, Source::Miss | Source::Revalidated | Source::Local)
        {
            self.record_last_fetch(
                request,
                LastFetch {
                    status,
                    refusal: outcome.detail.or(outcome.forwarded).filter(|_| !outcome.stored),
                },
            );
        }
        let mut stripe = self.stripes.local().lock();
        stripe.hosts.count(request.url.host_and_port(), outcome.source);
        if let Some(object) = reply.storable {
            let bytes =
                reply.content.length().filter(|_| request.method != larder_http::Method::HEAD);
            self.add_sample(&mut stripe.samples, request, object, bytes.unwrap_or(0));
        }
    }

    /// Samples a request whose body had no known size until it ended.
    pub(crate) fn sample_after_body(&self, request: &Request, object: Storable, bytes: u64) {
        self.add_sample(&mut self.stripes.local().lock().samples, request, object, bytes);
    }

    fn add_sample(&self, samples: &mut Samples, request: &Request, object: Storable, bytes: u64) {
        let key = request.key().hash ^ object.variant.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if samples.sampled.len() < MAX_SAMPLES {
            samples.requests += 1;
            samples.bytes = samples.bytes.saturating_add(bytes);
            if key < self.threshold.load(Relaxed) {
                let at = request.arrived.instant;
                let time = request.arrived.time.seconds();
                samples.sampled.push(Sample {
                    key,
                    at,
                    time,
                    bytes,
                    asks_origin: request.directives().needs_own_fetch(),
                    object,
                });
            }
        }
    }

    /// From now on, keys below this are sampled.
    pub fn sample_below(&self, threshold: u64) {
        self.threshold.store(threshold, Relaxed);
    }

    /// Takes the samples of all threads, in the order in which their requests arrived.
    pub fn take_samples(&self) -> Samples {
        let mut all = Samples::default();
        for stripe in self.stripes.all() {
            let Samples { sampled, requests, bytes } = std::mem::take(&mut stripe.lock().samples);
            all.requests += requests;
            all.bytes = all.bytes.saturating_add(bytes);
            if all.sampled.is_empty() { all.sampled = sampled } else { all.sampled.extend(sampled) }
        }
        all.sampled.sort_by_key(|sample| sample.at);
        all
    }

    /// Up to `count` hosts, the busiest first.
    pub fn top_hosts(&self, count: usize) -> impl ExactSizeIterator<Item = (String, HostCounts)> {
        let mut all = std::collections::BTreeMap::<String, HostCounts>::new();
        for stripe in self.stripes.all() {
            for (host, counts) in &stripe.lock().hosts.0 {
                let sums = all.entry(host.clone()).or_default();
                sums.requests += counts.requests;
                sums.hits += counts.hits;
            }
        }
        let mut hosts = Vec::from_iter(all);
        hosts.sort_by_key(|(_, counts)| std::cmp::Reverse(counts.requests));
        hosts.into_iter().take(count)
    }

    pub(crate) fn record_last_fetch(&self, request: &Request, last_fetch: LastFetch) {
        self.set_last_fetch(request.key().hash, last_fetch);
    }

    fn set_last_fetch(&self, hash: u64, LastFetch { status, refusal }: LastFetch) {
        let reason = refusal.map_or(0xff, |reason| reason as u64);
        self.last_fetches[hash as usize % LAST_FETCH_SLOTS]
            .store(hash >> 24 << 24 | u64::from(status.as_u16()) << 8 | reason, Relaxed);
    }

    /// `hash` is the hash of the URL's cache key.
    pub fn last_fetch(&self, hash: u64) -> Option<LastFetch> {
        let slot = Some(self.last_fetches[hash as usize % LAST_FETCH_SLOTS].load(Relaxed))
            .filter(|slot| slot >> 24 == hash >> 24)?;
        let refusal = Reason::ALL.get(usize::from(slot as u8)).copied();
        Some(LastFetch { status: StatusCode::from_u16((slot >> 8) as u16).ok()?, refusal })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_last_fetch_may_be_displaced_and_is_never_taken_for_another() {
        let hash = |number: u64| number << 24 | number & 0xffff;
        let last_fetch = |number: u64| LastFetch {
            status: StatusCode::from_u16(200 + (number % 399) as u16).unwrap(),
            refusal: None,
        };
        for count in [65_536, 65_537, 1_000_000] {
            let observer = Observer::new();
            (0..count).for_each(|number| observer.set_last_fetch(hash(number), last_fetch(number)));
            for number in 0..count {
                let is_kept = number >= count - 65_536;
                assert_eq!(observer.last_fetch(hash(number)), is_kept.then(|| last_fetch(number)));
            }
        }
    }
}
