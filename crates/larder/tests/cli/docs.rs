//! The manual keeps up with the code.

use std::fs;
use std::path::{Path, PathBuf};

use larder_rules::Reason;

use crate::config::file;
use crate::running::{Serving, larder, text};

const CONFIGURATION: &str = include_str!("../../../../docs/configuration.md");

#[test]
fn every_flag_of_serve_is_documented() {
    let help = text(&mut larder("serve --help"));
    let flags: Vec<_> = help
        .lines()
        .filter_map(|line| line.trim().strip_prefix("--")?.split([' ', '[']).next())
        .collect();
    assert!(flags.len() > 30);
    flags
        .iter()
        .for_each(|flag| assert!(CONFIGURATION.contains(&format!("`--{flag}")), "--{flag}"));
}

#[test]
fn every_reason_is_documented_in_its_own_words() {
    for reason in Reason::ALL {
        let row = format!("| `{}` | {} |", reason.name(), reason.meaning());
        assert!(include_str!("../../../../docs/caching.md").contains(&row), "{row}");
    }
}

#[test]
fn every_example_configuration_starts() {
    let folder = tempfile::tempdir().unwrap();
    let examples: Vec<_> = CONFIGURATION
        .split("```toml")
        .skip(1)
        .filter_map(|rest| rest.split("```").next())
        .collect();
    assert!(examples.len() >= 2);
    for example in examples {
        let path = folder.path().join("larder.toml");
        fs::write(&path, example).unwrap();
        assert!(
            Serving::with(&format!("--config {}", path.display())).greeting.contains("listening")
        );
    }
}

#[test]
fn every_flag_of_the_other_commands_and_every_policy_is_documented() {
    let (lab, rpc) =
        (include_str!("../../../../docs/lab.md"), include_str!("../../../../docs/rpc.md"));
    for (command, page) in [("replay", lab), ("lab", lab), ("load", lab), ("fetch", rpc)] {
        let help = text(&mut larder(&format!("{command} --help")));
        let flags =
            help.split_whitespace().filter(|word| word.starts_with("--") && *word != "--help");
        flags.for_each(|flag| {
            assert!(page.contains(flag.trim_end_matches([':', ']', ','])), "{command} {flag}")
        });
    }
    let page = include_str!("../../../../docs/policies.md");
    larder_lab::LabPolicy::all()
        .for_each(|policy| assert!(page.contains(&format!("`{policy}`")), "{policy}"));
    let example = lab.split("```toml").nth(1).and_then(|rest| rest.split("```").next());
    assert!(larder_lab::Experiment::parse(example.unwrap()).is_ok());
}

#[test]
fn every_command_flag_and_key_that_migrating_names_exists() {
    let spans = include_str!("../../../../docs/migrating.md").split('`').skip(1).step_by(2);
    let serve = text(&mut larder("serve --help"));
    let (mut flags, mut keys, mut is_route) = (0, 0, false);
    for span in spans {
        let help = match span.split(' ').collect::<Vec<_>>()[..] {
            ["larder", command, ..] => text(&mut larder(&format!("{command} --help"))),
            _ => serve.clone(),
        };
        for flag in span.split(' ').filter(|word| word.starts_with("--")) {
            let mut known = help.lines().filter_map(|line| line.trim().split([' ', '[']).next());
            assert!(known.any(|known| known == flag), "{span}");
            flags += 1;
        }
        // A key is written with a value. It is a site rule's, unless it directly follows `[[route]]`.
        if !span.contains(" = ") {
            is_route = span == "[[route]]";
        } else {
            let table = if is_route {
                "[[route]]\norigin = 'http://a.test'"
            } else {
                "[rules.example]\nadd-response-headers.X-Example = '1'"
            };
            let (_folder, config) = file(format!("{table}\n{span}\n"));
            text(&mut larder(&format!("serve --check {config}")));
            keys += 1;
        }
    }
    assert!(flags > 50 && keys > 10, "{flags} flags, {keys} keys");
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let files = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages: Vec<PathBuf> =
        files.filter(|path| path.extension().is_some_and(|kind| kind == "md")).collect();
    let mut links = 0;
    for page in pages.into_iter().chain([root.join("README.md")]) {
        let prose = prose(&page);
        let targets = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in targets.filter(|link| !link.contains("://")) {
            let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            let resolves =
                target.exists() && (anchor.is_empty() || anchors(&target).contains(&anchor.into()));
            assert!(resolves, "{link} in {}", page.display());
            links += 1;
        }
    }
    assert!(links > 100, "{links} links");
}

#[test]
fn every_source_file_that_the_guides_to_the_code_name_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let bases = [root.clone(), root.join("crates/larder-proxy/src")];
    let mut paths = 0;
    for page in ["architecture.md", "extending.md"] {
        let prose = prose(&root.join("docs").join(page));
        let spans = prose.split('`').skip(1).step_by(2);
        for path in
            spans.filter(|it| it.contains('/') && (it.ends_with(".rs") || it.ends_with('/')))
        {
            assert!(bases.iter().any(|base| base.join(path).exists()), "{path} in {page}");
            paths += 1;
        }
    }
    assert!(paths > 60, "{paths} paths");
}

/// The guide says that these take three files at most, and which.
#[test]
fn examples_of_extending_are_in_just_the_files_that_the_guide_lists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let guide = fs::read_to_string(root.join("docs/extending.md")).unwrap();
    let crates = fs::read_dir(root.join("crates")).unwrap();
    let mut pending: Vec<_> = crates.map(|it| it.unwrap().path().join("src")).collect();
    let mut sources = Vec::new();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|it| it.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("tests.rs") {
            let name = path.strip_prefix(&root).unwrap().display().to_string();
            sources.push((name, fs::read_to_string(path).unwrap()));
        }
    }
    for word in ["forward_client_address", "strip_cookies", "npm::KIND", "Sieve"] {
        let files: Vec<_> = sources.iter().filter(|(_, text)| text.contains(word)).collect();
        assert!((1..=3).contains(&files.len()), "{word} is in {} files", files.len());
        files.iter().for_each(|(name, _)| assert!(guide.contains(name), "{word} is in {name}"));
    }
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// Those that GitHub gives a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}
