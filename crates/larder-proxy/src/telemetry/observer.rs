//! What the request path notes for the operator: busy hosts, what last became of a URL, and samples
//! for the sizing advice. All of it is bounded, and a request takes one lock of its own thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use hashbrown::HashMap;
use larder_http::StatusCode;
use larder_rules::{Reason, Stored};
use larder_store::Stripes;
use parking_lot::Mutex;

use crate::{Reply, Request, Source};

const MAX_HOSTS: usize = 256;
const MAX_SAMPLES: usize = 32 * 1024;
const FATES: usize = 64 * 1024;

/// A request for something that a cache of some size could have stored.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// A keyed hash of the URL and its variant.
    pub key: u64,
    pub at: Instant,
    /// The cache's clock, in seconds.
    pub time: u64,
    /// Body bytes sent for it.
    pub bytes: u64,
    /// The client wanted the origin asked, whatever is stored.
    pub asks_origin: bool,
    pub object: Storable,
}

#[derive(Clone, Copy, Debug)]
pub struct Storable {
    /// What it counts for against `--memory`.
    pub size: u64,
    /// For how many seconds it can be served unchecked.
    pub lifetime: u32,
    /// Whether a check can spare its body.
    pub has_validator: bool,
    /// A hash that tells it from other variants and fragments of its URL.
    pub variant: u64,
}

impl Storable {
    pub(crate) fn new(stored: &Stored, size: u64) -> Self {
        let values = stored.variant.fields().filter_map(|(_, value)| value).flatten();
        let start = stored.fragment.map_or(0, |held| held.start.rotate_left(32) ^ held.end);
        let variant = values
            .fold(start, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        Self { size, lifetime: stored.usable_for(), has_validator: stored.has_validator(), variant }
    }
}

/// The samples since they were last taken.
#[derive(Default)]
pub struct Samples {
    pub sampled: Vec<Sample>,
    /// Requests and bytes for storable objects, sampled or not.
    pub requests: u64,
    pub bytes: u64,
}

#[derive(Default)]
struct Notes {
    /// Requests and hits.
    hosts: HashMap<String, (u64, u64), foldhash::fast::RandomState>,
    samples: Samples,
}

/// What last became of a URL that went upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LastFetch {
    pub status: StatusCode,
    /// Why it was not stored, if it was not.
    pub refusal: Option<Reason>,
}

pub struct Observer {
    notes: Stripes<Mutex<Notes>>,
    /// Keys below this are sampled.
    threshold: AtomicU64,
    /// The top of a URL's hash, a status and a reason. A newer one may overwrite an older.
    fates: Box<[AtomicU64]>,
}

