//! What is measured, and the model that gives response times in simulation.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Deserialize;

/// A hit takes one round trip to the proxy. A miss adds a round trip to the origin, and the body's
/// transfer.
#[derive(Clone, Copy, Debug)]
pub struct LatencyModel {
    pub proxy_round_trip: Duration,
    pub origin_round_trip: Duration,
    /// Bytes a second, between origin and proxy.
    pub bandwidth: u64,
}

impl Default for LatencyModel {
    fn default() -> Self {
        let proxy_round_trip = Duration::from_millis(1);
        let origin_round_trip = Duration::from_millis(100);
        Self { proxy_round_trip, origin_round_trip, bandwidth: 10_000_000 }
    }
}

impl std::fmt::Display for LatencyModel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [proxy, origin] =
            [self.proxy_round_trip, self.origin_round_trip].map(humantime::format_duration);
        let bandwidth = crate::units::show_cache_size(self.bandwidth);
        write!(
            f,
            "Response times are modelled: a hit takes {proxy}; a miss adds {origin}, and its body at {bandwidth}/s."
        )
    }
}

/// Where response times come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    Modelled,
    Measured,
}

impl Timing {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Modelled => "modelled",
            Self::Measured => "measured",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Metrics {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
    /// Unknown for a proxy that is reached by HTTP.
    pub evictions: Option<u64>,
    pub mean_ms: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
}

impl Metrics {
    #[inline]
    pub(crate) fn count_hit(&mut self, size: u64) {
        self.count_request(size);
        self.hits += 1;
        self.hit_bytes = self.hit_bytes.saturating_add(size);
    }

    #[inline]
    pub(crate) fn count_miss(&mut self, size: u64) {
        self.count_request(size);
    }

    #[inline]
    fn count_request(&mut self, size: u64) {
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(size);
    }
}

/// How a value is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unit {
    Ratio,
    Number,
    Milliseconds,
}

impl Unit {
    pub(crate) fn show(self, value: f64) -> String {
        match self {
            _ if value.is_nan() => "unknown".into(),
            Self::Ratio => format!("{:.1}%", 100.0 * value),
            Self::Number => format!("{value:.3}"),
            Self::Milliseconds if value.abs() < 10.0 => format!("{value:.2} ms"),
            Self::Milliseconds => format!("{value:.1} ms"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    HitRatio,
    ByteHitRatio,
    EvictionsPerRequest,
    MeanResponseMs,
    MedianResponseMs,
    P99ResponseMs,
}

impl Metric {
    pub(crate) const ALL: [Self; 6] = [
        Self::HitRatio,
        Self::ByteHitRatio,
        Self::EvictionsPerRequest,
        Self::MeanResponseMs,
        Self::MedianResponseMs,
        Self::P99ResponseMs,
    ];

    /// The name in CSV and JSON.
    pub(crate) fn column(self) -> &'static str {
        match self {
            Self::HitRatio => "hit_ratio",
            Self::ByteHitRatio => "byte_hit_ratio",
            Self::EvictionsPerRequest => "evictions_per_request",
            Self::MeanResponseMs => "mean_response_ms",
            Self::MedianResponseMs => "median_response_ms",
            Self::P99ResponseMs => "p99_response_ms",
        }
    }

    /// The name that is shown to people.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::HitRatio => "hit ratio",
            Self::ByteHitRatio => "byte hit ratio",
            Self::EvictionsPerRequest => "evictions per request",
            Self::MeanResponseMs => "mean response",
            Self::MedianResponseMs => "median response",
            Self::P99ResponseMs => "p99 response",
        }
    }

    /// This metric's value, or NaN if the value is unknown.
    pub fn of(self, metrics: &Metrics) -> f64 {
        let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        match self {
            Self::HitRatio => ratio(metrics.hits, metrics.requests),
            Self::ByteHitRatio => ratio(metrics.hit_bytes, metrics.bytes),
            Self::EvictionsPerRequest => {
                metrics.evictions.map_or(f64::NAN, |n| ratio(n, metrics.requests))
            }
            Self::MeanResponseMs => metrics.mean_ms,
            Self::MedianResponseMs => metrics.median_ms,
            Self::P99ResponseMs => metrics.p99_ms,
        }
    }

    pub(crate) fn unit(self) -> Unit {
        match self {
            Self::HitRatio | Self::ByteHitRatio => Unit::Ratio,
            Self::EvictionsPerRequest => Unit::Number,
            Self::MeanResponseMs | Self::MedianResponseMs | Self::P99ResponseMs => {
                Unit::Milliseconds
            }
        }
    }

    /// For a ratio, higher is better. For every other metric, lower is better.
    pub(crate) fn is_ratio(self) -> bool {
        self.unit() == Unit::Ratio
    }

    pub(crate) fn is_time(self) -> bool {
        self.unit() == Unit::Milliseconds
    }

    pub(crate) fn show(self, value: f64) -> String {
        self.unit().show(value)
    }
}

/// Counts requests as they are made. Percentiles are right to three digits.
#[derive(Clone)]
pub(crate) struct Recorder {
    metrics: Metrics,
    total_micros: f64,
    micros: Option<Histogram<u64>>,
}

impl Recorder {
    pub(crate) fn new() -> Self {
        Self { metrics: Metrics::default(), total_micros: 0.0, micros: Histogram::new(3).ok() }
    }

    #[inline]
    pub(crate) fn count_hit(&mut self, size: u64) {
        self.metrics.count_hit(size);
    }

    #[inline]
    pub(crate) fn count_miss(&mut self, size: u64) {
        self.metrics.count_miss(size);
    }

    /// Records that each of `requests` requests took `micros` microseconds.
    #[inline]
    pub(crate) fn record_latency(&mut self, micros: f64, requests: u64) {
        self.total_micros += micros * requests as f64;
        if let Some(histogram) = self.micros.as_mut().filter(|_| requests > 0) {
            let _ = histogram.record_n((micros as u64).min(1 << 60), requests);
        }
    }

    pub(crate) fn hits(&self) -> u64 {
        self.metrics.hits
    }

    pub(crate) fn metrics(&self, evictions: Option<u64>) -> Metrics {
        let at = |share| {
            self.micros
                .as_ref()
                .map_or(0, |all| all.median_equivalent(all.value_at_quantile(share)))
                as f64
                / 1000.0
        };
        let mean_ms = self.total_micros / 1000.0 / self.metrics.requests.max(1) as f64;
        Metrics { evictions, mean_ms, median_ms: at(0.5), p99_ms: at(0.99), ..self.metrics }
    }
}
