//! The kinds of mirror. To add a kind, describe it in a file here, and list it in [`KINDS`].

mod apt;
mod cargo;
mod npm;
mod oci;
mod pypi;

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use crate::Description;

/// In the order in which help and error messages name them.
static KINDS: &[&Description] = &[&apt::KIND, &pypi::KIND, &npm::KIND, &cargo::KIND, &oci::KIND];

/// A kind of mirror. It dereferences to its [`Description`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kind(usize);

impl Kind {
    pub(crate) const COUNT: usize = KINDS.len();

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    /// Every kind's name, as in `a, b or c`.
    pub fn names() -> String {
        let mut names: Vec<_> = KINDS.iter().map(|kind| kind.name).collect();
        let last = names.pop().unwrap_or_default();
        format!("{} or {last}", names.join(", "))
    }

    /// The kind's position in [`Kind::all`].
    pub(crate) fn index(self) -> usize {
        self.0
    }
}

impl Deref for Kind {
    type Target = Description;

    fn deref(&self) -> &Description {
        KINDS[self.0]
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::all().find(|kind| kind.name.eq_ignore_ascii_case(text)).ok_or_else(|| {
            format!("'{}' is no kind of mirror; write {}", text.escape_debug(), Self::names())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pattern_is_valid() {
        for path in KINDS.iter().flat_map(|kind| kind.table).flat_map(|row| row.paths) {
            assert!(path.parse::<crate::PathPattern>().is_ok(), "{path}");
        }
    }

    #[test]
    fn every_kind_has_its_own_name_and_a_row_for_any_path() {
        for kind in Kind::all() {
            assert!(!kind.name.is_empty() && kind.name.parse() == Ok(kind), "{kind}");
            assert_eq!(kind.table.last().unwrap().paths, ["**"], "{kind}");
        }
    }
}
