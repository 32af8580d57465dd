//! One request on an HTTP/2 connection.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::server::SendResponse;
use h2::{Reason as Code, RecvStream};
use http::header::{AGE, CONTENT_LENGTH, COOKIE, VIA};
use http::{HeaderName, HeaderValue};
use larder_http::h1::{Framing, MAX_REQUEST_FIELDS, MAX_TARGET, Malformed};
use larder_http::{Field, FieldSet, Method, RequestHead, ResponseHead, StatusCode, Version};
use tokio::sync::mpsc;

use super::admission::{self, Ends, Task};
use super::{purge_method, watch};
use crate::deliver::reply::Head;
use crate::telemetry::access_log::Entry;
use crate::upstream::{LONGEST_PAUSE, Session, Upload, UploadStream};
use crate::wire::ReadError;
use crate::wire::http2::{poll_piece, send_piece, to_headers, to_map};
use crate::{Completion, Failure, FrontEnd, Outcome, Piece, Proxy, Reply, Request};

/// Gives whether the client cancelled it.
pub(super) async fn serve(
    proxy: Arc<Proxy>,
    ends: &Ends,
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
) -> bool {
    let (began, (parts, mut body)) = (Instant::now(), request.into_parts());
    let (head, mut framing) = read_head(parts, &body);
    // Some clients end a GET with an empty frame, and not with its head.
    let mut first_piece = None;
    if matches!(framing, Ok(Framing::Chunked)) && matches!(head.method, Method::GET | Method::HEAD)
    {
        first_piece = Box::pin(prompt_piece(&mut body)).await;
        if matches!(&first_piece, Some(Piece::End(trailers)) if trailers.is_empty()) {
            framing = Ok(Framing::Length(0));
        }
    }
    let mut entry =
        proxy.log.as_ref().map(|_| Entry::new(ends.client, proxy.clock.time(), Some(&head)));
    let mut stream =
        Stream { proxy: &proxy, respond, head_only: head.method == Method::HEAD, sent: 0 };
    let task = framing.and_then(|framing| {
        Ok((admission::admit(&proxy, ends, head, framing, entry.as_deref_mut())?, framing))
    });
    let ready = match task {
        // HTTP/2 has no connection that a client could log in (RFC 9113 section 7).
        Ok((Task::Request(request), _)) if request.headers.logs_connection_in() => {
            stream.respond.send_reset(Code::HTTP_1_1_REQUIRED);
            return false;
        }
        Ok((Task::Request(request), framing)) => {
            proxy.answer_now(&request).ok_or((request, framing))
        }
        Ok((Task::Purge(purges), _)) => {
            Ok(Box::pin(purge_method::run(Arc::clone(&proxy), purges)).await)
        }
        Ok((Task::Local(reply), _)) => Ok(reply),
        Ok((Task::Tunnel(_) | Task::Call(_), _)) => {
            Ok(proxy.fail(&Failure::denied("this needs HTTP/1.1"), None))
        }
        Err(failure) => Ok(proxy.fail(&failure, None)),
    };
    let (status, outcome, is_taken) = match ready {
        Ok(reply) => (reply.head().status, reply.outcome, stream.send(reply).await),
        Err((request, framing)) => {
            Box::pin(stream.forward(request, framing, first_piece, body)).await
        }
    };
    let completion =
        Completion { front_end: FrontEnd::Http, status, outcome, body_bytes: stream.sent, began };
    proxy.record(entry.as_deref(), &completion);
    !is_taken
}

/// The body's next piece, if it comes without a pause.
async fn prompt_piece(body: &mut RecvStream) -> Option<Piece> {
    tokio::time::timeout(LONGEST_PAUSE, poll_fn(|cx| poll_piece(body, cx))).await.ok()?.ok()
}

