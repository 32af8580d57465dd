//! A request's body on an HTTP/2 stream. It runs as a task of its own, since an origin may answer while it reads.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use h2::{Reason, SendStream};
use larder_http::Headers;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::{Upload, UploadStream};
use crate::Piece;
use crate::wire::http2::{Position, send_piece};

/// This much of a body is kept until the reply begins, to be sent again if the stream is refused.
/// Origins wind connections down as a matter of course, and refuse the streams that cross their GOAWAY.
const MOST_KEPT: usize = 256 * 1024;
/// A small piece counts as this, which bounds their number.
const LEAST_PIECE: usize = 4 * 1024;

/// Dropping it ends the upload.
pub(super) struct Uploading(Option<JoinHandle<()>>);

impl Drop for Uploading {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}

impl Uploading {
    /// A streamed body is taken from `upload`. The receiver gives it back as it was, if it can, once
    /// the stream has been reset. `held` is kept for as long as the upload lasts.
    pub(super) fn start(
        upload: &mut Option<Upload>,
        mut stream: SendStream<Bytes>,
        held: impl Send + 'static,
        timeout: Duration,
    ) -> (Self, Option<oneshot::Receiver<UploadStream>>) {
        match upload.take() {
            None => (Self(None), None),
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
                (Self(Some(task)), None)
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
                (Self(Some(task)), Some(unsent))
            }
        }
    }

    /// Lets it go on by itself.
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

/// Gives all that it took from `body`, if that has been kept.
async fn send(
    body: &mut UploadStream,
    mut stream: SendStream<Bytes>,
    give_back: &oneshot::Sender<UploadStream>,
    timeout: Duration,
) -> Option<Vec<Piece>> {
    let (mut kept, mut size) = (Some(Vec::new()), 0_usize);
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
        kept.iter_mut().for_each(|kept| kept.push(piece.clone()));
        let is_last = matches!(piece, Piece::End(_));
        if send_piece(&mut stream, piece, Position::NotLast, timeout).await.is_err() || is_last {
            return kept;
        }
    }
}
