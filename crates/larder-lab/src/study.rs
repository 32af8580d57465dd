//! Runs a study: every workload, repeat, policy and size, in simulation or live.

use rayon::prelude::*;

use crate::page_sizes::PageSizes;
use crate::simulate::{CacheSpec, Simulation, next_accesses};
use crate::workload::SyntheticTrace;
use crate::{Cell, Judgement, LabPolicy, Live, Metrics, Study, Timing, Workload};

pub struct StudyResults {
    pub study: Study,
    pub cells: Vec<Cell>,
    pub judgements: Vec<Judgement>,
    /// How the page sizes and response times came about, in a few sentences.
    pub(crate) method: String,
    pub timing: Timing,
}

impl Timing {
    /// The timing of a study that is run with `live`.
    pub fn of(live: Option<&Live>) -> Self {
        if live.is_some() { Self::Measured } else { Self::Modelled }
    }
}

/// One cache, from empty, on one repeat's requests.
pub(crate) struct Run<'a> {
    pub(crate) study: &'a Study,
    pub(crate) trace: &'a SyntheticTrace,
    pub(crate) cache: CacheSpec,
    pub(crate) seed: u64,
    /// The counts of requests at which to take the metrics.
    pub(crate) checkpoints: &'a [usize],
}

impl Run<'_> {
    /// The requests from each checkpoint to the next.
    pub(crate) fn segments(&self) -> impl Iterator<Item = &[u32]> {
        [0].iter()
            .chain(self.checkpoints)
            .zip(self.checkpoints)
            .map(|(&from, &to)| &self.trace.requests[from..to])
    }

    fn simulate(&self) -> Vec<Metrics> {
        let SyntheticTrace { sizes, requests } = self.trace;
        let mut simulation = Simulation::new(
            self.cache,
            |config| config.seed(self.seed),
            sizes,
            self.study.model,
            || next_accesses(requests.clone(), sizes.len()),
        );
        let run_segment = |requests| {
            simulation.run(requests);
            simulation.metrics()
        };
        self.segments().map(run_segment).collect()
    }
}

impl Study {
    /// `progress` is called after each of [`Study::runs`].
    pub fn run(
        mut self,
        pages: &PageSizes,
        live: Option<&Live>,
        progress: &(dyn Fn() + Sync),
    ) -> Result<StudyResults, String> {
        self.origin_latency =
            live.and_then(|live| live.origin_latency).unwrap_or(self.origin_latency);
        let threads = rayon::ThreadPoolBuilder::new()
            .num_threads(live.map_or(0, |live| live.parallel))
            .build();
        let threads = threads.map_err(|error| format!("cannot start threads: {error}"))?;
        let mut cells = Vec::new();
        for workload in &self.workloads {
            cells.extend(threads.install(|| self.run_workload(workload, pages, live, progress))?);
        }
        let timing = Timing::of(live);
        let judgements =
            self.findings.iter().map(|finding| finding.judge(&self, &cells, timing)).collect();
        let response_times =
            live.map_or_else(|| self.model.to_string(), |live| live.describe(self.origin_latency));
        let page_sizes = match self.workloads.iter().filter(|it| it.has_own_page_sizes()).count() {
            0 => pages.describe(),
            own if own == self.workloads.len() => "Each workload has its own page sizes.".into(),
            _ => pages.describe() + " A workload that states its page sizes has those instead.",
        };
        let method = format!(
            "It has {} repeats from seed {}, and findings are judged at {}% confidence. {page_sizes} {response_times}",
            self.repeats(timing),
            self.seed,
            (self.confidence * 1e4).round() / 100.0
        );
        Ok(StudyResults { study: self, cells, judgements, method, timing })
    }

    fn run_workload(
        &self,
        workload: &Workload,
        pages: &PageSizes,
        live: Option<&Live>,
        progress: &(dyn Fn() + Sync),
    ) -> Result<Vec<Cell>, String> {
        let length = workload.length(self.most_requests());
        let mut checkpoints: Vec<_> =
            self.requests.iter().map(|&count| count.min(length)).collect();
        checkpoints.dedup();
        let sizes = self.sizes_of(workload);
        let caches: Vec<_> = sizes
            .iter()
            .flat_map(|&size| {
                self.policies.iter().map(move |&policy| CacheSpec { policy, capacity: size })
            })
            .collect();
        let blank = |&CacheSpec { policy, capacity: cache_bytes }: &CacheSpec| {
            checkpoints.iter().map(move |&checkpoint| Cell {
                workload: workload.name(),
                policy,
                cache_bytes,
                requests: checkpoint as u64,
                runs: Vec::new(),
            })
        };
        let mut cells: Vec<_> = caches.iter().flat_map(blank).collect();
        let mut seeds = fastrand::Rng::with_seed(self.seed);
        for _ in 0..self.repeats(Timing::of(live)) {
            let trace = &workload.draw(length, seeds.u64(..), pages, &sizes);
            let seed = seeds.u64(..);
            let runs = caches.par_iter().with_max_len(1).map(|&cache| {
                let run = Run { study: self, trace, cache, seed, checkpoints: &checkpoints };
                let metrics = live.map_or_else(|| Ok(run.simulate()), |live| live.run(&run));
                progress();
                metrics
            });
            let runs: Vec<Vec<Metrics>> = runs.collect::<Result<_, String>>()?;
            for (cell, metrics) in cells.iter_mut().zip(runs.concat()) {
                cell.runs.push(metrics);
            }
        }
        Ok(cells)
    }

    /// Fails, with the reason, if the study cannot run live.
    pub fn check_live(&self) -> Result<(), String> {
        match self.policies.contains(&LabPolicy::Belady) {
            true => Err(format!(
                "the study {} has belady, which needs the future and so cannot run live",
                self.name
            )),
            false => Ok(()),
        }
    }
}
