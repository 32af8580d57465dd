//! A reply's body on an HTTP/1 connection. At its end the connection goes back to where it came from.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use larder_http::h1::{BodyDecoder, Decoded, Framing};
use larder_http::{Headers, ResponseHead, StatusCode};
use tokio::task::JoinHandle;

use super::Session;
use super::incoming::Break;
use super::pool::{Connection, Pool};
use crate::Piece;
use crate::wire::{ReadError, Reader, Wire, Writer};

/// A connection with a request on it.
pub(super) struct Open {
    pub(super) reader: Reader,
    pub(super) sending: Sending,
    pub(super) key: Arc<str>,
    pub(super) address: Option<IpAddr>,
}

pub(super) enum Sending {
    /// With whether all of the request went.
    Over(Writer, bool),
    Task(UploadTask),
    Lost,
}

/// Dropping it ends the upload.
pub(super) struct UploadTask(Option<JoinHandle<(Writer, bool)>>);

impl Drop for UploadTask {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}

impl Sending {
    pub(super) fn task(upload: impl Future<Output = (Writer, bool)> + Send + 'static) -> Self {
        Self::Task(UploadTask(Some(tokio::spawn(upload))))
    }

    pub(super) async fn finished(&mut self) {
        if let Self::Task(UploadTask(Some(task))) = self {
            *self = task.await.map_or(Self::Lost, |(writer, whole)| Self::Over(writer, whole));
        }
    }
}

pub(super) struct Body {
    /// `None` once the body is over.
    open: Option<Open>,
    decoder: BodyDecoder,
    status: StatusCode,
    keeps_alive: bool,
    pinned_to: Option<Arc<Session>>,
    pub(super) ended_surely: bool,
}

impl Body {
    pub(super) fn new(
        open: Open,
        head: &ResponseHead,
        framing: Framing,
        pinned_to: Option<Arc<Session>>,
        pool: &Pool,
    ) -> Self {
        let mut body = Self {
            open: Some(open),
            decoder: BodyDecoder::new(framing),
            status: head.status,
            keeps_alive: head.version.keeps_alive(&head.headers),
            pinned_to,
            ended_surely: true,
        };
        if body.decoder.is_done() && head.status != StatusCode::SWITCHING_PROTOCOLS {
            body.release(pool);
        }
        body
    }

    /// The connection itself, after a 101.
    pub(super) fn take_switched(&mut self) -> Option<Wire> {
        match self.open.take_if(|_| self.status == StatusCode::SWITCHING_PROTOCOLS)? {
            Open { reader, sending: Sending::Over(writer, _), .. } => Some(Wire { reader, writer }),
            _ => None,
        }
    }

    pub(super) fn next_if_buffered(&mut self, pool: &Pool) -> Option<Result<Piece, Break>> {
        let Some(open) = &mut self.open else { return Some(Ok(Piece::End(Headers::default()))) };
        let piece = match self.decoder.decode(&mut open.reader.buffer) {
            Ok(Decoded::NeedMore) => return None,
            Ok(Decoded::Data(data)) => Piece::Data(data),
            Ok(Decoded::End(trailers)) => Piece::End(trailers),
            Err(fault) => return Some(Err(Break::Cut(fault.to_string()))),
        };
        if self.decoder.is_done() {
            self.release(pool);
        }
        Some(Ok(piece))
    }

    pub(super) async fn next(&mut self, pool: &Pool, timeout: Duration) -> Result<Piece, Break> {
        loop {
            if let Some(piece) = self.next_if_buffered(pool) {
                return piece;
            }
            let Some(open) = &mut self.open else { continue };
            // An origin that answers early may say no more until the upload is over.
            let filled = tokio::select! {
                biased;
                () = open.sending.finished() => None,
                filled = open.reader.fill(Duration::MAX) => Some(filled),
            };
            let filled =
                if let Some(filled) = filled { filled } else { open.reader.fill(timeout).await };
            match filled {
                Ok(()) => {}
                Err(ReadError::Closed) if self.decoder.ends_at_close() => self.open = None,
                Err(ReadError::Io(error))
                    if self.decoder.ends_at_close() && error.kind() == ErrorKind::UnexpectedEof =>
                {
                    (self.open, self.ended_surely) = (None, false);
                }
                Err(ReadError::TimedOut) => return Err(Break::Stalled),
                Err(ReadError::Io(error)) => return Err(Break::Cut(error.to_string())),
                Err(_) => return Err(Break::Cut("it closed the connection".into())),
            }
        }
    }

    fn release(&mut self, pool: &Pool) {
        let Some(Open { reader, mut sending, key, address }) = self.open.take() else { return };
        sending.finished().now_or_never();
        match sending {
            // Bytes after the reply's end would be taken for the next reply.
            Sending::Over(writer, true) if self.keeps_alive && reader.buffer.is_empty() => {
                let connection = Connection { wire: Wire { reader, writer }, key, address };
                match &self.pinned_to {
                    Some(session) => session.keep_connection(connection, pool.generation),
                    None => pool.put(connection),
                }
            }
            // An origin that accepts early still wants the rest of the upload.
            Sending::Task(mut task) if self.status.is_success() => drop(task.0.take()),
            _ => {}
        }
    }
}
