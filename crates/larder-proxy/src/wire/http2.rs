//! What both ends of HTTP/2 share: headers in the `h2` crate's form, and bodies under flow control.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, HeaderName, HeaderValue};
use larder_http::trailers::remove_forbidden;
use larder_http::{FieldSet, Headers};

use crate::base::Piece;

/// What to allow for the bookkeeping of small frames that wait to be read. `h2` counts each as 256
/// bytes, and closes the connection past its budget. This lets one stream fill its `window` with
/// gRPC's smallest messages, of 5 bytes, as a peer may if the reader is slow.
pub(crate) const fn small_frame_budget(window: u32) -> usize {
    window as usize / 5 * 256
}

pub(crate) fn to_headers(map: &HeaderMap) -> Headers {
    let bytes: usize = map.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    let mut headers = Headers::with_capacity(bytes + 192, map.len() + 6);
    map.iter().for_each(|(name, value)| headers.push(name.as_ref(), value.as_bytes()));
    headers
}

/// Leaves out the fields in `except`, and those that HTTP/2 cannot carry.
pub(crate) fn to_map(headers: &Headers, except: FieldSet) -> HeaderMap {
    let mut map = HeaderMap::with_capacity(16);
    let except = except.union(FieldSet::HOP_BY_HOP);
    for header in headers.iter().filter(|header| !header.is_in(except)) {
        if let (Ok(name), Ok(value)) =
            (HeaderName::from_bytes(header.name), HeaderValue::from_bytes(header.value))
        {
            let _ = map.try_append(name, value);
        }
    }
    map
}

/// Taking a piece opens the flow-control window by its size.
pub(crate) fn poll_piece(
    body: &mut RecvStream,
    cx: &mut Context<'_>,
) -> Poll<Result<Piece, h2::Error>> {
    while let Some(data) = ready!(body.poll_data(cx)).transpose()? {
        body.flow_control().release_capacity(data.len())?;
        if !data.is_empty() {
            return Poll::Ready(Ok(Piece::Data(data)));
        }
    }
    let trailers = ready!(body.poll_trailers(cx))?;
    let mut trailers = trailers.as_ref().map(to_headers).unwrap_or_default();
    remove_forbidden(&mut trailers);
    Poll::Ready(Ok(Piece::End(trailers)))
}

/// Whether a piece of data also ends its stream. [`Piece::End`] always does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Position {
    Last,
    NotLast,
}

/// The stream has ended, or the peer has taken nothing for the timeout.
pub(crate) struct StreamClosed;

pub(crate) async fn send_piece(
    stream: &mut SendStream<Bytes>,
    piece: Piece,
    position: Position,
    timeout: Duration,
) -> Result<(), StreamClosed> {
    let mut data = match piece {
        Piece::Data(data) => data,
        Piece::End(trailers) if trailers.is_empty() => {
            return stream.send_data(Bytes::new(), true).map_err(|_| StreamClosed);
        }
        Piece::End(trailers) => {
            return stream
                .send_trailers(to_map(&trailers, FieldSet::NONE))
                .map_err(|_| StreamClosed);
        }
    };
    while !data.is_empty() {
        stream.reserve_capacity(data.len());
        while stream.capacity() == 0 {
            let mut room = poll_fn(|cx| stream.poll_capacity(cx));
            let room = match (&mut room).now_or_never() {
                Some(room) => room,
                None => tokio::time::timeout(timeout, room).await.ok().flatten(),
            };
            if !matches!(room, Some(Ok(_))) {
                return Err(StreamClosed);
            }
        }
        let part = data.split_to(data.len().min(stream.capacity()));
        let ends_stream = position == Position::Last && data.is_empty();
        stream.send_data(part, ends_stream).map_err(|_| StreamClosed)?;
    }
    Ok(())
}
