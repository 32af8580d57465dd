//! The small grammars that many fields share (RFC 9110 section 5.6).

use std::borrow::Cow;
use std::time::{Duration, UNIX_EPOCH};

/// The members of a comma-separated list, trimmed, without empty ones. Commas in quotes stay.
pub fn members(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let (member, after) = rest.split_at(member_end(rest));
            rest = after.get(1..).unwrap_or_default();
            if !member.trim_ascii().is_empty() {
                return Some(member.trim_ascii());
            }
        }
        None
    })
}

fn member_end(list: &[u8]) -> usize {
    let mut quoted = false;
    let mut escaped = false;
    for (index, &byte) in list.iter().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' => quoted = !quoted,
            b',' if !quoted => return index,
            _ => {}
        }
    }
    // A quote that never closes must not hide what follows, which may be `no-store`.
    list.iter().position(|&byte| quoted && byte == b',').unwrap_or(list.len())
}

pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// What comes before a value's first parameter: `text/html` in `text/html; charset=utf-8`.
pub fn without_parameters(value: &[u8]) -> &[u8] {
    split_once(value, b';').map_or(value, |(first, _)| first).trim_ascii()
}

/// A request target without its `user:password@`.
pub fn without_credentials(target: &str) -> Cow<'_, str> {
    if target.starts_with('/') {
        return target.into();
    }
    let (scheme, rest) = target.split_at(target.find("://").map_or(0, |at| at + "://".len()));
    match rest.split(['/', '?', '#']).next().and_then(|authority| authority.rfind('@')) {
        Some(at) => [scheme, &rest[at + 1..]].concat().into(),
        None => target.into(),
    }
}

pub fn unquote(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\"")).unwrap_or(text)
}

pub fn starts_with_ignoring_case(text: &[u8], prefix: &str) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

pub fn ends_with_ignoring_case(text: &[u8], suffix: &str) -> bool {
    let start = text.len().checked_sub(suffix.len());
    start.is_some_and(|start| text[start..].eq_ignore_ascii_case(suffix.as_bytes()))
}

/// `word` must not be empty.
pub fn contains_ignoring_case(text: &[u8], word: &str) -> bool {
    text.windows(word.len()).any(|window| window.eq_ignore_ascii_case(word.as_bytes()))
}

/// A field name in lower case, with `-` for `_`. CGI cannot tell names apart that are equal in this form.
pub(crate) fn cgi_form(name: &[u8]) -> impl Iterator<Item = u8> {
    name.iter().map(|&byte| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() })
}

pub fn is_token(text: &[u8]) -> bool {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    !text.is_empty() && text.iter().all(allowed)
}

/// Decimal digits and nothing else. A number that is too large becomes `u64::MAX`.
pub fn number(digits: &[u8]) -> Option<u64> {
    digits.first()?;
    digits.iter().try_fold(0u64, |sum, byte| {
        byte.is_ascii_digit().then(|| sum.saturating_mul(10).saturating_add(u64::from(byte - b'0')))
    })
}

/// Seconds since 1970. Caches match dates in any letter case (RFC 9111 section 4.2).
pub fn parse_date(text: &[u8]) -> Option<u64> {
    let text = std::str::from_utf8(text).ok()?;
    let time =
        httpdate::parse_http_date(text).or_else(|_| httpdate::parse_http_date(&recase(text)));
    Some(time.ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

fn recase(date: &str) -> String {
    let mut within_word = false;
    let recased = date.chars().map(|c| {
        let recased = if within_word { c.to_ascii_lowercase() } else { c.to_ascii_uppercase() };
        within_word = c.is_ascii_alphabetic();
        recased
    });
    recased.collect::<String>().replace("Gmt", "GMT")
}

pub fn format_date(seconds: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799;
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds.min(END_OF_9999)))
}

/// A reply's `Content-Range: bytes first-last/total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ContentRange {
    pub start: u64,
    /// One past the last byte.
    pub end: u64,
    pub total: Option<u64>,
}

impl ContentRange {
    pub fn parse(value: &[u8]) -> Option<Self> {
        let (unit, rest) = split_once(value, b' ')?;
        let (span, total) = split_once(rest, b'/')?;
        let (first, last) = split_once(span, b'-')?;
        let start = number(first)?;
        let end = number(last)?.checked_add(1)?;
        let total = if total == b"*" { None } else { Some(number(total)?) };
        let valid = unit.eq_ignore_ascii_case(b"bytes") && start < end;
        (valid && total.is_none_or(|total| end <= total)).then_some(Self { start, end, total })
    }

    pub fn length(self) -> u64 {
        self.end - self.start
    }
}

impl std::fmt::Display for ContentRange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "bytes {}-{}/", self.start, self.end - 1)?;
        match self.total {
            Some(total) => write!(f, "{total}"),
            None => f.write_str("*"),
        }
    }
}

/// Whether `test` holds for any byte. This is for the checks that every request makes, and that nearly all pass:
/// it takes 16 bytes at a time, with no early exit, so that the compiler vectorizes it.
#[inline]
pub fn any_byte(bytes: &[u8], test: impl Fn(u8) -> bool) -> bool {
    let Some(last_block) = bytes.last_chunk::<16>() else {
        return bytes.iter().any(|&byte| test(byte));
    };
    let holds_in = |block: &[u8; 16]| block.iter().fold(false, |any, &byte| any | test(byte));
    // The last block overlaps the one before, which is quicker than a loop over the bytes that are left.
    bytes.as_chunks().0.iter().any(holds_in) || holds_in(last_block)
}
