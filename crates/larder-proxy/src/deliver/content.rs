//! A reply's body, wherever it comes from, as a series of pieces.

use std::ops::{Deref, Range};
use std::sync::Arc;

use bytes::Bytes;
use larder_http::Headers;
use larder_store::{Body, ObjectRef};
use tokio::sync::oneshot;

use crate::Failure;
use crate::cache::gap_fill::{ResumableReader, broke_off};
use crate::mirror::Rewriting;
use crate::upstream::UpstreamBody;
use crate::wire::{FileSpan, Wire};

#[derive(Clone)]
pub enum Piece {
    Data(Bytes),
    /// The body is complete; these are its trailers.
    End(Headers),
}

pub struct Content {
    kind: Kind,
    length: Option<u64>,
}

enum Kind {
    Text(Bytes),
    Stored(Reading),
    Upstream(Box<UpstreamBody>),
    Switched(Box<Wire>),
    Rewritten(Box<Rewriting>),
}

pub(crate) enum Holder {
    Body(Arc<Body>),
    Object(ObjectRef),
}

impl Deref for Holder {
    type Target = Body;

    fn deref(&self) -> &Body {
        match self {
            Self::Body(body) => body,
            Self::Object(object) => &object.body,
        }
    }
}

struct Reading {
    body: Holder,
    span: Range<u64>,
    /// The rest of a multipart body, last first: some text, and then a span.
    later: Vec<(Bytes, Range<u64>)>,
    sequel: Option<Box<ResumableReader>>,
}

impl Content {
    /// No body, and no claim about its length: a 304, or an origin's reply to HEAD.
    pub(crate) fn absent() -> Self {
        Self { kind: Kind::Text(Bytes::new()), length: None }
    }

    pub(crate) fn text(text: String) -> Self {
        Self { length: Some(text.len() as u64), kind: Kind::Text(text.into()) }
    }

    pub(crate) fn whole(body: Holder) -> Self {
        let length = body.length();
        let span = 0..length.unwrap_or(u64::MAX);
        let reading = Reading { body, span, later: Vec::new(), sequel: None };
        Self { kind: Kind::Stored(reading), length }
    }

    pub(crate) fn span(body: &Arc<Body>, span: Range<u64>) -> Self {
        let length = Some(span.end - span.start);
        let reading =
            Reading { body: Holder::Body(Arc::clone(body)), span, later: Vec::new(), sequel: None };
        Self { kind: Kind::Stored(reading), length }
    }

    /// Each part is some text, and then a span of the body.
    pub(crate) fn parts(body: &Arc<Body>, mut parts: Vec<(Bytes, Range<u64>)>) -> Self {
        let length = parts.iter().map(|(text, span)| text.len() as u64 + span.end - span.start);
        let length = Some(length.sum());
        parts.reverse();
        let reading = Reading {
            body: Holder::Body(Arc::clone(body)),
            span: 0..0,
            later: parts,
            sequel: None,
        };
        Self { kind: Kind::Stored(reading), length }
    }

    pub(crate) fn with(mut self, sequel: Option<Box<ResumableReader>>) -> Self {
        if let Kind::Stored(reading) = &mut self.kind {
            reading.sequel = sequel;
        }
        self
    }

    pub(crate) fn upstream(incoming: Box<UpstreamBody>) -> Self {
        Self { length: incoming.length(), kind: Kind::Upstream(incoming) }
    }

    pub(crate) fn rewritten(rewriting: Rewriting, length: Option<u64>) -> Self {
        Self { kind: Kind::Rewritten(Box::new(rewriting)), length }
    }

    /// The origin's connection, after a 101.
    pub(crate) fn switched(wire: Wire) -> Self {
        Self { kind: Kind::Switched(Box::new(wire)), length: None }
    }

    pub(crate) fn take_switched(&mut self) -> Option<Wire> {
        match std::mem::replace(&mut self.kind, Kind::Text(Bytes::new())) {
            Kind::Switched(wire) => return Some(*wire),
            other => self.kind = other,
        }
        None
    }

    /// The length, if it is known in advance.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Whether it comes straight from upstream, at the client's pace.
    pub(crate) fn is_relayed(&self) -> bool {
        matches!(self.kind, Kind::Upstream(_))
    }

    /// The length of a relayed body, once it has all come.
    pub(crate) fn length_at_end(&mut self) -> oneshot::Receiver<u64> {
        let (sender, length) = oneshot::channel();
        if let Kind::Upstream(incoming) = &mut self.kind {
            incoming.wants_length = Some(sender);
        }
        length
    }

    /// All of it, borrowed from the cache, if it is all there.
    pub fn slices(&self) -> Option<impl Iterator<Item = &[u8]>> {
        let Kind::Stored(Reading { body, span, later, .. }) = &self.kind else { return None };
        let body = body.buffer()?;
        let is_ready = body.is_whole() && later.is_empty() && self.length.is_some();
        is_ready.then(|| body.slices(span.start, span.end))
    }

    /// The bytes that come next, if they are in a file and are enough to be worth a `sendfile`.
    pub(crate) fn for_sendfile(&mut self) -> Option<FileSpan<'_>> {
        const WORTH_A_CALL: u64 = 64 * 1024;
        const WORTH_A_THREAD: u64 = 32 * 1024;
        let Kind::Stored(Reading { body, span, sequel, .. }) = &mut self.kind else { return None };
        let is_worthwhile = match &**body {
            Body::Memory(buffer) => {
                buffer.file().is_some() && span.end - span.start >= WORTH_A_CALL
            }
            Body::Disk(_) => {
                span.end - span.start >= WORTH_A_THREAD
                    && sequel.as_ref().is_some_and(|it| !it.is_mending())
            }
        };
        is_worthwhile.then_some(FileSpan { body, unsent: span })
    }

    /// The next piece. After an error, the body is incomplete.
    pub async fn next(&mut self) -> Result<Piece, Failure> {
        match &mut self.kind {
            Kind::Text(text) if !text.is_empty() => Ok(Piece::Data(std::mem::take(text))),
            Kind::Text(_) | Kind::Switched(_) => Ok(Piece::End(Headers::default())),
            Kind::Upstream(incoming) => incoming.next().await,
            Kind::Stored(reading) => reading.next().await,
            Kind::Rewritten(rewriting) => Box::pin(rewriting.next()).await,
        }
    }
}

impl Reading {
    async fn next(&mut self) -> Result<Piece, Failure> {
        if self.span.is_empty() {
            let Some((text, span)) = self.later.pop() else {
                return Ok(Piece::End(Headers::default()));
            };
            self.span = span;
            return Ok(Piece::Data(text));
        }
        let mut piece = match &mut self.sequel {
            Some(sequel) => Box::pin(sequel.read(&self.span)).await?,
            None => {
                let data = self.body.buffer().ok_or_else(broke_off)?.read(self.span.start).await;
                data.map_err(|_| broke_off())?.map_or(Piece::End(Headers::default()), Piece::Data)
            }
        };
        if let Piece::Data(data) = &mut piece {
            data.truncate(usize::try_from(self.span.end - self.span.start).unwrap_or(usize::MAX));
            self.span.start += data.len() as u64;
        }
        Ok(piece)
    }
}
