//! Workloads whose popularity passes: video, news and package traffic. Each goes on for as many
//! requests as are wanted, and has page sizes of its own.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::{SyntheticTrace, Zipf, scale};
use crate::page_sizes::log_normal;

/// Makes a trace of at least this many requests.
pub(super) type Generator = fn(usize, &mut Rng) -> SyntheticTrace;

pub(super) fn live(count: usize, rng: &mut Rng) -> SyntheticTrace {
    const VIEWERS: usize = 12;
    const STEADY_PAGES: u32 = 100;
    const SIZE: u64 = 50_000;
    let mut trace =
        SyntheticTrace { sizes: vec![SIZE; STEADY_PAGES as usize], requests: Vec::new() };
    while trace.requests.len() < count {
        let segment = trace.add_page(SIZE);
        trace.requests.extend([segment; VIEWERS]);
        trace.requests.extend([rng.u32(..STEADY_PAGES), rng.u32(..STEADY_PAGES)]);
    }
    trace
}

/// The unit of time is the length of a segment.
pub(super) fn channels(count: usize, rng: &mut Rng) -> SyntheticTrace {
    const CHANNELS: u32 = 20;
    const MOST_VIEWERS: u32 = 60;
    const MOST_LAG: f64 = 3.0;
    let mut trace = SyntheticTrace::default();
    let mut schedule = Schedule::default();
    while trace.requests.len() < count {
        for channel in 0..CHANNELS {
            let segment = trace.add_page(rng.u64(300_000..700_000));
            let published = f64::from(channel) / f64::from(CHANNELS);
            for _ in 0..MOST_VIEWERS / (channel + 1) {
                schedule.add(segment, published + MOST_LAG * rng.f64());
            }
        }
        schedule.advance(&mut trace.requests);
    }
    trace
}

/// The unit of time is the interval between two articles.
pub(super) fn news(count: usize, rng: &mut Rng) -> SyntheticTrace {
    const PARETO_SHAPE: f64 = 1.2;
    const MOST_READERS: f64 = 2000.0;
    const MEAN_DELAY: f64 = 300.0;
    let mut trace = SyntheticTrace::default();
    let mut schedule = Schedule::default();
    while trace.requests.len() < count {
        let article = trace.add_page(200 + log_normal(22_000.0, 1.2, rng) as u64);
        let readers = (exponential(rng) / PARETO_SHAPE).exp().min(MOST_READERS) as usize;
        for _ in 0..readers {
            schedule.add(article, MEAN_DELAY * exponential(rng));
        }
        schedule.advance(&mut trace.requests);
    }
    trace
}

pub(super) fn builds(count: usize, rng: &mut Rng) -> SyntheticTrace {
    const PACKAGES: usize = 400;
    const NEW_VERSION_SHARE: f64 = 0.03;
    let mut trace = SyntheticTrace::default();
    let mut versions: Vec<_> = (0..PACKAGES)
        .map(|_| trace.add_page(500 + log_normal(163_000.0, 1.5, rng) as u64))
        .collect();
    // The sum of so few heavy-tailed sizes varies widely, and with it whether a build fits in a given
    // cache. Scaling the sum to its expected value gives every repeat the same working set.
    scale(&mut trace.sizes, 200e6);
    while trace.requests.len() < count {
        trace.requests.extend(&versions);
        for version in &mut versions {
            if rng.f64() < NEW_VERSION_SHARE {
                *version = trace.add_page(trace.sizes[*version as usize]);
            }
        }
    }
    trace
}

pub(super) fn shift(count: usize, rng: &mut Rng) -> SyntheticTrace {
    const PAGES: u32 = 5000;
    const REQUESTS_BETWEEN_SHIFTS: usize = 15_000;
    let popularity = Zipf::new(PAGES, 0.9);
    let sizes: Vec<_> = (0..PAGES).map(|_| 200 + log_normal(22_000.0, 1.0, rng) as u64).collect();
    let mut trace = SyntheticTrace::default();
    while trace.requests.len() < count {
        let first = trace.sizes.len() as u32;
        trace.sizes.extend(&sizes);
        trace.requests.extend((0..REQUESTS_BETWEEN_SHIFTS).map(|_| first + popularity.draw(rng)));
    }
    trace
}

/// An exponential variate with a mean of 1.
fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

