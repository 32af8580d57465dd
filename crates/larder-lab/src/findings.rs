//! Claims about a study, each judged from that run's figures.
//!
//! Every policy sees the same requests in a repeat, so two policies are compared by their difference
//! in each repeat. A claim is confirmed or contradicted only if the whole 95% interval agrees.

use serde::Deserialize;

use crate::estimate::Estimate;
use crate::experiment::{Delay, List, Policy, Size};
use crate::units::show_cache_size;
use crate::{Cell, LabPolicy, Metric, Study, Timing};

/// Exact ties must not be decided by rounding.
const EPSILON: f64 = 1e-9;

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
    #[serde(default)]
    live_only: bool,
    needs_origin: Option<Delay>,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Confirmed,
    WithinNoise,
    Contradicted,
    NotTested,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Confirmed => "confirmed",
            Self::WithinNoise => "within noise",
            Self::Contradicted => "contradicted",
            Self::NotTested => "not tested",
        }
    }
}

pub struct Judgement {
    pub claim: String,
    pub verdict: Verdict,
    /// The figure that decided the verdict, which is the least favourable to the claim.
    pub evidence: String,
}

/// One of the comparisons that a finding makes.
struct Check {
    verdict: Verdict,
    /// How far inside its bounds the mean is. Of checks with one verdict, the least slack is shown.
    slack: f64,
    evidence: String,
}

/// One side of a comparison: a policy, averaged over these cache sizes.
struct Side<'a> {
    policy: LabPolicy,
    sizes: &'a [u64],
}

/// One workload's results at the end of its runs.
struct Results<'a> {
    cells: Vec<&'a Cell>,
    metric: Metric,
}

impl Results<'_> {
    /// For each repeat, the mean over these sizes.
    fn samples(&self, policy: LabPolicy, sizes: &[u64]) -> Vec<f64> {
        let cells: Vec<_> = self
            .cells
            .iter()
            .filter(|cell| cell.policy == policy && sizes.contains(&cell.cache_bytes))
            .collect();
        let mean = |repeat: usize| {
            cells.iter().map(|cell| self.metric.of(&cell.runs[repeat])).sum::<f64>()
                / cells.len() as f64
        };
        (0..cells.first().map_or(0, |cell| cell.runs.len())).map(mean).collect()
    }

    /// How much better `first` is than `second`.
    fn lead(&self, first: Side<'_>, second: Side<'_>) -> Estimate {
        let sign = if self.metric.is_ratio() { 1.0 } else { -1.0 };
        Estimate::of(
            self.samples(first.policy, first.sizes)
                .into_iter()
                .zip(self.samples(second.policy, second.sizes))
                .map(|(a, b)| sign * (a - b)),
        )
    }

    fn show(&self, estimate: Estimate) -> String {
        let margin = estimate
            .margin
            .map(|margin| format!(" ± {}", self.metric.show(margin)))
            .unwrap_or_default();
        format!("{}{margin}", self.metric.show(estimate.mean))
    }

    fn show_lead(
        &self,
        policy: LabPolicy,
        other: &dyn std::fmt::Display,
        lead: Estimate,
    ) -> String {
        let side = if lead.mean < 0.0 { "behind" } else { "ahead of" };
        let gap = self.show(Estimate { mean: lead.mean.abs(), ..lead });
        let gap = if self.metric.is_ratio() { gap.replace('%', "") + " points" } else { gap };
        format!("{policy} is {side} {other} by {gap}")
    }
}

/// Checks that `value` is from `least` to `most`.
fn between(value: Estimate, least: f64, most: f64, evidence: String) -> Check {
    let verdict = if value.low() >= least - EPSILON && value.high() <= most + EPSILON {
        Verdict::Confirmed
    } else if value.high() < least - EPSILON || value.low() > most + EPSILON {
        Verdict::Contradicted
    } else {
        Verdict::WithinNoise
    };
    Check { verdict, slack: (value.mean - least).min(most - value.mean), evidence }
}

