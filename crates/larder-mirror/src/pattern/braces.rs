//! Expands `{a,b}` in a pattern.

/// With more choices than this, comparing each would be slower than running the glob.
const MOST_CHOICES: usize = 32;

/// The patterns without braces that together mean the same as `pattern`. `None` if there are too many, if
/// the braces are unbalanced, or if expanding them might change the meaning.
pub(super) fn expand(pattern: &str) -> Option<Vec<String>> {
    // Classes and escapes can hide braces, and what `**` means depends on the characters beside it.
    if pattern.contains(['[', '\\']) || pattern.contains("**{") || pattern.contains("}**") {
        return None;
    }
    let mut expanded = Vec::new();
    let mut pending = vec![pattern.to_owned()];
    while let Some(text) = pending.pop() {
        match text.split_once('{') {
            Some((before, rest)) => {
                let Group { choices, after } = Group::parse(rest)?;
                pending.extend(choices.iter().rev().map(|choice| [before, choice, after].concat()));
            }
            None if text.contains('}') || expanded.len() == MOST_CHOICES => return None,
            None => expanded.push(text),
        }
    }
    Some(expanded)
}

struct Group<'a> {
    choices: Vec<&'a str>,
    /// What follows the closing brace.
    after: &'a str,
}

impl<'a> Group<'a> {
    /// Reads what follows an opening brace.
    fn parse(text: &'a str) -> Option<Self> {
        let mut choices = Vec::new();
        let mut start = 0;
        let mut depth = 0;
        for (at, byte) in text.bytes().enumerate() {
            match byte {
                // A star could join another star outside the braces.
                b'*' => return None,
                b'{' => depth += 1,
                b'}' if depth > 0 => depth -= 1,
                b',' | b'}' if depth == 0 => {
                    // `globset` ignores an empty choice.
                    choices.push(Some(&text[start..at]).filter(|choice| !choice.is_empty())?);
                    start = at + 1;
                    if byte == b'}' {
                        return Some(Self { choices, after: &text[start..] });
                    }
                }
                _ => {}
            }
        }
        None
    }
}
