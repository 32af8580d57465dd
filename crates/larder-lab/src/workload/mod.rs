//! Synthetic workloads. `docs/lab.md` describes each kind.

mod churn;
mod description;

use std::collections::HashMap;

use fastrand::Rng;
use serde::Deserialize;

use crate::experiment::{List, Size, text_value};
use crate::page_sizes::PageSizes;

const MAX_URLS: u32 = 50_000_000;
const DEFAULT_SKEW: f64 = 0.9;
const DEFAULT_MEAN: f64 = 10.0;
/// How often an adversary's pages are drawn in search of sizes that meet its definition.
const MAX_DRAWS: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Uniform,
    Loop,
    Locality,
    Biased,
    Frequent,
    NoRepetition,
    AntiLru,
    AntiMaxs,
    MostCommon,
    Exponential,
    #[default]
    Zipf,
    Scan,
    Live,
    Channels,
    News,
    Builds,
    Shift,
}

impl std::str::FromStr for Kind {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        text_value(&name.trim().to_lowercase())
    }
}

impl Kind {
    fn name(self) -> String {
        let dashed = |c: char| c.is_uppercase().then_some('-').into_iter().chain(c.to_lowercase());
        format!("{self:?}").chars().flat_map(dashed).skip(1).collect()
    }

    /// The generator of a kind that keeps making new pages.
    fn churn(self) -> Option<churn::Generator> {
        match self {
            Self::Live => Some(churn::live),
            Self::Channels => Some(churn::channels),
            Self::News => Some(churn::news),
            Self::Builds => Some(churn::builds),
            Self::Shift => Some(churn::shift),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Workload {
    kind: Kind,
    name: Option<String>,
    urls: Option<u32>,
    /// Cache sizes, in place of the study's.
    #[serde(default, alias = "size")]
    pub(crate) sizes: List<Size>,
    /// Page sizes are scaled to add up to this.
    total: Option<Size>,
    skew: Option<f64>,
    mean: Option<f64>,
    #[serde(alias = "scan_every")]
    scan_every: Option<usize>,
    #[serde(alias = "scan_length")]
    scan_length: Option<usize>,
    #[serde(alias = "shift_every")]
    shift_every: Option<usize>,
}

/// The requests of one repeat.
#[derive(Default)]
pub(crate) struct SyntheticTrace {
    /// Each page's size, indexed by the page's number.
    pub(crate) sizes: Vec<u64>,
    pub(crate) requests: Vec<u32>,
}

impl SyntheticTrace {
    /// Returns the new page's number.
    fn add_page(&mut self, size: u64) -> u32 {
        self.sizes.push(size);
        self.sizes.len() as u32 - 1
    }

    /// The same pattern, on new pages of the same sizes after each `every` requests.
    fn shifted(&self, every: usize) -> Self {
        let mut shifted = Self::default();
        for phase in self.requests.chunks(every) {
            let mut renamed = HashMap::new();
            for &page in phase {
                let size = self.sizes[page as usize];
                let page = *renamed.entry(page).or_insert_with(|| shifted.add_page(size));
                shifted.requests.push(page);
            }
        }
        shifted
    }
}

/// Draws the page numbered n - 1 with a weight of 1/n^skew.
struct Zipf {
    cumulative: Vec<f64>,
    sum: f64,
}

impl Zipf {
    fn new(pages: u32, skew: f64) -> Self {
        let mut sum = 0.0;
        let weights = (1..=pages).map(|rank| {
            sum += f64::from(rank).powf(-skew);
            sum
        });
        Self { cumulative: weights.collect(), sum }
    }

    fn draw(&self, rng: &mut Rng) -> u32 {
        let point = rng.f64() * self.sum;
        self.cumulative.partition_point(|&below| below < point).min(self.cumulative.len() - 1)
            as u32
    }
}

impl Workload {
    pub fn new(kind: Kind, urls: Option<u32>) -> Self {
        Self { kind, urls, ..Self::default() }
    }

    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.kind.name())
    }

    /// Whether page sizes are part of the workload's definition, and not the experiment's.
    pub(crate) fn has_own_page_sizes(&self) -> bool {
        self.kind.churn().is_some()
    }

    fn urls(&self, requests: usize) -> u32 {
        self.urls.unwrap_or(match self.kind {
            Kind::NoRepetition => 30,
            Kind::AntiLru | Kind::AntiMaxs => 15,
            Kind::MostCommon => 50,
            Kind::Zipf => 10_000,
            Kind::Scan => requests.min(MAX_URLS as usize) as u32,
            _ => 100,
        })
    }

    /// How many requests the workload makes when asked for `wanted`.
    pub(crate) fn length(&self, wanted: usize) -> usize {
        if matches!(self.kind, Kind::NoRepetition | Kind::Scan) {
            wanted.min(self.urls(wanted) as usize)
        } else {
            wanted
        }
    }

    pub(crate) fn check(&self, requests: usize) -> Result<(), String> {
        let phases = self.shift_every.map_or(1, |every| requests.div_ceil(every.max(1)));
        let is_within =
            |value: Option<f64>, most: f64| value.is_none_or(|value| (0.0..=most).contains(&value));
        let problems = [
            (
                self.urls == Some(0)
                    || u64::from(self.urls(requests)) * phases as u64 > MAX_URLS.into(),
                "urls must be from 1 to 50,000,000, over all shifts",
            ),
            (!is_within(self.skew, 10.0), "skew must be from 0 to 10"),
            (!is_within(self.mean, 1e9) || self.mean == Some(0.0), "mean must be above 0"),
            (self.skew.is_some() && self.kind != Kind::Zipf, "only zipf has a skew"),
            (self.mean.is_some() && self.kind != Kind::Exponential, "only exponential has a mean"),
            (
                self.scan_every.is_some() != self.scan_length.is_some(),
                "scan-every and scan-length go together",
            ),
            (
                self.scan_every == Some(0) || self.shift_every == Some(0),
                "scan-every and shift-every must be above 0",
            ),
        ];
        problems
            .into_iter()
            .find(|(is_wrong, _)| *is_wrong)
            .map_or(Ok(()), |(_, why)| Err(why.into()))
    }

    /// Workloads with the same number of URLs get the same pages from one `seed`.
    pub(crate) fn draw(
        &self,
        wanted: usize,
        seed: u64,
        pages: &PageSizes,
        caches: &[u64],
    ) -> SyntheticTrace {
        let count = self.length(wanted);
        let rng = &mut Rng::with_seed(seed);
        let SyntheticTrace { mut sizes, mut requests } = match self.kind.churn() {
            Some(generator) => self.draw_churn(generator, count, rng),
            None => self.draw_from_pages(wanted, rng, pages, caches),
        };
        if let Some((every, length)) = self.scan_every.zip(self.scan_length) {
            let scan = |sizes: &mut Vec<u64>, rng: &mut Rng| {
                sizes.extend(pages.draw(length.min(count), rng));
                (sizes.len() - length.min(count)) as u32..sizes.len() as u32
            };
            requests = requests
                .chunks(every)
                .flat_map(|usual| usual.iter().copied().chain(scan(&mut sizes, rng)))
                .take(count)
                .collect();
        }
        SyntheticTrace { sizes, requests }
    }

    fn draw_churn(
        &self,
        generator: churn::Generator,
        count: usize,
        rng: &mut Rng,
    ) -> SyntheticTrace {
        let mut trace = generator(count, rng);
        trace.requests.truncate(count);
        if let Some(urls) = self.urls {
            trace.sizes.truncate(urls as usize);
            for request in &mut trace.requests {
                *request %= urls;
            }
        }
        if let Some(Size(total)) = self.total {
            scale(&mut trace.sizes, total as f64);
        }
        match self.shift_every {
            Some(every) => trace.shifted(every),
            None => trace,
        }
    }

    fn draw_from_pages(
        &self,
        wanted: usize,
        rng: &mut Rng,
        pages: &PageSizes,
        caches: &[u64],
    ) -> SyntheticTrace {
        let urls = self.urls(wanted);
        let mut sizes = self.pages(urls, rng, pages, caches);
        let mut requests = self.pattern(self.length(wanted), &sizes, rng);
        if let Some(every) = self.shift_every {
            for (phase, requests) in requests.chunks_mut(every).enumerate().skip(1) {
                for request in requests {
                    *request += phase as u32 * urls;
                }
                sizes.extend(self.pages(urls, rng, pages, caches));
            }
        }
        SyntheticTrace { sizes, requests }
    }

    fn pages(&self, urls: u32, rng: &mut Rng, pages: &PageSizes, caches: &[u64]) -> Vec<u64> {
        let smallest = caches.iter().min().copied().unwrap_or(0);
        let largest = caches.iter().max().copied().unwrap_or(0);
        let second_largest =
            caches.iter().filter(|&&size| size < largest).max().copied().unwrap_or(largest);
        let total = self.total.map(|total| total.0 as f64).or(match self.kind {
            _ if largest == 0 => None,
            Kind::NoRepetition => Some(3.5 * largest as f64),
            Kind::AntiLru | Kind::AntiMaxs => Some(1.01 * second_largest as f64),
            _ => None,
        });
        let mut draw = || {
            let mut sizes = pages.draw(urls as usize, rng);
            if let Some(total) = total {
                scale(&mut sizes, total);
            }
            sizes
        };
        if !matches!(self.kind, Kind::AntiLru | Kind::AntiMaxs) || urls >= 1000 {
            return draw();
        }
        // By definition, each of the two largest pages fits in the smallest cache, and both do not.
        // Some caches and lists of page sizes allow only the second condition, or neither.
        let mut fallback = None;
        for _ in 0..MAX_DRAWS {
            let sizes = draw();
            let [first, second] = two_largest(&sizes).map(|url| sizes[url as usize]);
            if first.saturating_add(second) <= smallest {
                continue;
            } else if first <= smallest {
                return sizes;
            }
            fallback.get_or_insert(sizes);
        }
        fallback.unwrap_or_else(draw)
    }

    fn pattern(&self, count: usize, sizes: &[u64], rng: &mut Rng) -> Vec<u32> {
        let urls = sizes.len() as u32;
        let mut draw =
            |next: &mut dyn FnMut(&mut Rng) -> u32| (0..count).map(|_| next(rng)).collect();
        let hot_or_cold = |hot: u32| {
            move |rng: &mut Rng| {
                if rng.bool() || urls <= hot {
                    rng.u32(..hot.min(urls))
                } else {
                    rng.u32(hot..urls)
                }
            }
        };
        match self.kind {
            Kind::Uniform => draw(&mut |rng| rng.u32(..urls)),
            Kind::Frequent => draw(&mut hot_or_cold(5)),
            Kind::MostCommon => draw(&mut hot_or_cold(3)),
            Kind::Loop | Kind::AntiLru | Kind::NoRepetition | Kind::Scan => {
                (0..urls).cycle().take(count).collect()
            }
            Kind::AntiMaxs => {
                (0..urls).chain(two_largest(sizes).into_iter().cycle()).take(count).collect()
            }
            Kind::Locality => {
                std::iter::repeat_with(|| std::iter::repeat_n(rng.u32(..urls), rng.usize(2..=6)))
                    .flatten()
                    .take(count)
                    .collect()
            }
            Kind::Biased => {
                let sets: [[u32; 5]; 4] =
                    std::array::from_fn(|_| std::array::from_fn(|_| rng.u32(..urls)));
                let stretch = || {
                    let interval: Vec<_> = (0..rng.usize(..=20)).map(|_| rng.u32(..urls)).collect();
                    sets[rng.usize(..sets.len())].into_iter().chain(interval)
                };
                std::iter::repeat_with(stretch).flatten().take(count).collect()
            }
            Kind::Exponential => {
                let mean = self.mean.unwrap_or(DEFAULT_MEAN);
                let within = -(-f64::from(urls) / mean).exp_m1();
                draw(&mut |rng| ((-mean * (-rng.f64() * within).ln_1p()) as u32).min(urls - 1))
            }
            Kind::Zipf => {
                let popularity = Zipf::new(urls, self.skew.unwrap_or(DEFAULT_SKEW));
                draw(&mut |rng| popularity.draw(rng))
            }
            // These kinds make their pages and their requests together, in `draw_churn`.
            Kind::Live | Kind::Channels | Kind::News | Kind::Builds | Kind::Shift => Vec::new(),
        }
    }
}

fn scale(sizes: &mut [u64], total: f64) {
    let factor = total / sizes.iter().sum::<u64>() as f64;
    for size in sizes {
        *size = ((*size as f64 * factor).round() as u64).max(1);
    }
}

fn two_largest(sizes: &[u64]) -> [u32; 2] {
    let mut urls: Vec<_> = (0..sizes.len() as u32).collect();
    urls.sort_by_key(|&url| std::cmp::Reverse(sizes[url as usize]));
    [urls[0], urls[1 % urls.len()]]
}

#[cfg(test)]
mod tests {
    use super::*;

