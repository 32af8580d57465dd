//! The single comparisons of which a finding is made.
//!
//! Every policy sees the same requests in a repeat, so two policies are compared by their difference
//! in each repeat. A check is confirmed or contradicted only if the whole confidence interval agrees.

use std::ops::RangeInclusive;

use super::Verdict;
use crate::estimate::Estimate;
use crate::units::show_cache_size;
use crate::{Cell, LabPolicy, Metric, Timing};

/// Exact ties must not be decided by rounding.
const EPSILON: f64 = 1e-9;

pub(super) struct Check {
    pub(super) verdict: Verdict,
    /// How far inside its bounds the mean is. Of checks with one verdict, the least slack is shown.
    pub(super) slack: f64,
    pub(super) evidence: String,
    /// The figures to show if the check is contradicted.
    pub(super) instead: String,
    /// The check looks for an exception to a claim, so an empty one leaves the verdict to the others.
    pub(super) is_optional: bool,
}

/// One side of a comparison: a policy, averaged over these cache sizes.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub(super) policy: LabPolicy,
    pub(super) sizes: &'a [u64],
}

/// One metric of one workload, at the end of its runs.
pub(super) struct Results<'a> {
    pub(super) workload: &'a str,
    pub(super) cells: &'a [&'a Cell],
    pub(super) policies: &'a [LabPolicy],
    pub(super) metric: Metric,
    pub(super) timing: Timing,
    /// The width of the study's confidence interval, as a multiple of the 95% interval.
    pub(super) widening: f64,
}

/// The bounds for a lead of more than `by`.
pub(super) fn more_than(by: f64) -> RangeInclusive<f64> {
    by + 2.0 * EPSILON..=f64::INFINITY
}

