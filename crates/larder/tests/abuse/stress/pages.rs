//! Pages whose every property follows from a number, so that there can be any number of them.

use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use larder_scenarios::noise;

use crate::{KIB, MIB};

pub(super) const HOT: usize = 48;
const SHELVES: usize = 7;
const TAGS: usize = 11;
/// Each hot page has a version of its own. Others share one with those of their shelf and tag.
const SERIES: usize = HOT + SHELVES * TAGS;
const LONGEST: usize = 5 * MIB;

pub(super) struct Page {
    number: usize,
    pub(super) length: usize,
    pub(super) is_chunked: bool,
    /// The origin misbehaves for these alone, so no other may ever fail.
    pub(super) is_flaky: bool,
    pub(super) caching: &'static str,
}

impl Page {
    pub(super) fn new(number: usize) -> Self {
        let mut random = Rng::with_seed(number as u64);
        let length = match number % 24 {
            0 => random.usize(MIB..LONGEST),
            1..=4 => random.usize(200 * KIB..MIB),
            // The ends of segments, records and slices.
            5 | 6 => ((64 * KIB) << random.usize(..3)) + random.usize(..3) - 1,
            7..=11 => random.usize(..100 * KIB),
            12 => 0,
            13 => 1,
            _ => random.usize(..4 * KIB),
        };
        let caching = match random.usize(..10) {
            0 => "no-store",
            1 => "no-cache",
            2 => "max-age=1, stale-while-revalidate=60",
            _ => "max-age=86400",
        };
        let (is_chunked, is_flaky) = (random.usize(..3) == 0, random.usize(..4) == 0);
        Self { number, length, is_chunked, is_flaky, caching }
    }

    pub(super) fn any(random: &mut Rng) -> Self {
        let among = random.choice([HOT, HOT, HOT, 1000, 1 << 40]).unwrap();
        Self::new(random.usize(..among))
    }

    /// One for each series of versions.
    pub(super) fn of_each_series() -> impl Iterator<Item = Self> {
        (0..SERIES).map(Self::new)
    }

    pub(super) fn at(path: &str) -> Self {
        Self::new(path.rsplit('/').next().unwrap().trim_end_matches("_1_all.deb").parse().unwrap())
    }

    /// Some are under `/apt/`, where a mirror may be.
    pub(super) fn shelf(&self) -> String {
        let shelf = self.number % SHELVES;
        format!("/{}/{shelf}/", if shelf < 3 { "apt" } else { "site" })
    }

    /// To a mirror, most are packages and the rest are indexes.
    pub(super) fn path(&self) -> String {
        let ending = if self.number.is_multiple_of(5) { "" } else { "_1_all.deb" };
        format!("{}{}{ending}", self.shelf(), self.number)
    }

    pub(super) fn tag(&self) -> String {
        format!("tag-{}", self.number % TAGS)
    }

    /// A window on one stretch of noise, which costs nothing to make.
    pub(super) fn body(&self, version: usize) -> &'static [u8] {
        static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(MIB + LONGEST));
        let start = Rng::with_seed(self.number as u64).usize(..MIB) + version;
        &NOISE[start % MIB..][..self.length]
    }
}

/// What `bytes=FIRST-LAST` or `bytes=FIRST-` selects of so many bytes.
pub(super) fn selected(range: &str, length: usize) -> Range<usize> {
    let (first, last) = range.trim_start_matches("bytes=").split_once('-').unwrap();
    first.parse().unwrap()..last.parse().map_or(length, |last: usize| length.min(last + 1))
}

pub(super) fn content_range(range: &Range<usize>, length: usize) -> String {
    format!("bytes {}-{}/{length}", range.start, range.end - 1)
}

pub(super) struct Versions([AtomicUsize; SERIES]);

impl Versions {
    pub(super) fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; SERIES])
    }

    fn series(&self, page: &Page) -> &AtomicUsize {
        &self.0[page.number.checked_sub(HOT).map_or(page.number, |it| HOT + it % (SHELVES * TAGS))]
    }

    pub(super) fn of(&self, page: &Page) -> usize {
        self.series(page).load(SeqCst)
    }

    pub(super) fn set(&self, page: &Page, version: usize) {
        self.series(page).store(version, SeqCst);
    }
}
