//! `larder replay`, `larder lab` and `larder load`.

use std::fs;
use std::path::Path;

use larder_scenarios::*;

use crate::running::{Serving, larder, output, refuses, rows, text};

const COLUMNS: &str = "policy,cache_bytes,requests,hit_ratio,byte_hit_ratio,evictions_per_request";

fn results(folder: &Path) -> String {
    fs::read_to_string(folder.join("results.csv")).unwrap()
}

#[test]
fn replay_prints_each_format_and_writes_a_report_in_which_text_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let (trace, report) =
        (folder.path().join("<script>.csv"), folder.path().join("new/report.html"));
    fs::write(&trace, "key,size\n<b>,300\nB,100\n<b>,300\nC,\n").unwrap();
    let replay = |flags: &str| {
        larder(&format!("replay {} --policy LRU,rr --size 100%,1K {flags}", trace.display()))
    };
    let csv = text(&mut replay(
        "--output csv --proxy-round-trip 2ms --origin-round-trip 30ms --bandwidth 1KB/s",
    ));
    assert!(csv.starts_with(COLUMNS) && csv.lines().count() == 5, "{csv}");
    assert!(
        csv.contains("\nlru,400,3,0.333333333,0.428571429,0.000000000,155.333,")
            && csv.contains(",modelled,"),
        "{csv}"
    );
    let json: serde_json::Value = text(&mut replay("--output json")).parse().unwrap();
    assert!(
        json[3]["policy"] == "random" && json[3]["cache_bytes"] == 1024 && json[3]["hits"] == 1
    );
    let run = replay("--report").arg(&report).output().unwrap();
    let (table, notes) =
        (String::from_utf8(run.stdout).unwrap(), String::from_utf8(run.stderr).unwrap());
    assert!(
        table.contains("33.3%")
            && table.contains("modelled")
            && table.contains("Recommendation: lru with 400 B"),
        "{table}"
    );
    assert!(notes.contains("skipped 1: the size is missing"), "{notes}");
    let html = fs::read_to_string(report).unwrap();
    assert!(
        html.contains("&lt;script&gt;")
            && !html.contains("<script")
            && !html.contains("http")
            && html.matches("<svg").count() == 6
    );
    refuses(&format!("replay {0} --report {0}", trace.display()), 2, &["overwrite"]);
}

#[test]
fn replay_reads_larders_own_logs_from_standard_input() {
    let (origin, folder) =
        (Origin::with(|asked, _| reply(200, FRESH, asked.target())), tempfile::tempdir().unwrap());
    for format in ["combined", "json"] {
        let proxy = Serving::with(&format!("--access-log - --access-log-format {format}"));
        ["/a", "/b", "/a", "/a"].iter().for_each(|path| drop(proxy.get(&origin.url(path), "")));
        proxy.raw("nonsense\r\n\r\n").finish();
        proxy.signal("TERM");
        let log = folder.path().join(format);
        fs::write(&log, proxy.exits()).unwrap();
        let csv =
            text(larder("replay - --size 100% --output csv").stdin(fs::File::open(log).unwrap()));
        assert!(rows(&csv).len() > 10, "{csv}");
        for row in rows(&csv) {
            // `tables` stores nothing before its third request.
            let hits = if row["policy"] == "tables" { "0" } else { "2" };
            assert!(row["requests"] == "4" && row["hits"] == hits, "{csv}");
        }
    }
}

