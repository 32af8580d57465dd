//! The TOML parser's errors, in words that name the cause.

use std::ops::Range;

/// `span` is where in `text` the parser gave `message`.
pub(crate) fn reword(message: &str, text: &str, span: Range<usize>) -> String {
    let before = text.get(..span.start).unwrap_or(text);
    let line_start = before.rfind('\n').map_or(0, |at| at + 1);
    let line =
        text[line_start..].lines().next().unwrap_or_default().trim_start_matches([' ', '\t']);
    let unquoted = line.split(['"', '\'', '#']).next().unwrap_or_default();
    let is_odd_space = |it: &char| !it.is_ascii() && (it.is_whitespace() || *it == '\u{200b}');
    let at_error = text[before.len()..].chars().take(1);
    if let Some(space) = unquoted.chars().chain(at_error).find(is_odd_space) {
        format!("this line has a special space, U+{:04X}; type a plain one", u32::from(space))
    } else if line.starts_with("```") || line.starts_with("~~~") {
        "this line is Markdown's code fence, and no part of the configuration; remove it".into()
    } else if unquoted.contains(['“', '”', '‘', '’']) {
        "this line has curly quotes; type straight ones, as in \"text\"".into()
    } else if message.starts_with("string values must be quoted") {
        "text needs quotes, as in memory = \"1GiB\"".into()
    } else if message.contains("escape") || message.contains("unicode value") {
        "in double quotes a backslash begins an escape; use single quotes, as in '\\.php$'".into()
    } else if message == "duplicate key" {
        let key = text.get(span).unwrap_or_default().escape_debug();
        match line.starts_with('[') {
            true => format!("duplicate key: there is a table named '{key}' already"),
            false => format!(
                "duplicate key: '{key}' is given twice; for several values, write one list, as in [\"a\", \"b\"]"
            ),
        }
    } else {
        message.into()
    }
}
