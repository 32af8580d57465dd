//! A request's body on an HTTP/2 stream. It runs as a task of its own, since an origin may answer while it reads.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use h2::{Reason, SendStream};
use larder_http::Headers;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::{Upload, UploadStream};
use crate::base::Piece;
use crate::wire::http2::{Position, send_piece};

/// This much of a body is kept until the reply begins, to be sent again if the stream is refused.
/// Origins often close a connection with GOAWAY, and refuse the streams that were already on their way.
const MOST_KEPT: usize = 256 * 1024;
/// A small piece counts as this many bytes, which bounds the number of pieces kept.
const LEAST_PIECE: usize = 4 * 1024;

/// Dropping it ends the upload.
pub(super) struct Uploading(Option<JoinHandle<()>>);

pub(super) struct Started {
    pub(super) uploading: Uploading,
    /// Gives a streamed body back from its start, if it can, once the stream has been reset.
    pub(super) unsent: Option<oneshot::Receiver<UploadStream>>,
}

impl Drop for Uploading {
    fn drop(&mut self) {
        if let Some(task) = &self.0 {
            task.abort();
        }
    }
}

impl Uploading {
    /// A streamed body is taken from `upload`. `held` is kept for as long as the upload lasts.
    pub(super) fn start(
        upload: &mut Option<Upload>,
        mut stream: SendStream<Bytes>,
        held: impl Send + 'static,
        timeout: Duration,
    ) -> Started {
        match upload.take() {
            None => Started { uploading: Self(None), unsent: None },
            Some(Upload::Whole(bytes)) => {
                *upload = Some(Upload::Whole(bytes.clone()));
                let task = tokio::spawn(async move {
                    let piece = match bytes.is_empty() {
                        true => Piece::End(Headers::default()),
                        false => Piece::Data(bytes),
                    };
                    let _ = send_piece(&mut stream, piece, Position::Last, timeout).await;
                    drop(held);
                });
                Started { uploading: Self(Some(task)), unsent: None }
            }
            Some(Upload::Stream(mut body)) => {
                let (give_back, unsent) = oneshot::channel();
                let task = tokio::spawn(async move {
                    if let Some(taken) = send(&mut body, stream, &give_back, timeout).await {
                        body.rewind(taken);
                        drop(give_back.send(body));
                    }
                    drop(held);
                });
                Started { uploading: Self(Some(task)), unsent: Some(unsent) }
            }
        }
    }

    /// Lets the upload go on by itself.
    pub(super) fn detach(&mut self) {
        self.0 = None;
    }

    /// The origin's time starts when it has the whole request.
    pub(super) async fn in_time<T>(
        &mut self,
        timeout: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let silence = async {
            if let Some(task) = &mut self.0 {
                drop(task.await);
                self.0 = None;
            }
            tokio::time::sleep(timeout).await;
        };
        tokio::select! {
            biased;
            result = work => Some(result),
            () = silence => None,
        }
    }
}

/// Returns the pieces that it took from `body`, if it has kept them all.
async fn send(
    body: &mut UploadStream,
    mut stream: SendStream<Bytes>,
    give_back: &oneshot::Sender<UploadStream>,
    timeout: Duration,
) -> Option<Vec<Piece>> {
    let mut kept = Some(Vec::new());
    let mut size = 0_usize;
    loop {
        let piece = tokio::select! {
            biased;
            piece = body.next() => piece,
            _ = poll_fn(|cx| stream.poll_reset(cx)) => return kept,
        };
        let Some(piece) = piece else {
            stream.send_reset(Reason::CANCEL);
            return None;
        };
        if let Piece::Data(data) = &piece {
            size = size.saturating_add(data.len().max(LEAST_PIECE));
        }
        kept = kept.filter(|_| size <= MOST_KEPT && !give_back.is_closed());
        if let Some(kept) = &mut kept {
            kept.push(piece.clone());
        }
        let is_last = matches!(piece, Piece::End(_));
        if send_piece(&mut stream, piece, Position::NotLast, timeout).await.is_err() || is_last {
            return kept;
        }
    }
}
