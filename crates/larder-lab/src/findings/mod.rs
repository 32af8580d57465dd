//! Claims about a study, each judged from that run's figures.

mod checks;

use std::ops::RangeInclusive;

use serde::Deserialize;

use self::checks::{Check, Results, Side, more_than};
use crate::experiment::{Delay, List, Policy, Size};
use crate::units::show_cache_size;
use crate::{Cell, LabPolicy, Metric, Study, Timing, Workload, estimate};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Finding {
    claim: String,
    /// `None` means every workload of the study.
    workload: Option<String>,
    metric: List<Metric>,
    policy: List<Policy>,
    /// An empty list means every size.
    #[serde(default)]
    sizes: List<Size>,
    #[serde(default)]
    beats: List<Policy>,
    /// The lead that `beats` asks for.
    #[serde(default)]
    by: f64,
    #[serde(default)]
    like: List<Policy>,
    /// The difference that `like` allows.
    #[serde(default)]
    within: f64,
    at_least: Option<f64>,
    at_most: Option<f64>,
    #[serde(default)]
    improves_with_size: bool,
    #[serde(default)]
    never_worst: bool,
    /// How far behind all the others `never_worst` allows the policy to be.
    margin: Option<f64>,
    /// The policies of whose misses the next two bounds are multiples.
    #[serde(default)]
    against: List<Policy>,
    misses_at_least: Option<f64>,
    misses_at_most: Option<f64>,
    #[serde(default)]
    live_only: bool,
    needs_origin: Option<Delay>,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Confirmed,
    /// Neither side of a comparison had a hit.
    Empty,
    WithinNoise,
    Contradicted,
    NotTested,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Confirmed => "confirmed",
            Self::Empty => "empty",
            Self::WithinNoise => "within noise",
            Self::Contradicted => "contradicted",
            Self::NotTested => "not tested",
        }
    }
}

pub struct Judgement {
    pub claim: String,
    pub verdict: Verdict,
    /// The figure that decided the verdict, which is the least favourable to the claim. For a
    /// contradicted claim, also what happened instead.
    pub evidence: String,
}

