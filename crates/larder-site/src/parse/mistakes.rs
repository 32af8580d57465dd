//! Finds what the language would take, and a rule's author is unlikely to mean.

use super::table::{Table, Value, is_spelling};
use super::{Error, foreign_patterns, foreign_variables};

/// Each has the cause, and what to write instead.
pub(super) enum Mistake {
    /// The file is refused.
    Certain(String),
    /// The file loads, with a warning.
    Likely(String),
}

type Check = fn(&str) -> Option<Mistake>;

/// Gives the rule's warnings. A value of the wrong type is left for the parser to refuse.
pub(super) fn check(rule: Table<'_>) -> Result<Vec<String>, Error> {
    let mut warnings = Vec::from_iter(stray_setting(rule));
    for entry in rule.entries() {
        let key = entry.key.replace('_', "-");
        match entry.table() {
            Ok(table) => {
                for inner in table.entries() {
                    let check = check_in_table(&key, &inner.key.replace('_', "-"));
                    apply(check, inner, &mut warnings)?;
                }
            }
            Err(_) => apply(check_of_action(&key), entry, &mut warnings)?,
        }
    }
    Ok(warnings)
}

fn apply(check: Option<Check>, value: Value<'_>, warnings: &mut Vec<String>) -> Result<(), Error> {
    for item in value.items() {
        match item.as_str().zip(check).and_then(|(text, check)| check(text)) {
            Some(Mistake::Certain(why)) => return Err(item.invalid(&why)),
            Some(Mistake::Likely(why)) => {
                warnings
                    .push(format!("may have a mistake in '{}': {why}", item.key.escape_debug()));
            }
            None => {}
        }
    }
    Ok(())
}

fn check_of_action(key: &str) -> Option<Check> {
    let has_names = ["-cookies", "-query", "-headers", "vary"].iter().any(|it| key.ends_with(it));
    match key {
        "redirect" | "rewrite-path" | "rewrite-host" => Some(foreign_variables::in_link),
        _ if has_names && !sets_headers(key) => Some(foreign_patterns::in_name),
        _ => None,
    }
}

fn check_in_table(table: &str, key: &str) -> Option<Check> {
    Some(match (table, key) {
        ("if" | "unless", "path") => foreign_patterns::in_glob,
        ("if" | "unless", "path-regex") => foreign_patterns::in_path_regex,
        ("if" | "unless", "host" | "method" | "content-type") => foreign_patterns::in_word,
        ("if" | "unless", "query" | "header" | "cookie" | "response-header") => {
            foreign_patterns::in_named_test
        }
        ("purge", "url") => foreign_variables::in_link,
        ("purge", _) => foreign_variables::in_header_value,
        ("reply" | "error-page", "body") => foreign_variables::in_body,
        _ if sets_headers(table) => foreign_variables::in_header_value,
        _ => return None,
    })
}

fn sets_headers(key: &str) -> bool {
    key.starts_with("set-") || key.starts_with("add-")
}

/// A line that is added at the end of the file joins the last rule, although it may be meant for the whole site.
fn stray_setting(rule: Table<'_>) -> Option<String> {
    const ALSO_FLAGS: [&str; 6] =
        ["compress", "default-ttl", "esi", "grace", "ignore-no-cache", "stale-if-error"];
    let mut rest =
        rule.entries().skip_while(|it| !matches!(it.key, "bypass" | "deny" | "redirect"));
    let action = rest.next()?.key;
    let stray = rest.find(|entry| ALSO_FLAGS.iter().any(|key| is_spelling(entry.key, key)))?.key;
    Some(format!(
        "has '{stray}' below '{action}', so only for the requests that it matches. For the whole site, \
         put that line above the first [rules.NAME]; for this rule, put it above '{action}'"
    ))
}
