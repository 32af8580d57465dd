//! The signs that a purge request means more than its URL. Unless a rule reads the rest, the request is
//! refused, since its sender would take a 200 for a purge of all that it meant.

use larder_http::{Headers, Url};

use super::as_prefix;
use crate::base::Failure;

/// A request header in which applications say what to purge.
struct PurgeHeader {
    name: &'static str,
    /// The key of a rule's `purge` table that reads such a value.
    key: &'static str,
    preset: Option<&'static str>,
}

const TAG_HEADERS: &[PurgeHeader] = &[
    PurgeHeader { name: "X-Magento-Tags-Pattern", key: "tag-pattern", preset: Some("magento") },
    PurgeHeader { name: "xkey", key: "tags", preset: Some("shopware") },
    PurgeHeader { name: "xkey-purge", key: "tags", preset: Some("symfony") },
    PurgeHeader { name: "xkey-softpurge", key: "tags", preset: Some("symfony") },
    PurgeHeader { name: "X-Cache-Tags", key: "tag-pattern", preset: Some("symfony") },
    PurgeHeader { name: "ApiPlatform-Ban-Regex", key: "tag-pattern", preset: Some("symfony") },
    PurgeHeader { name: "Purge-Cache-Tags", key: "tag-pattern", preset: Some("drupal") },
    PurgeHeader { name: "Cache-Tags", key: "tag-pattern", preset: Some("drupal") },
    PurgeHeader { name: "X-Purge-Tags", key: "tags", preset: None },
    PurgeHeader { name: "Surrogate-Key", key: "tags", preset: None },
    PurgeHeader { name: "Cache-Tag", key: "tags", preset: None },
];

const URL_HEADERS: &[PurgeHeader] = &[
    PurgeHeader { name: "X-Url", key: "url-pattern", preset: Some("symfony") },
    PurgeHeader { name: "X-Purge-Regex", key: "url-pattern", preset: None },
    PurgeHeader { name: "X-Ban-Url", key: "url-pattern", preset: None },
];

/// In these, WordPress's plugins say whether the URL is a regular expression.
const METHOD_HEADERS: [&str; 2] = ["X-Purge-Method", "X-VC-Purge-Method"];

fn refuse_any(known: &[PurgeHeader], headers: &Headers) -> Result<(), Failure> {
    let is_there = |header: &&PurgeHeader| headers.named(header.name.as_bytes()).next().is_some();
    let Some(PurgeHeader { name, key, preset }) = known.iter().find(is_there) else {
        return Ok(());
    };
    let preset = preset.map(|preset| format!("--preset {preset}, or ")).unwrap_or_default();
    Err(Failure::bad_request(format!(
        "nothing was purged: this request has {name}, which is empty or which no rule reads. \
         Use {preset}a rule with purge.{key} = \"${{header.{name}}}\""
    )))
}

/// Fails if the request names tags.
pub(super) fn refuse_tags(headers: &Headers) -> Result<(), Failure> {
    refuse_any(TAG_HEADERS, headers)
}

/// Fails if the request has a regular expression for URLs, unless that is only a prefix.
pub(super) fn refuse_url_pattern(url: &Url, headers: &Headers) -> Result<(), Failure> {
    refuse_any(URL_HEADERS, headers)?;
    let target = url.path_and_query();
    let is_plain_prefix = target
        .strip_suffix(".*")
        .is_some_and(|prefix| !prefix.contains(|character| r"\^$*+?()[]{}|".contains(character)));
    let is_understood = |method: &[u8]| {
        let is = |name: &str| method.eq_ignore_ascii_case(name.as_bytes());
        is("default") || is("exact") || (is("regex") && is_plain_prefix)
    };
    let unread_method = METHOD_HEADERS.iter().find_map(|name| {
        let method = headers.named(name.as_bytes()).find(|method| !is_understood(method))?;
        Some(format!("{name}: {}", method.escape_ascii()))
    });
    let sign = match unread_method {
        Some(header) => header,
        None if as_prefix(target).unwrap_or(target).contains(".*") => {
            "a pattern for its URL".into()
        }
        None => return Ok(()),
    };
    Err(Failure::bad_request(format!(
        "nothing was purged: this request has {sign}, which no rule reads. \
         Use --preset wordpress, or a rule with purge.url-pattern = \"${{path}}${{query}}\""
    )))
}
