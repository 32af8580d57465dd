//! Commands, flags and their values. Each fact is a line of arguments that larder accepts.

use super::Facts;
use crate::binary::Binary;
use crate::running::text;

/// Stands for the value of a flag that has no sample.
const ANY_VALUE: &str = " VALUE";

/// What the help text does not list.
const UNLISTED: &[&str] = &[
    "purge --url=http://site.test/",
    "stats --token=sample",
    "serve --origins=http://site.test",
    "serve --trusted-proxies=10.0.0.0/8",
    "serve --mirrors=apt=http://site.test",
    "serve --admin=off",
    "serve --access-log=-",
    "serve --listen=3128",
    "serve --listen=[::]:3128",
    "serve --allow-from=10.0.0.0/8,127.0.0.1",
    "serve --mirror=named:apt=http://site.test",
    "serve --intercept=*.site.test",
    "serve --cluster=rediss://user:password@site.test:6379/1",
    "replay --size=1MiB,10%",
    "replay --policy=lru,belady",
];

/// Values to try with a flag, beside those that the help text lists.
fn samples(command: &str, flag: &str, placeholder: &str) -> &'static str {
    match (flag, placeholder) {
        ("--memory", _) => "0 1048576 64K 64KB 64KiB 64M 64MB 64mib 1.5G 1GB 1GiB 2TB",
        ("--force-ttl", _) => "500ms 30s 5m 12h 7d",
        ("--policy", _) => {
            "adaptive adaptive-requests adaptive-bytes lru LRU lfu fifo random rand rr largest maxs \
             size sieve s3fifo s3-fifo tinylfu w-tinylfu gdsf tables none"
        }
        ("--workload", _) => {
            "uniform loop locality biased frequent most-common exponential zipf scan no-repetition \
             anti-lru anti-maxs"
        }
        ("--mirror", _) => {
            "apt=http://site.test pypi=http://site.test npm=http://site.test \
             cargo=http://site.test oci=http://site.test"
        }
        ("--mirror-host", _) => {
            "apt=site.test pypi=site.test npm=site.test cargo=site.test oci=site.test"
        }
        ("--via", _) if command == "lab" => "http thrift sunrpc",
        ("--via", _) => "http://127.0.0.1:1 thrift://127.0.0.1:1 sunrpc://127.0.0.1:1",
        ("--cluster", _) => "redis://site.test",
        (_, "ADDR") => "127.0.0.1:3128",
        (_, "BOOL") => "true false",
        (_, "CIDR") => "10.0.0.0/8",
        (_, "DOMAIN" | "HOST") => "site.test",
        (_, "DOMAIN|CIDR") => "site.test 10.0.0.0/8",
        (_, "DURATION") => "30s",
        (_, "HOST=ADDRESS") => "site.test=127.0.0.1",
        (_, "N") => "2",
        (_, "2,4,8") => "2,4,8",
        (_, "PORTS") => "8443 8000-8100",
        (_, "SIZE") => "64MiB",
        (_, "URL") => "http://site.test:8000",
        (_, "USER:PASSWORD") => "user:password",
        _ => "",
    }
}

pub(super) fn survey(binary: &Binary, earlier: &Facts) -> Facts {
    let mut candidates = earlier.clone();
    candidates.extend(UNLISTED.iter().map(|line| line.to_string()));
    for page in pages(binary, "") {
        candidates.extend((!page.command.is_empty()).then(|| page.command.clone()));
        for entry in &page.entries {
            let lines = entry.usages(&page.command).into_iter();
            candidates.extend(lines.map(|usage| format!("{} {usage}", page.command).trim().into()));
        }
    }
    candidates.retain(|line| accepts(binary, line));
    candidates
}

/// Arguments are parsed from the left, and `--help` ends the run before anything is done.
fn accepts(binary: &Binary, line: &str) -> bool {
    match line.strip_suffix(ANY_VALUE) {
        Some(flag) => binary
            .refusal(&format!("{flag} --help"))
            .is_some_and(|why| why.contains("a value is required")),
        None => binary.refusal(&format!("{line} --help")).is_none(),
    }
}

