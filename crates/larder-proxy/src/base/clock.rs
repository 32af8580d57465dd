use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use larder_rules::Time;

/// The time as the cache sees it. Tests move it forward, so that they need not sleep.
#[derive(Default)]
pub struct Clock {
    skipped_millis: AtomicU64,
}

/// One time, read from two clocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    /// For freshness. Unlike `instant`, it runs on while the machine sleeps.
    pub(crate) time: Time,
    /// For ordering and measuring.
    pub(crate) instant: Instant,
}

impl Clock {
    pub fn time(&self) -> Time {
        let real = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Time(self.skipped_millis.load(Relaxed)) + real
    }

    pub(crate) fn now(&self) -> Moment {
        Moment { time: self.time(), instant: Instant::now() }
    }

    pub fn skip(&self, duration: Duration) {
        self.skipped_millis.fetch_add((Time(0) + duration).0, Relaxed);
    }
}
