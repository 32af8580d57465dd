//! `larder cluster status`.

use std::path::PathBuf;

use clap::Args;
use serde_json::Value;

use crate::admin::{Target, count, list, percent, show, size, text};
use crate::problem::{Problem, block_on};
use crate::values;

#[derive(Args)]
pub(crate) struct Flags {
    /// Ask the cluster's Redis, and not a member's admin listener
    #[arg(long, value_name = "URL", conflicts_with = "admin")]
    cluster: Option<String>,
    /// Its --cluster-name
    #[arg(long, value_name = "NAME", default_value = "default", requires = "cluster", value_parser = values::name)]
    cluster_name: String,
    /// Its --cluster-ca
    #[arg(long, value_name = "FILE", requires = "cluster")]
    cluster_ca: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

pub(super) fn run(flags: &Flags) -> Result<(), Problem> {
    let status = match &flags.cluster {
        Some(url) => {
            let redis = super::redis_address(url, flags.cluster_ca.as_deref())?;
            block_on(larder_cluster::status_from_redis(&redis, &flags.cluster_name))?
                .map_err(Problem::Failure)?
        }
        None => flags.target.request("/api/cluster", None)?,
    };
    show(&flags.target, &status, lines)
}

fn lines(status: &Value) -> Vec<String> {
    let members = list(&status["members"]);
    let mut lines = vec![format!(
        "cluster {}: {} {}, {} placement, Redis at {}",
        text(&status["name"]),
        members.len(),
        if members.len() == 1 { "member" } else { "members" },
        text(&status["placement"]),
        text(&status["redis"]),
    )];
    lines.extend(
        status["redis_error"]
            .as_str()
            .map(|why| format!("warning: {why}; the list is the last known")),
    );
    if status["cut_off"] == true {
        lines.push("warning: this member is cut off, and serves uncached".into());
    }
    let width = members.iter().map(|member| text(&member["address"]).len()).max().unwrap_or(0);
    let row = |[address, role, rate, requests, ratio, fetches, objects, memory]: [&str; 8]| {
        format!(
            "{address:<width$}  {role:<17}{rate:>7}{requests:>12}{ratio:>11}{fetches:>11}{objects:>10}  {memory}"
        )
    };
    lines.extend(members.first().map(|_| {
        row(["member", "role", "req/s", "requests", "hit ratio", "to origin", "objects", "stored"])
    }));
    lines.extend(members.iter().map(|member| {
        let state = ["down", "standby"].into_iter().find(|state| member[state] == true);
        let state = state.map(|state| format!(" ({state})")).unwrap_or_default();
        let stored = format!("{} of {}", size(&member["bytes"]), size(&member["capacity_bytes"]));
        row([
            text(&member["address"]),
            &format!("{}{state}", text(&member["role"])),
            &format!("{:.0}", member["requests_per_second"].as_f64().unwrap_or(0.0)),
            &count(&member["requests"]),
            &percent(&member["hit_ratio"]),
            &count(&member["origin_requests"]),
            &count(&member["entries"]),
            if member["capacity_bytes"] == 0 { "-" } else { &stored },
        ])
    }));
    lines
}
