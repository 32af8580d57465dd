//! Whether some conditions hold whenever others do. In doubt the answer is no, so that no warning is false.

use larder_http::HostPattern;

use crate::conditions::{Conditions, PathGlob, Test};

impl Conditions {
    /// Whether every request that meets `other` meets these conditions too.
    pub fn cover(&self, other: &Self) -> bool {
        let is_required = |ours: &Test| other.required.iter().any(|theirs| ours.covers(theirs));
        let is_excluded = |ours: &Test| other.excluded.iter().any(|theirs| theirs.covers(ours));
        self.required.iter().all(is_required) && self.excluded.iter().all(is_excluded)
    }

    /// Whether the `unless` tests rule out all that the `if` tests let through.
    pub(crate) fn are_contradictory(&self) -> bool {
        self.excluded.iter().any(|excluded| {
            excluded.always_holds() || self.required.iter().any(|it| excluded.covers(it))
        })
    }
}

fn each_is_covered<T>(ours: &[T], theirs: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
    theirs.iter().all(|theirs| ours.iter().any(|ours| covers(ours, theirs)))
}

impl Test {
    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Fragment(ours), Self::Fragment(theirs)) => ours == theirs,
            (Self::Method(ours), Self::Method(theirs)) => {
                each_is_covered(ours, theirs, |a, b| a == b)
            }
            (Self::Scheme(ours), Self::Scheme(theirs)) => {
                each_is_covered(ours, theirs, |a, b| a == b)
            }
            (Self::Client(ours), Self::Client(theirs)) => {
                each_is_covered(ours, theirs, |a, b| a.contains(b))
            }
            (Self::Host(ours), Self::Host(theirs)) => each_is_covered(ours, theirs, covers_host),
            (Self::Path(ours), Self::Path(theirs)) => {
                each_is_covered(ours, theirs, PathGlob::covers)
            }
            (Self::PathRegex(ours), Self::PathRegex(theirs)) => {
                each_is_covered(ours, theirs, |a, b| a.as_str() == b.as_str())
            }
            (Self::PathRegex(ours), Self::Path(theirs)) => theirs.iter().all(|glob| {
                glob.is_literal() && ours.iter().any(|it| it.is_match(glob.text.as_bytes()))
            }),
            (Self::Query(ours), Self::Query(theirs))
            | (Self::Header(ours), Self::Header(theirs))
            | (Self::Cookie(ours), Self::Cookie(theirs)) => ours.cover(theirs),
            _ => false,
        }
    }

    fn always_holds(&self) -> bool {
        match self {
            Self::Scheme(schemes) => schemes.windows(2).any(|pair| pair[0] != pair[1]),
            Self::Path(globs) => globs.iter().any(PathGlob::is_everything),
            _ => false,
        }
    }
}

pub(crate) fn covers_host(ours: &HostPattern, theirs: &HostPattern) -> bool {
    match theirs {
        HostPattern::Exact(name) => ours.matches(name),
        HostPattern::Under(suffix) => matches!(ours, HostPattern::Under(_)) && ours.matches(suffix),
    }
}

impl PathGlob {
    /// The text with which every matching path begins.
    pub(crate) fn prefix(&self) -> &str {
        let prefix = self.text.split(['*', '[', '{', '\\']).next().unwrap_or_default();
        if prefix.starts_with('/') { prefix } else { "" }
    }

    fn is_literal(&self) -> bool {
        self.prefix().len() == self.text.len()
    }

    fn is_everything(&self) -> bool {
        matches!(self.text.as_str(), "**" | "/**")
    }

    fn covers(&self, other: &Self) -> bool {
        let folder = other.prefix().rfind('/').map(|at| &other.prefix()[..=at]);
        // A pattern that ends so, and matches one file in a folder, matches all that is in the folder.
        let has_folder = |folder| self.pattern.matches_path(&format!("{folder}a"));
        self.text == other.text
            || self.is_everything()
            || (self.text.ends_with("/**") && folder.is_some_and(has_folder))
            || (other.is_literal() && self.pattern.matches_path(&other.text))
    }
}
