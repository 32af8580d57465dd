//! The report on a simulated cluster.

use std::fmt::Write;

use super::plot::Series;
use super::{Plot, escape, figures, grid, page};
use crate::cluster::{Outcome, Placement, table};
use crate::metrics::Unit;
use crate::trace::Trace;
use crate::units::show_cache_size;
use crate::{Metric, replay};

/// What one plot shows.
struct Quantity {
    title: &'static str,
    unit: Unit,
    value: fn(&Outcome) -> f64,
}

const QUANTITIES: [Quantity; 5] = [
    Quantity {
        title: "Hit ratio",
        unit: Unit::Ratio,
        value: |outcome| Metric::HitRatio.of(&outcome.metrics),
    },
    Quantity {
        title: "From the origin (MB)",
        unit: Unit::Number,
        value: |outcome| outcome.origin_bytes() as f64 / 1e6,
    },
    Quantity {
        title: "Written to caches (MB)",
        unit: Unit::Number,
        value: |outcome| outcome.written_bytes as f64 / 1e6,
    },
    Quantity {
        title: "The busiest node's load, over the mean",
        unit: Unit::Number,
        value: Outcome::load_balance,
    },
    Quantity {
        title: "Forwards per request",
        unit: Unit::Number,
        value: Outcome::forwards_per_request,
    },
];

pub fn of_cluster(name: &str, trace: &Trace, outcomes: &[Outcome]) -> String {
    let mut body =
        format!("<p>{} Clients pick nodes at random.</p>\n", escape(&replay::summary(trace)));
    for group in outcomes.chunk_by(|a, b| (a.cache_bytes, a.policy) == (b.cache_bytes, b.policy)) {
        let size = show_cache_size(group[0].cache_bytes);
        let policy = group[0].policy;
        _ = writeln!(body, "<h2>{size} among all nodes, each with {policy}</h2>");
        let of = |placement| group.iter().filter(move |outcome| outcome.placement == placement);
        body += &grid(QUANTITIES.into_iter().map(|Quantity { title, unit, value }| {
            let nodes = of(Placement::Hash).map(|outcome| outcome.loads.len().to_string());
            let lines = Placement::ALL
                .map(|placement| Series::exact(placement.name(), of(placement).map(value)));
            Plot::against_nodes(title, unit, nodes.collect(), lines.into())
        }));
        body += &figures(&table(group));
    }
    page(&format!("A cluster on {name}"), &body)
}