#[test]
fn wrong_calls_and_files_are_named() {
    refuses("replay missing.log", 1, &["missing.log"]);
    refuses("replay Cargo.toml", 1, &["Cargo.toml", "format is unknown"]);
    refuses("replay x --policy s3fifi", 2, &["did you mean 's3fifo'"]);
    refuses("replay x --size ten%", 2, &["10%"]);
    refuses("serve --policy belady", 2, &["larder replay"]);
    refuses("lab --out x --study none", 2, &["patterns"]);
    refuses("lab --out x --repeats 99999999", 2, &["1,000,000 results"]);
    refuses("load --workload zip", 2, &["zipf"]);
    let folder = tempfile::tempdir().unwrap();
    let valid = "workloads = 'zipf'\npolicies = 'lru'\nsizes = 1\nrequests = 1\n";
    let finding = format!("{valid}[[finding]]\nclaim = ''\npolicy = 'lru'\nmetric = 'hit_ratio'\n");
    let cases: [(String, &[&str]); 16] = [
        (format!("{finding}misses-at-most = 1"), &["against goes together"]),
        (format!("{finding}against = 'lru'\nmisses-at-most = nan"), &["0 or more"]),
        (
            finding.replace("hit_ratio", "mean_response_ms")
                + "against = 'lru'\nmisses-at-most = 1",
            &["byte_hit_ratio"],
        ),
        (format!("{finding}beats = 'lru'\nmargin = 0.1"), &["never-worst"]),
        (
            finding.replace("'zipf'", "[{ kind = 'zipf', sizes = 2 }]") + "sizes = 1\nat-most = 1",
            &["no cache of 1 B"],
        ),
        (format!("{valid}confidence = 99"), &["0.99"]),
        (format!("{valid}live-repeats = 0"), &["repeats"]),
        (
            format!(
                "{valid}[[finding]]\nclaim = ''\nmetric = 'hit_ratio'\npolicy = 'lru'\nat-most = 5"
            ),
            &["0.05"],
        ),
        (
            format!("{valid}[[study]]\n[[finding]]\nclaim = ''\nmetric = []\npolicy = []"),
            &["[[study.finding]]"],
        ),
        (format!("{valid}repeets = 2"), &["e.toml:5:1", "did you mean 'repeats'"]),
        (valid.replace("'lru'", "['lru', 'lur']"), &["e.toml:2:", "\"lur\""]),
        (valid.replace("'zipf'", "[{ kind = 'zipf', urls = 0 }]"), &["urls must be"]),
        (valid.replace("'zipf'", "['zipf', 'zipf']"), &["give one a name"]),
        (valid.replace("sizes = 1\n", ""), &["sizes = ["]),
        (format!("{valid}repeats = 0"), &["repeats"]),
        (valid.replace("lru", "belady"), &["cannot run live"]),
    ];
    for (contents, phrases) in cases {
        fs::write(folder.path().join("e.toml"), contents).unwrap();
        refuses(&format!("lab {0}/e.toml --out {0} --live", folder.path().display()), 2, phrases);
    }
}

#[test]
fn built_in_studies_run_and_repeat_with_their_seed() {
    let folder = tempfile::tempdir().unwrap();
    let verdicts = text(larder("lab --repeats 5 --requests 1000 --out").arg(folder.path()));
    assert!(
        ["confirmed", "contradicted", "within noise", "\nempty ", "not measured", "Instead, on"]
            .iter()
            .all(|verdict| verdicts.contains(verdict))
    );
    let all = results(folder.path());
    assert!(all.starts_with(&format!("study,workload,{COLUMNS},mean_response_ms,")));
    let count = |study| rows(&all).iter().filter(|row| row["study"] == study).count();
    assert_eq!(
        ["patterns", "adversaries", "distributions", "churn"].map(count),
        [5 * (3 * 3 + 5 + 4) * 10, 4 * 5 * 4, 2 * 5 * 7, 5 * 8 * 2]
    );
    let html = fs::read_to_string(folder.path().join("report.html")).unwrap();
    assert_eq!(html.matches("<svg").count(), 6 * (16 + 3 * 3 + 5 + 4));
    assert_eq!(html.matches("</h3>\n<p>").count(), 16);
    assert!(html.contains("∅ empty") && html.contains("Instead, on"));
    let findings = fs::read_to_string(folder.path().join("findings.csv")).unwrap();
    assert!(findings.starts_with("study,claim,verdict,evidence\n") && findings.contains(",empty,"));
    assert!(
        !html.contains("NaN") && folder.path().join("plots/patterns_loop_hit_ratio.svg").exists()
    );

    let copy = folder.path().join("copy.toml");
    fs::write(&copy, output(&mut larder("lab --show-built-in"))).unwrap();
    for (seed, is_same) in [("", true), ("--seed 2", false)] {
        output(
            larder(&format!("lab {} --study adversaries --repeats 5 {seed} --out", copy.display()))
                .arg(folder.path()),
        );
        assert_eq!(results(folder.path()).lines().all(|line| all.contains(line)), is_same);
    }
}

#[test]
fn own_experiment_takes_sizes_from_a_url_list_once_and_runs_live() {
    let mut origin = Origin::with(|asked, _| {
        asked.target()[1..].parse().map_or(reply(404, "", ""), |size| reply(200, "", noise(size)))
    });
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("urls.txt"),
        ["/100", "/300", "/gone", "/100"].map(|path| origin.url(path)).join("\r\n"),
    )
    .unwrap();
    let experiment = "\u{feff}name = '=<b>'\r\nurl-list = 'urls.txt'\r\nworkloads = [{ kind = 'loop', urls = 2 }]\r\n\
                      policies = 'lru'\r\nsizes = [399, 400]\r\nrequests = 10\r\nrepeats = 2\r\n";
    fs::write(folder.path().join("e.toml"), experiment).unwrap();
    for (flags, timing) in
        [("", "modelled"), ("--live --via sunrpc --origin-latency 20ms --parallel 1", "measured")]
    {
        output(&mut larder(&format!("lab {0}/e.toml --out {0} {flags}", folder.path().display())));
        origin.stop();
        let rows = rows(&results(folder.path()));
        assert_eq!(
            [&rows[0]["hits"], &rows[1]["hits"], &rows[0]["study"], &rows[0]["response_times"]],
            ["0", "16", "'=<b>", timing]
        );
        assert!(rows[0]["mean_response_ms"].parse::<f64>().unwrap() >= 20.0);
        assert!(!fs::read_to_string(folder.path().join("report.html")).unwrap().contains("<b>"));
    }
    assert_eq!(origin.fetches(), 3);
    fs::write(folder.path().join("urls.txt"), origin.url("/other")).unwrap();
    refuses(&format!("lab {0}/e.toml --out {0}", folder.path().display()), 2, &["other URLs"]);
    output(&mut larder(&format!(
        "lab --study adversaries --repeats 5 --size-file {0}/sizes.csv --out {0}",
        folder.path().display()
    )));
    assert!(
        fs::read_to_string(folder.path().join("report.html")).unwrap().contains("2 real pages")
    );
}

