//! One request on an HTTP/2 connection, as the driver sees it.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason as Code, RecvStream};
use larder_http::h1::Framing;
use larder_http::{Method, RequestHead, ResponseHead};

use super::heads::{self, Parsed};
use super::request_body::RequestBody;
use crate::base::{Failure, Piece};
use crate::cluster::{PeerRequest, Refusal};
use crate::deliver::Reply;
use crate::front::connection_info::ConnectionInfo;
use crate::front::driver::{self, Client, ClientFault, Handover, RequestContext};
use crate::front::log_record::LogRecord;
use crate::front::progress::Progress;
use crate::front::reply_fields::{ReplyFields, Transport};
use crate::front::upload::Feed;
use crate::plan::Request;
use crate::proxy::Proxy;
use crate::wire::Session;
use crate::wire::http2::{Position, send_piece};

/// How a stream ended, for the connection's limit on cancellations.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StreamEnd {
    /// larder ended the stream, with a whole reply or with a reset.
    Finished,
    /// The client reset the stream, or stopped sending or taking its data.
    Cancelled,
}

pub(super) async fn serve(
    proxy: Arc<Proxy>,
    info: &ConnectionInfo,
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
) -> StreamEnd {
    let context = RequestContext { proxy: &proxy, info, began: Instant::now() };
    let (parts, body) = request.into_parts();
    let Parsed { head, mut framing } = heads::parse_request(parts, &body);
    let mut body = RequestBody::new(body);
    // Some clients end a GET with an empty frame, and not with its head.
    if matches!(framing, Ok(Framing::Chunked))
        && matches!(head.method, Method::GET | Method::HEAD)
        && Box::pin(body.is_empty()).await
    {
        framing = Ok(Framing::Length(0));
    }
    let head_only = head.method == Method::HEAD;
    let stream = Stream { proxy: &proxy, respond, head_only, is_grpc: false };
    driver::serve(stream, &mut body, context, head, framing).await
}

struct Stream<'a> {
    proxy: &'a Proxy,
    respond: SendResponse<Bytes>,
    head_only: bool,
    /// Whether the request is a gRPC call. Set only for a request that is forwarded.
    is_grpc: bool,
}

impl Client for Stream<'_> {
    type Input = RequestBody;
    type Ending = StreamEnd;
    const ABORTED: StreamEnd = StreamEnd::Cancelled;
    /// The connection has read the frames already, so looking costs no system call. A request whose
    /// body has been reset then never reaches the origin.
    const READS_FIRST: bool = true;

    /// Members speak only HTTP/1.1 to each other.
    async fn verify_member(
        &mut self,
        _: &mut RequestBody,
        _: &RequestHead,
        _: Framing,
    ) -> Result<Option<PeerRequest>, Refusal> {
        Ok(None)
    }

    fn logged_in_session(&self) -> Option<Arc<Session>> {
        None
    }

    /// HTTP/2 has no connection that a client could log in, so the client is sent to HTTP/1.1
    /// (RFC 9113 section 7).
    fn check_connection_login(&mut self, request: &Request) -> ControlFlow<StreamEnd> {
        if request.headers.logs_connection_in() {
            self.respond.send_reset(Code::HTTP_1_1_REQUIRED);
            return ControlFlow::Break(StreamEnd::Finished);
        }
        ControlFlow::Continue(())
    }

    /// Streams run side by side, so each has a session of its own for its 1xx replies.
    fn begin_forwarding(&mut self, request: &Request) -> Arc<Session> {
        self.is_grpc = request.headers.is_grpc();
        Arc::default()
    }

    /// Trailers may follow a body of any length, so the body is always streamed.
    fn take_whole_body(_: &mut RequestBody, _: u64) -> Option<Bytes> {
        None
    }

    fn watch(
        body: &mut RequestBody,
        feed: Option<Feed>,
        progress: &Progress,
        timeout: Duration,
    ) -> impl Future<Output = ClientFault> + Send {
        body.watch(feed, progress, timeout)
    }

    fn poll_cancelled(&mut self, cx: &mut Context<'_>) -> Poll<ClientFault> {
        self.respond.poll_reset(cx).map(|_| ClientFault::Left("the client cancelled the request"))
    }

    async fn send_interim(&mut self, interim: Vec<ResponseHead>) {
        for head in interim {
            let _ = self.respond.send_informational(heads::interim_response(&head));
        }
    }

    async fn send(&mut self, reply: Reply, progress: &Progress) -> StreamEnd {
        let length = reply.content.length();
        let is_relayed = reply.content.is_relayed();
        let is_empty = self.head_only || !reply.head().may_have_body() || length == Some(0);
        // An empty body that is relayed has yet to be checked against its digest, and may have trailers.
        let ends_with_head =
            is_empty && (self.head_only || !is_relayed || reply.head().headers.is_grpc());
        let response = heads::final_response(
            &ReplyFields {
                reply: &reply,
                transport: Transport::Http2,
                head_only: self.head_only,
                is_for_member: false,
            },
            &self.proxy.name,
        );
        let Ok(mut stream) = self.respond.send_response(response, ends_with_head) else {
            return StreamEnd::Cancelled;
        };
        let mut content = reply.content;
        drop(reply.head);
        if ends_with_head {
            return StreamEnd::Finished;
        }
        let timeout = self.proxy.settings.timeouts.send;
        loop {
            let piece = tokio::select! {
                biased;
                piece = content.next() => piece,
                _ = poll_fn(|cx| stream.poll_reset(cx)) => return StreamEnd::Cancelled,
            };
            let Ok(piece) = piece else {
                stream.send_reset(Code::INTERNAL_ERROR);
                return StreamEnd::Finished;
            };
            let size = if let Piece::Data(data) = &piece { data.len() as u64 } else { 0 };
            let is_last = matches!(piece, Piece::End(_))
                || (!is_relayed && length == Some(progress.sent() + size));
            let position = if is_last { Position::Last } else { Position::NotLast };
            if send_piece(&mut stream, piece, position, timeout).await.is_err() {
                return StreamEnd::Cancelled;
            }
            progress.count_sent(size);
            if is_last {
                return StreamEnd::Finished;
            }
        }
    }

    /// A gRPC call is over when its reply is. A fault in the rest of a body harms no other stream,
    /// and so does not count against the client.
    async fn finish_upload(
        &mut self,
        end: StreamEnd,
        rest: impl Future<Output = Result<(), ClientFault>> + Send,
    ) -> StreamEnd {
        if end == StreamEnd::Finished && !self.is_grpc {
            let _ = rest.await;
        }
        end
    }

    /// Tunnels and upgrades need a whole connection, and members' messages come only by HTTP/1.1.
    async fn take_over(
        &mut self,
        _: &mut RequestBody,
        _: Handover,
        record: LogRecord<'_>,
    ) -> StreamEnd {
        let reply = self.proxy.fail(&Failure::denied("this needs HTTP/1.1"));
        driver::deliver(self, reply, &Progress::default(), record).await
    }
}
