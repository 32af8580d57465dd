//! The keys of the configuration file, and of the lab's experiments.

use std::fs;
use std::path::Path;

use super::{Facts, commands};
use crate::binary::Binary;

const LIST: &str = " takes a list";

/// Spellings that no message lists.
const UNLISTED: &[&str] = &[
    "origins",
    "mirrors",
    "trusted-proxies",
    "max_entries",
    "[[route]] origins",
    "[[route]] keep_host",
    "[[rule]] hosts",
    "[[rule]] paths",
    "[[rule]] ignore_query",
];

/// Each fact is a key, after its table if it has one.
pub(super) fn of_configuration(binary: &Binary, earlier: &Facts) -> Facts {
    let scratch = tempfile::tempdir().unwrap();
    let refusal = |settings: &str| {
        // A table's header has a line of its own.
        let settings = settings.replace("]] ", "]]\n");
        refusal_of(binary, "serve --check --config", scratch.path(), &settings)
    };
    let mut candidates: Facts = commands::flags_of_serve(binary).into_iter().collect();
    candidates.extend(UNLISTED.iter().map(|key| key.to_string()));
    candidates.extend(earlier.iter().map(|fact| fact.trim_end_matches(LIST).to_owned()));
    for table in ["[[route]]", "[[rule]]"] {
        // The message names the table's keys, among other words.
        let hint = refusal(&format!("{table} no-such-key = 1"));
        let words = hint.rsplit("]]").next().unwrap().split([' ', ',', ';', '\n']);
        candidates.extend(words.map(|word| format!("{table} {word}")));
    }

    let mut facts = Facts::new();
    // No key takes a table, so only a known key's value is called invalid.
    let is_invalid =
        |key: &str, value| refusal(&format!("{key} = {value}")).contains("invalid value");
    for key in candidates.into_iter().filter(|key| is_invalid(key, "{}")) {
        facts.extend((!is_invalid(&key, "[]")).then(|| format!("{key}{LIST}")));
        facts.insert(key);
    }
    facts
}

/// The lab answers an unknown word with all the words that it takes there.
pub(super) fn of_experiments(binary: &Binary) -> Facts {
    let scratch = tempfile::tempdir().unwrap();
    let lab = format!("lab --out {}", scratch.path().display());
    let mut facts = Facts::new();
    for (place, experiment) in [
        ("key", "unknown = 1"),
        ("key of a study", "[[study]]\nunknown = 1"),
        ("key of a workload", "workloads = [{ unknown = 1 }]"),
        ("key of a finding", "[[finding]]\nunknown = 1"),
        ("kind of workload", "workloads = ['unknown']"),
        ("metric", "[[finding]]\nmetric = 'unknown'"),
        ("policy", "policies = ['unknown']"),
    ] {
        let hint = refusal_of(binary, &lab, scratch.path(), experiment);
        let choices = hint.split_once("one of ").or(hint.split_once("choose from "));
        let words = choices.unwrap_or_else(|| panic!("no choices in: {hint}")).1.split(',');
        facts.extend(words.map(|word| format!("{place}: {}", word.trim().trim_matches('`'))));
    }
    facts
}

/// What `command` has against a file with these contents, if anything.
fn refusal_of(binary: &Binary, command: &str, folder: &Path, contents: &str) -> String {
    let file = folder.join("probe.toml");
    fs::write(&file, contents).unwrap();
    binary.refusal(&format!("{command} {}", file.display())).unwrap_or_default()
}
