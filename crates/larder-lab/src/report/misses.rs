//! A table of each policy's misses as a multiple of a baseline policy's, which shows where each fails.

use std::fmt::Write;

use super::escape;
use crate::{Cell, LabPolicy, Metric, StudyResults};

/// A multiple above this is marked.
const NOTABLE: f64 = 1.25;

pub(super) fn table(results: &StudyResults, baseline: LabPolicy) -> String {
    let names: Vec<_> = results.study.workloads.iter().map(|workload| workload.name()).collect();
    let columns: Vec<_> = names.iter().map(|name| results.last_cells(name)).collect();
    let headings: String = names.iter().map(|name| format!("<th>{}</th>", escape(name))).collect();
    let mut html = format!(
        "<p>Misses as a multiple of {baseline}'s, at the worst size, and in the worse of requests and bytes. \
         Lower is better, and multiples above {NOTABLE} are in bold.</p>\n\
         <div class=\"wide\"><table class=\"figures\">\n<tr><th>policy</th>{headings}</tr>\n"
    );
    for &policy in results.study.policies.iter().filter(|&&policy| policy != baseline) {
        _ = write!(html, "<tr><td>{policy}</td>");
        for cells in &columns {
            _ = match worst_multiple(cells, policy, baseline) {
                None => write!(html, "<td class=\"empty\">empty</td>"),
                Some(worst) if worst > NOTABLE => {
                    write!(html, "<td class=\"notable\">{worst:.2}</td>")
                }
                Some(worst) => write!(html, "<td>{worst:.2}</td>"),
            };
        }
        html += "</tr>\n";
    }
    html + "</table></div>\n"
}

/// `None` if neither policy has a hit at any size.
fn worst_multiple(cells: &[Cell], policy: LabPolicy, baseline: LabPolicy) -> Option<f64> {
    let of = |policy| cells.iter().filter(move |cell| cell.policy == policy);
    let pairs =
        of(policy).zip(of(baseline)).filter(|(own, base)| own.has_hits() || base.has_hits());
    let multiples = pairs.flat_map(|(own, base)| {
        [Metric::HitRatio, Metric::ByteHitRatio]
            .map(|metric| (1.0 - own.estimate(metric).mean) / (1.0 - base.estimate(metric).mean))
    });
    multiples.reduce(f64::max)
}
