//! The policies on public web traces, against libCacheSim's miss ratios.

use std::collections::HashMap;

use crate::running::{larder, rows, text};

const TRACES: [&str; 4] = ["adaptsize-sample", "blog-2016", "elastic-apache", "nasa-19950801"];

fn folder() -> String {
    std::env::var("TRACES").expect("TRACES is not set: see .ci/run")
}

/// For each trace at 1% and 10%: our miss ratios, by requests and by bytes, and the reference's
/// for the policy `beside`.
fn cases(traces: &[(&str, &str)], policy: &str, beside: &str) -> Vec<([f64; 2], [f64; 2])> {
    let reference = rows(&std::fs::read_to_string(format!("{}/reference.csv", folder())).unwrap());
    let numbers = |row: &HashMap<_, String>, names: [&str; 2]| {
        names.map(|name| row[name].parse::<f64>().unwrap())
    };
    let mut cases = Vec::new();
    for (trace, kind) in traces {
        let arguments = format!(
            "replay {}/{trace}.{kind}.gz --policy {policy} --size 1%,10% --output csv",
            folder()
        );
        for ours in rows(&text(&mut larder(&arguments))) {
            let theirs = reference.iter().find(|row| {
                row["trace"] == *trace
                    && row["cache_bytes"] == ours["cache_bytes"]
                    && row["policy"].eq_ignore_ascii_case(beside)
            });
            let misses = numbers(&ours, ["hit_ratio", "byte_hit_ratio"]).map(|hits| 1.0 - hits);
            cases.push((misses, numbers(theirs.unwrap(), ["miss_ratio", "byte_miss_ratio"])));
        }
    }
    assert_eq!(cases.len(), 2 * traces.len());
    cases
}

#[test]
#[ignore = "needs the public traces"]
fn policies_agree_with_libcachesim() {
    let traces: Vec<_> =
        TRACES.map(|trace| (trace, "csv")).into_iter().chain([("elastic-apache", "log")]).collect();
    // docs/policies.md says why s3fifo differs by more than a point in one case.
    let tolerances = [
        ("lru", 1e-7),
        ("fifo", 1e-7),
        ("lfu", 1e-7),
        ("sieve", 1e-7),
        ("belady", 1e-4),
        ("gdsf", 0.005),
        ("s3fifo", 0.013),
    ];
    for (policy, tolerance) in tolerances {
        for (ours, theirs) in cases(&traces, policy, policy) {
            assert!(
                (0..2).all(|at| (ours[at] - theirs[at]).abs() < tolerance),
                "{policy}: {ours:?}, not {theirs:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs the public traces"]
fn adaptive_policies_reach_their_reductions_in_misses() {
    let any = f64::NEG_INFINITY;
    for (policy, least) in [
        ("adaptive", [0.33, 0.045]),
        ("adaptive-requests", [0.35, any]),
        ("adaptive-bytes", [any, 0.058]),
    ] {
        let cases = cases(&TRACES.map(|trace| (trace, "csv")), policy, "lru");
        let reductions = [0, 1]
            .map(|at| cases.iter().map(|(ours, lru)| 1.0 - ours[at] / lru[at]).sum::<f64>() / 8.0);
        assert!(reductions[0] > least[0] && reductions[1] > least[1], "{policy}: {reductions:?}");
    }
}
