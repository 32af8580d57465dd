//! Reads the body of an HTTP/2 request.

use std::future::{pending, poll_fn};
use std::time::Duration;

use h2::RecvStream;
use tokio::sync::mpsc;

use crate::base::{Failure, Piece};
use crate::front::driver::ClientFault;
use crate::front::progress::Progress;
use crate::front::upload::{self, Feed};
use crate::upstream::LONGEST_PAUSE;
use crate::wire::http2::poll_piece;

pub(super) struct RequestBody {
    /// Dropped once the origin wants no more, so that `h2` discards the rest.
    stream: Option<RecvStream>,
    /// A piece that has been read ahead of the rest.
    first_piece: Option<Piece>,
}

impl RequestBody {
    pub(super) fn new(stream: RecvStream) -> Self {
        Self { stream: Some(stream), first_piece: None }
    }

    /// Whether the body ends at once, with no data and no trailers. Waits only for a short pause.
    pub(super) async fn is_empty(&mut self) -> bool {
        let Some(stream) = &mut self.stream else { return false };
        let piece = tokio::time::timeout(LONGEST_PAUSE, poll_fn(|cx| poll_piece(stream, cx))).await;
        self.first_piece = piece.ok().and_then(Result::ok);
        matches!(&self.first_piece, Some(Piece::End(trailers)) if trailers.is_empty())
    }

    /// Ends only if the body fails.
    pub(super) async fn watch(
        &mut self,
        feed: Option<Feed>,
        progress: &Progress,
        timeout: Duration,
    ) -> ClientFault {
        if let Some(feed) = feed {
            if let Err(failure) = self.feed(feed.pieces, timeout).await {
                return ClientFault::BadBody(failure);
            }
            progress.set_uploading(false);
            progress.end_upload();
        }
        pending().await
    }

    /// Passes the body on, until it ends or the origin wants no more.
    async fn feed(
        &mut self,
        pieces: mpsc::Sender<Piece>,
        timeout: Duration,
    ) -> Result<(), Failure> {
        let Some(mut stream) = self.stream.take() else { return Ok(()) };
        loop {
            let piece = match self.first_piece.take() {
                Some(piece) => piece,
                None => tokio::select! {
                    piece = next_piece(&mut stream, timeout) => piece?,
                    () = pieces.closed() => return Ok(()),
                },
            };
            let is_last = matches!(piece, Piece::End(_));
            if pieces.send(piece).await.is_err() || is_last {
                return Ok(());
            }
        }
    }
}

async fn next_piece(stream: &mut RecvStream, timeout: Duration) -> Result<Piece, Failure> {
    let piece = tokio::time::timeout(timeout, poll_fn(|cx| poll_piece(stream, cx))).await;
    let piece = piece.map_err(|_| upload::stalled(timeout))?;
    piece.map_err(|error| Failure::bad_request(format!("the request's body ended early: {error}")))
}
