//! Counters. Each thread has its own set, and a reader adds them up. Every label comes from a
//! fixed list, so no client can make their number grow.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use larder_http::StatusCode;
use larder_rules::Reason;
use larder_store::{Stripes, Usage};

use crate::{Outcome, Source};

/// The upper bounds of the latency histogram, in microseconds. One more bucket has the rest.
pub const LATENCY_BOUNDS: [u64; 19] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 60_000_000,
];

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
    /// No reply came, or one that is not HTTP.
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

/// A reply that has been sent.
pub struct Completion {
    pub front_end: FrontEnd,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub body_bytes: u64,
    /// When its request arrived.
    pub began: Instant,
}

/// The place of each counter in one flat list.
#[derive(Clone, Copy)]
enum Counter {
    Requests(FrontEnd, Source),
    Bytes(FrontEnd, Source),
    Latency(Source, usize),
    Micros(Source),
    Missed(Reason),
    NotStored(Reason),
    Error(UpstreamError),
    OriginRequests,
    OriginBytes,
}

/// Room for the largest family, which is the histograms.
const FAMILY: usize = Source::ALL.len() * (LATENCY_BOUNDS.len() + 1);
const _: () = assert!(Reason::ALL.len() <= FAMILY);
const COUNTERS: usize = 8 * FAMILY;

impl Counter {
    fn place(self) -> usize {
        let (family, member) = match self {
            Self::Requests(front, source) => {
                (0, front as usize * Source::ALL.len() + source as usize)
            }
            Self::Bytes(front, source) => (1, front as usize * Source::ALL.len() + source as usize),
            Self::Latency(source, bucket) => (2, bucket * Source::ALL.len() + source as usize),
            Self::Micros(source) => (3, source as usize),
            Self::Missed(reason) => (4, reason as usize),
            Self::NotStored(reason) => (5, reason as usize),
            Self::Error(kind) => (6, kind as usize),
            Self::OriginRequests => (7, 0),
            Self::OriginBytes => (7, 1),
        };
        family * FAMILY + member
    }
}

struct Counters(Box<[AtomicU64]>);

impl Default for Counters {
    fn default() -> Self {
        Self((0..COUNTERS).map(|_| AtomicU64::new(0)).collect())
    }
}

#[derive(Default)]
pub(crate) struct Stats(Stripes<Counters>);

impl Stats {
    fn add(&self, counter: Counter, amount: u64) {
        self.0.mine().0[counter.place()].fetch_add(amount, Relaxed);
    }

    pub(crate) fn count(&self, completion: &Completion) {
        let &Completion {
            front_end,
            outcome: Outcome { source, forwarded, detail, stored, .. },
            ..
        } = completion;
        self.add(Counter::Requests(front_end, source), 1);
        self.add(Counter::Bytes(front_end, source), completion.body_bytes);
        if source == Source::Tunnel {
            return;
        }
        let micros = completion.began.elapsed().as_micros() as u64;
        self.add(
            Counter::Latency(source, LATENCY_BOUNDS.partition_point(|&bound| bound < micros)),
            1,
        );
        self.add(Counter::Micros(source), micros);
        if let Some(reason) = forwarded.or(detail).filter(|_| source != Source::Hit) {
            self.add(Counter::Missed(reason), 1);
        }
        if let Some(reason) = detail
            .or(forwarded)
            .filter(|_| matches!(source, Source::Miss | Source::Revalidated) && !stored)
        {
            self.add(Counter::NotStored(reason), 1);
        }
    }

    pub(crate) fn count_late_refusal(&self, reason: Reason) {
        self.add(Counter::NotStored(reason), 1);
    }

    pub(crate) fn count_origin_request(&self) {
        self.add(Counter::OriginRequests, 1);
    }

    pub(crate) fn count_origin_bytes(&self, bytes: usize) {
        self.add(Counter::OriginBytes, bytes as u64);
    }

    pub(crate) fn count_error(&self, kind: UpstreamError) {
        self.add(Counter::Error(kind), 1);
    }

    pub(crate) fn totals(&self, cache: Usage) -> Totals {
        let mut sums = vec![0; COUNTERS];
        for Counters(counters) in self.0.all() {
            sums.iter_mut().zip(counters).for_each(|(sum, counter)| *sum += counter.load(Relaxed));
        }
        let over = |counter: fn(FrontEnd, Source) -> Counter, counts: fn(Source) -> bool| {
            let sources = Source::ALL.into_iter().filter(|&source| counts(source));
            sources
                .flat_map(|source| FrontEnd::ALL.map(|front| sums[counter(front, source).place()]))
                .sum()
        };
        Totals {
            requests: over(Counter::Requests, |source| source != Source::Tunnel),
            hits: over(Counter::Requests, |source| source == Source::Hit),
            sent_bytes: over(Counter::Bytes, |source| {
                !matches!(source, Source::Tunnel | Source::Local)
            }),
            saved_bytes: over(Counter::Bytes, Source::saves_body),
            origin_requests: sums[Counter::OriginRequests.place()],
            origin_bytes: sums[Counter::OriginBytes.place()],
            tunnels: over(Counter::Requests, |source| source == Source::Tunnel),
            tunnel_bytes: over(Counter::Bytes, |source| source == Source::Tunnel),
            cache,
            detail: Detail(sums),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Totals {
    /// Requests that were answered, tunnels aside.
    pub requests: u64,
    /// Requests that the cache answered without asking the origin.
    pub hits: u64,
    /// Body bytes sent to clients, apart from larder's own messages.
    pub sent_bytes: u64,
    /// Of those, the bytes that were not fetched for that request.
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
    pub detail: Detail,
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

#[derive(Clone)]
pub struct Detail(Vec<u64>);

impl std::fmt::Debug for Detail {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl Detail {
    /// Requests, and their body bytes.
    pub fn replies(&self, front_end: FrontEnd, source: Source) -> (u64, u64) {
        (
            self.0[Counter::Requests(front_end, source).place()],
            self.0[Counter::Bytes(front_end, source).place()],
        )
    }

    /// The count in each bucket of [`LATENCY_BOUNDS`] and above them, and the sum in microseconds.
    pub fn latency(&self, source: Source) -> ([u64; LATENCY_BOUNDS.len() + 1], u64) {
        (
            std::array::from_fn(|bucket| self.0[Counter::Latency(source, bucket).place()]),
            self.0[Counter::Micros(source).place()],
        )
    }

    /// Requests that were no hit for this reason.
    pub fn missed(&self, reason: Reason) -> u64 {
        self.0[Counter::Missed(reason).place()]
    }

    /// Replies that were fetched and not stored for this reason.
    pub fn not_stored(&self, reason: Reason) -> u64 {
        self.0[Counter::NotStored(reason).place()]
    }

    pub fn upstream_errors(&self, kind: UpstreamError) -> u64 {
        self.0[Counter::Error(kind).place()]
    }
}
