#![cfg(test)]

use std::num::NonZeroUsize;
use std::time::Duration;

use larder_lab::page_sizes::PageSizes;
use larder_lab::{
    BUILT_IN, Experiment, Judgement, LabPolicy, Live, Metric, Metrics, Study, StudyResults, Timing,
    Verdict, report,
};

fn run(text: &str, live: Option<&Live>) -> Vec<StudyResults> {
    let studies = Experiment::parse(text).unwrap().studies.into_iter();
    studies.map(|study| study.run(&PageSizes::default(), live, &|| {}).unwrap()).collect()
}

/// Judges one finding, given as its keys.
fn judge(study: &str, finding: &str) -> Judgement {
    run(&format!("{study}\n[[finding]]\nclaim = ''\n{finding}"), None)
        .remove(0)
        .judgements
        .remove(0)
}

fn built_in(name: &str, repeats: usize) -> Study {
    let mut studies = Experiment::parse(BUILT_IN).unwrap().studies.into_iter();
    let mut study = studies.find(|study| study.name == name).unwrap();
    study.set_repeats(repeats).unwrap();
    study
}

fn simulate(study: Study) -> StudyResults {
    study.run(&PageSizes::default(), None, &|| {}).unwrap()
}

fn live() -> Live {
    Live { protocol: "http".parse().unwrap(), origin_latency: Some(Duration::ZERO), parallel: 2 }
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
        ("policy = 'none'\nnever-worst = true\nmargin = 0.02", Verdict::Contradicted),
        ("policy = 'none'\nnever-worst = true\nmargin = 0.6", Verdict::Confirmed),
        ("policy = 'largest'\nagainst = 'lru'\nmisses-at-most = 1", Verdict::Confirmed),
        ("policy = 'largest'\nagainst = 'lru'\nmisses-at-least = 1", Verdict::Contradicted),
        ("policy = 'none'\nagainst = 'lru'\nmisses-at-most = 1.05", Verdict::Contradicted),
        (
            "policy = 'lru'\nagainst = 'lru'\nmisses-at-least = 1\nmisses-at-most = 1",
            Verdict::Confirmed,
        ),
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
fn a_comparison_without_hits_is_empty() {
    let study = "workloads = [{ kind = 'loop', urls = 20, total = '1MB' }]\npolicies = ['lru', 'fifo', 'largest']\n\
                 sizes = ['800KB', '900KB', '2MB']\nrequests = 200";
    let small = "sizes = ['800KB', '900KB']";
    let cases = [
        ("hit_ratio", small, "like = 'fifo'", Verdict::Empty),
        ("byte_hit_ratio", small, "beats = 'fifo'", Verdict::Empty),
        ("mean_response_ms", small, "like = 'fifo'", Verdict::Empty),
        ("hit_ratio", small, "against = 'fifo'\nmisses-at-most = 1", Verdict::Empty),
        ("hit_ratio", small, "never-worst = true", Verdict::Empty),
        ("hit_ratio", small, "improves-with-size = true", Verdict::Contradicted),
        ("hit_ratio", small, "like = ['fifo', 'largest']\nwithin = 1", Verdict::Empty),
        ("hit_ratio", small, "beats = ['fifo', 'largest']", Verdict::Contradicted),
        ("hit_ratio", small, "at-most = 0", Verdict::Confirmed),
        ("evictions_per_request", small, "like = 'fifo'", Verdict::Confirmed),
        ("hit_ratio", "", "like = 'fifo'", Verdict::Confirmed),
        ("hit_ratio", "", "never-worst = true", Verdict::Confirmed),
        ("hit_ratio", "", "improves-with-size = true", Verdict::Confirmed),
    ];
    for (metric, sizes, test, verdict) in cases {
        let judged = judge(study, &format!("metric = '{metric}'\npolicy = 'lru'\n{sizes}\n{test}"));
        assert_eq!(judged.verdict, verdict, "{metric}, {sizes}, {test}: {}", judged.evidence);
    }
    let evidence =
        |test| judge(study, &format!("metric = 'hit_ratio'\npolicy = 'lru'\n{test}")).evidence;
    assert!(evidence("like = 'fifo'").contains("neither has a hit at 800 KB and 900 KB"));
    assert!(evidence("never-worst = true").contains("no hit on either side: 2 of 3"));
}

#[test]
fn a_contradicted_finding_says_what_happened_instead() {
    let study = "workloads = [{ kind = 'loop', urls = 2 }]\npolicies = ['none', 'lru']\nsizes = ['1GB', '2GB']\nrequests = 10";
    let evidence = |test| judge(study, &format!("metric = 'hit_ratio'\n{test}")).evidence;
    assert_eq!(
        evidence("policy = 'none'\nbeats = 'lru'"),
        "Instead, on loop averaged over 1 GB and 2 GB, in hit ratio, none is worse than lru by 80.00 ± 0.00 points. \
         From best to worst there: lru 80.0%, none 0.0%."
    );
    let misses = evidence("policy = 'none'\nagainst = 'lru'\nmisses-at-most = 2");
    assert!(
        misses.contains("none misses 5.000 ± 0.000 times as much as lru")
            && misses.contains("fails in 2 of 2"),
        "{misses}"
    );
    let level = judge(study, "metric = 'hit_ratio'\npolicy = 'lru'\nimproves-with-size = true");
    assert_eq!(level.verdict, Verdict::Contradicted);
    assert!(level.evidence.contains("80.0% at 1 GB, 80.0% at 2 GB"), "{}", level.evidence);
}

#[test]
fn a_margin_or_a_higher_confidence_asks_for_more_repeats() {
    let study = "workloads = 'uniform'\npolicies = ['lru', 'random', 'largest']\nsizes = '1MB'\nrequests = 500\nrepeats = 3";
    let verdict = |key: &str, test: &str| {
        judge(&format!("{study}\n{key}"), &format!("metric = 'hit_ratio'\n{test}")).verdict
    };
    let tie = "policy = 'lru'\nnever-worst = true";
    assert_eq!(verdict("", tie), Verdict::Confirmed);
    assert_eq!(verdict("", &format!("{tie}\nmargin = 0")), Verdict::WithinNoise);
    let lead = "policy = 'largest'\nbeats = 'lru'";
    assert_eq!(verdict("", lead), Verdict::Confirmed);
    assert_eq!(verdict("confidence = 0.9999", lead), Verdict::WithinNoise);
}

#[test]
fn a_workload_runs_at_its_own_sizes() {
    let study = "workloads = ['uniform', { kind = 'live', sizes = ['2MB', '1MB'] }]\npolicies = ['lru', 'none']\nsizes = '3MB'\nrequests = 100";
    let results = run(study, None).remove(0);
    let sizes = |name| -> Vec<_> {
        results.last_cells(name).iter().map(|cell| cell.cache_bytes / 1_000_000).collect()
    };
    assert_eq!(sizes("uniform"), [3, 3]);
    assert_eq!(sizes("live"), [1, 1, 2, 2]);
    assert_eq!(results.study.runs(Timing::Modelled), 30);
    let narrowed =
        judge(study, "metric = 'hit_ratio'\npolicy = 'lru'\nsizes = '1MB'\nat-least = 0.7");
    assert_eq!(narrowed.verdict, Verdict::Confirmed, "{}", narrowed.evidence);
}

#[test]
fn churn_runs_live_as_in_simulation_with_the_live_repeats() {
    let study = "workloads = ['live', 'channels', 'news', 'builds', 'shift']\npolicies = 'lru'\nsizes = '3MB'\nrequests = 60\nrepeats = 2\nlive-repeats = 1";
    let simulated = run(study, None).remove(0).cells;
    let measured = run(study, Some(&live())).remove(0).cells;
    assert_eq!(measured.len(), 5);
    for (simulated, measured) in simulated.iter().zip(measured) {
        assert!(simulated.runs.len() == 2 && measured.runs.len() == 1);
        let counts = |run: &Metrics| [run.requests, run.bytes, run.hits, run.evictions.unwrap()];
        assert_eq!(counts(&simulated.runs[0]), counts(&measured.runs[0]), "{}", measured.workload);
    }
}

#[test]
fn the_report_describes_each_workload_with_its_options() {
    let study = "workloads = ['news', { kind = 'zipf', urls = 2000, skew = 1.1, total = '9MB', shift-every = 50, scan-every = 7, scan-length = 3 }]\n\
                 policies = 'lru'\nsizes = '1MB'\nrequests = 100";
    let html = report::of_studies(&run(study, None));
    for phrase in [
        "<p>Articles of about 22 KB",
        "2,000 URLs",
        "1/n^1.1",
        "total 9 MB",
        "every 50 requests",
        "every 7 requests comes a scan of 3",
    ] {
        assert!(html.contains(phrase), "{phrase}");
    }
}

#[test]
fn a_study_that_counts_misses_against_a_policy_has_a_table_of_them() {
    let study = "workloads = [{ kind = 'loop', urls = 2 }, 'scan']\npolicies = ['lru', 'fifo', 'none']\nsizes = [0, '1GB']\nrequests = 10\n";
    let finding = "[[finding]]\nclaim = ''\nmetric = 'hit_ratio'\npolicy = 'fifo'\nagainst = 'lru'\nmisses-at-most = 1";
    let html = report::of_studies(&run(&format!("{study}{finding}"), None));
    assert!(html.contains("<td>fifo</td><td>1.00</td><td class=\"empty\">empty</td>"));
    assert!(html.contains("<td>none</td><td class=\"notable\">5.00</td>"));
    assert!(!report::of_studies(&run(study, None)).contains("Misses as a multiple"));
}

#[test]
fn classic_findings_on_adversaries_have_their_verdicts() {
    let judgements = simulate(built_in("adversaries", 100)).judgements;
    let cases = [
        ("On anti-lru, LRU has no hits", Verdict::Confirmed),
        ("On anti-lru, largest evicts least", Verdict::Confirmed),
        ("On anti-lru, LRU evicts most", Verdict::Confirmed),
        ("On anti-lru, LRU is slower", Verdict::NotTested),
        ("On anti-maxs, random, LRU and largest have next to no hits", Verdict::Confirmed),
        ("On anti-maxs, largest evicts about once", Verdict::Confirmed),
        ("On anti-maxs, largest is slower", Verdict::NotTested),
        ("On most-common, largest evicts least", Verdict::Confirmed),
    ];
    for (claim, verdict) in cases {
        let judged = judgements.iter().find(|judged| judged.claim.starts_with(claim)).unwrap();
        assert_eq!(judged.verdict, verdict, "{claim}: {}", judged.evidence);
        assert_eq!(judged.evidence.contains("not measured"), verdict == Verdict::NotTested);
    }
}

#[test]
fn classic_findings_on_patterns_have_their_verdicts() {
    let judgements = simulate(built_in("patterns", 10)).judgements;
    let cases = [
        ("LRU and LFU are alike on loop, up to 5 MB", Verdict::Empty),
        ("LRU and LFU are alike on loop at 10 MB", Verdict::Confirmed),
        ("Random beats LRU and LFU on loop", Verdict::Confirmed),
        // The lead is about 7 points.
        ("LFU is slightly ahead of LRU on biased", Verdict::Confirmed),
        ("LFU is slower than LRU on biased", Verdict::NotTested),
    ];
    for (claim, verdict) in cases {
        let judged = judgements.iter().find(|judged| judged.claim.starts_with(claim)).unwrap();
        assert_eq!(judged.verdict, verdict, "{claim}: {}", judged.evidence);
    }
}

#[test]
fn findings_on_time_are_judged_in_a_live_run() {
    for (name, live_findings) in [("patterns", 1), ("adversaries", 3)] {
        let mut study = built_in(name, 1);
        study.limit_requests(NonZeroUsize::MIN);
        let judgements =
            study.run(&PageSizes::default(), Some(&live()), &|| {}).unwrap().judgements;
        let on_time = judgements
            .iter()
            .filter(|judged| ["slower", "fastest"].iter().any(|word| judged.claim.contains(word)));
        // One repeat has no interval, so the verdict does not depend on the times.
        let verdicts: Vec<_> = on_time.map(|judged| judged.verdict).collect();
        assert_eq!(verdicts, vec![Verdict::WithinNoise; live_findings]);
    }
}

/// For speed, this has fewer repeats than the studies, and 95% intervals to suit them.
#[test]
fn adaptive_is_the_worst_on_no_built_in_workload() {
    let studies = Experiment::parse(&BUILT_IN.replace("= 0.999\n", "= 0.95\n")).unwrap().studies;
    for mut study in studies.into_iter().filter(|study| study.name != "churn") {
        study.set_repeats(30).unwrap();
        let results = simulate(study);
        let judgement = results
            .judgements
            .iter()
            .find(|judgement| judgement.claim.starts_with("adaptive"))
            .unwrap();
        assert_eq!(judgement.verdict, Verdict::Confirmed, "{}", judgement.evidence);
    }
}

/// For speed, this has shorter runs than the study, and only the two policies.
#[test]
fn adaptive_keeps_up_with_lru_on_churn() {
    let mut built_in: toml::Table = BUILT_IN.parse().unwrap();
    let studies = built_in["study"].as_array_mut().unwrap();
    studies.retain(|study| study["name"].as_str() == Some("churn"));
    let churn = &mut studies[0];
    churn["policies"] = vec!["lru", "adaptive"].into();
    churn["requests"] = 40_000.into();
    let findings = churn["finding"].as_array_mut().unwrap();
    findings.retain(|finding| finding["policy"].as_str() == Some("adaptive"));
    let judgements = run(&built_in.to_string(), None).remove(0).judgements;
    assert_eq!(judgements.len(), 5);
    for judgement in judgements {
        assert_eq!(judgement.verdict, Verdict::Confirmed, "{}", judgement.evidence);
    }
}