    const CACHES: [u64; 4] = [410_000, 1_024_000, 1_524_000, 2_048_000];

    fn draw(definition: &str, requests: usize, seed: u64) -> SyntheticTrace {
        toml::from_str::<Workload>(definition).unwrap().draw(
            requests,
            seed,
            &PageSizes::default(),
            &CACHES,
        )
    }

    fn share(trace: &SyntheticTrace, urls: std::ops::Range<u32>) -> f64 {
        trace.requests.iter().filter(|url| urls.contains(url)).count() as f64
            / trace.requests.len() as f64
    }

    #[test]
    fn adversaries_are_built_as_defined() {
        for seed in 0..30 {
            let [once, looped, paired] = ["no-repetition", "anti-lru", "anti-maxs"]
                .map(|kind| draw(&format!("kind = '{kind}'"), 90, seed));
            assert!(
                once.requests == (0..30).collect::<Vec<_>>()
                    && (6_144_000..8_192_000).contains(&once.sizes.iter().sum::<u64>())
            );
            assert!(
                looped.sizes == paired.sizes
                    && (1_524_001..1_560_000).contains(&looped.sizes.iter().sum::<u64>())
            );
            assert_eq!(looped.requests, (0..15).collect::<Vec<_>>().repeat(6));
            let pair = [15, 16].map(|at| paired.sizes[paired.requests[at] as usize]);
            assert!(
                pair[0] + pair[1] > 410_000
                    && paired
                        .sizes
                        .iter()
                        .filter(|&size| size >= pair.iter().min().unwrap())
                        .count()
                        == 2
            );
            assert!(pair.iter().all(|&size| size <= 410_000), "{pair:?}");
            assert_eq!(paired.requests[15..88], paired.requests[17..]);
        }
    }

