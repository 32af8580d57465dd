//! What a program can rely on in a larder, as lists of facts, one a line.
//!
//! The same surveys write a release's lists and look at this build, which may add facts and must
//! lose none. A change in how a fact is worded would read as a loss, so only add to a survey.

mod admin;
mod cache_status;
mod cluster;
mod commands;
mod keys;
mod logs;
mod outputs;
mod rpc;
mod shapes;
pub(crate) mod site;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::binary::Binary;
use crate::record::Record;

type Facts = BTreeSet<String>;

/// A binary, and the files that it was built from.
pub(crate) struct Subject {
    pub(crate) binary: Binary,
    pub(crate) source: PathBuf,
}

impl Subject {
    pub(crate) fn current() -> Self {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        Self { binary: Binary::current(), source }
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.source.join(path)).unwrap()
    }
}

struct Survey {
    name: &'static str,
    /// It is given the facts of earlier releases, to try those that a binary no longer lists.
    take: fn(&Subject, &Facts) -> Facts,
}

macro_rules! surveys {
    ($($(#[$attribute:meta])* $name:ident = $take:expr;)*) => {
        const SURVEYS: &[Survey] = &[$(Survey { name: stringify!($name), take: $take }),*];

        mod nothing_is_lost_from {
            use super::*;
            $(
                #[test]
                $(#[$attribute])*
                fn $name() {
                    let survey = SURVEYS.iter().find(|survey| survey.name == stringify!($name));
                    survey.unwrap().check(&Subject::current(), &Record::all());
                }
            )*
        }
    };
}

surveys! {
    admin = |subject, _| admin::survey(&subject.binary);
    cache_status = |subject, _| cache_status::survey(&subject.binary);
    #[ignore = "needs redis-server"]
    cluster = |subject, _| cluster::survey(&subject.binary);
    commands = |subject, earlier| commands::survey(&subject.binary, earlier);
    defaults = |subject, _| commands::defaults(&subject.binary);
    experiment_keys = |subject, _| keys::of_experiments(&subject.binary);
    keys = |subject, earlier| keys::of_configuration(&subject.binary, earlier);
    logs = |subject, _| logs::survey(&subject.binary);
    metrics = |subject, _| admin::metrics(&subject.binary);
    outputs = |subject, _| outputs::survey(&subject.binary);
    rpc = |subject, _| rpc::survey(subject);
}

impl Survey {
    fn file(&self) -> String {
        format!("lists/{}.txt", self.name)
    }

    /// Nothing, for a release that is older than this survey.
    fn recorded(&self, record: &Record) -> Facts {
        let list = fs::read_to_string(record.folder.join(self.file())).unwrap_or_default();
        list.lines().map(String::from).collect()
    }

    fn recorded_in_any(&self, records: &[Record]) -> Facts {
        records.iter().flat_map(|record| self.recorded(record)).collect()
    }

    fn check(&self, subject: &Subject, records: &[Record]) {
        let promised = self.recorded_in_any(records);
        assert!(!promised.is_empty(), "no release has {}", self.file());
        let found = (self.take)(subject, &promised);
        for record in records {
            let lost: Vec<_> = self.recorded(record).difference(&found).cloned().collect();
            assert!(
                lost.is_empty(),
                "these lines in {} of the release {} no longer hold:\n{}",
                self.file(),
                record.release(),
                lost.join("\n")
            );
        }
    }
}

pub(crate) fn record(subject: &Subject, record: &Record) {
    for survey in SURVEYS {
        let facts = (survey.take)(subject, &survey.recorded_in_any(&Record::all()));
        let lines: String = facts.iter().map(|fact| format!("{fact}\n")).collect();
        record.write(&survey.file(), &lines);
    }
}

pub(crate) fn check_all(subject: &Subject, record: &Record) {
    for survey in SURVEYS {
        survey.check(subject, std::slice::from_ref(record));
    }
}
