//! The curves, in a few sentences.

use super::{Point, QUARTERS};
use crate::show_size;

/// A smaller change than this is within the estimate's error, or not worth acting on.
const SIGNIFICANT_CHANGE: f64 = 0.015;
const TIMES: [&str; 6] = ["A quarter of", "Half", "", "Twice", "Four times", "Eight times"];
/// The index in `QUARTERS` of the size in use.
const CURRENT: usize = 2;

/// `all_bytes` is the size of every object so far, if even the smallest shadow holds them.
pub(super) fn advise(points: &[Point], all_bytes: Option<u64>) -> Vec<String> {
    let (own, others) = points.split_at(QUARTERS.len());
    let now = &own[CURRENT];
    let mut lines = Vec::new();
    let gain = |point: &Point| {
        (point.hit_ratio - now.hit_ratio).max(point.byte_hit_ratio - now.byte_hit_ratio)
    };
    let loss = |point: &Point| {
        (now.hit_ratio - point.hit_ratio).max(now.byte_hit_ratio - point.byte_hit_ratio)
    };
    let size = |at: usize| format!("{} the memory ({})", TIMES[at], show_size(own[at].cache_bytes));
    let change = |point: &Point| {
        let [hits, bytes] =
            [(now.hit_ratio, point.hit_ratio), (now.byte_hit_ratio, point.byte_hit_ratio)]
                .map(|(from, to)| format!("from {:.0}% to {:.0}%", 100.0 * from, 100.0 * to));
        format!("hits {hits}, and bytes saved {bytes}")
    };
    match (CURRENT + 1..own.len()).find(|&at| gain(&own[at]) >= SIGNIFICANT_CHANGE) {
        Some(at) => lines.push(format!("{} would lift {}.", size(at), change(&own[at]))),
        None => lines.push(format!(
            "More memory would not help so far: hits would stay near {:.0}%.",
            100.0 * now.hit_ratio
        )),
    }
    match (all_bytes, (0..CURRENT).find(|&at| loss(&own[at]) < SIGNIFICANT_CHANGE)) {
        (Some(bytes), _) => {
            lines.push(format!("All that could be stored so far takes {}.", show_size(bytes)))
        }
        (None, Some(at)) => lines.push(format!("{} would do as well.", size(at))),
        (None, None) => {
            lines.push(format!("{} would lower {}.", size(CURRENT - 1), change(&own[CURRENT - 1])))
        }
    }
    let score = |point: &Point| point.hit_ratio + point.byte_hit_ratio;
    let best = others
        .iter()
        .skip(CURRENT)
        .step_by(QUARTERS.len())
        .max_by(|a, b| score(a).total_cmp(&score(b)));
    if let Some(best) = best.filter(|best| score(best) - score(now) >= SIGNIFICANT_CHANGE) {
        lines.push(format!(
            "With the same memory, --policy {} would take {}.",
            best.policy,
            change(best)
        ));
    }
    lines
}
