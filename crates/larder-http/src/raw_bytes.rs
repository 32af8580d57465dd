//! Bytes in a request's target that are not UTF-8, such as those of a Latin-1 query.
//!
//! Targets, URLs and keys are text, in which such a byte is held as DEL and two hexadecimal digits.
//! No request may have a DEL in its target, so that text is no other target's. It never leaves
//! larder: [`to_wire`] gives the bytes for an origin, and [`percent_encoded`] text for people.

use std::borrow::Cow;
use std::fmt::Write;

pub(crate) const MARK: u8 = 0x7f;

/// The text that holds these bytes. A DEL among them is percent-encoded, and so marks nothing.
pub fn from_wire(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = std::str::from_utf8(bytes)
        && !has_any(text)
    {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace(char::from(MARK), "%7F"));
        for byte in chunk.invalid() {
            // Writing to a String cannot fail.
            let _ = write!(text, "{}{byte:02X}", char::from(MARK));
        }
    }
    text.into()
}

/// The bytes that the client sent.
pub fn to_wire(text: &str) -> Cow<'_, [u8]> {
    let mut rest = text.as_bytes();
    if !has_any(text) {
        return rest.into();
    }
    let mut bytes = Vec::with_capacity(rest.len());
    while let [first, after @ ..] = rest {
        let raw = at_start(rest);
        bytes.push(raw.unwrap_or(*first));
        rest = if raw.is_some() { &after[2..] } else { after };
    }
    bytes.into()
}

/// The text with `%E9` for the raw byte E9. A purge or `explain` of that spelling covers the raw
/// byte too.
pub fn percent_encoded(text: &str) -> Cow<'_, str> {
    if has_any(text) { text.replace(char::from(MARK), "%").into() } else { text.into() }
}

pub fn has_any(text: &str) -> bool {
    text.as_bytes().contains(&MARK)
}

/// The raw byte that `text` begins with, if any. A raw byte is never ASCII, and so cannot end a
/// line.
pub(crate) fn at_start(text: &[u8]) -> Option<u8> {
    let &[MARK, high, low, ..] = text else { return None };
    let digit = |digit: u8| char::from(digit).to_digit(16);
    u8::try_from(digit(high)? << 4 | digit(low)?).ok().filter(|byte| !byte.is_ascii())
}
