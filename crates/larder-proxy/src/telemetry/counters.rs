//! The counters and the latency histogram. Each thread adds to its own stripe, and a reader sums
//! the stripes.
//!
//! A new counter takes a line in `counters!` below, and a call of [`Stats::add`] where the event
//! happens. Its storage and its lines in `/metrics` follow from the declaration.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use larder_http::StatusCode;
use larder_rules::Reason;
use larder_store::{Stripes, Usage};

use super::metric::{LabelValue, Metric, Series, counters, series_in_first};
use crate::base::{Outcome, Source};

counters! {
    Requests(front_end: FrontEnd, outcome: Source) = "requests_total", "Requests answered, and tunnels ended.";
    SentBytes(front_end: FrontEnd, outcome: Source) = "sent_bytes_total", "Body bytes sent to clients.";
    Misses(reason: Reason) = "misses_total", "Requests that were no hit, by why.";
    NotStored(reason: Reason) = "not_stored_total", "Replies fetched and not stored, by why.";
    OriginRequests = "origin_requests_total", "Requests sent to origins.";
    OriginBytes = "origin_bytes_total", "Body bytes received from origins.";
    UpstreamErrors(kind: UpstreamError) = "upstream_errors_total", "Failed attempts to fetch.";
}

const SERIES: usize = series_in_first(METRICS.len(), METRICS);

/// The upper bounds of the latency histogram, in microseconds. One more bucket has the rest.
pub const LATENCY_BOUNDS: [u64; 19] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 60_000_000,
];
const BUCKETS: usize = LATENCY_BOUNDS.len() + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrontEnd {
    Http,
    Thrift,
    SunRpc,
}

impl FrontEnd {
    pub const ALL: [Self; 3] = [Self::Http, Self::Thrift, Self::SunRpc];

    pub fn name(self) -> &'static str {
        ["http", "thrift", "sunrpc"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpstreamError {
    /// DNS, TCP or TLS failed.
    Connect,
    Timeout,
    /// The upstream sent no reply, or sent something that is not HTTP.
    BadReply,
    CutBody,
    ServerError,
}

impl UpstreamError {
    pub const ALL: [Self; 5] =
        [Self::Connect, Self::Timeout, Self::BadReply, Self::CutBody, Self::ServerError];

    pub fn name(self) -> &'static str {
        ["connect", "timeout", "bad-reply", "cut-body", "5xx"][self as usize]
    }
}

impl LabelValue for FrontEnd {
    const VALUES: &[Self] = &Self::ALL;
}

impl LabelValue for Source {
    const VALUES: &[Self] = &Self::ALL;
}

impl LabelValue for Reason {
    const VALUES: &[Self] = Self::ALL;
}

impl LabelValue for UpstreamError {
    const VALUES: &[Self] = &Self::ALL;
}

/// A reply that has been sent.
pub struct Completion {
    pub front_end: FrontEnd,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub body_bytes: u64,
    /// When the request arrived.
    pub began: Instant,
}

/// One thread's counts.
struct Stripe {
    series: [AtomicU64; SERIES],
    latencies: [AtomicHistogram; Source::ALL.len()],
}

#[derive(Default)]
struct AtomicHistogram {
    buckets: [AtomicU64; BUCKETS],
    sum_micros: AtomicU64,
}

impl Default for Stripe {
    fn default() -> Self {
        Self { series: [const { AtomicU64::new(0) }; SERIES], latencies: Default::default() }
    }
}

impl Stripe {
    #[inline(always)]
    fn add(&self, counter: Counter, amount: u64) {
        self.series[counter.index()].fetch_add(amount, Relaxed);
    }

