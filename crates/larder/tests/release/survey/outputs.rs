//! What `replay`, `lab`, `load`, `fetch` and the small commands print and write.

use std::fs;
use std::path::Path;

use super::{Facts, shapes, site};
use crate::binary::Binary;
use crate::record::files_in;
use crate::running::{output, text};

const TRACE: &str = "a 10\nb 20\na 10\nc 5\nb 20\n";
const EXPERIMENT: &str =
    "workloads = ['uniform']\npolicies = ['lru']\nsizes = ['1MB']\nrequests = 50\nrepeats = 2\n";

pub(super) fn survey(binary: &Binary) -> Facts {
    let (site, scratch) = (site::start(), tempfile::tempdir().unwrap());
    let larder = binary.serve(&format!("--parent {}", site.url("")));
    let folder = scratch.path();
    fs::write(folder.join("trace.txt"), TRACE).unwrap();
    fs::write(folder.join("urls.txt"), site::PAGE).unwrap();
    fs::write(folder.join("experiment.toml"), EXPERIMENT).unwrap();
    let run = |line: &str| text(binary.command(line).current_dir(folder));

    let mut facts = Facts::new();
    for (label, line, first_title) in [
        ("replay", "replay trace.txt --policy lru --size 30", "policy"),
        ("replay --nodes", "replay trace.txt --nodes 2 --size 30", "placement"),
        ("load", &format!("load urls.txt --via {}", larder.url()), "requests"),
    ] {
        facts.extend(shapes::columns(label, &run(line), first_title));
        facts.extend(shapes::csv(&format!("{label} csv"), &run(&format!("{line} --output csv"))));
        let rows = run(&format!("{line} --output json")).parse().unwrap();
        facts.extend(shapes::json(&format!("{label} json $"), &rows));
    }

    let fetch = format!("fetch {} --via {}", site::PAGE, larder.url());
    for (label, line) in [
        ("lab", "lab experiment.toml --out lab"),
        ("ca", "ca init ca"),
        ("man", "man man"),
        ("fetch", &format!("{fetch} --output-dir fetch")),
    ] {
        output(binary.command(line).current_dir(folder));
        facts.extend(written(label, &folder.join(label)));
    }
    let results = fs::read_to_string(folder.join("lab/results.csv")).unwrap();
    facts.extend(shapes::csv("lab results.csv", &results));

    facts.insert(format!("fetch prints {}", run(&fetch)));
    facts.extend(verbose_fetch(binary, &fetch));
    for (case, line) in [
        ("a wrong flag", "serve --no-such-flag"),
        ("a wrong value", "serve --check --memory much"),
        ("a page that fails", &format!("fetch http://site.test/absent --via {}", larder.url())),
    ] {
        let code = binary.command(line).output().unwrap().status.code().unwrap();
        facts.insert(format!("the exit code for {case} is {code}"));
    }
    facts
}

fn written(command: &str, folder: &Path) -> Facts {
    let name = |path: &Path| path.file_name().unwrap().display().to_string();
    files_in(folder).iter().map(|path| format!("{command} writes {}", name(path))).collect()
}

fn verbose_fetch(binary: &Binary, fetch: &str) -> Facts {
    const TIME: usize = 3;
    let said = binary.command(&format!("{fetch} --verbose")).output().unwrap().stderr;
    let said = String::from_utf8(said).unwrap();
    let words = (1..).zip(said.split_whitespace());
    let steady = words.filter(|(number, word)| *number != TIME && !word.starts_with("ttl="));
    steady.map(|(number, word)| format!("fetch --verbose: word {number} is {word}")).collect()
}
