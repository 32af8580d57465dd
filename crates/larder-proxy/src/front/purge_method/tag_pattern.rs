//! Reads a regular expression on a tag header as the list of tags that it stands for, so that the purge
//! can use the index of tags.
//!
//! | Sender | Pattern |
//! |---|---|
//! | Magento | `((^\|,)a(,\|$))\|((^\|,)b(,\|$))` |
//! | FOSHttpCache | `(^\|,)(a\|b)(,\|$)`, or `(a\|b)(,.+)?$` |
//! | API Platform | `(/a\|/b)($\|\,)` |
//! | Drupal | `node:1\|config:system.site` |
//!
//! The pattern is expanded to every text that it matches, with a separator for each anchor. Magento and
//! Drupal do not escape their tags, so a dot is a dot.

use std::iter::Peekable;
use std::str::Chars;

const SEPARATOR: char = ',';
/// Stands for `.*`. No header's value has this character.
const WILDCARD: char = '\0';
const MAX_DEPTH: usize = 16;
/// The bound on the work of expanding one pattern.
const MAX_EXPANDED_BYTES: usize = 4 << 20;

#[derive(Debug, PartialEq)]
pub(super) enum Selected {
    All,
    Tags(Vec<String>),
}

/// An error says what the pattern has that a list of tags does not.
pub(super) fn parse(pattern: &str) -> Result<Selected, String> {
    let pattern = pattern.replace("(,.+)?$", "$");
    let mut parser = Parser { rest: pattern.chars().peekable(), bytes_left: MAX_EXPANDED_BYTES };
    let texts = parser.alternatives(0)?;
    if parser.rest.next().is_some() {
        return Err("this one has a ) without a (".into());
    }
    let mut tags = Vec::new();
    for text in &texts {
        match text.trim_matches(SEPARATOR) {
            "" => return Err("this one has an empty tag".into()),
            list if list == "." || list.chars().all(|it| it == WILDCARD) => {
                return Ok(Selected::All);
            }
            list if list.contains(WILDCARD) => {
                return Err("this one has a wildcard in a tag".into());
            }
            list => {
                tags.extend(list.split(SEPARATOR).filter(|tag| !tag.is_empty()).map(String::from))
            }
        }
    }
    tags.sort_unstable();
    tags.dedup();
    Ok(Selected::Tags(tags))
}

struct Parser<'a> {
    rest: Peekable<Chars<'a>>,
    bytes_left: usize,
}

impl Parser<'_> {
    /// The texts that the pattern matches, up to the next `)` or its end.
    fn alternatives(&mut self, depth: usize) -> Result<Vec<String>, String> {
        let mut texts = self.sequence(depth)?;
        while self.rest.next_if_eq(&'|').is_some() {
            texts.extend(self.sequence(depth)?);
        }
        texts.sort_unstable();
        texts.dedup();
        Ok(texts)
    }

    fn sequence(&mut self, depth: usize) -> Result<Vec<String>, String> {
        let mut texts = vec![String::new()];
        while self.rest.peek().is_some_and(|next| !matches!(next, '|' | ')')) {
            let endings = match self.rest.next_if_eq(&'(') {
                Some(_) => self.group(depth + 1)?,
                None => vec![self.literal()?],
            };
            let mut longer = Vec::new();
            for text in &texts {
                for ending in &endings {
                    let cost = size_of::<String>() + text.len() + ending.len();
                    self.bytes_left = self
                        .bytes_left
                        .checked_sub(cost)
                        .ok_or("this one stands for too many tags")?;
                    longer.push([text.as_str(), ending].concat());
                }
            }
            texts = longer;
        }
        Ok(texts)
    }

    fn group(&mut self, depth: usize) -> Result<Vec<String>, String> {
        if depth > MAX_DEPTH {
            return Err("this one's groups are nested too deeply".into());
        } else if self.rest.next_if_eq(&'?').is_some() && self.rest.next() != Some(':') {
            return Err("this one has a group that begins with (?".into());
        }
        let texts = self.alternatives(depth)?;
        self.rest.next_if_eq(&')').ok_or("this one has a ( without a )")?;
        Ok(texts)
    }

    /// The text up to the next group or alternative.
    fn literal(&mut self) -> Result<String, String> {
        let mut text = String::new();
        while let Some(next) = self.rest.next_if(|next| !matches!(next, '(' | ')' | '|')) {
            text.push(match next {
                '^' | '$' | ' ' | '\t' => SEPARATOR,
                '.' if self.rest.next_if(|next| matches!(next, '*' | '+')).is_some() => WILDCARD,
                '\\' => match self.rest.next() {
                    Some('b' | 's' | ' ') => SEPARATOR,
                    Some(escaped) if escaped.is_ascii_punctuation() => escaped,
                    Some(other) => return Err(format!("this one has \\{other}")),
                    None => return Err("this one ends in a backslash".into()),
                },
                '*' | '+' | '?' | '[' | '{' => return Err(format!("this one has a {next}")),
                other => other,
            });
        }
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::{Selected, parse};

    #[test]
    fn applications_patterns_are_lists_of_tags() {
        let cases = [
            ("((^|,)cat_p_1(,|$))|((^|,)cms_b.x(,|$))", "cat_p_1 cms_b.x"),
            (r"(^|,)(post\-1|a\.b)(,|$)", "a.b post-1"),
            ("(one|two)(,.+)?$", "one two"),
            (r"(/books/1|/books\?page\=2)($|\,)", "/books/1 /books?page=2"),
            (r"((^|\,)/foo($|\,))|((^|\,)/bar($|\,))", "/bar /foo"),
            ("node:1|config:system.site|4xx-response", "4xx-response config:system.site node:1"),
            (r"(^|\s)node:(?:1|2)(\s|$)|\buser:é\b", "node:1 node:2 user:é"),
            ("node:1 node_list", "node:1 node_list"),
        ];
        for (pattern, tags) in cases {
            let tags = tags.split(' ').map(String::from).collect();
            assert_eq!(parse(pattern), Ok(Selected::Tags(tags)), "{pattern}");
        }
        for pattern in [".*", ".+", ".", "^.*$", "(.*)", "a|((^|,).*(,|$))"] {
            assert_eq!(parse(pattern), Ok(Selected::All), "{pattern}");
        }
    }

    #[test]
    fn a_pattern_as_long_as_a_request_may_be_is_read() {
        let parts: Vec<_> = (0..3500).map(|number| format!("((^|,)p{number}(,|$))")).collect();
        assert!(matches!(parse(&parts.join("|")), Ok(Selected::Tags(tags)) if tags.len() == 3500));
    }

    #[test]
    fn any_other_pattern_is_refused_with_the_cause() {
        let cases = [
            ("node:.*", "wildcard"),
            (r"node:\d", r"\d"),
            ("a[12]", "has a ["),
            ("(a)?", "has a ?"),
            ("(?i)a", "(?"),
            ("a|", "empty tag"),
            ("(^|,)(,|$)", "empty tag"),
            ("(a", "( without"),
            ("a)", ") without"),
            ("a\\", "backslash"),
            (&"(".repeat(60_000), "nested"),
            (&"(a|b)".repeat(40), "too many"),
        ];
        for (pattern, cause) in cases {
            assert!(parse(pattern).is_err_and(|why| why.contains(cause)), "{pattern:.40}");
        }
    }
}
