//! Patterns that can be matched by comparing strings.

/// A pattern with no braces or classes, and with one wildcard at most besides a leading `**/`.
#[derive(Clone, Debug)]
pub(super) struct Shape {
    head: Head,
    /// The literal text that ends the pattern.
    suffix: String,
}

/// What must come before the suffix. Each `directory` begins and ends with `/`.
#[derive(Clone, Debug)]
enum Head {
    /// `/robots.txt`
    Nothing,
    /// `**/*.iso` and `**/Release`
    Anything,
    /// `/files/**` and `/files/**/*.iso`
    Below { directory: String },
    /// `**/pool/**` and `**/pool/**/*.deb`
    BelowAny { directory: String },
    /// `/files/v*.iso`, where the prefix is `/files/v`
    PrefixThenStar { prefix: String },
    /// `**/blobs/sha256:*`
    NameInAny { directory: String, name_prefix: String },
}

impl Shape {
    /// `None` if the pattern has no such shape. It must have no braces, classes or escapes.
    pub(super) fn parse(pattern: &str) -> Option<Self> {
        let unanchored = pattern.strip_prefix("**");
        let is_anchored = unanchored.is_none();
        let rest = unanchored.unwrap_or(pattern);
        if !rest.starts_with('/') || rest.contains("//") || pattern == "**/" {
            return None;
        }
        let Some(star) = rest.find('*') else {
            let head = if is_anchored { Head::Nothing } else { Head::Anything };
            return Some(Self { head, suffix: rest.into() });
        };
        let (prefix, wildcard) = rest.split_at(star);
        let after_recursion = match wildcard {
            _ if !prefix.ends_with('/') => None,
            "**" => Some(""),
            _ => wildcard.strip_prefix("**/*"),
        };
        let head = match after_recursion {
            _ if prefix == "/" && !is_anchored => Head::Anything,
            Some(_) if is_anchored => Head::Below { directory: prefix.into() },
            Some(_) => Head::BelowAny { directory: prefix.into() },
            None if is_anchored => Head::PrefixThenStar { prefix: prefix.into() },
            None => {
                let (directory, name_prefix) = prefix.split_at(prefix.rfind('/')? + 1);
                Head::NameInAny { directory: directory.into(), name_prefix: name_prefix.into() }
            }
        };
        let suffix = after_recursion.unwrap_or(&wildcard[1..]);
        (!suffix.contains('*')).then(|| Self { head, suffix: suffix.into() })
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        let Some(head) = strip_suffix(path, &self.suffix) else { return false };
        match &self.head {
            Head::Nothing => head.is_empty(),
            Head::Anything => true,
            Head::Below { directory } => head.starts_with(directory),
            Head::BelowAny { directory } => head.starts_with(directory) || head.contains(directory),
            Head::PrefixThenStar { prefix } => {
                head.strip_prefix(prefix).is_some_and(|starred| !starred.contains('/'))
            }
            Head::NameInAny { directory, name_prefix } => {
                let Some(slash) = memchr::memrchr(b'/', head.as_bytes()) else { return false };
                let (parent, name) = head.split_at(slash + 1);
                name.starts_with(name_prefix) && parent.ends_with(directory)
            }
        }
    }
}

/// As [`str::strip_suffix`], but most mismatches end at the last byte, with no call to `memcmp`.
pub(super) fn strip_suffix<'a>(path: &'a str, suffix: &str) -> Option<&'a str> {
    match suffix.as_bytes().last() {
        None => Some(path),
        last if last == path.as_bytes().last() => path.strip_suffix(suffix),
        Some(_) => None,
    }
}
