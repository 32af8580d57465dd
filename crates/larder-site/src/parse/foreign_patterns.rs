//! Finds patterns in the wrong syntax, such as a regular expression where a glob goes. Most are valid and
//! never match, which would leave a `deny` or a `bypass` without effect.

use super::mistakes::Mistake::{self, Certain, Likely};

/// Whether the text has something that only a regular expression has.
fn is_regex(text: &str) -> bool {
    const SIGNS: [&str; 11] =
        ["|", "(?", "(.*", ".+", "]+", "\\.", "\\/", "\\d", "\\w", "\\s", "\\b"];
    let is_count =
        |after: &str| after.split_once('}').is_some_and(|(count, _)| count.parse::<u8>().is_ok());
    text.starts_with('^')
        || text.ends_with('$')
        || SIGNS.iter().any(|sign| text.contains(sign))
        || text.split("]{").skip(1).any(is_count)
}

pub(super) fn in_glob(text: &str) -> Option<Mistake> {
    const FOR_REGEX: &str = "for a regular expression, use path-regex";
    if is_regex(text) {
        return Some(Certain(format!(
            "this takes a pattern such as /admin/** or *.{{jpg,png}}; {FOR_REGEX}"
        )));
    }
    // Another `*`, as in `**/.*`, shows that the author is writing a glob.
    if !text.contains(".*") || text.replace(".*", "").contains('*') {
        return None;
    }
    let why = format!(
        "here .* is a dot and then any text. Write /** for all that is in a folder, or [.]* if the dot is \
         meant; {FOR_REGEX}"
    );
    let is_in_folder = text.rfind("/.*").is_some_and(|at| at > 0);
    Some(if is_in_folder { Certain(why) } else { Likely(why) })
}

pub(super) fn in_path_regex(text: &str) -> Option<Mistake> {
    let start = text.trim_start_matches("(?i)").trim_start_matches('^');
    if ["~ ", "~* "].iter().any(|operator| text.starts_with(operator)) {
        Some(Certain("write the expression alone, and begin it with (?i) in place of ~*".into()))
    } else if ["http:", "https:", "https?:"].iter().any(|scheme| start.starts_with(scheme)) {
        Some(Certain(
            "it is matched against the path alone; use the conditions scheme and host".into(),
        ))
    } else if text.contains("**") || text.contains("/*.") {
        Some(Likely(
            "in a regular expression, * repeats what is before it; for a glob, use path".into(),
        ))
    } else {
        query_in_path_regex(text)
    }
}

fn query_in_path_regex(text: &str) -> Option<Mistake> {
    let marked = ["[?&]", "[&?]", "[\\?&]", "[&\\?]", "[?]", "\\?|&)"]
        .iter()
        .fold(text.replace("[^\\?", "[^"), |text, class| text.replace(class, "\\?"));
    let (_, after) = marked.split_once("\\?")?;
    let names_parameter =
        after.trim_start_matches(['.', '*', '(', ')', '&', '?']).starts_with(char::is_alphanumeric);
    let why = "a path has no query, so the ? never matches; use the condition query, as in \
               if.query = \"preview=true\"";
    if names_parameter {
        Some(Certain(why.into()))
    } else if after.contains(")?") || after.contains("|$") || marked.contains("$|\\?") {
        // The query is optional, as in `\.css(\?.*)?$`.
        None
    } else if marked.contains('|') {
        Some(Likely(why.into()))
    } else {
        Some(Certain(why.into()))
    }
}

/// For the name of a cookie, a parameter or a header.
pub(super) fn in_name(name: &str) -> Option<Mistake> {
    const REMEDY: &str = "a name is no regular expression: write a list of names, each of which may begin \
                          or end with *, such as [\"sess_*\", \"login\"]";
    const SIGNS: [&str; 7] = ["(", "\\", "?", "[^", "[a-", "[A-", "[0-"];
    if is_regex(name) || SIGNS.iter().any(|sign| name.contains(sign)) {
        return Some(Certain(REMEDY.into()));
    }
    let (before, after) = name.split_once(".*")?;
    if !after.is_empty() || !before.ends_with(char::is_alphanumeric) {
        Some(Certain(REMEDY.into()))
    } else if before.contains('.') {
        // Dots divide this name, as in `.AspNetCore.*`.
        None
    } else {
        Some(Likely(format!(
            "'{name}' matches only names that have the dot; for all that begin so, write '{before}*'"
        )))
    }
}

/// For `NAME`, `NAME=VALUE` or `NAME~REGEX`.
pub(super) fn in_named_test(text: &str) -> Option<Mistake> {
    let (name, rest) = text.split_at(text.find(['=', '~']).unwrap_or(text.len()));
    if name.starts_with('!') || name.ends_with('!') {
        return Some(Certain("leave out the !, and write unless in place of if".into()));
    } else if name.contains(',') {
        return Some(Certain("write several as a list, such as [\"a\", \"b\"]".into()));
    }
    let of_value = rest.strip_prefix('=').and_then(|value| in_exact_value(name, value));
    match in_name(name) {
        Some(Likely(why)) => of_value.or(Some(Likely(why))),
        of_name => of_name.or(of_value),
    }
}

fn in_exact_value(name: &str, value: &str) -> Option<Mistake> {
    const MAY_HAVE_STAR: [&str; 4] = ["accept", "access-control-", "vary", "if-"];
    let why = format!(
        "what follows = must be the whole value, letter for letter. For any value write '{name}', and for \
         a regular expression '{name}~REGEX'"
    );
    let may_have_star = MAY_HAVE_STAR.iter().any(|it| name.to_ascii_lowercase().starts_with(it))
        && value.split('/').all(|part| part == "*" || !part.contains('*'));
    let has_wildcard = (value.starts_with('*') || value.ends_with('*')) && !may_have_star;
    if value.starts_with(['~', '=', '^'])
        || [".*", "(?"].iter().any(|sign| value.contains(sign))
        || (has_wildcard && value != "*")
    {
        Some(Certain(why))
    } else {
        (has_wildcard || is_regex(value)).then_some(Likely(why))
    }
}

/// For a host, a method or a media type.
pub(super) fn in_word(text: &str) -> Option<Mistake> {
    let why =
        "this takes no regular expression and no operator; write one value, or a list of them";
    (is_regex(text) || text.contains(['(', '!', '~']) || text.contains("/.*"))
        .then(|| Certain(why.into()))
}