    fn add_latency(&self, source: Source, micros: u64) {
        let histogram = &self.latencies[source as usize];
        let bucket = LATENCY_BOUNDS.partition_point(|&bound| bound < micros);
        histogram.buckets[bucket].fetch_add(1, Relaxed);
        histogram.sum_micros.fetch_add(micros, Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Stats(Stripes<Box<Stripe>>);

impl Stats {
    #[inline(always)]
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.0.local().add(counter, amount);
    }

    /// Counts a reply that has been sent, or a tunnel that has ended.
    pub(crate) fn count(&self, completion: &Completion) {
        let Outcome { source, forwarded, detail, stored, .. } = completion.outcome;
        let stripe = self.0.local();
        stripe.add(Counter::Requests(completion.front_end, source), 1);
        stripe.add(Counter::SentBytes(completion.front_end, source), completion.body_bytes);
        if source == Source::Tunnel {
            return;
        }
        stripe.add_latency(source, completion.began.elapsed().as_micros() as u64);
        if let Some(reason) = forwarded.or(detail).filter(|_| source != Source::Hit) {
            stripe.add(Counter::Misses(reason), 1);
        }
        let was_fetched = matches!(source, Source::Miss | Source::Revalidated);
        if let Some(reason) = detail.or(forwarded).filter(|_| was_fetched && !stored) {
            stripe.add(Counter::NotStored(reason), 1);
        }
    }

    pub(crate) fn totals(&self, cache: Usage) -> Totals {
        let counts = self.sum_stripes();
        let sum = |counter: fn(FrontEnd, Source) -> Counter, includes: fn(Source) -> bool| {
            let sources = Source::ALL.into_iter().filter(|&source| includes(source));
            sources
                .flat_map(|source| FrontEnd::ALL.map(|front| counts.get(counter(front, source))))
                .sum()
        };
        Totals {
            requests: sum(Counter::Requests, |source| source != Source::Tunnel),
            hits: sum(Counter::Requests, |source| source == Source::Hit),
            sent_bytes: sum(Counter::SentBytes, |source| {
                !matches!(source, Source::Tunnel | Source::Local)
            }),
            saved_bytes: sum(Counter::SentBytes, Source::saves_body),
            origin_requests: counts.get(Counter::OriginRequests),
            origin_bytes: counts.get(Counter::OriginBytes),
            tunnels: sum(Counter::Requests, |source| source == Source::Tunnel),
            tunnel_bytes: sum(Counter::SentBytes, |source| source == Source::Tunnel),
            cache,
            counts,
        }
    }

    fn sum_stripes(&self) -> Counts {
        let add_all = |sums: &mut [u64], counts: &[AtomicU64]| {
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count.load(Relaxed));
        };
        let mut series = vec![0; SERIES];
        let mut latencies = vec![Histogram::default(); Source::ALL.len()];
        for stripe in self.0.all() {
            add_all(&mut series, &stripe.series);
            for (sum, histogram) in latencies.iter_mut().zip(&stripe.latencies) {
                add_all(&mut sum.buckets, &histogram.buckets);
                sum.sum_micros += histogram.sum_micros.load(Relaxed);
            }
        }
        Counts { series, latencies }
    }
}

/// The headline figures, with the counts that they come from.
#[derive(Clone, Debug)]
pub struct Totals {
    /// Requests that were answered, tunnels aside.
    pub requests: u64,
    /// Requests that the cache answered without asking the origin.
    pub hits: u64,
    /// Body bytes sent to clients, apart from larder's own messages.
    pub sent_bytes: u64,
    /// The part of `sent_bytes` that needed no fetch of its own.
    pub saved_bytes: u64,
    /// Requests sent to origins, background refreshes included.
    pub origin_requests: u64,
    /// Body bytes received from origins.
    pub origin_bytes: u64,
    /// CONNECT tunnels and upgraded connections that have ended.
    pub tunnels: u64,
    /// Bytes that tunnels carried to clients.
    pub tunnel_bytes: u64,
    pub cache: Usage,
    pub counts: Counts,
}

impl Totals {
    pub fn hit_ratio(&self) -> f64 {
        ratio(self.hits, self.requests)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        ratio(self.saved_bytes, self.sent_bytes)
    }

    pub fn evictions_per_request(&self) -> f64 {
        ratio(self.cache.evictions, self.requests)
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

#[derive(Clone, Copy, Default)]
pub struct Histogram {
    /// A count for each of [`LATENCY_BOUNDS`], and one for slower requests. They are not cumulative.
    pub buckets: [u64; BUCKETS],
    pub sum_micros: u64,
}

/// A snapshot of every counter, summed over all threads.
#[derive(Clone)]
pub struct Counts {
    series: Vec<u64>,
    /// By [`Source`].
    latencies: Vec<Histogram>,
}

impl std::fmt::Debug for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl Counts {
    pub fn get(&self, counter: Counter) -> u64 {
        self.series[counter.index()]
    }

    pub fn latency(&self, source: Source) -> &Histogram {
        &self.latencies[source as usize]
    }

    /// Every series of every counter, in the order of declaration.
    pub fn series(&self) -> impl Iterator<Item = Series> {
        let places = METRICS
            .iter()
            .flat_map(|metric| (0..metric.series_count()).map(move |index| (metric, index)));
        places.zip(&self.series).map(|((metric, index), &value)| Series {
            metric,
            labels: metric.labels(index),
            value,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_increment_appears_under_its_own_name_and_labels() {
        let stats = Stats::default();
        stats.add(Counter::Requests(FrontEnd::SunRpc, Source::Tunnel), 1);
        stats.add(Counter::SentBytes(FrontEnd::Thrift, Source::Collapsed), 2);
        stats.add(Counter::NotStored(Reason::NoStore), 3);
        stats.add(Counter::OriginBytes, 4);
        stats.add(Counter::UpstreamErrors(UpstreamError::ServerError), 5);
        let describe = |Series { metric, labels, value }| {
            let labels = labels.iter().map(|label| format!(" {}={}", label.name, label.value));
            format!("{}{} {value}", metric.name, labels.collect::<String>())
        };
        let counts = stats.sum_stripes();
        let counted: Vec<_> = counts.series().filter(|it| it.value > 0).map(describe).collect();
        let expected = [
            "requests_total front_end=sunrpc outcome=tunnel 1",
            "sent_bytes_total front_end=thrift outcome=collapsed 2",
            "not_stored_total reason=no-store 3",
            "origin_bytes_total 4",
            "upstream_errors_total kind=5xx 5",
        ];
        assert_eq!(counted, expected);
    }
}
