//! Path patterns. They mean what `globset` takes them to mean, but are matched on every cache hit, so the
//! usual shapes are matched by comparing strings.

mod braces;
mod loose_path;
mod shape;
#[cfg(test)]
mod tests;

use std::str::FromStr;

use globset::{Glob, GlobBuilder, GlobMatcher};

pub(crate) use loose_path::LoosePath;
use shape::{Shape, strip_suffix};

/// `*` is any part of a segment, `**` any number of segments, and `{a,b}` a choice.
#[derive(Clone, Debug)]
pub struct PathPattern(Matcher, Box<str>);

#[derive(Clone, Debug)]
enum Matcher {
    /// `**`.
    Everything,
    /// One shape for each way of choosing within the braces.
    Shapes(Vec<Shape>),
    /// The glob runs only on a path that has the prefix and one of the suffixes.
    Glob { prefix: String, suffixes: Vec<String>, glob: GlobMatcher },
}

impl FromStr for PathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(Matcher::new(&parse_glob(text)?), text.into()))
    }
}

fn parse_glob(text: &str) -> Result<Glob, String> {
    let pattern = match text.as_bytes() {
        _ if text.contains('?') => return Err("a path has no query; see ignore-query".into()),
        [b'/', ..] | [b'*', b'*', ..] => text.to_owned(),
        _ if !text.contains('/') => format!("**/{text}"),
        _ => return Err("begin it with / or **/, as in /files/** or **/*.iso".into()),
    };
    let glob = GlobBuilder::new(&pattern).literal_separator(true).build();
    glob.map_err(|error| error.kind().to_string())
}

impl PathPattern {
    /// The pattern as it was written.
    pub fn as_str(&self) -> &str {
        &self.1
    }

    /// `path` is decoded, and begins with `/`.
    pub fn matches_path(&self, path: &str) -> bool {
        self.0.matches(path)
    }

    pub(crate) fn matches(&self, path: &LoosePath<'_>) -> bool {
        // The loose form may cost an allocation, and `**` has no need of it.
        matches!(self.0, Matcher::Everything) || self.0.matches(path.as_str())
    }
}

impl Matcher {
    fn new(glob: &Glob) -> Self {
        let pattern = glob.glob();
        if matches!(pattern, "**" | "/**") {
            return Self::Everything;
        }
        let shapes = braces::expand(pattern)
            .and_then(|choices| choices.iter().map(|choice| Shape::parse(choice)).collect());
        match shapes {
            Some(shapes) => Self::Shapes(shapes),
            None => Self::Glob {
                prefix: literal_prefix(pattern).into(),
                suffixes: literal_suffixes(pattern),
                glob: glob.compile_matcher(),
            },
        }
    }

    /// `path` begins with `/`.
    fn matches(&self, path: &str) -> bool {
        match self {
            Self::Everything => true,
            Self::Shapes(shapes) => shapes.iter().any(|shape| shape.matches(path)),
            Self::Glob { prefix, suffixes, glob } => {
                suffixes.iter().any(|suffix| strip_suffix(path, suffix).is_some())
                    && path.starts_with(prefix)
                    && glob.is_match(path)
            }
        }
    }
}

/// The text with which every matching path begins. It may be empty.
fn literal_prefix(pattern: &str) -> &str {
    pattern.split(['*', '[', '{', '\\']).next().unwrap_or_default()
}

/// Texts with one of which every matching path ends. They may be empty.
fn literal_suffixes(pattern: &str) -> Vec<String> {
    let tail = pattern.rsplit(['*', ']']).next().unwrap_or_default();
    // The slash of `**/` is part of the wildcard.
    let tail = tail.strip_prefix('/').unwrap_or(tail);
    braces::expand(tail).unwrap_or_else(|| vec![String::new()])
}
