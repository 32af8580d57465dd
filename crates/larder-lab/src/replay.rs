//! Runs a trace through policies and sizes, and says what to choose.

use std::str::FromStr;
use std::sync::Arc;

use rayon::prelude::*;

use crate::simulate::{CacheSpec, Simulation, next_accesses};
use crate::trace::Trace;
use crate::units::{grouped, show_cache_size, show_size};
use crate::{Cell, LabPolicy, LatencyModel, Metric};

#[derive(Clone, Copy, Debug)]
pub enum CacheSize {
    Bytes(u64),
    /// A share of the trace's unique bytes, in billionths of a percent. Integers round down exactly.
    Share(u128),
}

impl FromStr for CacheSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some(percent) = text.trim().strip_suffix('%') else {
            return crate::units::size(text).map(Self::Bytes);
        };
        let percent =
            percent.trim().parse::<f64>().ok().filter(|percent| (0.0..=1e6).contains(percent));
        percent
            .map(|percent| Self::Share((percent * 1e9).round() as u128))
            .ok_or_else(|| "write a percentage such as 10% or 0.5%".into())
    }
}

impl CacheSize {
    pub(crate) fn of(self, trace: &Trace) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Share(share) => (u128::from(trace.unique_bytes()) * share / 100_000_000_000)
                .min(i64::MAX as u128) as u64,
        }
    }
}

pub struct Replay {
    pub policies: Vec<LabPolicy>,
    pub sizes: Vec<CacheSize>,
    pub seed: u64,
    pub transfer_rate: u64,
    pub model: LatencyModel,
}

impl Replay {
    /// Runs every policy at every size, in parallel. `progress` is called with the number of requests
    /// in each finished block.
    pub fn run(&self, trace: &Trace, progress: &(dyn Fn(u64) + Sync)) -> Result<Vec<Cell>, String> {
        let unreadable = |error| format!("cannot read a temporary file: {error}");
        let mut requests = Vec::new();
        if self.policies.contains(&LabPolicy::Belady) {
            u32::try_from(trace.requests)
                .map_err(|_| "belady takes four billion requests at most")?;
            trace
                .spool
                .for_each_block(|block| requests.extend_from_slice(block))
                .map_err(unreadable)?;
        }
        let next_accesses = next_accesses(requests, trace.sizes.len());
        let caches: Vec<_> = self
            .sizes
            .iter()
            .flat_map(|size| {
                self.policies.iter().map(|&policy| CacheSpec { policy, capacity: size.of(trace) })
            })
            .collect();
        let cells = caches.into_par_iter().with_max_len(1).map(|cache| {
            let mut simulation = Simulation::new(
                cache,
                |config| config.seed(self.seed).transfer_rate(self.transfer_rate),
                &trace.sizes,
                self.model,
                || Arc::clone(&next_accesses),
            );
            let run = |block: &[u32]| {
                simulation.run(block);
                progress(block.len() as u64);
            };
            trace.spool.for_each_block(run).map_err(unreadable)?;
            Ok(Cell {
                workload: String::new(),
                policy: cache.policy,
                cache_bytes: cache.capacity,
                requests: trace.requests,
                runs: vec![simulation.metrics()],
            })
        });
        cells.collect()
    }
}

pub fn summary(trace: &Trace) -> String {
    let requests = grouped(trace.requests);
    let objects = grouped(trace.objects());
    let bytes = show_size(trace.unique_bytes());
    let noun = if trace.objects() == 1 { "object" } else { "objects" };
    format!("{requests} requests for {objects} {noun}, {bytes} in all (read as {}).", trace.format)
}

/// Picks the smallest size that reaches 90% of the best score at any size, and the best policy at that
/// size. A cell's score is its hit ratio plus its byte hit ratio.
pub fn recommendation(trace: &Trace, cells: &[Cell]) -> String {
    const ENOUGH: f64 = 0.9;
    if trace.objects() == trace.requests {
        return "No recommendation: nothing is asked for twice, so no cache can help.".into();
    }
    let ratios = |cell: &Cell| {
        [Metric::HitRatio, Metric::ByteHitRatio].map(|metric| cell.estimate(metric).mean)
    };
    let score = |cell: &Cell| ratios(cell).iter().sum::<f64>();
    let usable = || cells.iter().filter(|cell| cell.policy != LabPolicy::Belady);
    let repeats = 1.0 - trace.objects() as f64 / trace.requests as f64;
    let ceiling = Metric::HitRatio.show(repeats);
    let most = usable().map(score).fold(0.0, f64::max);
    let size = usable()
        .filter(|cell| most > 0.0 && score(cell) >= ENOUGH * most)
        .map(|cell| cell.cache_bytes)
        .min();
    // A tie goes to the policy that is best over all sizes, and then to the first that the user named.
    let overall =
        |cell: &Cell| usable().filter(|it| it.policy == cell.policy).map(score).sum::<f64>();
    let best = |by: &dyn Fn(&Cell) -> f64| {
        usable()
            .filter(|cell| Some(cell.cache_bytes) == size)
            .min_by(|a, b| by(b).total_cmp(&by(a)).then_with(|| overall(b).total_cmp(&overall(a))))
    };
    let Some(chosen) = best(&score) else {
        let cause = match usable().filter(|cell| cell.policy.name() != "none").count() {
            0 => "none of these policies can run in the proxy",
            _ => "no policy had a hit at these sizes",
        };
        return format!(
            "No recommendation: {cause}. A large enough cache would serve {ceiling} of requests."
        );
    };
    let describe = |cell: &Cell| {
        let [hits, bytes] = ratios(cell).map(|ratio| Metric::HitRatio.show(ratio));
        format!("{hits} of requests and {bytes} of bytes")
    };
    let policy = chosen.policy;
    let size = show_cache_size(chosen.cache_bytes);
    let mut lines =
        vec![format!("Recommendation: {policy} with {size}, which serves {}.", describe(chosen))];
    for (index, aim) in ["the most hits", "the least traffic"].into_iter().enumerate() {
        if let Some(other) = best(&|cell| ratios(cell)[index])
            .filter(|other| ratios(other)[index] > ratios(chosen)[index] + 0.005)
        {
            lines.push(format!(
                "For {aim} at that size, {} serves {}.",
                other.policy,
                describe(other)
            ));
        }
    }
    let largest = usable().filter(|cell| cell.policy == policy).max_by_key(|cell| cell.cache_bytes);
    let largest = largest.filter(|largest| largest.cache_bytes > chosen.cache_bytes);
    if let Some(largest) = largest {
        lines.push(format!(
            "With {} it serves {}.",
            show_cache_size(largest.cache_bytes),
            describe(largest)
        ));
    }
    if chosen.cache_bytes >= trace.unique_bytes() {
        lines.push("Everything fits in that, so a smaller --size may do as well.".into());
    } else if largest.is_none() && ratios(chosen)[0] < ENOUGH * repeats {
        lines.push("That is the largest size tried. A larger --size would serve more.".into());
    }
    lines.push(format!(
        "No cache can pass {ceiling} of requests here: the rest are first requests."
    ));
    lines.join("\n")
}
