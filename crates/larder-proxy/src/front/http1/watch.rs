//! Reads from the client while its request is under way: first the body, and then only to learn
//! whether the client is still there.

use std::future::pending;
use std::time::Duration;

use larder_http::h1::{BodyDecoder, Decoded, Framing, Malformed};

use crate::base::{Failure, Piece};
use crate::front::driver::ClientFault;
use crate::front::progress::Progress;
use crate::front::upload::{self, Feed};
use crate::wire::{ReadError, Reader};

/// A client that closes its sending side may have left, or may be waiting for the reply, as `nc`
/// does. It is taken to have left if the origin then stays silent for this long.
const HALF_CLOSED_GRACE: Duration = Duration::from_secs(5);
/// Pipelined requests are read ahead up to this many bytes.
const READ_AHEAD: usize = 4096;

const LEFT: &str = "the client closed its side, and the origin then stayed silent";

/// Looks at the chunks that came with the head, so that an origin never sees the start of a request
/// that is already known to be broken.
pub(super) fn check_early_chunks(reader: &Reader, framing: Framing) -> Result<Framing, Malformed> {
    if framing == Framing::Chunked {
        let mut decoder = BodyDecoder::new(framing);
        let mut copy = reader.buffer.clone();
        while let Decoded::Data(_) = decoder.decode(&mut copy)? {}
    }
    Ok(framing)
}

/// Ends only when the client fails.
pub(super) async fn watch(
    reader: &mut Reader,
    feed: Option<Feed>,
    progress: &Progress,
    timeout: Duration,
) -> ClientFault {
    if let Some(feed) = feed {
        if let Err(failure) = Box::pin(feed_body(reader, feed, progress, timeout)).await {
            return ClientFault::BadBody(failure);
        }
        progress.end_upload();
        // Discard what the origin does not want: a client may read no reply until it has sent everything.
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
                if progress.is_awaiting_origin() && progress.sent() == before {
                    return ClientFault::Left(LEFT);
                }
            },
            Err(_) => return ClientFault::Left(LEFT),
        }
    }
    pending().await
}

/// Passes the request's body on, until it ends or the origin wants no more.
async fn feed_body(
    reader: &mut Reader,
    Feed { framing, pieces }: Feed,
    progress: &Progress,
    timeout: Duration,
) -> Result<(), Failure> {
    let mut decoder = BodyDecoder::new(framing);
    loop {
        let piece = match decoder.decode(&mut reader.buffer)? {
            Decoded::Data(data) => Piece::Data(data),
            Decoded::End(trailers) => Piece::End(trailers),
            Decoded::NeedMore => tokio::select! {
                filled = reader.fill(timeout) => match filled {
                    Ok(()) => continue,
                    Err(ReadError::TimedOut) => return Err(upload::stalled(timeout)),
                    Err(_) => return Err(Failure::bad_request("the request's body ended early")),
                },
                () = pieces.closed() => return Ok(()),
            },
        };
        progress.set_uploading(!decoder.is_done());
        let is_last = matches!(piece, Piece::End(_));
        if pieces.send(piece).await.is_err() || is_last {
            return Ok(());
        }
    }
}