/// As HTTP/1 would have it (RFC 9113 sections 8.2.3 and 8.3.1).
fn read_head(
    parts: http::request::Parts,
    body: &RecvStream,
) -> (RequestHead, Result<Framing, Failure>) {
    let mut headers = to_headers(&parts.headers);
    let authority = parts.uri.authority().map(http::uri::Authority::as_str);
    let is_of_two_hosts = authority
        .zip(headers.get(Field::Host))
        .is_some_and(|(one, other)| !one.as_bytes().eq_ignore_ascii_case(other));
    authority.into_iter().for_each(|authority| headers.set(Field::Host, authority));
    if headers.all(Field::Cookie).nth(1).is_some() {
        let crumbs: Vec<_> =
            parts.headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        headers.set(Field::Cookie, crumbs.join(&b"; "[..]));
    }
    let target = parts.uri.path_and_query().map_or("", |target| target.as_str()).to_owned();
    let head = RequestHead { method: parts.method, target, version: Version::Http2, headers };
    let framing = match Framing::of_request(&head) {
        _ if is_of_two_hosts => {
            Err(Failure::bad_request("the request's Host differs from its :authority"))
        }
        _ if head.target.len() > MAX_TARGET => Err(Malformed::TargetTooLong.into()),
        _ if parts.headers.keys_len() > MAX_REQUEST_FIELDS => {
            Err(Malformed::TooManyFields(MAX_REQUEST_FIELDS).into())
        }
        Ok(_) if !head.headers.has(Field::ContentLength) && !body.is_end_stream() => {
            Ok(Framing::Chunked)
        }
        framing => framing.map_err(Failure::from),
    };
    (head, framing)
}

struct Stream<'a> {
    proxy: &'a Arc<Proxy>,
    respond: SendResponse<Bytes>,
    head_only: bool,
    sent: u64,
}

