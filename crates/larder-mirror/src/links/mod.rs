//! Finds and replaces the links to packages in an index, as the index streams by. An index can
//! have a hundred megabytes, so it is never parsed whole. Each [`Syntax`] has a file here.

mod html;
mod json;

use std::io::Write;

use flate2::write::MultiGzDecoder;
use larder_http::{Field, ResponseHead, StatusCode, Url};
use regex::bytes::{Captures, Regex};

pub(crate) use html::Html;
pub(crate) use json::{Json, JsonValues};

use crate::plausible::{is_labelled, without_padding};
use crate::{Kind, Opening};

/// A longer link may be missed, and then stays as it is.
const LONGEST_LINK: usize = 16 * 1024;
/// This much gzip becomes a megabyte at most.
const GZIP_STEP: usize = 1024;

/// One way of writing links in an index.
pub(crate) trait Syntax: Sync {
    /// A word that marks this syntax in a `Content-Type`.
    fn media_type(&self) -> Option<&'static str> {
        None
    }

    /// Whether a body that begins with `text` is an index in this syntax.
    fn recognises(&self, text: &[u8], label: Label) -> bool;

    /// Matches each link. The last group is the link, with its quotes.
    fn pattern(&self) -> Option<&Regex>;

    /// Whether the match gives the base of later relative links, and is no link itself.
    fn is_base(&self, _found: &Captures<'_>) -> bool {
        false
    }

    /// The link without its quotes and escapes, or `None` to leave the text as it is.
    fn decode(&self, quoted: &[u8]) -> Option<String>;

    /// The link with quotes and escapes.
    fn encode(&self, link: String) -> Option<String>;
}

/// What the reply's status and `Content-Type` say.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Label {
    /// The [`Syntax::media_type`] of one of the kind's syntaxes.
    Declared(&'static str),
    /// No type, or a type that servers give to an index of any syntax.
    Vague,
    NoIndex,
}

impl Label {
    fn of(kind: Kind, head: &ResponseHead) -> Self {
        const VAGUE: [&str; 4] = ["html", "json", "text/plain", "octet-stream"];
        let has_word = |word: &&str| is_labelled(&head.headers, word);
        let mut own_types = kind.link_syntaxes.iter().filter_map(|syntax| syntax.media_type());
        if head.status != StatusCode::OK {
            Self::NoIndex
        } else if let Some(word) = own_types.find(has_word) {
            Self::Declared(word)
        } else if !head.headers.has(Field::ContentType) || VAGUE.iter().any(has_word) {
            Self::Vague
        } else {
            Self::NoIndex
        }
    }
}

/// What the body turns out to be.
#[derive(Clone, Copy)]
enum Form {
    Index(&'static dyn Syntax),
    /// A file, an error or a sign-in page, which is passed on as it is.
    NoIndex,
}

impl Form {
    /// `None` while there is only white space.
    fn of(kind: Kind, label: Label, text: &[u8]) -> Option<Self> {
        if without_padding(text).is_empty() {
            return None;
        } else if label == Label::NoIndex || text.contains(&0) {
            return Some(Self::NoIndex);
        }
        let syntax = kind.link_syntaxes.iter().find(|syntax| syntax.recognises(text, label));
        Some(syntax.map_or(Self::NoIndex, |&syntax| Self::Index(syntax)))
    }
}

/// The result of [`Rewriter::push`].
pub struct Rewritten {
    /// How many bytes of the input were taken.
    pub consumed: usize,
    /// The output that is ready, which may be empty.
    pub text: Vec<u8>,
}

/// Rewrites the links in one reply, and decodes it if it is gzipped.
pub struct Rewriter {
    kind: Kind,
    /// What relative links are relative to.
    base: Url,
    label: Label,
    /// Decided by the body's first bytes, since servers give JSON any `Content-Type`.
    form: Option<Form>,
    gzip: Option<MultiGzDecoder<Vec<u8>>>,
    /// Text in which a link may not have ended yet.
    held: Vec<u8>,
}

impl Rewriter {
    /// For the reply from `url` that has this head.
    pub fn new(kind: Kind, url: &Url, head: &ResponseHead) -> Result<Self, String> {
        let headers = &head.headers;
        let gzip =
            match headers.get(Field::ContentEncoding).map(<[u8]>::to_ascii_lowercase).as_deref() {
                None | Some(b"identity" | b"") => None,
                Some(b"gzip" | b"x-gzip") => Some(MultiGzDecoder::new(Vec::new())),
                Some(other) => {
                    return Err(format!("it is coded as {}, unasked", other.escape_ascii()));
                }
            };
        let moved = headers.get(Field::ContentLocation).and_then(|link| url.join(link));
        Ok(Self {
            kind,
            base: moved.unwrap_or_else(|| url.clone()),
            label: Label::of(kind, head),
            form: None,
            gzip,
            held: Vec::new(),
        })
    }