/// Where larder listens and looks, and the forms that it writes, when a program does not say.
pub(super) fn defaults(binary: &Binary) -> Facts {
    let mut facts = Facts::new();
    for Page { command, entries } in pages(binary, "") {
        for entry in entries {
            let Some(flag) = entry.long() else { continue };
            let is_relied_on = matches!(entry.placeholder(), Some("ADDR" | "URL" | "FORMAT"))
                || matches!(flag, "--role" | "--placement" | "--cluster-name");
            let default = entry.note("default").filter(|it| is_relied_on && !it.contains(' '));
            facts.extend(default.map(|value| format!("{command} {flag} defaults to {value}")));
            facts.extend(entry.note("env").map(|name| format!("{command} {flag} reads {name}")));
        }
    }
    facts
}

/// The long flags of `serve`, without their dashes.
pub(super) fn flags_of_serve(binary: &Binary) -> Vec<String> {
    let entries = entries(&text(&mut binary.command("serve --help")));
    entries.iter().filter_map(|entry| Some(entry.long()?[2..].to_owned())).collect()
}

/// One command's help text.
struct Page {
    command: String,
    entries: Vec<Entry>,
}

/// Of this command, and all under it.
fn pages(binary: &Binary, command: &str) -> Vec<Page> {
    let help = text(&mut binary.command(&format!("{command} --help")));
    let mut all = vec![Page { command: command.to_owned(), entries: entries(&help) }];
    let listing = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listing.map_while(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in names.filter(|name| !["", "help"].contains(name)) {
        all.extend(pages(binary, format!("{command} {name}").trim()));
    }
    all
}

/// A flag or an argument in a help text.
struct Entry {
    /// Such as `-n, --requests <N>`.
    synopsis: String,
    description: String,
}

fn entries(help: &str) -> Vec<Entry> {
    let mut entries: Vec<Entry> = Vec::new();
    for line in help.lines().filter(|line| line.starts_with(' ')) {
        let words = line.trim_start();
        let indent = line.len() - words.len();
        if indent <= 6 && words.starts_with(['-', '<', '[']) {
            let (synopsis, description) = words.split_once("  ").unwrap_or((words, ""));
            entries.push(Entry { synopsis: synopsis.into(), description: description.into() });
        } else if let Some(entry) = entries.last_mut() {
            entry.description += &format!(" {words}");
        }
    }
    entries
}

impl Entry {
    fn names(&self) -> impl Iterator<Item = &str> {
        self.synopsis.split([' ', ',', '[']).filter(|word| word.starts_with('-'))
    }

    fn long(&self) -> Option<&str> {
        self.names().find(|name| name.starts_with("--"))
    }

    fn placeholder(&self) -> Option<&str> {
        self.synopsis.split(['<', '>']).nth(1)
    }

    /// What follows `[title: ` in the description.
    fn note(&self, title: &str) -> Option<&str> {
        self.description.split_once(&format!("[{title}: "))?.1.split(']').next()
    }

    /// Ways to write it that may be valid.
    fn usages(&self, command: &str) -> Vec<String> {
        let listed = self.note("possible values").map(|values| values.split(", "));
        let Some(long) = self.long() else {
            let count = if self.synopsis.ends_with("...") { 2 } else { 1 };
            let sample = || vec![vec!["sample"; count].join(" ")];
            return listed.map_or_else(sample, |values| values.map(String::from).collect());
        };
        let ending = if self.synopsis.contains(" <") { ANY_VALUE } else { "" };
        let samples = samples(command, long, self.placeholder().unwrap_or_default());
        let values = listed.into_iter().flatten().chain(samples.split_whitespace());
        let names = self.names().map(|name| format!("{name}{ending}"));
        names.chain(values.map(|value| format!("{long}={value}"))).collect()
    }
}
