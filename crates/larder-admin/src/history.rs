//! The last half hour, so that the dashboard has charts to show as soon as it opens.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use larder_proxy::{Proxy, Totals};
use serde_json::{Value, json};

use crate::stats::{latencies, percentile};

const STEP: Duration = Duration::from_secs(2);
const POINTS: usize = 900;

pub(crate) struct History {
    /// Each point is kept as JSON text, since it is only ever served.
    points: VecDeque<Box<str>>,
    /// The totals at the latest point, and when they were read.
    totals: Totals,
    read_at: Instant,
}

impl History {
    pub(crate) fn new(totals: Totals) -> Self {
        Self { points: VecDeque::new(), totals, read_at: Instant::now() }
    }

    pub(crate) fn advance(&mut self, proxy: &Proxy) {
        if self.read_at.elapsed() < STEP {
            return;
        }
        let then = std::mem::replace(&mut self.read_at, Instant::now());
        let before = std::mem::replace(&mut self.totals, proxy.totals());
        let seconds = then.elapsed().as_secs_f64();
        let now = &self.totals;
        let gain = |counter: fn(&Totals) -> u64| (counter(now) - counter(&before)) as f64;
        let all = latencies(&now.counts);
        let earlier = latencies(&before.counts);
        let recent = std::array::from_fn(|bucket| all[bucket] - earlier[bucket]);
        // Without requests a ratio is NaN, which is written as null.
        let point = json!({
            "time": proxy.clock.time().0,
            "requests_per_second": gain(|t| t.requests) / seconds,
            "hit_ratio": gain(|t| t.hits) / gain(|t| t.requests),
            "byte_hit_ratio": gain(|t| t.saved_bytes) / gain(|t| t.sent_bytes),
            "saved_bytes_per_second": gain(|t| t.saved_bytes) / seconds,
            "origin_bytes_per_second": gain(|t| t.origin_bytes) / seconds,
            "median_ms": percentile(&recent, 0.5),
            "p99_ms": percentile(&recent, 0.99),
        });
        if self.points.len() == POINTS {
            self.points.pop_front();
        }
        self.points.push_back(point.to_string().into());
    }

    pub(crate) fn json(&self) -> Value {
        json!({ "points": self.points.iter().filter_map(|point| point.parse().ok()).collect::<Vec<Value>>() })
    }
}