impl Results<'_> {
    /// Checks that the lead of `own` over `other` at the same sizes is within `bounds`.
    pub(super) fn lead_over(
        &self,
        own: Side<'_>,
        other: LabPolicy,
        bounds: RangeInclusive<f64>,
    ) -> Check {
        let other = Side { policy: other, ..own };
        self.empty(own, other).unwrap_or_else(|| {
            let lead = self.lead(own, other);
            let mut figures = self.show_lead(own.policy, other.policy.name(), lead);
            let is_empty_at = |size: &u64| {
                let sizes = &[*size];
                self.empty(Side { sizes, ..own }, Side { sizes, ..other }).is_some()
            };
            let empty_sizes: Vec<_> = own.sizes.iter().copied().filter(is_empty_at).collect();
            if !empty_sizes.is_empty() {
                figures += &format!("; neither has a hit at {}", show_sizes(&empty_sizes));
            }
            self.bounded(own, lead, bounds, &figures)
        })
    }

    pub(super) fn value(&self, own: Side<'_>, bounds: RangeInclusive<f64>) -> Check {
        let value = self.estimate(self.samples(own));
        let margin = show_margin(value, |margin| self.metric.show(margin));
        let figures = format!("{} has {}{margin}", own.policy, self.metric.show(value.mean));
        self.bounded(own, value, bounds, &figures)
    }

    /// Checks the misses of `own`, as a multiple of those of `other`. The metric is a hit ratio.
    pub(super) fn misses(
        &self,
        own: Side<'_>,
        other: LabPolicy,
        bounds: RangeInclusive<f64>,
    ) -> Check {
        let other = Side { policy: other, ..own };
        self.empty(own, other).unwrap_or_else(|| {
            // A cache starts empty, so no hit ratio is 1.
            let multiple = self.paired(own, other, |own, other| (1.0 - own) / (1.0 - other));
            let figures = format!(
                "{} misses {:.3}{} times as much as {}",
                own.policy,
                multiple.mean,
                show_margin(multiple, |margin| format!("{margin:.3}")),
                other.policy
            );
            self.bounded(own, multiple, bounds, &figures)
        })
    }

    /// Checks that some policy other than `none` is not ahead of `own`. With a `margin`, the whole
    /// interval must show that policy to be ahead by `margin` at most. Without a margin, a lead
    /// that is within noise passes.
    pub(super) fn not_worst(&self, own: Side<'_>, margin: Option<f64>) -> Option<Check> {
        let rivals =
            self.policies.iter().filter(|&&other| other != own.policy && other.name() != "none");
        let checks = rivals.map(|&other| {
            let check = self.lead_over(own, other, -margin.unwrap_or(0.0)..=f64::INFINITY);
            let check = if margin.is_none() { check.passing_within_noise() } else { check };
            Check { is_optional: true, ..check }
        });
        checks.min_by(Check::by_severity)
    }

    /// Checks that `own` is better at its largest size than at its smallest, and falls at no step.
    pub(super) fn improvement(&self, own: Side<'_>) -> Vec<Check> {
        let gain = |from: u64, to: u64, bounds| {
            let smaller = Side { sizes: &[from], ..own };
            let larger = Side { sizes: &[to], ..own };
            let gain = self.lead(larger, smaller);
            let other = format!("itself at {}", show_cache_size(from));
            let check =
                self.bounded(larger, gain, bounds, &self.show_lead(own.policy, &other, gain));
            Check { instead: self.by_size(own), ..check }
        };
        // A larger cache gains nothing once everything fits, so one step only has to be no worse.
        let steps = own.sizes.windows(2).map(|pair| Check {
            slack: f64::INFINITY,
            ..gain(pair[0], pair[1], 0.0..=f64::INFINITY).passing_within_noise()
        });
        let mut checks: Vec<_> = steps.collect();
        if let &[smallest, .., largest] = own.sizes {
            checks.push(gain(smallest, largest, more_than(0.0)));
        }
        checks
    }

    fn cells_of(&self, side: Side<'_>) -> impl Iterator<Item = &&Cell> {
        self.cells.iter().filter(move |cell| {
            cell.policy == side.policy && side.sizes.contains(&cell.cache_bytes)
        })
    }

    /// For each repeat, the mean over the side's sizes.
    fn samples(&self, side: Side<'_>) -> Vec<f64> {
        let cells: Vec<_> = self.cells_of(side).collect();
        let mean = |repeat: usize| {
            cells.iter().map(|cell| self.metric.of(&cell.runs[repeat])).sum::<f64>()
                / cells.len() as f64
        };
        (0..cells.first().map_or(0, |cell| cell.runs.len())).map(mean).collect()
    }

    fn estimate(&self, samples: impl IntoIterator<Item = f64>) -> Estimate {
        Estimate::of(samples).widened(self.widening)
    }

    fn paired(
        &self,
        first: Side<'_>,
        second: Side<'_>,
        compare: impl Fn(f64, f64) -> f64,
    ) -> Estimate {
        let pairs = self.samples(first).into_iter().zip(self.samples(second));
        self.estimate(pairs.map(|(first, second)| compare(first, second)))
    }

    /// 1 if a higher value is better, and -1 if a lower one is.
    fn sign(&self) -> f64 {
        if self.metric.is_ratio() { 1.0 } else { -1.0 }
    }

    /// How much better `first` is than `second`.
    fn lead(&self, first: Side<'_>, second: Side<'_>) -> Estimate {
        self.paired(first, second, |first, second| self.sign() * (first - second))
    }

    /// An empty check, if neither side has a hit and the metric depends on hits alone. Evictions
    /// and measured times can differ without a hit.
    fn empty(&self, first: Side<'_>, second: Side<'_>) -> Option<Check> {
        let depends_on_hits =
            self.metric.is_ratio() || self.metric.is_time() && self.timing == Timing::Modelled;
        let has_hits = |side| self.cells_of(side).any(|cell| cell.has_hits());
        if !depends_on_hits || has_hits(first) || has_hits(second) {
            return None;
        }
        let figures = format!("neither {} nor {} has a hit", first.policy, second.policy);
        Some(Check {
            verdict: Verdict::Empty,
            slack: 0.0,
            evidence: self.sentence(first, &figures),
            instead: String::new(),
            is_optional: false,
        })
    }

    fn bounded(
        &self,
        own: Side<'_>,
        value: Estimate,
        bounds: RangeInclusive<f64>,
        figures: &str,
    ) -> Check {
        let (least, most) = bounds.into_inner();
        let verdict = if value.low() >= least - EPSILON && value.high() <= most + EPSILON {
            Verdict::Confirmed
        } else if value.high() < least - EPSILON || value.low() > most + EPSILON {
            Verdict::Contradicted
        } else {
            Verdict::WithinNoise
        };
        Check {
            verdict,
            slack: (value.mean - least).min(most - value.mean),
            evidence: self.sentence(own, figures),
            instead: self.ranking(own.sizes),
            is_optional: false,
        }
    }

    fn sentence(&self, own: Side<'_>, figures: &str) -> String {
        let sizes = show_sizes(own.sizes);
        let place = if own.sizes.len() == 1 { "at" } else { "averaged over" };
        format!("{} {place} {sizes}, in {}, {figures}.", self.workload, self.metric.label())
    }

    fn mean(&self, side: Side<'_>) -> f64 {
        Estimate::of(self.samples(side)).mean
    }

    fn ranking(&self, sizes: &[u64]) -> String {
        let mut means: Vec<_> = self
            .policies
            .iter()
            .map(|&policy| (policy, self.mean(Side { policy, sizes })))
            .collect();
        means.sort_by(|(_, a), (_, b)| (self.sign() * b).total_cmp(&(self.sign() * a)));
        let shown: Vec<_> = means
            .iter()
            .map(|(policy, mean)| format!("{policy} {}", self.metric.show(*mean)))
            .collect();
        format!("From best to worst there: {}.", shown.join(", "))
    }

    fn by_size(&self, own: Side<'_>) -> String {
        let at = |&size: &u64| {
            let mean = self.mean(Side { sizes: &[size], ..own });
            format!("{} at {}", self.metric.show(mean), show_cache_size(size))
        };
        format!("By size, it has {}.", own.sizes.iter().map(at).collect::<Vec<_>>().join(", "))
    }

    fn show_lead(&self, policy: LabPolicy, other: &str, lead: Estimate) -> String {
        if lead.mean == 0.0 && lead.margin == Some(0.0) {
            return format!("{policy} equals {other} in every repeat");
        }
        let side = if lead.mean < 0.0 { "worse" } else { "better" };
        let is_ratio = self.metric.is_ratio();
        let show =
            |gap: f64| if is_ratio { format!("{:.2}", 100.0 * gap) } else { self.metric.show(gap) };
        let unit = if is_ratio { " points" } else { "" };
        let gap = show(lead.mean.abs());
        format!("{policy} is {side} than {other} by {gap}{}{unit}", show_margin(lead, show))
    }
}

impl Check {
    /// Orders checks from the most favourable to the claim to the least.
    pub(super) fn by_severity(&self, other: &Self) -> std::cmp::Ordering {
        self.verdict.cmp(&other.verdict).then(other.slack.total_cmp(&self.slack))
    }

    fn passing_within_noise(self) -> Self {
        match self.verdict {
            Verdict::WithinNoise => Self { verdict: Verdict::Confirmed, ..self },
            _ => self,
        }
    }
}

fn show_margin(estimate: Estimate, show: impl Fn(f64) -> String) -> String {
    estimate.margin.map(|margin| format!(" ± {}", show(margin))).unwrap_or_default()
}

fn show_sizes(sizes: &[u64]) -> String {
    let shown: Vec<_> = sizes.iter().map(|&size| show_cache_size(size)).collect();
    match shown.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => shown.concat(),
    }
}
