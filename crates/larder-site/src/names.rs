//! Names of cookies, query parameters and headers, as rules write them.

use serde::{Deserialize, Serialize};

/// A name, or with a `*` at one end, the start or the end of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NamePattern {
    folded: Box<[u8]>,
    shape: Shape,
    text: Box<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shape {
    Whole,
    Prefix,
    Suffix,
}

/// The pattern without its `*`.
pub(crate) fn stem(pattern: &str) -> &str {
    pattern.strip_suffix('*').or(pattern.strip_prefix('*')).unwrap_or(pattern)
}

/// Names are compared in any letter case. `_` is read as `-`, since CGI gives both the same variable.
fn fold(byte: u8) -> u8 {
    if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() }
}

impl NamePattern {
    pub(crate) fn new(text: &str) -> Self {
        let shape = match text.as_bytes() {
            [.., b'*'] => Shape::Prefix,
            [b'*', ..] => Shape::Suffix,
            _ => Shape::Whole,
        };
        Self { folded: stem(text).bytes().map(fold).collect(), shape, text: text.into() }
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    #[inline]
    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        let Some(spare) = name.len().checked_sub(self.folded.len()) else { return false };
        let part = if self.shape == Shape::Suffix { &name[spare..] } else { name };
        (spare == 0 || self.shape != Shape::Whole)
            && self.folded.iter().zip(part).all(|(&ours, &theirs)| ours == fold(theirs))
    }

    /// Whether every name that `other` matches is matched by this pattern too.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.matches(&other.folded)
            && (other.shape == Shape::Whole || self.shape == other.shape || self.folded.is_empty())
    }
}

/// The first and third bytes of some patterns. Two bit tests rule out most names, as each hit needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Initials([u32; 2]);

impl Initials {
    const POSITIONS: [usize; 2] = [0, 2];

    /// The same in either letter case.
    fn bit(byte: u8) -> u32 {
        1 << (byte % 32)
    }

    pub(crate) fn add(&mut self, pattern: &NamePattern) {
        for (bits, at) in self.0.iter_mut().zip(Self::POSITIONS) {
            *bits |= match pattern.folded.get(at).filter(|_| pattern.shape != Shape::Suffix) {
                None => u32::MAX,
                Some(b'-') => Self::bit(b'-') | Self::bit(b'_'),
                Some(&byte) => Self::bit(byte),
            };
        }
    }

    /// `name` may have more text after it.
    #[inline]
    pub(crate) fn may_match(self, name: &[u8]) -> bool {
        let may_be_at =
            |(bits, at): (u32, usize)| name.get(at).is_none_or(|&it| bits & Self::bit(it) != 0);
        self.0.into_iter().zip(Self::POSITIONS).all(may_be_at)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<String>", into = "Vec<String>")]
pub struct NameSet {
    patterns: Vec<NamePattern>,
    initials: Initials,
}

impl NameSet {
    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    #[inline]
    pub fn contains(&self, name: &[u8]) -> bool {
        self.initials.may_match(name) && self.patterns.iter().any(|pattern| pattern.matches(name))
    }

    /// The patterns, as they were written.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.patterns.iter().map(NamePattern::as_str)
    }

    pub(crate) fn insert(&mut self, text: &str) {
        let pattern = NamePattern::new(text);
        if !self.patterns.iter().any(|known| known.covers(&pattern)) {
            self.initials.add(&pattern);
            self.patterns.push(pattern);
        }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        other.iter().for_each(|text| self.insert(text));
    }
}

impl<Text: AsRef<str>> FromIterator<Text> for NameSet {
    fn from_iter<I: IntoIterator<Item = Text>>(texts: I) -> Self {
        let mut set = Self::default();
        texts.into_iter().for_each(|text| set.insert(text.as_ref()));
        set
    }
}

impl From<Vec<String>> for NameSet {
    fn from(texts: Vec<String>) -> Self {
        texts.into_iter().collect()
    }
}

impl From<NameSet> for Vec<String> {
    fn from(set: NameSet) -> Self {
        set.iter().map(String::from).collect()
    }
}
