//! A reply's body on an HTTP/1 connection. At the body's end the connection goes back to the pool, or
//! to the session that has logged it in.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use larder_http::h1::{BodyDecoder, Decoded, Framing};
use larder_http::{Headers, ResponseHead, StatusCode};
use tokio::task::JoinHandle;

use super::body::Break;
use super::pool::Pool;
use super::upload::Sent;
use crate::base::Piece;
use crate::wire::{ReadError, Reader, Session, UpstreamConnection, Wire};

/// A connection with a request on it.
pub(super) struct Open {
    pub(super) reader: Reader,
    pub(super) sending: Sending,
    pub(super) key: Arc<str>,
    pub(super) address: Option<IpAddr>,
}

/// How far the request has been sent.
pub(super) enum Sending {
    Over(Sent),
    Task(UploadTask),
    /// The upload's task has failed, and the writer went with it.
    Lost,
}

/// Dropping it ends the upload.
pub(super) struct UploadTask(Option<JoinHandle<Sent>>);

impl Drop for UploadTask {
    fn drop(&mut self) {
        if let Some(task) = &self.0 {
            task.abort();
        }
    }
}

impl Sending {
    pub(super) fn task(upload: impl Future<Output = Sent> + Send + 'static) -> Self {
        Self::Task(UploadTask(Some(tokio::spawn(upload))))
    }

    pub(super) async fn finished(&mut self) {
        if let Self::Task(UploadTask(Some(task))) = self {
            *self = task.await.map_or(Self::Lost, Self::Over);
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
    pool: Arc<Pool>,
    pub(super) has_verified_end: bool,
}

impl Body {
    pub(super) fn new(
        open: Open,
        head: &ResponseHead,
        framing: Framing,
        pinned_to: Option<Arc<Session>>,
        pool: Arc<Pool>,
    ) -> Self {
        let mut body = Self {
            open: Some(open),
            decoder: BodyDecoder::new(framing),
            status: head.status,
            keeps_alive: head.version.keeps_alive(&head.headers),
            pinned_to,
            pool,
            has_verified_end: true,
        };
        if body.decoder.is_done() && head.status != StatusCode::SWITCHING_PROTOCOLS {
            body.release();
        }
        body
    }

    /// The connection itself, after a 101.
    pub(super) fn take_switched(&mut self) -> Option<Wire> {
        match self.open.take_if(|_| self.status == StatusCode::SWITCHING_PROTOCOLS)? {
            Open { reader, sending: Sending::Over(Sent { writer, .. }), .. } => {
                Some(Wire { reader, writer })
            }
            _ => None,
        }
    }

    pub(super) fn next_if_buffered(&mut self) -> Option<Result<Piece, Break>> {
        let Some(open) = &mut self.open else { return Some(Ok(Piece::End(Headers::default()))) };
        let piece = match self.decoder.decode(&mut open.reader.buffer) {
            Ok(Decoded::NeedMore) => return None,
            Ok(Decoded::Data(data)) => Piece::Data(data),
            Ok(Decoded::End(trailers)) => Piece::End(trailers),
            Err(fault) => return Some(Err(Break::Cut(fault.to_string()))),
        };
        if self.decoder.is_done() {
            self.release();
        }
        Some(Ok(piece))
    }

    pub(super) async fn next(&mut self, timeout: Duration) -> Result<Piece, Break> {
        loop {
            if let Some(piece) = self.next_if_buffered() {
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
                    self.open = None;
                    self.has_verified_end = false;
                }
                Err(ReadError::TimedOut) => return Err(Break::Stalled),
                Err(ReadError::Io(error)) => return Err(Break::Cut(error.to_string())),
                Err(_) => return Err(Break::Cut("it closed the connection".into())),
            }
        }
    }

    fn release(&mut self) {
        let Some(Open { reader, mut sending, key, address }) = self.open.take() else { return };
        sending.finished().now_or_never();
        match sending {
            // Bytes after the reply's end would be taken for the next reply.
            Sending::Over(Sent { writer, is_whole: true })
                if self.keeps_alive && reader.buffer.is_empty() =>
            {
                let connection = UpstreamConnection { wire: Wire { reader, writer }, key, address };
                match &self.pinned_to {
                    Some(session) => session.keep_connection(connection, self.pool.generation),
                    None => self.pool.put(connection),
                }
            }
            // An origin that accepts early still wants the rest of the upload.
            Sending::Task(mut task) if self.status.is_success() => drop(task.0.take()),
            _ => {}
        }
    }
}
