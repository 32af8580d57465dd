//! A reply's body, wherever it comes from, as a series of pieces.

use std::ops::{Deref, Range};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{BoxStream, unfold};
use futures_util::{FutureExt, StreamExt};
use larder_http::Headers;
use larder_store::{Body, ObjectRef};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::base::{Failure, Piece};
use crate::wire::{FileSpan, Wire};

/// A body that is not stored, or that is changed on its way out. It ends with [`Piece::End`] or an error.
pub(crate) type BodyStream = BoxStream<'static, Result<Piece, Failure>>;

/// Reads a stored body that may lack some bytes, and gets those elsewhere.
pub(crate) trait StoredReader: Send + Sync {
    /// The first bytes of `span`, and perhaps some after it.
    fn read<'a>(&'a mut self, span: &'a Range<u64>) -> BoxFuture<'a, Result<Piece, Failure>>;

    /// Whether the next bytes come from elsewhere than the store.
    fn is_fetching(&self) -> bool;
}

pub(crate) fn broke_off() -> Failure {
    Failure::bad_gateway("the origin's reply broke off")
}

pub struct Content {
    kind: Kind,
    length: Option<u64>,
}

enum Kind {
    Text(Bytes),
    Stored(StoredBody),
    Relayed(Relay),
    Switched(Box<Wire>),
    Filtered(SyncStream),
}

/// Lets a `&Content` be held over an await. The mutex is never locked, since reading takes `&mut`.
struct SyncStream(Mutex<BodyStream>);

impl SyncStream {
    fn new(stream: BodyStream) -> Self {
        Self(Mutex::new(stream))
    }

    fn next(&mut self) -> impl Future<Output = Result<Piece, Failure>> {
        self.0.get_mut().next().map(|piece| piece.ok_or_else(broke_off)?)
    }
}

struct Relay {
    stream: SyncStream,
    received: u64,
    report_length: Option<oneshot::Sender<u64>>,
}

/// One part of a multipart body: some text, and then a span of the stored body.
pub(super) struct Part {
    pub(super) text: Bytes,
    pub(super) span: Range<u64>,
}

pub(super) enum BodyRef {
    Body(Arc<Body>),
    /// By way of a reference that only this thread counts.
    Object(ObjectRef),
}

impl Deref for BodyRef {
    type Target = Body;

    fn deref(&self) -> &Body {
        match self {
            Self::Body(body) => body,
            Self::Object(object) => &object.body,
        }
    }
}

struct StoredBody {
    body: BodyRef,
    span: Range<u64>,
    /// The rest of a multipart body, last part first.
    later: Vec<Part>,
    reader: Option<Box<dyn StoredReader>>,
}

impl Content {
    /// No body, and no claim about its length: a 304, or an origin's reply to HEAD.
    pub(crate) fn absent() -> Self {
        Self { kind: Kind::Text(Bytes::new()), length: None }
    }

    pub(crate) fn text(text: String) -> Self {
        Self::bytes(text.into())
    }

    pub(crate) fn bytes(bytes: Vec<u8>) -> Self {
        Self { length: Some(bytes.len() as u64), kind: Kind::Text(bytes.into()) }
    }

    pub(super) fn whole(body: BodyRef) -> Self {
        let length = body.length();
        let span = 0..length.unwrap_or(u64::MAX);
        let stored = StoredBody { body, span, later: Vec::new(), reader: None };
        Self { kind: Kind::Stored(stored), length }
    }

    pub(super) fn span(body: &Arc<Body>, span: Range<u64>) -> Self {
        let length = Some(span.end - span.start);
        let stored = StoredBody {
            body: BodyRef::Body(Arc::clone(body)),
            span,
            later: Vec::new(),
            reader: None,
        };
        Self { kind: Kind::Stored(stored), length }
    }

    pub(super) fn parts(body: &Arc<Body>, mut parts: Vec<Part>) -> Self {
        let length =
            parts.iter().map(|Part { text, span }| text.len() as u64 + span.end - span.start);
        let length = Some(length.sum());
        parts.reverse();
        let stored = StoredBody {
            body: BodyRef::Body(Arc::clone(body)),
            span: 0..0,
            later: parts,
            reader: None,
        };
        Self { kind: Kind::Stored(stored), length }
    }

