//! Reading a small upload to its end before it is sent on. Many origins take no body without a
//! `Content-Length`, and a member's signature can cover only a body that is in hand.

use std::sync::Arc;
use std::time::Duration;

use larder_http::h1::Framing;
use larder_http::{Field, FieldSet};
use tokio::time::{Instant, timeout_at};

use super::{Upload, UploadStream};
use crate::base::Piece;
use crate::plan::{Hop, Request};

const LARGEST_BODY: usize = 64 * 1024;
/// A client that pauses for this long may be waiting for the origin to speak.
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Turns a streamed upload into a whole one, if it is small and comes promptly.
pub(crate) async fn buffer_small_upload(request: &mut Arc<Request>, upload: &mut Upload) {
    if let Upload::Stream(stream) = upload
        && should_buffer(request, stream.framing)
    {
        meet_expectation(request);
        if let Some(whole) = read_if_small(stream).await {
            *upload = whole;
        }
    }
}

fn should_buffer(request: &Request, framing: Framing) -> bool {
    const NEED_A_STREAM: FieldSet = FieldSet::of(&[Field::Trailer, Field::Upgrade]);
    let headers = &request.headers;
    // The member that the client asked has done the waiting.
    let is_from_member = request.plan().received.is_some();
    if is_from_member || headers.is_grpc() || headers.has_any(NEED_A_STREAM) {
        return false;
    }
    // A body that has its length is buffered only to be signed. That is not worth answering `Expect` in the
    // origin's place.
    let may_be_signed = request.plan().hop == Hop::Unplaced;
    framing.length().is_none_or(|length| {
        may_be_signed && length <= LARGEST_BODY as u64 && !headers.has(Field::Expect)
    })
}

/// The origin is not asked until the body has come, so larder itself tells the client to send it.
fn meet_expectation(request: &mut Arc<Request>) {
    if request.headers.has_member(Field::Expect, "100-continue")
        && let Some(session) = &request.session
    {
        session.send_continue();
        Arc::make_mut(request).headers.remove(Field::Expect);
    }
}

/// The whole body, if it ends within the bounds and has no trailers. Otherwise `stream` is as it was.
async fn read_if_small(stream: &mut UploadStream) -> Option<Upload> {
    let mut body = Vec::new();
    let mut end = None;
    let deadline = Instant::now() + LONGEST_WAIT;
    while body.len() <= LARGEST_BODY && end.is_none() {
        match timeout_at(deadline.min(Instant::now() + LONGEST_PAUSE), stream.next()).await {
            Ok(Some(Piece::Data(data))) => body.extend_from_slice(&data),
            Ok(Some(Piece::End(trailers))) if trailers.is_empty() => {
                return Some(Upload::Whole(body.into()));
            }
            Ok(Some(with_trailers)) => end = Some(with_trailers),
            Ok(None) | Err(_) => break,
        }
    }
    // An empty chunk would end the body.
    let start = (!body.is_empty()).then(|| Piece::Data(body.into()));
    stream.rewind(start.into_iter().chain(end).collect());
    None
}
