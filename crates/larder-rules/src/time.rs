use std::ops::Add;
use std::time::Duration;

/// A moment, in milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }

    /// Negative if `earlier` is in fact later.
    pub(crate) fn millis_since(self, earlier: Self) -> i64 {
        self.0.wrapping_sub(earlier.0) as i64
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// Caps a count of seconds at 2^31 (section 1.2.2), so that no sum of them overflows.
pub(crate) fn delta_seconds(seconds: u64) -> u32 {
    seconds.min(1 << 31) as u32
}

pub(crate) fn millis(seconds: u32) -> i64 {
    i64::from(seconds) * 1000
}