    pub(super) fn with_reader(mut self, reader: Option<Box<dyn StoredReader>>) -> Self {
        if let Kind::Stored(stored) = &mut self.kind {
            stored.reader = reader;
        }
        self
    }

    /// A body that comes straight from upstream, at the client's pace.
    pub(crate) fn relayed(length: Option<u64>, stream: BodyStream) -> Self {
        Self {
            kind: Kind::Relayed(Relay {
                stream: SyncStream::new(stream),
                received: 0,
                report_length: None,
            }),
            length,
        }
    }

    /// A body that is made from another as it is sent.
    pub(crate) fn filtered(length: Option<u64>, stream: BodyStream) -> Self {
        Self { kind: Kind::Filtered(SyncStream::new(stream)), length }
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

    /// Whether the body comes straight from upstream, at the client's pace.
    pub(crate) fn is_relayed(&self) -> bool {
        matches!(self.kind, Kind::Relayed(_))
    }

    /// The length of a relayed body, once it has all come.
    pub(crate) fn length_at_end(&mut self) -> oneshot::Receiver<u64> {
        let (sender, length) = oneshot::channel();
        if let Kind::Relayed(relay) = &mut self.kind {
            relay.report_length = Some(sender);
        }
        length
    }

    /// The whole body, borrowed from the cache, if all of it is in memory.
    pub fn slices(&self) -> Option<impl Iterator<Item = &[u8]>> {
        let Kind::Stored(StoredBody { body, span, later, .. }) = &self.kind else { return None };
        let body = body.buffer()?;
        let is_ready = body.is_whole() && later.is_empty() && self.length.is_some();
        is_ready.then(|| body.slices(span.start, span.end))
    }

    /// The bytes that come next, if they are in a file and are enough to be worth a `sendfile`.
    pub(crate) fn for_sendfile(&mut self) -> Option<FileSpan<'_>> {
        const WORTH_A_CALL: u64 = 64 * 1024;
        const WORTH_A_THREAD: u64 = 32 * 1024;
        let Kind::Stored(StoredBody { body, span, reader, .. }) = &mut self.kind else {
            return None;
        };
        let is_worthwhile = match &**body {
            Body::Memory(buffer) => {
                buffer.file().is_some() && span.end - span.start >= WORTH_A_CALL
            }
            Body::Disk(_) => {
                span.end - span.start >= WORTH_A_THREAD
                    && reader.as_ref().is_some_and(|it| !it.is_fetching())
            }
        };
        is_worthwhile.then_some(FileSpan { body, unsent: span })
    }

    /// Unlike [`Self::next`], the stream loses nothing if a wait for its next piece is given up.
    pub(crate) fn into_stream(self) -> BodyStream {
        Box::pin(unfold(self, |mut content| async move { Some((content.next().await, content)) }))
    }

    /// The next piece. After an error, the body is incomplete.
    pub async fn next(&mut self) -> Result<Piece, Failure> {
        match &mut self.kind {
            Kind::Text(text) if !text.is_empty() => Ok(Piece::Data(std::mem::take(text))),
            Kind::Text(_) | Kind::Switched(_) => Ok(Piece::End(Headers::default())),
            Kind::Relayed(relay) => relay.next().await,
            Kind::Stored(stored) => stored.next().await,
            Kind::Filtered(stream) => stream.next().await,
        }
    }
}

impl Relay {
    async fn next(&mut self) -> Result<Piece, Failure> {
        let piece = self.stream.next().await?;
        if let Piece::Data(data) = &piece {
            self.received += data.len() as u64;
        } else if let Some(listener) = self.report_length.take() {
            let _ = listener.send(self.received);
        }
        Ok(piece)
    }
}

impl StoredBody {
    async fn next(&mut self) -> Result<Piece, Failure> {
        if self.span.is_empty() {
            let Some(Part { text, span }) = self.later.pop() else {
                return Ok(Piece::End(Headers::default()));
            };
            self.span = span;
            return Ok(Piece::Data(text));
        }
        let mut piece = match &mut self.reader {
            Some(reader) => reader.read(&self.span).await?,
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
