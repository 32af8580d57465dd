//! Requests to origins that speak HTTP/2, many on one connection.

use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream};
use larder_http::h1::{Framing, MAX_RESPONSE_HEAD, ParsedHead, parse_request};
use larder_http::{Field, FieldSet, ResponseHead, StatusCode, Url, Version, raw_bytes};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Upload;
use super::body::Break;
use super::http2_upload::{Started, Uploading};
use super::pool::LONGEST_IDLE;
use crate::base::Piece;
use crate::wire::http2::{poll_piece, small_frame_budget, to_headers, to_map};
use crate::wire::{Session, UpstreamConnection};

/// Past this many, another connection is opened.
const MAX_STREAMS: usize = 32;
/// The bytes that a stream may buffer for a slow reader. The connection's window has this much for every
/// stream, so that no stream holds up another.
const WINDOW: u32 = 1 << 20;

pub(super) struct Multiplexed {
    sender: SendRequest<Bytes>,
    pub(super) address: Option<IpAddr>,
    /// The connection has failed, or been told to go away, and takes no new stream.
    is_retired: Arc<AtomicBool>,
    last_used: Mutex<Instant>,
    /// Dropping this tells the connection's task that no stream is left.
    _in_use: oneshot::Sender<()>,
}

/// A stream's one reference to its connection. Its upload and its reply share it, and either may end last.
type StreamPermit = Arc<Arc<Multiplexed>>;

pub(super) struct Response {
    pub(super) head: ResponseHead,
    pub(super) body: Body,
}

/// Why a request has no reply.
pub(super) enum Fault {
    /// The origin has not acted on the request.
    Refused(h2::Error),
    NeedsHttp1,
    TimedOut,
    Broken(h2::Error),
}

impl From<h2::Error> for Fault {
    fn from(error: h2::Error) -> Self {
        match error.reason() {
            Some(Reason::HTTP_1_1_REQUIRED) => Self::NeedsHttp1,
            Some(Reason::REFUSED_STREAM) => Self::Refused(error),
            // `h2` reports a GOAWAY only to the streams that the origin did not take.
            _ if error.is_go_away() && error.is_remote() => Self::Refused(error),
            _ => Self::Broken(error),
        }
    }
}

/// An HTTP/1 `head` in HTTP/2's form, so that there is one place where heads are made. `None` if
/// HTTP/2 cannot carry the head.
pub(super) fn translate(head: &[u8], server: &Url) -> Option<http::Request<()>> {
    let ParsedHead { head, .. } = parse_request(head).ok()??;
    // The `h2` crate sends only UTF-8 as a path.
    if raw_bytes::has_any(&head.target) {
        return None;
    }
    let uri = http::Uri::builder().scheme(server.scheme().name());
    let uri =
        uri.authority(head.headers.get(Field::Host)?).path_and_query(&head.target).build().ok()?;
    let mut request = http::Request::builder().method(head.method).uri(uri).body(()).ok()?;
    *request.headers_mut() = to_map(&head.headers, FieldSet::of(&[Field::Host]));
    if head.headers.has(Field::Te) {
        request.headers_mut().insert(http::header::TE, http::HeaderValue::from_static("trailers"));
    }
    Some(request)
}

impl Multiplexed {
    pub(super) async fn start(
        connection: UpstreamConnection,
        timeout: Duration,
    ) -> Result<Arc<Self>, h2::Error> {
        let mut builder = h2::client::Builder::new();
        builder.enable_push(false).initial_max_send_streams(MAX_STREAMS);
        builder
            .initial_window_size(WINDOW)
            .initial_connection_window_size(WINDOW * MAX_STREAMS as u32);
        builder.max_header_list_size(MAX_RESPONSE_HEAD as u32).max_frame_size(64 * 1024);
        builder.data_frame_budget(small_frame_budget(WINDOW));
        let (sender, work) = builder.handshake(connection.wire).await?;
        let is_retired = Arc::new(AtomicBool::new(false));
        let has_ended = Arc::clone(&is_retired);
        let (_in_use, unused) = oneshot::channel();
        // The task ends by itself once the last stream and the pool have let go, unless the origin reads no more.
        tokio::spawn(async move {
            let overdue = async {
                let _ = unused.await;
                tokio::time::sleep(timeout).await;
            };
            tokio::select! {
                _ = work => {}
                () = overdue => {}
            }
            has_ended.store(true, Relaxed);
        });
        let last_used = Mutex::new(Instant::now());
        Ok(Arc::new(Self { sender, address: connection.address, is_retired, last_used, _in_use }))
    }