    /// Whether a body that begins with these bytes will come out just as it goes in.
    pub fn leaves_unchanged(&mut self, Opening { bytes, length }: Opening<'_>) -> bool {
        // The start of an index can look like a sign-in page, if its links to packages only come later.
        let is_conclusive = length == Some(bytes.len() as u64)
            || bytes.contains(&0)
            || self.label == Label::NoIndex;
        let form =
            Form::of(self.kind, self.label, bytes).filter(|_| is_conclusive && self.gzip.is_none());
        self.form = form.filter(|form| matches!(form, Form::NoIndex));
        self.form.is_some()
    }

    /// Takes some or all of `input`. `replace` gives the new link for each URL, or `None` to keep the URL.
    pub fn push(
        &mut self,
        input: &[u8],
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Result<Rewritten, String> {
        let mut consumed = 0;
        match &mut self.gzip {
            Some(gzip) => {
                for step in input.chunks(GZIP_STEP) {
                    gzip.write_all(step).and_then(|()| gzip.flush()).map_err(damaged)?;
                    consumed += step.len();
                    self.held.append(gzip.get_mut());
                    if self.held.len() > 8 * LONGEST_LINK {
                        break;
                    }
                }
            }
            None => {
                consumed = input.len();
                self.held.extend_from_slice(input);
            }
        }
        // A search after every few bytes would scan the held text again and again.
        let settled = self.held.len().checked_sub(LONGEST_LINK).filter(|&it| it >= LONGEST_LINK);
        let text = settled.map(|settled| self.release(settled, replace)).unwrap_or_default();
        Ok(Rewritten { consumed, text })
    }

    /// Ends the input, and gives the rest of the output.
    pub fn finish(
        &mut self,
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Result<Vec<u8>, String> {
        if let Some(gzip) = self.gzip.take() {
            self.held.extend(gzip.finish().map_err(damaged)?);
        }
        Ok(self.release(self.held.len(), replace))
    }

    /// Gives the text up to `settled`, and on to the end of a link that begins before that.
    fn release(
        &mut self,
        settled: usize,
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Vec<u8> {
        let mut held = std::mem::take(&mut self.held);
        self.form = self.form.or_else(|| Form::of(self.kind, self.label, &held));
        let Some(Form::Index(syntax)) = self.form else { return held };
        let mut out = Vec::with_capacity(held.len());
        let mut copied = 0;
        let mut end = settled;
        for found in syntax.pattern().into_iter().flat_map(|pattern| pattern.captures_iter(&held)) {
            let Some(link) = found.get(found.len() - 1) else { continue };
            if found.get_match().start() >= settled {
                break;
            }
            end = end.max(link.end());
            if let Some(text) = self.rewrite(syntax, &found, link.as_bytes(), replace) {
                out.extend_from_slice(&held[copied..link.start()]);
                out.extend_from_slice(text.as_bytes());
                copied = link.end();
            }
        }
        out.extend_from_slice(&held[copied..end]);
        held.drain(..end);
        self.held = held;
        out
    }

    /// The text to put in place of `quoted`, which is the link in `found`.
    fn rewrite(
        &mut self,
        syntax: &dyn Syntax,
        found: &Captures<'_>,
        quoted: &[u8],
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Option<String> {
        let link = syntax.decode(quoted)?;
        let (target, fragment) = link.split_at(link.find('#').unwrap_or(link.len()));
        let url =
            self.base.join(target.replace(' ', "%20").as_bytes()).filter(|_| !target.is_empty())?;
        if syntax.is_base(found) {
            self.base = url;
            return None;
        }
        // The client's base is not the upstream's, so a link that is not replaced is made absolute.
        syntax.encode(replace(&url).unwrap_or_else(|| url.to_string()) + fragment)
    }
}

fn damaged(error: std::io::Error) -> String {
    format!("its gzip is damaged: {error}")
}
