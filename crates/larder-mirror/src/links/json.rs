//! Links that are the values of one key, anywhere in a JSON document.

use std::sync::OnceLock;

use larder_http::Url;
use regex::bytes::Regex;

use super::{Label, Syntax};
use crate::plausible::without_padding;

pub(crate) struct Json {
    key: &'static str,
    values: JsonValues,
    pattern: OnceLock<Option<Regex>>,
}

/// Which values of the key are links.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum JsonValues {
    All,
    /// Only whole URLs, and paths that begin with `/`.
    Rooted,
}

impl Json {
    /// `key` is a regular expression with no capturing group.
    pub(crate) const fn new(key: &'static str, values: JsonValues) -> Self {
        Self { key, values, pattern: OnceLock::new() }
    }
}

impl Syntax for Json {
    fn recognises(&self, text: &[u8], _: Label) -> bool {
        without_padding(text).starts_with(b"{")
    }

    fn pattern(&self) -> Option<&Regex> {
        // A quote within a string is escaped, so the key cannot match there.
        let key = self.key;
        let compile = || Regex::new(&format!(r#"(?-u)[{{,]\s*"{key}"\s*:\s*("(?:[^"\\]|\\.)*")"#));
        self.pattern.get_or_init(|| compile().ok()).as_ref()
    }

    fn decode(&self, quoted: &[u8]) -> Option<String> {
        let is_rooted = |link: &str| link.starts_with('/') || link.parse::<Url>().is_ok();
        let link: String = serde_json::from_slice(quoted).ok()?;
        (self.values == JsonValues::All || is_rooted(&link)).then_some(link)
    }

    fn encode(&self, link: String) -> Option<String> {
        serde_json::to_string(&link).ok()
    }
}
