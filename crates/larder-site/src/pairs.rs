//! The `name=value` pairs of a `Cookie` header and of a query.

use std::borrow::Cow;

use larder_http::{Field, Headers};
use percent_encoding::percent_decode;
use smallvec::SmallVec;

#[derive(Clone, Copy)]
pub(crate) struct Pair<'a> {
    /// The whole pair, as it was sent.
    pub(crate) text: &'a [u8],
}

impl<'a> Pair<'a> {
    fn name_length(self) -> usize {
        length_before(b'=', self.text)
    }

    pub(crate) fn name(self) -> &'a [u8] {
        self.text[..self.name_length()].trim_ascii_end()
    }

    pub(crate) fn value(self) -> &'a [u8] {
        self.text.get(self.name_length() + 1..).unwrap_or_default().trim_ascii_start()
    }
}

/// Searches eight bytes at a time. On texts as short as a cookie, `memchr` spends longer on starting than this takes.
#[inline]
fn length_before(separator: u8, text: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (words, tail) = text.as_chunks::<8>();
    for (at, word) in words.iter().enumerate() {
        let differences = u64::from_le_bytes(*word) ^ (ONES * u64::from(separator));
        let zero_bytes = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        if zero_bytes != 0 {
            return at * 8 + zero_bytes.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().position(|&byte| byte == separator).unwrap_or(tail.len())
}

fn split(mut rest: &[u8], separator: u8) -> impl Iterator<Item = Pair<'_>> {
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let end = length_before(separator, rest);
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

pub(crate) type Cookies<'a> = SmallVec<[Pair<'a>; 12]>;

pub(crate) fn all_cookies(headers: &Headers) -> Cookies<'_> {
    let mut all = Cookies::new();
    for line in headers.all(Field::Cookie) {
        for cookie in split(line, b';') {
            all.push(cookie);
        }
    }
    all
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

#[cfg(test)]
mod tests {
    #[test]
    fn separator_is_found_where_a_plain_search_finds_it() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..40).cycle().take(10_000) {
            let byte =
                |_| [b';', b':', b'<', 0xbb, 0, 0xff][random.usize(..40).min(random.usize(1..6))];
            let text: Vec<u8> = (0..length).map(byte).collect();
            let expected = text.iter().position(|&byte| byte == b';').unwrap_or(text.len());
            assert_eq!(super::length_before(b';', &text), expected, "{text:?}");
        }
    }
}
