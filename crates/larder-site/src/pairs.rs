//! The `name=value` pairs of a `Cookie` header and of a query.

use std::borrow::Cow;

use larder_http::{Field, Headers, Url};
use percent_encoding::percent_decode;

#[derive(Clone, Copy)]
pub(crate) struct Pair<'a> {
    /// The whole pair, as it was sent.
    pub(crate) text: &'a [u8],
}

impl<'a> Pair<'a> {
    fn name_length(self) -> usize {
        self.text.iter().position(|&byte| byte == b'=').unwrap_or(self.text.len())
    }

    pub(crate) fn name(self) -> &'a [u8] {
        self.text[..self.name_length()].trim_ascii_end()
    }

    pub(crate) fn value(self) -> &'a [u8] {
        self.text.get(self.name_length() + 1..).unwrap_or_default().trim_ascii_start()
    }
}

fn split(mut rest: &[u8], separator: u8) -> impl Iterator<Item = Pair<'_>> {
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let end = memchr::memchr(separator, rest).unwrap_or(rest.len());
            let text = rest[..end].trim_ascii();
            rest = rest.get(end + 1..).unwrap_or_default();
            if !text.is_empty() {
                return Some(Pair { text });
            }
        }
        None
    })
}

pub(crate) fn cookies(headers: &Headers) -> impl Iterator<Item = Pair<'_>> {
    headers.all(Field::Cookie).flat_map(|line| split(line, b';'))
}

/// The URL's query without its `?`, if it has one.
pub(crate) fn query(url: &Url) -> Option<&str> {
    let target = url.path_and_query();
    Some(&target[memchr::memchr(b'?', target.as_bytes())? + 1..])
}

pub(crate) fn parameters(query: &str) -> impl Iterator<Item = Pair<'_>> {
    split(query.as_bytes(), b'&')
}

/// A parameter's name or value as the origin reads it.
pub(crate) fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.iter().any(|byte| matches!(byte, b'%' | b'+')) {
        return text.into();
    }
    let spaced: Vec<_> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).collect()
}