    /// Each stream holds a reference, and so does the pool.
    pub(super) fn has_room(self: &Arc<Self>) -> bool {
        !self.is_retired.load(Relaxed)
            && Arc::strong_count(self) <= MAX_STREAMS.min(self.sender.current_max_send_streams())
    }

    pub(super) fn is_worth_keeping(self: &Arc<Self>) -> bool {
        !self.is_retired.load(Relaxed)
            && (Arc::strong_count(self) > 1 || self.last_used.lock().elapsed() < LONGEST_IDLE)
    }

    pub(super) async fn send_request(
        self: Arc<Self>,
        request: http::Request<()>,
        upload: &mut Option<Upload>,
        session: Option<&Session>,
        timeout: Duration,
    ) -> Result<Response, Fault> {
        *self.last_used.lock() = Instant::now();
        let permit = Arc::new(self);
        let result = Self::exchange(&permit, request, upload, session, timeout).await;
        // Silence may mean that the connection is dead, with nothing to say so.
        if !matches!(&result, Ok(_) | Err(Fault::NeedsHttp1))
            && !matches!(&result, Err(Fault::Broken(error)) if error.is_reset())
        {
            permit.is_retired.store(true, Relaxed);
        }
        result
    }

    async fn exchange(
        permit: &StreamPermit,
        request: http::Request<()>,
        upload: &mut Option<Upload>,
        session: Option<&Session>,
        timeout: Duration,
    ) -> Result<Response, Fault> {
        let sent = permit.sender.clone().send_request(request, upload.is_none());
        let (mut reply, stream) = sent.map_err(Fault::Refused)?;
        let Started { mut uploading, unsent } =
            Uploading::start(upload, stream, Arc::clone(permit), timeout);
        let head =
            uploading.in_time(timeout, poll_fn(|cx| poll_head(&mut reply, session, cx))).await;
        let head = head.ok_or(Fault::TimedOut)?.map_err(Fault::from);
        if let (Err(Fault::Refused(_) | Fault::NeedsHttp1), Some(unsent)) = (&head, unsent) {
            *upload = unsent.await.ok().map(Upload::Stream);
        }
        let (parts, stream) = head?.into_parts();
        let head = ResponseHead {
            version: Version::Http2,
            ..ResponseHead::new(parts.status, to_headers(&parts.headers))
        };
        let is_accepted = head.status.is_success() && !head.headers.is_grpc();
        Ok(Response {
            head,
            body: Body { stream, uploading, is_accepted, _permit: Arc::clone(permit) },
        })
    }
}

fn poll_head(
    reply: &mut ResponseFuture,
    session: Option<&Session>,
    cx: &mut Context<'_>,
) -> Poll<Result<http::Response<RecvStream>, h2::Error>> {
    while let Poll::Ready(Some(Ok(interim))) = reply.poll_informational(cx) {
        // HTTP/2 has no 101 (RFC 9113 section 8.6), and an HTTP/1 client would act on one.
        if let Some(session) =
            session.filter(|_| interim.status() != StatusCode::SWITCHING_PROTOCOLS)
        {
            session
                .push_interim(ResponseHead::new(interim.status(), to_headers(interim.headers())));
        }
    }
    std::pin::Pin::new(reply).poll(cx)
}

pub(super) struct Body {
    stream: RecvStream,
    uploading: Uploading,
    /// An origin that accepts early still wants the rest of the upload.
    is_accepted: bool,
    _permit: StreamPermit,
}

impl Body {
    /// `stated` is the framing that the reply's head gives.
    pub(super) fn length(&self, head: &ResponseHead, stated: Framing) -> Option<u64> {
        let has_trailers = head.headers.has(Field::Trailer) || head.headers.is_grpc();
        match stated.length() {
            length if self.stream.is_end_stream() => length.or(Some(0)),
            // An HTTP/1 client can be given trailers only after a body of no stated length.
            _ if has_trailers && head.may_have_body() => None,
            length => length,
        }
    }

    pub(super) fn next_if_buffered(&mut self) -> Option<Result<Piece, Break>> {
        match poll_piece(&mut self.stream, &mut Context::from_waker(Waker::noop())) {
            Poll::Ready(piece) => Some(piece.map_err(|error| Break::Cut(error.to_string()))),
            Poll::Pending => None,
        }
    }

    pub(super) async fn next(&mut self, timeout: Duration) -> Result<Piece, Break> {
        let piece =
            self.uploading.in_time(timeout, poll_fn(|cx| poll_piece(&mut self.stream, cx))).await;
        piece.ok_or(Break::Stalled)?.map_err(|error| Break::Cut(error.to_string()))
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        if self.is_accepted && self.stream.is_end_stream() {
            self.uploading.detach();
        }
    }
}
