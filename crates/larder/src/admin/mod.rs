//! `larder stats`, `explain`, `purge` and `advise`: the admin API, in words for a person.

mod client;
mod explain;
mod purge;
mod purge_hints;

use larder_lab::units::{grouped, show_size};
use serde_json::Value;

pub(crate) use client::Target;
pub(crate) use explain::{Explain, explain};
pub(crate) use purge::{Purge, purge};

use crate::problem::{Problem, print};

/// Prints the reply as JSON with `--json`, and otherwise as the text that `lines` makes of it.
pub(crate) fn show(
    target: &Target,
    reply: &Value,
    lines: impl FnOnce(&Value) -> Vec<String>,
) -> Result<(), Problem> {
    // Text from an origin must not send escape codes to the terminal.
    let sanitize = |line: String| line.replace(char::is_control, "\u{fffd}") + "\n";
    print(&if target.json {
        format!("{reply:#}\n")
    } else {
        lines(reply).into_iter().map(sanitize).collect()
    })
}

pub(crate) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(crate) fn count(value: &Value) -> String {
    grouped(value.as_u64().unwrap_or(0))
}

pub(crate) fn size(value: &Value) -> String {
    show_size(value.as_u64().unwrap_or(0))
}

pub(crate) fn percent(value: &Value) -> String {
    format!("{:.1}%", 100.0 * value.as_f64().unwrap_or(0.0))
}

pub(crate) fn stats(target: &Target) -> Result<(), Problem> {
    show(target, &target.request("/api/stats", None)?, |stats| {
        let counts = |value: &Value| {
            let pairs = value.as_object().into_iter().flatten().filter(|(_, number)| **number != 0);
            let pairs: Vec<_> =
                pairs.map(|(name, number)| format!("{name} {}", count(number))).collect();
            if pairs.is_empty() { "none".into() } else { pairs.join(", ") }
        };
        let millis = |name| {
            stats["latency_ms"][name]
                .as_f64()
                .map_or("-".into(), |millis| format!("{millis:.2} ms"))
        };
        let rows = [
            ("requests", format!("{} ({})", count(&stats["requests"]), counts(&stats["outcomes"]))),
            ("hit ratio", percent(&stats["hit_ratio"])),
            (
                "byte hit ratio",
                format!(
                    "{} ({} of {} saved)",
                    percent(&stats["byte_hit_ratio"]),
                    size(&stats["saved_bytes"]),
                    size(&stats["sent_bytes"])
                ),
            ),
            (
                "from origins",
                format!(
                    "{} in {} requests",
                    size(&stats["origin_bytes"]),
                    count(&stats["origin_requests"])
                ),
            ),
            ("latency", format!("median {}, p99 {}", millis("median"), millis("p99"))),
            (
                "memory",
                format!(
                    "{} of {}, in {}",
                    size(&stats["bytes"]),
                    size(&stats["capacity_bytes"]),
                    objects(&stats["entries"])
                ),
            ),
            (
                "disk",
                match &stats["disk"] {
                    Value::Null => "off".into(),
                    disk => format!(
                        "{} of {}, in {}; {} hits, {} evicted, {} errors, {} damaged",
                        size(&disk["bytes"]),
                        size(&disk["capacity_bytes"]),
                        objects(&disk["entries"]),
                        count(&disk["hits"]),
                        count(&disk["evictions"]),
                        count(&disk["errors"]),
                        count(&disk["damaged"])
                    ),
                },
            ),
            (
                "evictions",
                format!("{} (policy {})", count(&stats["evictions"]), text(&stats["policy"])),
            ),
            ("why not a hit", counts(&stats["misses"])),
            ("why not stored", counts(&stats["not_stored"])),
            ("upstream errors", counts(&stats["upstream_errors"])),
        ];
        let host = |host: &Value| {
            format!(
                "{:>15}  {} ({} hits)",
                count(&host["requests"]),
                text(&host["host"]),
                count(&host["hits"])
            )
        };
        let rows = rows.into_iter().map(|(name, value)| format!("{name:<17}{value}"));
        rows.chain(["top hosts".into()]).chain(list(&stats["top_hosts"]).iter().map(host)).collect()
    })
}

pub(crate) fn advise(target: &Target) -> Result<(), Problem> {
    show(target, &target.request("/api/advice", None)?, |advice| {
        let mut lines: Vec<_> =
            list(&advice["advice"]).iter().map(|sentence| text(sentence).to_owned()).collect();
        let curves: Vec<_> =
            list(&advice["curves"]).chunk_by(|a, b| a["policy"] == b["policy"]).collect();
        if let Some(first) = curves.first().filter(|_| advice["enough_traffic"] == true) {
            let names = curves.iter().map(|curve| format!("{:>19}", text(&curve[0]["policy"])));
            lines.extend([String::new(), format!("hits / bytes{}", names.collect::<String>())]);
            lines.extend(first.iter().enumerate().map(|(at, point)| {
                let cell = |point: &Value| {
                    format!(
                        "{:>10} / {:>6}",
                        percent(&point["hit_ratio"]),
                        percent(&point["byte_hit_ratio"])
                    )
                };
                format!(
                    "{:>12}{}",
                    size(&point["cache_bytes"]),
                    curves.iter().filter_map(|curve| curve.get(at)).map(cell).collect::<String>()
                )
            }));
        }
        lines
    })
}

fn objects(number: &Value) -> String {
    format!("{number} {}", if *number == 1 { "object" } else { "objects" })
}