impl Observer {
    pub(crate) fn new() -> Self {
        Self {
            notes: Stripes::default(),
            threshold: AtomicU64::new(0),
            fates: (0..FATES).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    pub(crate) fn observe(&self, request: &Request, reply: &Reply) {
        let (outcome, status) = (&reply.outcome, reply.head().status);
        let is_about_the_url =
            request.method == larder_http::Method::GET && status != StatusCode::NOT_MODIFIED;
        // A fill notes its own fate, which may be known before its head gets here.
        if is_about_the_url
            && !(outcome.stored && outcome.source == Source::Miss)
            && matches!(outcome.source, Source::Miss | Source::Revalidated | Source::Local)
        {
            self.note_fate(
                request,
                LastFetch {
                    status,
                    refusal: outcome.detail.or(outcome.forwarded).filter(|_| !outcome.stored),
                },
            );
        }
        let (mut notes, host) = (self.notes.mine().lock(), request.url.host_and_port());
        if notes.hosts.len() >= MAX_HOSTS {
            // The quieter half makes room, so a host's count may be short of the truth.
            let mut counts: Vec<_> = notes.hosts.values().map(|counts| counts.0).collect();
            let middle = *counts.select_nth_unstable(MAX_HOSTS / 2).1;
            notes.hosts.retain(|_, counts| counts.0 > middle);
        }
        let counts = notes.hosts.entry_ref(host).or_default();
        *counts = (counts.0 + 1, counts.1 + u64::from(outcome.source == Source::Hit));
        if let Some(object) = reply.storable {
            let bytes =
                reply.content.length().filter(|_| request.method != larder_http::Method::HEAD);
            self.add_sample(&mut notes.samples, request, object, bytes.unwrap_or(0));
        }
    }

    /// For a body whose size is known only at its end.
    pub(crate) fn observe_late(&self, request: &Request, object: Storable, bytes: u64) {
        self.add_sample(&mut self.notes.mine().lock().samples, request, object, bytes);
    }

    fn add_sample(&self, samples: &mut Samples, request: &Request, object: Storable, bytes: u64) {
        let key = request.key().hash ^ object.variant.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if samples.sampled.len() < MAX_SAMPLES {
            (samples.requests, samples.bytes) =
                (samples.requests + 1, samples.bytes.saturating_add(bytes));
            if key < self.threshold.load(Relaxed) {
                let (at, time) = (request.arrived.instant, request.arrived.time.seconds());
                samples.sampled.push(Sample {
                    key,
                    at,
                    time,
                    bytes,
                    asks_origin: request.demands.needs_own_fetch(),
                    object,
                });
            }
        }
    }

    /// From now on, keys below this are sampled.
    pub fn sample_below(&self, threshold: u64) {
        self.threshold.store(threshold, Relaxed);
    }

    /// In the order of their requests.
    pub fn take_samples(&self) -> Samples {
        let mut all = Samples::default();
        for notes in self.notes.all() {
            let Samples { sampled, requests, bytes } = std::mem::take(&mut notes.lock().samples);
            (all.requests, all.bytes) = (all.requests + requests, all.bytes.saturating_add(bytes));
            if all.sampled.is_empty() { all.sampled = sampled } else { all.sampled.extend(sampled) }
        }
        all.sampled.sort_by_key(|sample| sample.at);
        all
    }

    /// Each with its requests and hits, the busiest first.
    pub fn top_hosts(&self, count: usize) -> Vec<(String, u64, u64)> {
        let mut all = std::collections::BTreeMap::<String, (u64, u64)>::new();
        for notes in self.notes.all() {
            for (host, (requests, hits)) in &notes.lock().hosts {
                let sums = all.entry(host.clone()).or_default();
                *sums = (sums.0 + requests, sums.1 + hits);
            }
        }
        let mut hosts: Vec<_> =
            all.into_iter().map(|(host, (requests, hits))| (host, requests, hits)).collect();
        hosts.sort_by_key(|host| std::cmp::Reverse(host.1));
        hosts.truncate(count);
        hosts
    }

    pub(crate) fn note_fate(&self, request: &Request, fate: LastFetch) {
        self.set_fate(request.key().hash, fate);
    }

    fn set_fate(&self, hash: u64, LastFetch { status, refusal }: LastFetch) {
        let reason = refusal.map_or(0xff, |reason| reason as u64);
        self.fates[hash as usize % FATES]
            .store(hash >> 24 << 24 | u64::from(status.as_u16()) << 8 | reason, Relaxed);
    }

    /// `hash` is that of the URL's key.
    pub fn fate(&self, hash: u64) -> Option<LastFetch> {
        let note = Some(self.fates[hash as usize % FATES].load(Relaxed))
            .filter(|note| note >> 24 == hash >> 24)?;
        let refusal = Reason::ALL.get(usize::from(note as u8)).copied();
        Some(LastFetch { status: StatusCode::from_u16((note >> 8) as u16).ok()?, refusal })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fate_may_be_displaced_and_is_never_taken_for_another() {
        let hash = |number: u64| number << 24 | number & 0xffff;
        let fate = |number: u64| LastFetch {
            status: StatusCode::from_u16(200 + (number % 399) as u16).unwrap(),
            refusal: None,
        };
        for count in [65_536, 65_537, 1_000_000] {
            let observer = Observer::new();
            (0..count).for_each(|number| observer.set_fate(hash(number), fate(number)));
            for number in 0..count {
                let is_kept = number >= count - 65_536;
                assert_eq!(observer.fate(hash(number)), is_kept.then(|| fate(number)));
            }
        }
    }
}