/// Requests that are due in the future.
#[derive(Default)]
struct Schedule {
    now: u64,
    pending: BinaryHeap<Reverse<Pending>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Pending {
    due: u64,
    page: u32,
}

impl Schedule {
    const TICKS_PER_UNIT: u64 = 1_000_000;

    fn add(&mut self, page: u32, delay: f64) {
        let due = self.now + (delay * Self::TICKS_PER_UNIT as f64) as u64;
        self.pending.push(Reverse(Pending { due, page }));
    }

    /// Moves on by one unit of time, and appends the requests that fell due.
    fn advance(&mut self, requests: &mut Vec<u32>) {
        self.now += Self::TICKS_PER_UNIT;
        while self.pending.peek().is_some_and(|next| next.0.due < self.now) {
            requests.extend(self.pending.pop().map(|next| next.0.page));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashSet};

    use super::*;

    fn draw(generator: Generator, count: usize) -> SyntheticTrace {
        generator(count, &mut Rng::with_seed(1))
    }

    /// For each page, the indexes of its requests.
    fn requests_by_page(trace: &SyntheticTrace) -> BTreeMap<u32, Vec<usize>> {
        let mut pages = BTreeMap::<_, Vec<_>>::new();
        for (at, &page) in trace.requests.iter().enumerate() {
            pages.entry(page).or_default().push(at);
        }
        pages
    }

    fn median(mut sizes: Vec<u64>) -> u64 {
        sizes.sort_unstable();
        sizes[sizes.len() / 2]
    }

    #[test]
    fn live_has_twelve_viewers_of_each_segment_and_then_two_steady_pages() {
        let trace = draw(live, 1400);
        for (segment, round) in (100..).zip(trace.requests.chunks(14)) {
            assert_eq!(round[..12], [segment; 12]);
            assert!(round[12] < 100 && round[13] < 100);
        }
        assert_eq!(trace.sizes, [50_000; 200]);
    }

    #[test]
    fn channels_have_unequal_audiences_that_lag_by_three_segments() {
        const REQUESTS_PER_SEGMENT: usize = 211;
        let trace = draw(channels, 20_000);
        let pages = requests_by_page(&trace);
        let viewers = [200, 201, 202, 219].map(|segment| pages[&segment].len());
        assert_eq!(viewers, [60, 30, 20, 3]);
        let lag = (pages[&200][59] - pages[&200][0]) as f64 / REQUESTS_PER_SEGMENT as f64;
        assert!((2.5..3.3).contains(&lag), "{lag}");
        assert!(trace.sizes.iter().all(|size| (300_000..700_000).contains(size)));
    }

    #[test]
    fn news_is_heavy_tailed_and_read_soon() {
        let trace = draw(news, 50_000);
        let pages = requests_by_page(&trace);
        let read_once = pages.values().filter(|reads| reads.len() == 1).count();
        assert!((read_once as f64 / pages.len() as f64 - 0.565).abs() < 0.03);
        let most_read = pages.values().max_by_key(|reads| reads.len()).unwrap();
        assert!((300..=2000).contains(&most_read.len()));
        assert!(most_read[most_read.len() * 9 / 10] - most_read[0] < 7000);
        assert!((21_000..23_500).contains(&median(trace.sizes)));
    }

    #[test]
    fn builds_keep_their_order_and_sizes_while_versions_change() {
        let SyntheticTrace { sizes, requests } = draw(builds, 40_000);
        let pairs = || requests.iter().zip(&requests[400..]);
        assert!(pairs().all(|(&old, &new)| sizes[old as usize] == sizes[new as usize]));
        let changed = pairs().filter(|(old, new)| old != new).count();
        assert!((1080..1300).contains(&changed), "{changed}");
        assert!(sizes[..400].iter().sum::<u64>().abs_diff(200_000_000) < 400);
        assert!((120_000..220_000).contains(&median(sizes)));
    }

    #[test]
    fn shift_replaces_every_page() {
        let trace = draw(shift, 30_000);
        let (before, after) = trace.requests.split_at(15_000);
        let old: HashSet<_> = before.iter().collect();
        assert!(after.iter().all(|page| !old.contains(page)));
        let top_share = after.iter().filter(|&&page| page == 5000).count() as f64 / 15_000.0;
        assert!((top_share - 0.0714).abs() < 0.01, "{top_share}");
    }
}
