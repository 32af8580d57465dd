//! What larder records about its own work: counters, samples for the sizing advice, and the access log.

mod access_log;
mod counters;
mod metric;
mod observer;

pub use access_log::{AccessLog, Entry, LogFormat};
use counters::Stats;
pub use counters::{
    Completion, Counter, Counts, FrontEnd, Histogram, LATENCY_BOUNDS, Totals, UpstreamError,
};
pub use metric::{Label, Metric, Series};
pub use observer::{HostCounts, LastFetch, Observer, Sample, Samples};

/// It outlives reloads. The access log is apart, since a reload may replace that.
pub(crate) struct Telemetry {
    pub(crate) observer: Observer,
    pub(crate) stats: Stats,
}

impl Default for Telemetry {
    fn default() -> Self {
        Self { observer: Observer::new(), stats: Stats::default() }
    }
}
