//! The client's side of a request that is under way: its body, and then whether it is still there.

use std::future::pending;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder_http::StatusCode;
use larder_http::h1::{BodyDecoder, Decoded, Framing, Malformed};
use larder_rules::Reason;
use tokio::sync::{Notify, mpsc};

use crate::upstream::{Upload, UploadStream};
use crate::wire::{ReadError, Reader};
use crate::{Failure, Piece, Proxy, Request};

/// A client that closes its sending side may have left, or may be waiting for the reply, as `nc`
/// does. It is taken to have left if the origin then stays silent for this long.
const HALF_CLOSED_GRACE: Duration = Duration::from_secs(5);
/// Pipelined requests are read ahead up to this many bytes.
const READ_AHEAD: usize = 4096;

/// What the reading and the writing side of one request know of each other.
#[derive(Default)]
pub(super) struct Progress {
    sent: AtomicU64,
    awaiting_origin: AtomicBool,
    uploading: AtomicBool,
    upload_ended: Notify,
}

impl Progress {
    pub(super) fn count_sent(&self, bytes: usize) {
        self.sent.store(self.sent() + bytes as u64, Relaxed);
    }

    /// Body bytes that the client has been sent.
    pub(super) fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    pub(super) async fn awaiting_origin<T>(&self, wait: impl Future<Output = T>) -> T {
        self.awaiting_origin.store(true, Relaxed);
        let result = wait.await;
        self.awaiting_origin.store(false, Relaxed);
        result
    }

    /// Whether some of the request's body is still unread.
    pub(super) fn is_uploading(&self) -> bool {
        self.uploading.load(Relaxed)
    }

    /// Waits until the body is read, or the origin wants no more of it.
    pub(super) async fn upload_ended(&self) {
        if self.is_uploading() {
            self.upload_ended.notified().await;
        }
    }
}

/// The sending end of an [`Upload::Stream`].
pub(super) struct Feed {
    decoder: BodyDecoder,
    pieces: mpsc::Sender<Piece>,
}

/// Looks at the chunks that came with the head, so that an origin never sees the start of a request
/// that is already known to be broken.
pub(super) fn check_early_chunks(reader: &Reader, framing: Framing) -> Result<Framing, Malformed> {
    if framing == Framing::Chunked {
        let (mut decoder, mut copy) = (BodyDecoder::new(framing), reader.buffer.clone());
        while let Decoded::Data(_) = decoder.decode(&mut copy)? {}
    }
    Ok(framing)
}

/// A gRPC call's stream of messages may pause for as long as a tunnel.
pub(super) fn upload_patience(proxy: &Proxy, request: &Request) -> Duration {
    let timeouts = &proxy.settings.timeouts;
    if request.headers.is_grpc() { timeouts.tunnel } else { timeouts.upload }
}

pub(super) fn begin_upload(
    reader: &mut Reader,
    framing: Framing,
    progress: &Progress,
) -> (Option<Upload>, Option<Feed>) {
    match framing {
        Framing::Length(0) => (None, None),
        Framing::Length(length) if length <= reader.buffer.len() as u64 => {
            (Some(Upload::Whole(reader.buffer.split_to(length as usize).freeze())), None)
        }
        _ => {
            progress.uploading.store(true, Relaxed);
            let (sender, pieces) = mpsc::channel(2);
            let feed = Feed { decoder: BodyDecoder::new(framing), pieces: sender };
            (Some(Upload::Stream(UploadStream::new(framing, pieces))), Some(feed))
        }
    }
}

/// Ends only when the client fails: with what to tell it, unless it has gone.
pub(super) async fn watch(
    reader: &mut Reader,
    feed: Option<Feed>,
    progress: &Progress,
    timeout: Duration,
) -> Option<Failure> {
    if let Some(feed) = feed {
        if let Err(failure) = Box::pin(feed.run(reader, progress, timeout)).await {
            return Some(failure);
        }
        progress.upload_ended.notify_one();
        // The origin has lost interest. A client may read no reply until it has sent everything.
        while progress.is_uploading() && reader.fill(timeout).await.is_ok() {
            reader.buffer.clear();
        }
    }
    while reader.buffer.len() < READ_AHEAD {
        match reader.fill(Duration::MAX).await {
            Ok(()) => {}
            Err(ReadError::Closed) => loop {
                let before = progress.sent();
                Box::pin(tokio::time::sleep(HALF_CLOSED_GRACE)).await;
                if progress.awaiting_origin.load(Relaxed) && progress.sent() == before {
                    return None;
                }
            },
            Err(_) => return None,
        }
    }
    pending().await
}

impl Feed {
    async fn run(
        mut self,
        reader: &mut Reader,
        progress: &Progress,
        timeout: Duration,
    ) -> Result<(), Failure> {
        loop {
            let piece = match self.decoder.decode(&mut reader.buffer)? {
                Decoded::Data(data) => Piece::Data(data),
                Decoded::End(trailers) => Piece::End(trailers),
                Decoded::NeedMore => tokio::select! {
                    filled = reader.fill(timeout) => {
                        filled.map_err(|error| explain(&error, timeout))?;
                        continue;
                    }
                    () = self.pieces.closed() => return Ok(()),
                },
            };
            progress.uploading.store(!self.decoder.is_done(), Relaxed);
            let is_last = matches!(piece, Piece::End(_));
            if self.pieces.send(piece).await.is_err() || is_last {
                return Ok(());
            }
        }
    }
}

pub(super) fn explain(error: &ReadError, timeout: Duration) -> Failure {
    match error {
        ReadError::TimedOut => {
            let text =
                format!("the request's body stalled for {}", humantime::format_duration(timeout));
            Failure::new(StatusCode::REQUEST_TIMEOUT, Reason::BadRequest, text)
        }
        _ => Failure::bad_request("the request's body ended early"),
    }
}