    #[test]
    fn adversaries_whose_pages_cannot_fit_are_still_drawn() {
        let trace = draw("kind = 'anti-maxs'\nurls = 2", 90, 1);
        assert!(trace.sizes.len() == 2 && trace.requests.len() == 90);
    }

    #[test]
    fn churn_is_seeded_and_takes_the_options_of_any_workload() {
        for kind in ["live", "channels", "news", "builds", "shift"] {
            let with =
                |options: &str, seed| draw(&format!("kind = '{kind}'\n{options}"), 3000, seed);
            assert_eq!(with("", 1).requests, with("", 1).requests);
            assert_ne!(with("", 1).requests, with("", 2).requests);
            for options in ["", "urls = 7", "shift-every = 9", "scan-every = 9\nscan-length = 2"] {
                let SyntheticTrace { sizes, requests } = with(options, 1);
                assert_eq!(requests.len(), 3000);
                assert!(requests.iter().all(|&url| (url as usize) < sizes.len()), "{kind}");
            }
            let few = with("urls = 7\ntotal = 7000", 1).sizes;
            assert!(few.len() == 7 && few.iter().sum::<u64>().abs_diff(7000) < 7);
            let shifted = with("shift-every = 1500", 1).requests;
            assert!(shifted[..1500].iter().max() < shifted[1500..].iter().min());
        }
    }

