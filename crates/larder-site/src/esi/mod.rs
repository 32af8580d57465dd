//! The syntax of Edge Side Includes: the part of ESI 1.0 that Varnish has.
//!
//! [`parse`] reads a whole template in linear time, and keeps nothing but its position. It never fails. As in
//! Varnish, an ESI tag that is unknown or malformed is left out, and all other text passes as it is.

mod tag;
#[cfg(test)]
mod tests;

use memchr::{memchr, memmem};

use tag::Tag;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node<'a> {
    /// Never empty.
    Text(&'a [u8]),
    Include(Include),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Include {
    /// A URL, perhaps a relative one, with XML's entities decoded.
    pub src: Vec<u8>,
    pub on_error: OnError,
}

/// What becomes of the page if a fragment cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnError {
    Fail,
    Continue,
}

pub fn parse(template: &[u8]) -> impl Iterator<Item = Node<'_>> {
    Parser { rest: template, after_comment: None, is_removing: false }
}

const ESI_COMMENT: &[u8] = b"<!--esi";
const COMMENT_END: &[u8] = b"-->";

struct Parser<'a> {
    /// Within `<!--esi`, only the rest of that comment.
    rest: &'a [u8],
    /// Within `<!--esi`, what follows its `-->`.
    after_comment: Option<&'a [u8]>,
    /// Between `<esi:remove>` and `</esi:remove>`.
    is_removing: bool,
}

impl<'a> Iterator for Parser<'a> {
    type Item = Node<'a>;

    fn next(&mut self) -> Option<Node<'a>> {
        loop {
            if self.rest.is_empty() {
                self.rest = self.after_comment.take()?;
            } else if let Some(node) = self.step().filter(|_| !self.is_removing) {
                return Some(node);
            }
        }
    }
}

impl<'a> Parser<'a> {
    /// Consumes some text, or one piece of ESI's markup.
    fn step(&mut self) -> Option<Node<'a>> {
        let (text, markup) = self.rest.split_at(self.text_length());
        if !text.is_empty() {
            self.rest = markup;
            return Some(Node::Text(text));
        } else if let Some(comment) = markup.strip_prefix(ESI_COMMENT) {
            let end = memmem::find(comment, COMMENT_END).unwrap_or(comment.len());
            self.rest = &comment[..end];
            self.after_comment = comment.get(end + COMMENT_END.len()..);
            return None;
        }
        let Some(tag) = Tag::take(&mut self.rest) else {
            self.rest = &[];
            return None;
        };
        match tag.name {
            b"include" if !tag.is_closing => return tag.include().map(Node::Include),
            b"remove" if !tag.is_empty_element => self.is_removing = !tag.is_closing,
            _ => {}
        }
        None
    }

    /// The length of what comes before ESI's next markup. Comments and CDATA sections are text, whatever they hold.
    fn text_length(&self) -> usize {
        let mut at = 0;
        while let Some(distance) = memchr(b'<', &self.rest[at..]) {
            at += distance;
            let here = &self.rest[at..];
            let (opening, closing): (&[u8], &[u8]) = if Tag::begins(here) {
                return at;
            } else if here.starts_with(b"<!--") {
                (b"<!--", COMMENT_END)
            } else if here.starts_with(b"<![CDATA[") {
                (b"<![CDATA[", b"]]>")
            } else {
                at += 1;
                continue;
            };
            let Some(length) = memmem::find(&here[opening.len()..], closing) else { break };
            if here.starts_with(ESI_COMMENT) {
                return at;
            }
            at += opening.len() + length + closing.len();
        }
        self.rest.len()
    }
}