impl Finding {
    pub(crate) fn check(&self, study: &Study) -> Result<(), String> {
        let mut named =
            [&self.policy, &self.beats, &self.like].into_iter().flat_map(|list| &list.0);
        let has_test = self.beats.0.len() + self.like.0.len() > 0
            || self.at_least.or(self.at_most).is_some()
            || self.improves_with_size
            || self.never_worst;
        if let Some(Policy(absent)) = named.find(|policy| !study.policies.contains(&policy.0)) {
            Err(format!("the study does not run {absent}"))
        } else if let Some(Size(absent)) =
            self.sizes.0.iter().find(|size| !study.sizes.contains(&size.0))
        {
            Err(format!("the study has no cache of {}", show_cache_size(*absent)))
        } else if let Some(absent) = self
            .workload
            .as_ref()
            .filter(|name| study.workloads.iter().all(|known| known.name() != **name))
        {
            Err(format!("the study has no workload called {absent}"))
        } else if self.metric.0.iter().any(|metric| metric.is_ratio())
            && [Some(self.by), Some(self.within), self.at_least, self.at_most]
                .into_iter()
                .flatten()
                .any(|bound| !(0.0..=1.0).contains(&bound))
        {
            Err("ratios run from 0 to 1, so write 5% as 0.05".into())
        } else if !has_test {
            Err("a finding needs one of beats, like, at-least, at-most, improves-with-size and never-worst".into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn judge(&self, study: &Study, cells: &[Cell], timing: Timing) -> Judgement {
        let is_live = timing == Timing::Measured;
        let judged = |verdict, evidence| Judgement { claim: self.claim.clone(), verdict, evidence };
        let origin = if is_live { study.origin_latency } else { study.model.origin_round_trip };
        if self.live_only && !is_live {
            return judged(Verdict::NotTested, "It needs --live.".into());
        } else if let Some(Delay(needed)) = self.needs_origin.filter(|needed| needed.0 != origin) {
            return judged(
                Verdict::NotTested,
                format!("It needs an origin that takes {}.", humantime::format_duration(needed)),
            );
        }
        let mut checks = Vec::new();
        for workload in study
            .workloads
            .iter()
            .filter(|workload| self.workload.as_ref().is_none_or(|name| *name == workload.name()))
        {
            let name = workload.name();
            let end = workload.length(study.most_requests()) as u64;
            for &metric in &self.metric.0 {
                let results = Results {
                    cells: cells
                        .iter()
                        .filter(|cell| cell.workload == name && cell.requests == end)
                        .collect(),
                    metric,
                };
                let own =
                    self.policy.0.iter().flat_map(|policy| self.checks(study, &results, policy.0));
                checks.extend(own.map(|check| Check {
                    evidence: format!("{name}, {}: {}.", metric.label(), check.evidence),
                    ..check
                }));
            }
        }
        let worst = checks
            .into_iter()
            .max_by(|a, b| a.verdict.cmp(&b.verdict).then(b.slack.total_cmp(&a.slack)));
        worst.map_or_else(
            || judged(Verdict::NotTested, "There is nothing to compare.".into()),
            |check| judged(check.verdict, check.evidence),
        )
    }

    fn checks(&self, study: &Study, results: &Results<'_>, policy: LabPolicy) -> Vec<Check> {
        let is_chosen = |&size: &u64| self.sizes.0.iter().any(|chosen| chosen.0 == size);
        let chosen: Vec<_> = study.sizes.iter().copied().filter(is_chosen).collect();
        let sizes = if chosen.is_empty() { &study.sizes } else { &chosen };
        let mut checks = Vec::new();
        let against = |other, sizes: &[u64], least, most| {
            let lead = results.lead(Side { policy, sizes }, Side { policy: other, sizes });
            between(lead, least, most, results.show_lead(policy, &other, lead))
        };
        checks.extend(
            self.beats
                .0
                .iter()
                .map(|other| against(other.0, sizes, self.by + 2.0 * EPSILON, f64::INFINITY)),
        );
        checks.extend(
            self.like.0.iter().map(|other| against(other.0, sizes, -self.within, self.within)),
        );
        for (at, &size) in sizes.iter().enumerate() {
            let here = |check: Check| Check {
                evidence: format!("at {}, {}", show_cache_size(size), check.evidence),
                ..check
            };
            if self.at_least.or(self.at_most).is_some() {
                let value = Estimate::of(results.samples(policy, &[size]));
                let least = self.at_least.unwrap_or(f64::NEG_INFINITY);
                checks.push(here(between(
                    value,
                    least,
                    self.at_most.unwrap_or(f64::INFINITY),
                    format!("{policy} has {}", results.show(value)),
                )));
            }
            if self.improves_with_size && at > 0 {
                // A larger cache gains nothing once everything fits, so one step only has to be no
                // worse. The gain from the smallest size to the largest is checked after the loop.
                let gain = results.lead(
                    Side { policy, sizes: &[size] },
                    Side { policy, sizes: &[sizes[at - 1]] },
                );
                let verdict =
                    if gain.high() < -EPSILON { Verdict::Contradicted } else { Verdict::Confirmed };
                let smaller = show_cache_size(sizes[at - 1]);
                checks.push(here(Check {
                    verdict,
                    slack: f64::INFINITY,
                    evidence: results.show_lead(policy, &format!("itself at {smaller}"), gain),
                }));
            }
            if self.never_worst {
                let rivals = study
                    .policies
                    .iter()
                    .filter(|&&other| other != policy && other.name() != "none");
                let sizes = &[size];
                let leads = rivals.map(|&other| {
                    (other, results.lead(Side { policy, sizes }, Side { policy: other, sizes }))
                });
                checks.extend(leads.max_by(|(_, a), (_, b)| a.high().total_cmp(&b.high())).map(
                    |(other, lead)| {
                        let verdict = if lead.high() < -EPSILON {
                            Verdict::Contradicted
                        } else {
                            Verdict::Confirmed
                        };
                        here(Check {
                            verdict,
                            slack: lead.mean,
                            evidence: results.show_lead(policy, &other, lead),
                        })
                    },
                ));
            }
        }
        if self.improves_with_size
            && let [smallest, .., largest] = &sizes[..]
        {
            let gain = results
                .lead(Side { policy, sizes: &[*largest] }, Side { policy, sizes: &[*smallest] });
            let figures = format!(
                "at {}, {}",
                show_cache_size(*largest),
                results.show_lead(
                    policy,
                    &format!("itself at {}", show_cache_size(*smallest)),
                    gain
                )
            );
            checks.push(between(gain, 2.0 * EPSILON, f64::INFINITY, figures));
        }
        checks
    }
}
