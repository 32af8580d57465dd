//! One `<esi:...>` tag, and its attributes.

use memchr::{memchr, memchr3};

use super::{Include, OnError};

const OPENING: &[u8] = b"<esi:";
const CLOSING: &[u8] = b"</esi:";

const ENTITIES: [(&[u8], u8); 7] = [
    (b"&amp;", b'&'),
    (b"&lt;", b'<'),
    (b"&gt;", b'>'),
    (b"&quot;", b'"'),
    (b"&apos;", b'\''),
    // PHP and Django write an apostrophe in these ways.
    (b"&#039;", b'\''),
    (b"&#x27;", b'\''),
];

pub(super) struct Tag<'a> {
    /// Without `esi:`.
    pub(super) name: &'a [u8],
    pub(super) is_closing: bool,
    /// The tag ends in `/>`.
    pub(super) is_empty_element: bool,
    attributes: &'a [u8],
}

struct Attribute<'a> {
    name: &'a [u8],
    value: &'a [u8],
}

impl<'a> Tag<'a> {
    pub(super) fn begins(text: &[u8]) -> bool {
        text.starts_with(OPENING) || text.starts_with(CLOSING)
    }

    /// Takes the tag that `text` begins with. `None` if the tag has no end.
    pub(super) fn take(text: &mut &'a [u8]) -> Option<Self> {
        let is_closing = text.starts_with(CLOSING);
        let rest = text.strip_prefix(if is_closing { CLOSING } else { OPENING })?;
        let end = end_of_tag(rest)?;
        *text = &rest[end + 1..];
        let inside = &rest[..end];
        let is_empty_element = inside.ends_with(b"/");
        let inside = inside.strip_suffix(b"/").unwrap_or(inside);
        let (name, attributes) = inside.split_at(word_length(inside));
        Some(Self { name, is_closing, is_empty_element, attributes })
    }

    /// `None` unless the attributes are well formed, and have one `src` that is not empty.
    pub(super) fn include(&self) -> Option<Include> {
        let mut rest = self.attributes;
        let mut src = None;
        let mut on_error = OnError::Fail;
        while !rest.trim_ascii_start().is_empty() {
            match Attribute::take(&mut rest)? {
                Attribute { name: b"src", .. } if src.is_some() => return None,
                Attribute { name: b"src", value } => src = Some(value.trim_ascii()),
                Attribute { name: b"onerror", value: b"continue" } => on_error = OnError::Continue,
                _ => {}
            }
        }
        Some(Include { src: decode_entities(src.filter(|src| !src.is_empty())?), on_error })
    }
}

impl<'a> Attribute<'a> {
    fn take(text: &mut &'a [u8]) -> Option<Self> {
        let equals = memchr(b'=', text)?;
        let name = text[..equals].trim_ascii();
        let (value, rest) = match text[equals + 1..].trim_ascii_start() {
            [quote @ (b'"' | b'\''), rest @ ..] => {
                let end = memchr(*quote, rest)?;
                (&rest[..end], &rest[end + 1..])
            }
            rest => rest.split_at(word_length(rest)),
        };
        *text = rest;
        Some(Self { name, value })
    }
}

fn word_length(text: &[u8]) -> usize {
    text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len())
}

/// Where the first `>` is that is not within a quoted value.
fn end_of_tag(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr3(b'>', b'"', b'\'', &text[at..])?;
        match text[at] {
            b'>' => return Some(at),
            quote if text[..at].trim_ascii_end().ends_with(b"=") => {
                at += 1 + memchr(quote, &text[at + 1..]).map_or(0, |length| length + 1);
            }
            _ => at += 1,
        }
    }
}

fn decode_entities(mut text: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(text.len());
    while let [first, ..] = text {
        let entity = ENTITIES.iter().find(|(name, _)| text.starts_with(name));
        let (length, byte) = entity.map_or((1, *first), |(name, byte)| (name.len(), *byte));
        decoded.push(byte);
        text = &text[length..];
    }
    decoded
}
