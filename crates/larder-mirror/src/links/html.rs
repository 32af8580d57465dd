//! Links in the `href` of an HTML page's `a` and `base` elements.

use std::sync::LazyLock;

use regex::bytes::{Captures, Regex};

use super::{Label, Syntax};
use crate::plausible::without_padding;

const MEDIA_TYPE: &str = "html";

type Pattern = LazyLock<Option<Regex>>;

/// The first group matches in a `base` element.
static LINK: Pattern = LazyLock::new(|| {
    Regex::new(r#"(?i-u)<(?:a|(base))\s(?:(?:[^"'>]|"[^"]*"|'[^']*')*?\s)?href\s*=\s*("[^"]*"|'[^']*'|[^\s"'>]+)"#).ok()
});
static SIGN_IN: Pattern = LazyLock::new(|| {
    Regex::new(
        r#"(?i-u)<form[\s>]|type\s*=\s*["']?password|<title>[^<]*(?:sign|log)[ -]?(?:in|on)\b"#,
    )
    .ok()
});
static PACKAGE_LINK: Pattern =
    LazyLock::new(|| Regex::new(r"(?i-u)href\s*=[^>]*\.(?:whl|egg|zip|tar|tgz)\b").ok());

pub(crate) struct Html;

impl Syntax for Html {
    fn media_type(&self) -> Option<&'static str> {
        Some(MEDIA_TYPE)
    }

    fn recognises(&self, text: &[u8], label: Label) -> bool {
        let has = |pattern: &Pattern| pattern.as_ref().is_some_and(|it| it.is_match(text));
        let is_sign_in_page = || has(&SIGN_IN) && !has(&PACKAGE_LINK);
        (without_padding(text).starts_with(b"<") || label == Label::Declared(MEDIA_TYPE))
            && !is_sign_in_page()
    }

    fn pattern(&self) -> Option<&Regex> {
        LINK.as_ref()
    }

    fn is_base(&self, found: &Captures<'_>) -> bool {
        found.get(1).is_some()
    }

    fn decode(&self, quoted: &[u8]) -> Option<String> {
        Some(unescape(str::from_utf8(quoted).ok()?.trim_matches(['"', '\'']).trim()))
    }

    fn encode(&self, link: String) -> Option<String> {
        let escaped = ENTITIES.iter().fold(link, |text, (entity, c)| text.replace(*c, entity));
        Some(format!("\"{escaped}\""))
    }
}

const ENTITIES: [(&str, char); 5] =
    [("&amp;", '&'), ("&quot;", '"'), ("&lt;", '<'), ("&gt;", '>'), ("&#39;", '\'')];

fn unescape(text: &str) -> String {
    let mut pieces = text.split('&');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once(';').and_then(|(name, rest)| Some((entity(name)?, rest))) {
            Some((character, rest)) => plain.extend([character].into_iter().chain(rest.chars())),
            None => plain.extend(["&", piece]),
        }
    }
    plain
}

fn entity(name: &str) -> Option<char> {
    let Some(number) = name.strip_prefix('#') else {
        return ENTITIES
            .iter()
            .find(|(known, _)| known.trim_matches(['&', ';']) == name)
            .map(|it| it.1);
    };
    let (digits, radix) = number.strip_prefix(['x', 'X']).map_or((number, 10), |hex| (hex, 16));
    char::from_u32(u32::from_str_radix(digits, radix).ok()?)
}
