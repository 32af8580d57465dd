#![cfg(test)]

use std::time::Duration;

use larder_lab::page_sizes::PageSizes;
use larder_lab::{BUILT_IN, Experiment, LabPolicy, Live, Metric, Metrics, StudyResults, Verdict};

fn run(text: &str, live: Option<&Live>) -> Vec<StudyResults> {
    let studies = Experiment::parse(text).unwrap().studies.into_iter();
    studies.map(|study| study.run(&PageSizes::default(), live, &|| {}).unwrap()).collect()
}

#[test]
fn live_runs_match_the_simulator_hit_for_hit_by_every_protocol() {
    let policies: Vec<_> =
        LabPolicy::all().map(LabPolicy::name).filter(|name| *name != "belady").collect();
    let text = format!(
        "workloads = [{{ kind = 'zipf', urls = 40 }}]\npolicies = {policies:?}\nsizes = [0, '700KB']\nrequests = [50, 150]\nrepeats = 1"
    );
    let counts = |results: &StudyResults| -> Vec<_> {
        let count = |&Metrics { requests, hits, hit_bytes, evictions, .. }: &Metrics| {
            (requests, hits, hit_bytes, evictions)
        };
        results
            .cells
            .iter()
            .map(|cell| (cell.policy, cell.cache_bytes, count(&cell.runs[0])))
            .collect()
    };
    let simulated = counts(&run(&text, None)[0]);
    assert!(
        simulated
            .iter()
            .filter(|(.., (_, hits, _, evictions))| *hits > 20 && *evictions > Some(5))
            .count()
            > 8
    );
    for protocol in ["http", "thrift", "sunrpc"] {
        let live = Live {
            protocol: protocol.parse().unwrap(),
            origin_latency: Some(Duration::ZERO),
            parallel: 2,
        };
        assert_eq!(counts(&run(&text, Some(&live))[0]), simulated, "{protocol}");
    }
}

#[test]
fn findings_are_judged_by_the_figures() {
    let findings = [
        ("policy = 'largest'\nbeats = 'lru'", Verdict::Confirmed),
        ("policy = 'lru'\nbeats = 'largest'", Verdict::Contradicted),
        ("policy = 'largest'\nbeats = 'lru'\nby = 0.9", Verdict::Contradicted),
        ("policy = 'lru'\nlike = 'random'\nwithin = 0.05", Verdict::Confirmed),
        ("policy = 'lru'\nlike = 'largest'\nwithin = 0.01", Verdict::Contradicted),
        ("policy = 'none'\nat-most = 0", Verdict::Confirmed),
        ("policy = 'lru'\nat-least = 0.9", Verdict::Contradicted),
        ("policy = 'lru'\nimproves-with-size = true", Verdict::Confirmed),
        ("policy = 'none'\nimproves-with-size = true", Verdict::Contradicted),
        ("policy = 'largest'\nnever-worst = true", Verdict::Confirmed),
        ("policy = 'none'\nnever-worst = true", Verdict::Contradicted),
        ("policy = 'none'\nat-most = 0\nlive-only = true", Verdict::NotTested),
        ("policy = 'none'\nat-most = 0\nneeds-origin = '5s'", Verdict::NotTested),
    ];
    let study = "workloads = 'uniform'\npolicies = ['lru', 'random', 'largest', 'none']\nsizes = ['1MB', '3MB']\nrequests = 2000\n";
    let text = study.to_owned()
        + &findings
            .map(|(test, _)| format!("[[finding]]\nclaim = ''\nmetric = 'hit_ratio'\n{test}\n"))
            .concat();
    for (judgement, (test, verdict)) in run(&text, None)[0].judgements.iter().zip(findings) {
        assert_eq!(judgement.verdict, verdict, "{test}: {}", judgement.evidence);
    }
    let runs = &run(study, None)[0].cells[0].runs;
    let mean = runs.iter().map(|run| Metric::HitRatio.of(run)).sum::<f64>() / runs.len() as f64;
    let doubtful = format!(
        "{study}[[finding]]\nclaim = ''\nmetric = 'hit_ratio'\npolicy = 'lru'\nat-least = {mean}"
    );
    assert_eq!(run(&doubtful, None)[0].judgements[0].verdict, Verdict::WithinNoise);
    assert_eq!(
        run(&format!("repeats = 1\n{text}"), None)[0].judgements[0].verdict,
        Verdict::WithinNoise
    );
}

#[test]
fn adaptive_is_the_worst_on_no_built_in_workload() {
    for results in run(BUILT_IN, None) {
        let judgement = results
            .judgements
            .iter()
            .find(|judgement| judgement.claim.starts_with("adaptive"))
            .unwrap();
        assert_eq!(judgement.verdict, Verdict::Confirmed, "{}", judgement.evidence);
    }
}
