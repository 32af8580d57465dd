//! Finds the variables of nginx, VCL and Apache, which larder would send as plain text, and larder's own
//! variables in places where they cannot work.

use super::mistakes::Mistake::{self, Certain, Likely};

/// What may follow a `$`, and what larder has for it.
const AFTER_DOLLAR: [(&str, &str); 23] = [
    ("args", "${query}"),
    ("cache", "${cache}"),
    ("client", "${client}"),
    ("document_uri", "${path}"),
    ("host", "${hostname}"),
    ("hostname", "${hostname}"),
    ("http_host", "${host}"),
    ("is_args", "${query}"),
    ("method", "${method}"),
    ("path", "${path}"),
    ("proxy_add_x_forwarded_for", "no such rule, since larder adds X-Forwarded-For itself"),
    ("query", "${query}"),
    ("query_string", "${query}"),
    ("realip_remote_addr", "${client}"),
    ("remote_addr", "${client}"),
    ("request_method", "${method}"),
    ("request_uri", "${path}${query}"),
    ("scheme", "${scheme}"),
    ("server_name", "${hostname}"),
    ("status", "${status}"),
    ("upstream_cache_status", "${cache}"),
    ("uri", "${path}"),
    ("url", "${url}"),
];

const OF_VCL_AND_APACHE: [(&str, &str); 11] = [
    ("bereq.url", "${path}${query}"),
    ("client.ip", "${client}"),
    ("obj.hits", "${cache}"),
    ("req.http.host", "${host}"),
    ("req.http.", "${header.NAME}"),
    ("req.method", "${method}"),
    ("req.url", "${path}${query}"),
    ("resp.status", "${status}"),
    ("%{HTTP_HOST}", "${host}"),
    ("%{REMOTE_ADDR}", "${client}"),
    ("%{REQUEST_URI}", "${path}"),
];

fn is_in_word(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// The word after each `$` that has no brace.
fn dollar_words(text: &str) -> impl Iterator<Item = &str> {
    let words =
        text.split('$').skip(1).filter_map(|after| after.split(|it| !is_in_word(it)).next());
    words.filter(|word| !word.is_empty())
}

/// What to write for the first variable in the text that is known to be another program's.
fn known_variable(text: &str) -> Option<String> {
    let of_nginx = dollar_words(text).find_map(|word| {
        let known = AFTER_DOLLAR.iter().find(|(name, _)| *name == word);
        let header =
            || Some(format!("${{header.{}}}", word.strip_prefix("http_")?.replace('_', "-")));
        let cookie = || Some(format!("${{cookie.{}}}", word.strip_prefix("cookie_")?));
        let ours = known.map(|(_, ours)| (*ours).into()).or_else(header).or_else(cookie)?;
        Some(format!("${word} would be sent as it stands; write {ours}"))
    });
    of_nginx.or_else(|| {
        let (name, ours) = OF_VCL_AND_APACHE.iter().find(|(name, _)| stands_alone(name, text))?;
        Some(format!("{name} would be sent as it stands; write {ours}"))
    })
}

/// Whether the text has `name`, other than as a part of a longer dotted name such as a host's.
fn stands_alone(name: &str, text: &str) -> bool {
    let continues = |it: char| is_in_word(it) || it == '.';
    text.match_indices(name).any(|(at, _)| {
        name.starts_with('%')
            || (!text[..at].ends_with(continues)
                && (name.ends_with('.') || !text[at + name.len()..].starts_with(continues)))
    })
}

/// What to write for a `$1` or a `\1`.
fn group_reference(text: &str) -> Option<String> {
    text.as_bytes().windows(2).find_map(|pair| match *pair {
        [sign @ (b'$' | b'\\'), digit @ b'1'..=b'9'] => {
            let [sign, digit] = [sign, digit].map(char::from);
            Some(format!(
                "{sign}{digit} would be sent as it stands; write ${{{digit}}} for a group of if.path-regex"
            ))
        }
        _ => None,
    })
}

/// For a redirect, a rewrite, or the URL of a purge.
pub(super) fn in_link(text: &str) -> Option<Mistake> {
    let is_in_host = |before: &str| {
        before.split_once("://").is_some_and(|(_, host)| !host.contains(['/', '?', '#']))
    };
    if let Some(why) = known_variable(text).or_else(|| group_reference(text)) {
        Some(Certain(why))
    } else if text.split_once("${url}").is_some_and(|(before, _)| is_in_host(before)) {
        Some(Certain("${url} has the scheme and the host too; write ${path}${query}".into()))
    } else if text.contains("?${query}") {
        Some(Certain("${query} has its own ?, so leave out the one before it".into()))
    } else if text.contains("/${path}") && !text.starts_with("/${path}") {
        Some(Likely("${path} has its own /, so leave out the one before it".into()))
    } else {
        let why = "a variable is written ${NAME}; for a plain $, write %24";
        dollar_words(text).next().map(|_| Likely(why.into()))
    }
}

/// A header's value may be a price or a password, so only a whole value is taken for a group.
pub(super) fn in_header_value(text: &str) -> Option<Mistake> {
    let is_whole = |why| if text.trim().len() == 2 { Certain(why) } else { Likely(why) };
    let has_other = text.starts_with('$') && dollar_words(text).next().is_some()
        || dollar_words(text).any(|word| word.contains('_'));
    let other = "a $ without braces is sent as it stands; a variable is written ${NAME}";
    known_variable(text)
        .map(Certain)
        .or_else(|| group_reference(text).map(is_whole))
        .or_else(|| has_other.then(|| Likely(other.into())))
}

/// A body may have prices and scripts, so nothing in one is refused.
pub(super) fn in_body(text: &str) -> Option<Mistake> {
    known_variable(text).map(Likely)
}
