//! The rules of the crate's layout that the compiler does not enforce.
#![cfg(test)]

use std::fs;
use std::path::{Path, PathBuf};

/// Each module may import only from earlier rows.
const LAYERS: &[&[&str]] = &[
    &["base"],
    &["wire"],
    &["tls"],
    &["config"],
    &["plan"],
    &["deliver"],
    &["coding"],
    &["telemetry"],
    &["upstream"],
    &["cache", "cluster", "esi", "mirror"],
    &["pipeline"],
    &["proxy"],
    &["front"],
];

struct SourceFile {
    path: PathBuf,
    /// The top-level module that the file is a part of.
    module: String,
    /// Without comments.
    code: String,
}

fn source_files() -> Vec<SourceFile> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut pending = vec![root.clone()];
    let mut files = Vec::new();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path != root.join("lib.rs") {
            let top = path.strip_prefix(&root).unwrap().iter().next().unwrap();
            let module = top.to_str().unwrap().trim_end_matches(".rs").to_owned();
            let text = fs::read_to_string(&path).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            files.push(SourceFile { module, code: code.collect::<Vec<_>>().join("\n"), path });
        }
    }
    assert!(files.len() > LAYERS.len());
    files
}

fn layer_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

#[test]
fn modules_import_in_one_direction() {
    for SourceFile { path, module, code } in source_files() {
        let own = layer_of(&module).unwrap_or_else(|| panic!("add {module} to LAYERS"));
        for rest in code.split("crate::").skip(1) {
            let imported = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            assert!(
                imported == module || layer_of(imported).is_some_and(|layer| layer < own),
                "{} uses crate::{imported}, which is not a module of an earlier layer",
                path.display()
            );
        }
    }
}

/// A member that read its own flags or rules would ignore those of the member that the client asked.
#[test]
fn per_request_settings_are_read_from_the_plan_alone() {
    for SourceFile { path, module, code } in source_files() {
        let code: String = code.split_whitespace().collect();
        for setting in [
            "settings.options",
            "settings.routes",
            "access.allow_to",
            "rules.written",
            "settings.site_rules",
        ] {
            assert!(
                module == "plan" || !code.contains(setting),
                "{} reads {setting}; use request.plan()",
                path.display()
            );
        }
    }
}
