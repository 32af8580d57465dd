//! Reads `[rules.NAME]` tables. Every error has the place in the file where it was found.

mod actions;
mod conditions;
mod foreign_patterns;
mod foreign_variables;
mod messages;
mod mistakes;
mod table;

use std::ops::Range;

use toml::de::DeTable;

use crate::{Preset, SiteRule, values};
use table::{Table, Value};

/// The key of the configuration file under which the rules stand.
pub const TABLE: &str = "rules";

#[derive(Debug)]
pub struct Error {
    /// In bytes from the start of the file.
    pub span: Range<usize>,
    pub text: String,
}

/// Gives the bytes of a file that a rule names, or why it cannot.
pub type ReadFile<'a> = &'a dyn Fn(&str) -> Result<Vec<u8>, String>;

/// A [`ReadFile`] for rules that are in no folder.
pub fn no_files(_: &str) -> Result<Vec<u8>, String> {
    Err("these rules cannot name a file".into())
}

/// Whether this is a key that site rules have.
pub fn is_key(name: &str) -> bool {
    let name = name.replace('_', "-");
    matches!(name.as_str(), "if" | "unless") || actions::KEYS.contains(&name.as_str())
}

/// The rules of a text that has nothing else of interest.
pub fn rules_in(text: &str) -> Result<Vec<SiteRule>, Error> {
    let top = DeTable::parse(text).map_err(|error| Error {
        span: error.span().unwrap_or_default(),
        text: error.message().into(),
    })?;
    site_rules(top.get_ref(), &no_files)
}

/// The rules of a configuration file, in the file's order.
pub fn site_rules(top: &DeTable<'_>, read_file: ReadFile<'_>) -> Result<Vec<SiteRule>, Error> {
    const SHAPE: &str = "begin each site rule with a line such as [rules.my-rule]";
    let Some(all) = top.get(TABLE).map(|value| Value::new(TABLE, value)) else {
        return Ok(Vec::new());
    };
    let mut rules: Vec<SiteRule> = Vec::new();
    for entry in all.table().map_err(|_| all.error(SHAPE))?.entries() {
        let table = entry.table().map_err(|_| entry.error(SHAPE))?;
        let is_plain = |it: char| it.is_alphanumeric() || "-_ .".contains(it);
        if entry.key.is_empty() || !entry.key.chars().all(is_plain) {
            return Err(entry.error("a rule's name has letters, digits, hyphens and underscores"));
        }
        rules.push(rule(entry, table, &rules, read_file)?);
    }
    Ok(rules)
}

fn rule(
    entry: Value<'_>,
    table: Table<'_>,
    earlier: &[SiteRule],
    read_file: ReadFile<'_>,
) -> Result<SiteRule, Error> {
    if let Some(misplaced) = table.entries().find(|it| conditions::is_key(it.key)) {
        let key = misplaced.key;
        return Err(misplaced.key_error(&format!("'{key}' is a condition: write if.{key}")));
    }
    let known: Vec<_> = ["if", "unless"].into_iter().chain(actions::KEYS.iter().copied()).collect();
    table.check_keys(&known, "the manual's page on site rules lists the keys")?;
    if !actions::KEYS.iter().any(|key| table.get(key).is_some()) {
        return Err(entry.key_error("this rule has no action, such as bypass = true"));
    }
    let warnings = mistakes::check(table)?;
    let conditions::Parsed { on_request, on_reply } = conditions::parse(table)?;
    let name = entry.key.into();
    let context = actions::Context { name: &name, on_request: &on_request, on_reply, read_file };
    let effects = actions::parse(table, context)?;
    let skip = table.list("skip", |name| check_skipped(name, earlier))?.unwrap_or_default();
    Ok(SiteRule {
        name,
        conditions: on_request,
        effects,
        skip,
        preset: None,
        is_implied: false,
        warnings,
    })
}

fn check_skipped(name: &str, earlier: &[SiteRule]) -> Result<String, String> {
    let known = match name.split_once('/') {
        Some((preset, _)) => preset.parse::<Preset>()?.rules(),
        None => earlier,
    };
    if known.iter().any(|rule| *rule.name == *name) {
        return Ok(name.into());
    }
    let hint = values::suggestion(name, known.iter().map(|rule| &*rule.name));
    Err(format!("{hint}name an earlier rule, or a preset's as in wordpress/logged-in"))
}
