//! Files that users wrote as a release's manual showed, and logs that the release wrote for them.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::binary::{Binary, stop};
use crate::record::{Record, files_in};
use crate::running::{output, text};
use crate::survey::{Subject, site};

const LOGGED_REQUESTS: u64 = 3;

pub(crate) fn record(subject: &Subject, record: &Record) {
    record_manual(&subject.source, record);
    let packaged = fs::read_to_string(subject.source.join("packaging/larder.toml")).unwrap();
    record.write("configurations/packaged.toml", &packaged);
    // Its settings are comments, in paragraphs that are to be uncommented one at a time.
    let is_setting = |line: &&str| !line.is_empty() && !line.starts_with(' ');
    let settings = |paragraph: &str| -> String {
        let lines = paragraph.lines().filter_map(|line| line.strip_prefix('#'));
        lines.filter(is_setting).map(|line| format!("{line}\n")).collect()
    };
    let paragraphs = packaged.split("\n\n").map(settings).filter(|text| !text.is_empty());
    for (number, text) in (1..).zip(paragraphs) {
        record.write(&format!("configurations/packaged-{number:02}.toml"), &text);
    }
    let built_in = text(&mut subject.binary.command("lab --show-built-in"));
    record.write("experiments/built-in.toml", &built_in);
    record_logs(&subject.binary, record);
}

fn record_manual(source: &Path, record: &Record) {
    let pages = files_in(&source.join("docs")).into_iter().chain([source.join("README.md")]);
    for page in pages.filter(|page| page.extension().is_some_and(|kind| kind == "md")) {
        let name = page.file_stem().unwrap().to_str().unwrap();
        let prose = fs::read_to_string(&page).unwrap();
        let blocks = prose.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
        for (number, block) in (1..).zip(blocks) {
            let is_for_another_program = ["source.", "[source", "registries.", "[registr"]
                .iter()
                .any(|start| block.starts_with(start));
            let folder = if name == "lab" { "experiments" } else { "configurations" };
            if !is_for_another_program {
                record.write(&format!("{folder}/{name}-{number}.toml"), block);
            }
        }
    }
}

fn record_logs(binary: &Binary, record: &Record) {
    let (site, scratch) = (site::start(), tempfile::tempdir().unwrap());
    for format in ["combined", "json"] {
        let log = scratch.path().join(format);
        let larder = binary.serve(&format!(
            "--parent {} --access-log {} --access-log-format {format}",
            site.url(""),
            log.display()
        ));
        for _ in 0..LOGGED_REQUESTS {
            larder.get(site::PAGE, "").is(200, site::BODY);
        }
        stop(larder);
        record.write(&format!("logs/{format}.log"), &fs::read_to_string(log).unwrap());
    }
}

pub(crate) fn check(binary: &Binary, record: &Record) {
    check_configurations(binary, record);
    check_experiments(binary, record);
    check_logs(binary, record);
}

/// Examples name public addresses and fixed ports, so they are checked and not started.
fn check_configurations(binary: &Binary, record: &Record) {
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().to_str().unwrap();
    // The files that the packaged examples name.
    fs::create_dir_all(format!("{root}/var/log/larder")).unwrap();
    output(&mut binary.command(&format!("ca init {root}/etc/larder/ca")));
    let site = rcgen::generate_simple_self_signed(["site.test".into()]).unwrap();
    let chain_and_key = site.cert.pem() + &site.signing_key.serialize_pem();
    fs::write(format!("{root}/etc/larder/site.pem"), chain_and_key).unwrap();

    for example in files_in(&record.folder.join("configurations")) {
        let settings = fs::read_to_string(&example)
            .unwrap()
            .replace("\"/etc/", &format!("\"{root}/etc/"))
            .replace("\"/var/", &format!("\"{root}/var/"));
        fs::write(format!("{root}/larder.toml"), settings).unwrap();
        let refusal = binary.refusal(&format!("serve --check --config {root}/larder.toml"));
        assert_eq!(refusal, None, "{example:?}");
    }
}

fn check_experiments(binary: &Binary, record: &Record) {
    let scratch = tempfile::tempdir().unwrap();
    for example in files_in(&record.folder.join("experiments")) {
        // A whole run is slow in a debug build. The file is checked before the study is looked for.
        let mut lab = binary.command("lab --study no-such-study --out");
        let said = lab.arg(scratch.path()).arg(&example).output().unwrap().stderr;
        let said = String::from_utf8_lossy(&said);
        assert!(said.contains("no-such-study"), "{example:?}: {said}");
    }
}

fn check_logs(binary: &Binary, record: &Record) {
    for log in files_in(&record.folder.join("logs")) {
        let mut replay = binary.command("replay --policy lru --size 1MiB --output json");
        let rows: Value = text(replay.arg(&log)).parse().unwrap();
        assert_eq!(rows[0]["requests"], LOGGED_REQUESTS, "{log:?}");
        assert_eq!(rows[0]["hits"], LOGGED_REQUESTS - 1, "{log:?}");
    }
}

#[test]
fn released_configurations_experiments_and_logs_are_still_read() {
    for record in Record::all() {
        check(&Binary::current(), &record);
    }
}