#[test]
fn a_study_that_is_not_live_by_default_runs_live_when_named() {
    let folder = tempfile::tempdir().unwrap();
    let experiment = "name = 'big'\nlive-by-default = false\nworkloads = [{ kind = 'live', sizes = '1MB' }]\n\
                      policies = 'lru'\nrequests = 100000\n";
    fs::write(folder.path().join("e.toml"), experiment).unwrap();
    for (flags, timing) in [("", "modelled"), ("--study big", "measured")] {
        output(&mut larder(&format!(
            "lab {0}/e.toml --out {0} --live --repeats 1 --requests 12 {flags}",
            folder.path().display()
        )));
        let row = rows(&results(folder.path())).remove(0);
        assert_eq!([&row["requests"], &row["hits"], &row["response_times"]], ["12", "11", timing]);
    }
}

#[test]
fn load_takes_churn_from_the_built_in_origin_or_a_list() {
    let origin = Origin::with(|_, _| reply(200, FRESH, "page"));
    let proxy = Serving::with("");
    let folder = tempfile::tempdir().unwrap();
    let list = folder.path().join("urls.txt");
    fs::write(&list, ["/a", "/b", "/c"].map(|path| origin.url(path)).join("\n")).unwrap();
    let load = |flags: &str| {
        let command = format!("load --via {} --output csv {flags}", proxy.url());
        rows(&text(&mut larder(&command))).remove(0)
    };
    assert_eq!(load("--workload live -n 12")["hit_ratio"], "0.916666667");
    for kind in ["live", "channels", "news", "builds", "shift"] {
        assert_eq!(load(&format!("{} --workload {kind} -n 30", list.display()))["requests"], "30");
    }
    assert_eq!(origin.fetches(), 3);
}

#[test]
fn load_measures_a_workload_by_each_protocol() {
    for (protocol, evictions) in
        [("http", ""), ("thrift", "0.800000000"), ("sunrpc", "0.800000000")]
    {
        let proxy = Serving::with("--thrift 0 --sunrpc 0 --policy lru --max-entries 4");
        let load = |flags: &str| {
            rows(&text(&mut larder(&format!(
                "load --via {} --output csv {flags}",
                proxy.via(protocol)
            ))))
            .remove(0)
        };
        let looped = load("--workload loop --urls 5 -n 20 --origin-latency 0");
        assert_eq!(
            [&looped["requests"], &looped["hit_ratio"], &looped["evictions_per_request"]],
            ["20", "0.000000000", evictions]
        );
        assert_eq!(load("--workload loop --urls 2 -n 10 --seed 5")["hit_ratio"], "0.800000000");
    }
}

#[test]
fn load_keeps_its_concurrency_and_rate_and_reports_failures() {
    let (origin, proxy, folder) =
        (Origin::scripted(), Serving::with(""), tempfile::tempdir().unwrap());
    let list = folder.path().join("urls.txt");
    fs::write(&list, ["/a", "/b", "/c"].map(|path| origin.url(path)).join("\n")).unwrap();
    let arguments = format!("load {} --via {} -c 3", list.display(), proxy.url());
    std::thread::scope(|scope| {
        let loading = scope.spawn(|| larder(&arguments).output().unwrap());
        let calls = [origin.call(), origin.call(), origin.call()];
        calls
            .into_iter()
            .zip([200, 200, 500])
            .for_each(|(call, status)| call.answer(reply(status, "", "")));
        let run = loading.join().unwrap();
        assert!(
            run.status.code() == Some(1)
                && String::from_utf8_lossy(&run.stderr).contains("1 requests failed"),
            "{run:?}"
        );
    });
    let paced = rows(&text(&mut larder(&format!(
        "load --via {} --rate 50 --duration 200ms --output csv",
        proxy.url()
    ))));
    assert!(paced[0]["requests"].parse::<u32>().unwrap() <= 10);
    refuses(&format!("load --via {}", DeadPort::refusing().url("")), 1, &["cannot connect"]);
}