impl Stream<'_> {
    /// Gives the reply's status and outcome, and whether the client took it. `first_piece` has been
    /// read from `body` already.
    async fn forward(
        &mut self,
        mut request: Request,
        framing: Framing,
        first_piece: Option<Piece>,
        body: RecvStream,
    ) -> (StatusCode, Outcome, bool) {
        let (proxy, session) = (self.proxy, Arc::new(Session::default()));
        request.session = Some(Arc::clone(&session));
        let may_abandon = proxy.flights.may_abandon(&request);
        let (sender, pieces) = mpsc::channel(2);
        let upload = (framing != Framing::Length(0)).then(|| {
            let mut stream = UploadStream::new(framing, pieces);
            stream.rewind(first_piece.into_iter().collect());
            Upload::Stream(stream)
        });
        let (has_upload, is_grpc) = (upload.is_some(), request.headers.is_grpc());
        let mut feeding = pin!(feed(body, sender, watch::upload_patience(proxy, &request)).fuse());
        let mut is_fed = !has_upload;
        let reply = {
            let mut answer = pin!(proxy.buffer_and_answer(Arc::new(request), upload));
            loop {
                tokio::select! {
                    biased;
                    fed = &mut feeding, if !is_fed => match fed {
                        Ok(()) => is_fed = true,
                        Err(failure) => break proxy.fail(&failure, None),
                    },
                    () = session.has_interim.notified() => self.send_interim(&session),
                    reply = &mut answer => break reply,
                    _ = poll_fn(|cx| self.respond.poll_reset(cx)), if may_abandon => {
                        break proxy.fail(&Failure::gateway_timeout("the client cancelled the request"), None);
                    }
                }
            }
        };
        self.send_interim(&session);
        let (status, outcome) = (reply.head().status, reply.outcome);
        is_fed |= futures_util::future::FusedFuture::is_terminated(&*feeding);
        let upload_fails = async {
            if !is_fed && feeding.as_mut().await.is_err() {
                return;
            }
            is_fed = true;
            pending().await
        };
        let is_taken = tokio::select! {
            biased;
            is_taken = self.send(reply) => is_taken,
            () = upload_fails => false,
        };
        // An origin that accepts early still wants the rest of the upload.
        if is_taken && !is_fed && status.is_success() && !is_grpc {
            let _ = feeding.await;
        }
        (status, outcome, is_taken)
    }

    fn send_interim(&mut self, session: &Session) {
        for head in session.take_interim() {
            let _ = self
                .respond
                .send_informational(response(&head, FieldSet::of(&[Field::ContentLength])));
        }
    }

    /// False if the client has cancelled the stream, or takes no more of it.
    async fn send(&mut self, reply: Reply) -> bool {
        let (length, is_relayed) = (reply.content.length(), reply.content.is_relayed());
        let is_empty = self.head_only || !reply.head().may_have_body() || length == Some(0);
        // An empty body has yet to be checked against its digest, and may have trailers.
        let is_over = is_empty && (self.head_only || !is_relayed || reply.head().headers.is_grpc());
        let Ok(mut stream) = self.respond.send_response(self.head_of(&reply), is_over) else {
            return false;
        };
        let (mut content, timeout) = (reply.content, self.proxy.settings.timeouts.send);
        drop(reply.head);
        if is_over {
            return true;
        }
        loop {
            let piece = tokio::select! {
                biased;
                piece = content.next() => piece,
                _ = poll_fn(|cx| stream.poll_reset(cx)) => return false,
            };
            let Ok(piece) = piece else {
                stream.send_reset(Code::INTERNAL_ERROR);
                return true;
            };
            let size = if let Piece::Data(data) = &piece { data.len() as u64 } else { 0 };
            let is_last =
                matches!(piece, Piece::End(_)) || (!is_relayed && length == Some(self.sent + size));
            if !send_piece(&mut stream, piece, is_last, timeout).await {
                return false;
            }
            self.sent += size;
            if is_last {
                return true;
            }
        }
    }

    fn head_of(&self, reply: &Reply) -> http::Response<()> {
        const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
        let head = reply.head();
        let length =
            reply.content.length().filter(|_| head.may_have_body() && !head.headers.is_grpc());
        let mut rewritten = FieldSet::of(&[Field::Via, Field::CacheStatus]);
        // A reply to HEAD and a 304 keep the origin's word on the length that a body would have.
        if length.is_some() || !(self.head_only || head.status == StatusCode::NOT_MODIFIED) {
            rewritten = rewritten.with(Field::ContentLength);
        }
        let mut response = response(head, rewritten);
        let (mut via, mut status) = (Vec::with_capacity(32), Vec::with_capacity(64));
        head.headers.write_members(Field::Via, &mut via);
        via.extend([head.version.number(), " ", &self.proxy.name].into_iter().flat_map(str::bytes));
        head.headers.write_members(Field::CacheStatus, &mut status);
        reply.outcome.write(head.status, &mut status);
        let age = if let Head::Stored(_, age) = reply.head { Some(age) } else { None };
        let text = |text: Vec<u8>| HeaderValue::from_maybe_shared(Bytes::from(text)).ok();
        let own = [
            (AGE, age.map(Into::into)),
            (CONTENT_LENGTH, length.map(Into::into)),
            (VIA, text(via)),
            (CACHE_STATUS, text(status)),
        ];
        for (name, value) in own {
            value.into_iter().for_each(|value| _ = response.headers_mut().try_append(&name, value));
        }
        response
    }
}

fn response(head: &ResponseHead, except: FieldSet) -> http::Response<()> {
    let mut response = http::Response::new(());
    (*response.status_mut(), *response.headers_mut()) =
        (head.status, to_map(&head.headers, except));
    response
}

/// Passes the request's body on, until it ends or the origin wants no more.
async fn feed(
    mut body: RecvStream,
    pieces: mpsc::Sender<Piece>,
    timeout: Duration,
) -> Result<(), Failure> {
    loop {
        let piece = tokio::select! {
            piece = tokio::time::timeout(timeout, poll_fn(|cx| poll_piece(&mut body, cx))) => piece,
            () = pieces.closed() => return Ok(()),
        };
        let piece = piece.map_err(|_| watch::explain(&ReadError::TimedOut, timeout))?;
        let piece = piece.map_err(|error| {
            Failure::bad_request(format!("the request's body ended early: {error}"))
        })?;
        let is_last = matches!(piece, Piece::End(_));
        if pieces.send(piece).await.is_err() || is_last {
            return Ok(());
        }
    }
}
