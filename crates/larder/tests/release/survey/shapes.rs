//! The facts in each form of output, without the figures, which change from run to run.

use serde_json::Value;

use super::Facts;

/// Each path with its type. A null says only that the path is there.
pub(super) fn json(path: &str, value: &Value) -> Facts {
    let types: &[&str] = match value {
        Value::Null => &[],
        Value::Bool(_) => &["boolean"],
        Value::Number(number) if number.is_f64() => &["number"],
        Value::Number(_) => &["number", "integer"],
        Value::String(_) => &["string"],
        Value::Array(_) => &["array"],
        Value::Object(_) => &["object"],
    };
    let mut facts: Facts = types.iter().map(|name| format!("{path}: {name}")).collect();
    facts.insert(path.to_owned());
    for item in value.as_array().into_iter().flatten() {
        facts.extend(json(&format!("{path}[]"), item));
    }
    for (key, member) in value.as_object().into_iter().flatten() {
        facts.extend(json(&format!("{path}.{key}"), member));
    }
    facts
}

/// Programs read a CSV by position too, so a new column goes last.
pub(super) fn csv(label: &str, text: &str) -> Facts {
    let names = text.lines().next().unwrap().split(',');
    (1..).zip(names).map(|(number, name)| format!("{label}: column {number} is {name}")).collect()
}

/// The titles in the line that begins with `first_title`.
pub(super) fn columns(label: &str, text: &str, first_title: &str) -> Facts {
    let header = text.lines().map(str::trim).find(|line| line.starts_with(first_title));
    cells(header.unwrap_or_default()).map(|title| format!("{label}: column {title}")).collect()
}

/// The titles at the left edge.
pub(super) fn rows(label: &str, text: &str) -> Facts {
    let lines = text.lines().filter(|line| !line.starts_with(' '));
    let titles = lines.filter_map(|line| cells(line).next());
    titles.map(|title| format!("{label}: row {title}")).collect()
}

fn cells(line: &str) -> impl Iterator<Item = &str> {
    line.split("  ").map(str::trim).filter(|cell| !cell.is_empty())
}

/// Each metric's type, and each series with its labels.
pub(super) fn prometheus(text: &str) -> Facts {
    let fact = |line: &str| match line.strip_prefix("# TYPE ") {
        Some(name_and_type) => Some(name_and_type.replace(' ', ": ")),
        None if line.starts_with('#') => None,
        None => line.rsplit_once(' ').map(|(series, _)| series.to_owned()),
    };
    text.lines().filter_map(fact).collect()
}