    #[test]
    fn popularity_follows_its_distribution() {
        let cases = [
            ("kind = 'uniform'", 0..10, 0.1),
            ("kind = 'frequent'", 0..5, 0.5),
            ("kind = 'most-common'", 0..3, 0.5),
            ("kind = 'exponential'", 0..10, 0.632),
            ("kind = 'zipf'\nurls = 100\nskew = 1", 0..1, 0.193),
            ("kind = 'uniform'\nscan-every = 30\nscan-length = 10", 0..100, 0.75),
            ("kind = 'uniform'\nshift-every = 10000", 400..500, 0.2),
        ];
        for (definition, urls, expected) in cases {
            let trace = draw(definition, 50_000, 1);
            assert!((share(&trace, urls) - expected).abs() < 0.01, "{definition}");
            assert!(
                trace.requests.len() == 50_000
                    && trace.requests.iter().all(|&url| (url as usize) < trace.sizes.len())
            );
        }
    }

    #[test]
    fn locality_repeats_and_biased_sets_recur() {
        let runs = draw("kind = 'locality'", 10_000, 1).requests;
        assert!((2300..2700).contains(&runs.chunk_by(|a, b| a == b).count()));
        let biased = draw("kind = 'biased'", 10_000, 1).requests;
        assert!(
            (100..250)
                .contains(&biased.windows(5).filter(|window| **window == biased[..5]).count())
        );
    }
}