impl Finding {
    pub(crate) fn check(&self, study: &Study) -> Result<(), String> {
        let mut named = [&self.policy, &self.beats, &self.like, &self.against]
            .into_iter()
            .flat_map(|list| &list.0);
        let is_run_at = |size: u64| {
            self.workloads(study).any(|workload| study.sizes_of(workload).contains(&size))
        };
        let miss_bounds = [self.misses_at_least, self.misses_at_most];
        let compares_misses = miss_bounds.iter().any(Option::is_some);
        let has_test = self.beats.0.len() + self.like.0.len() > 0
            || self.at_least.or(self.at_most).is_some()
            || self.improves_with_size
            || self.never_worst
            || compares_misses;
        if let Some(Policy(absent)) = named.find(|policy| !study.policies.contains(&policy.0)) {
            Err(format!("the study does not run {absent}"))
        } else if let Some(absent) =
            self.workload.as_ref().filter(|_| self.workloads(study).next().is_none())
        {
            Err(format!("the study has no workload called {absent}"))
        } else if let Some(Size(absent)) = self.sizes.0.iter().find(|size| !is_run_at(size.0)) {
            let owner = self.workload.as_deref().unwrap_or("the study");
            Err(format!("{owner} has no cache of {}", show_cache_size(*absent)))
        } else if self.metric.0.iter().any(|metric| metric.is_ratio())
            && [Some(self.by), Some(self.within), self.at_least, self.at_most, self.margin]
                .into_iter()
                .flatten()
                .any(|bound| !(0.0..=1.0).contains(&bound))
        {
            Err("ratios run from 0 to 1, so write 5% as 0.05".into())
        } else if self.margin.is_some() && !self.never_worst {
            Err("margin goes with never-worst; beats takes by, and like takes within".into())
        } else if compares_misses == self.against.0.is_empty() {
            Err("against goes together with misses-at-least or misses-at-most".into())
        } else if compares_misses && !self.metric.0.iter().all(|metric| metric.is_ratio()) {
            Err("misses are compared by hit_ratio or byte_hit_ratio".into())
        } else if [self.margin].iter().chain(&miss_bounds).flatten().any(|n| n.is_nan() || *n < 0.0)
        {
            Err("margin, misses-at-least and misses-at-most must be 0 or more".into())
        } else if !has_test {
            Err("a finding needs one of beats, like, at-least, at-most, misses-at-least, misses-at-most, improves-with-size and never-worst".into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn judge(&self, study: &Study, cells: &[Cell], timing: Timing) -> Judgement {
        let is_live = timing == Timing::Measured;
        let origin = if is_live { study.origin_latency } else { study.model.origin_round_trip };
        if self.live_only && !is_live {
            return self.not_tested("Response times were not measured. It needs --live.".into());
        } else if let Some(Delay(needed)) = self.needs_origin.filter(|needed| needed.0 != origin) {
            let needed = humantime::format_duration(needed);
            return self.not_tested(format!("It needs an origin that takes {needed}."));
        }
        let widening = estimate::widening(study.confidence, study.repeats(timing));
        let mut checks = Vec::new();
        for workload in self.workloads(study) {
            let name = workload.name();
            let end = workload.length(study.most_requests()) as u64;
            let cells: Vec<_> =
                cells.iter().filter(|cell| cell.workload == name && cell.requests == end).collect();
            let mut sizes = study.sizes_of(workload);
            sizes.retain(|&size| {
                self.sizes.0.is_empty() || self.sizes.0.iter().any(|chosen| chosen.0 == size)
            });
            if sizes.is_empty() {
                continue;
            }
            for &metric in &self.metric.0 {
                let policies = &study.policies;
                let results =
                    Results { workload: &name, cells: &cells, policies, metric, timing, widening };
                for &Policy(policy) in &self.policy.0 {
                    checks.extend(self.checks(&results, Side { policy, sizes: &sizes }));
                }
            }
        }
        self.conclude(&checks)
    }

    /// The first policy against which the finding counts misses.
    pub(crate) fn baseline(&self) -> Option<LabPolicy> {
        self.against.0.first().map(|policy| policy.0)
    }

    fn workloads<'a>(&self, study: &'a Study) -> impl Iterator<Item = &'a Workload> {
        let all = study.workloads.iter();
        all.filter(|workload| self.workload.as_ref().is_none_or(|name| *name == workload.name()))
    }

    fn checks(&self, results: &Results<'_>, own: Side<'_>) -> Vec<Check> {
        let mut checks = Vec::new();
        for other in &self.beats.0 {
            checks.push(results.lead_over(own, other.0, more_than(self.by)));
        }
        for other in &self.like.0 {
            checks.push(results.lead_over(own, other.0, -self.within..=self.within));
        }
        for sizes in own.sizes.chunks(1) {
            let here = Side { sizes, ..own };
            if self.at_least.or(self.at_most).is_some() {
                checks.push(results.value(here, bounds(self.at_least, self.at_most)));
            }
            for other in &self.against.0 {
                let multiples = bounds(self.misses_at_least, self.misses_at_most);
                checks.push(results.misses(here, other.0, multiples));
            }
            if self.never_worst {
                checks.extend(results.not_worst(here, self.margin));
            }
        }
        if self.improves_with_size {
            checks.extend(results.improvement(own));
        }
        checks
    }

    /// The verdict is that of the least favourable check.
    fn conclude(&self, checks: &[Check]) -> Judgement {
        let count = |verdict| checks.iter().filter(|check| check.verdict == verdict).count();
        let deciding =
            checks.iter().filter(|check| !(check.is_optional && check.verdict == Verdict::Empty));
        let Some(worst) = deciding.max_by(|a, b| a.by_severity(b)).or(checks.first()) else {
            return self.not_tested("There is nothing to compare.".into());
        };
        let mut evidence = match worst.verdict {
            Verdict::Contradicted => format!("Instead, on {} {}", worst.evidence, worst.instead),
            _ => format!("On {}", worst.evidence),
        };
        let all = checks.len();
        let contradicted = count(Verdict::Contradicted);
        let empty = count(Verdict::Empty);
        if all > 1 && contradicted > 0 {
            evidence += &format!(" The claim fails in {contradicted} of {all} comparisons.");
        }
        if all > 1 && empty > 0 {
            evidence +=
                &format!(" Empty comparisons, with no hit on either side: {empty} of {all}.");
        }
        Judgement { claim: self.claim.clone(), verdict: worst.verdict, evidence }
    }

    fn not_tested(&self, evidence: String) -> Judgement {
        Judgement { claim: self.claim.clone(), verdict: Verdict::NotTested, evidence }
    }
}

fn bounds(least: Option<f64>, most: Option<f64>) -> RangeInclusive<f64> {
    least.unwrap_or(f64::NEG_INFINITY)..=most.unwrap_or(f64::INFINITY)
}
