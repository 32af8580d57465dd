//! One request and the head of its reply, on one connection.

use std::borrow::Cow;
use std::io::{Error, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use larder_http::h1::{Framing, Malformed, parse_response};
use larder_http::{Field, ResponseHead, Scheme, StatusCode};
use larder_rules::Reason;

use super::connect::parent_refuses_credentials;
use super::http1::{self, Open, Sending};
use super::http2::{self, Fault, Multiplexed};
use super::incoming::{Carrier, UpstreamBody};
use super::pool::{Connection, LONGEST_IDLE};
use super::{Conditions, Destination, FetchError, Upload, UpstreamResponse, is_repeatable};
use crate::base::clock::Moment;
use crate::cluster::{Pass, PeerStatus, Refusal, ReplySignature};
use crate::config::access::Rights;
use crate::wire::{ReadError, Wire};
use crate::{Failure, Proxy, Request, UpstreamError};

/// A server may close an idle connection just as a request sets out on it. A request that cannot
/// be repeated takes only a connection that has idled for less than any server allows.
const BRIEF_IDLE: Duration = Duration::from_secs(1);
/// For a request whose streams are refused, as they are when a connection is wound down.
const MAX_TRIES: usize = 3;
const MAX_INTERIM_REPLIES: usize = 1000;

enum Line {
    Http1(Connection),
    Http2(Arc<Multiplexed>),
}

/// One try, on one connection.
struct Trip<'a> {
    request: &'a Request,
    destination: &'a Destination<'a>,
    requested: Moment,
    /// The connection is an old one, and the request can be repeated.
    may_retry: bool,
    is_last: bool,
    /// What the reply must show, if the request is to a member.
    receipt: Option<ReplySignature>,
}

impl Proxy {
    pub(super) async fn attempt(
        self: &Arc<Self>,
        request: &Request,
        destination: &Destination<'_>,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let result = self.exchange(request, destination, conditions, upload).await;
        let error = match &result {
            Ok(answer) => {
                answer.head.status.is_server_error().then_some(UpstreamError::ServerError)
            }
            Err(FetchError { failure, .. }) if failure.reason != Reason::OriginFailed => None,
            Err(FetchError { failure, .. }) if failure.status == StatusCode::GATEWAY_TIMEOUT => {
                Some(UpstreamError::Timeout)
            }
            Err(FetchError { sent, .. }) => {
                Some(if *sent { UpstreamError::BadReply } else { UpstreamError::Connect })
            }
        };
        error.into_iter().for_each(|kind| self.stats.count_error(kind));
        result
    }

    pub(super) async fn exchange(
        self: &Arc<Self>,
        request: &Request,
        destination: &Destination<'_>,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let framing = upload.as_ref().map(Upload::framing);
        let head = self.outgoing_head(request, destination, conditions, framing);
        let repeatable = is_repeatable(request, upload.as_ref());
        let rights = request.rights(self).filter(|_| destination.pass.is_none());
        // An address may have become a part of the cluster since the connection to it was made.
        let allowed = |address: Option<IpAddr>| {
            let address = address.map(|ip| SocketAddr::new(ip, destination.server.port()));
            rights.is_none() || address.is_none_or(|address| self.vet(address, rights).is_ok())
        };
        let (pool, key) = (&self.upstream.pool, destination.pool_key());
        let mut for_http2 = self
            .may_use_http2(request, destination)
            .then(|| http2::translate(&head, destination.server).map(Box::new))
            .flatten();
        let mut line = for_http2.as_ref().and_then(|_| pool.share(key, allowed)).map(Line::Http2);
        let idle_http1 = || {
            let own = request
                .pinned_session()
                .and_then(|session| session.take_connection(key, pool.generation));
            let own = own.filter(|connection| allowed(connection.address));
            let longest = if repeatable { LONGEST_IDLE } else { BRIEF_IDLE };
            own.or_else(|| pool.take(key, longest, allowed)).map(Line::Http1)
        };
        if line.is_none() && !(for_http2.is_some() && request.headers.is_grpc()) {
            line = idle_http1();
        }
        let mut tries = 0;
        loop {
            tries += 1;
            let (requested, reused) = (self.clock.now(), line.is_some());
            let chosen = match line.take() {
                Some(line) => line,
                None => Box::pin(self.open_line(destination, rights, for_http2.is_some()))
                    .await
                    .map_err(|failure| FetchError { failure, sent: false })?,
            };
            if destination.pass.is_none() {
                self.stats.count_origin_request();
            }
            let (may_retry, is_last) = (reused && repeatable, tries >= MAX_TRIES);
            // A signature is good once, so each try has its own.
            let (mut head, body) = (Cow::from(&head), upload.as_ref().and_then(Upload::whole));
            let receipt = destination.pass.map(|pass| pass.sign(head.to_mut(), body));
            let trip = Trip { request, destination, requested, may_retry, is_last, receipt };
            let answer = match chosen {
                Line::Http1(connection) => self.over_http1(&trip, connection, &head, upload).await,
                Line::Http2(connection) => {
                    let answer =
                        Box::pin(self.over_http2(&trip, connection, &mut for_http2, upload)).await;
                    line = for_http2.is_none().then(idle_http1).flatten();
                    answer
                }
            };
            if let Some(answer) = answer? {
                return Ok(answer);
            }
        }
    }

    /// An upgrade or a login takes a whole connection. Without TLS nothing says whether an origin
    /// speaks HTTP/2, but one that is sent gRPC must.
    fn may_use_http2(&self, request: &Request, destination: &Destination<'_>) -> bool {
        let is_direct = destination.pass.is_none() && destination.reading_parent().is_none();
        let is_likely =
            destination.server.scheme() == Scheme::Https && !self.settings.upstream_http1;
        is_direct
            && (is_likely || request.headers.is_grpc())
            && !request.headers.has(Field::Upgrade)
            && !request.asterisk
            && request.pinned_session().is_none()
    }

    async fn open_line(
        &self,
        destination: &Destination<'_>,
        rights: Option<Rights<'_>>,
        wants_http2: bool,
    ) -> Result<Line, Failure> {
        let (connection, is_http2) = self.connect(destination, rights, wants_http2).await?;
        if !is_http2 {
            return Ok(Line::Http1(connection));
        }
        let key = Arc::clone(&connection.key);
        let failed = |error| {
            Failure::bad_gateway(format!("HTTP/2 with {} failed: {error}", destination.peer()))
        };
        let connection =
            Multiplexed::start(connection, self.settings.timeouts.origin).await.map_err(failed)?;
        self.upstream.pool.put_shared(key, &connection);
        Ok(Line::Http2(connection))
    }

    /// `None` if it is to be tried again, on a new connection.
    async fn over_http1(
        self: &Arc<Self>,
        trip: &Trip<'_>,
        connection: Connection,
        head: &[u8],
        upload: &mut Option<Upload>,
    ) -> Result<Option<UpstreamResponse>, FetchError> {
        let (&Trip { request, destination, may_retry, .. }, address) = (trip, connection.address);
        let mut open = self.send(connection, head, upload).await;
        let head = match self.final_head(&mut open, request, self.timeout(trip)).await {
            Ok(head) => head,
            Err(ReadError::Closed | ReadError::Io(_))
                if may_retry && open.reader.buffer.is_empty() =>
            {
                return Ok(None);
            }
            // The last reply on it had a body that it should not have had.
            Err(ReadError::Malformed(Malformed::FirstLine)) if may_retry => return Ok(None),
            Err(error) => return Err(after_sending(self.explain(&error, destination))),
        };
        let framing = self.frame(&head, request, destination).map_err(after_sending)?;
        let body = http1::Body::new(
            open,
            &head,
            framing,
            request.pinned_session().cloned(),
            &self.upstream.pool,
        );
        let body = UpstreamBody::new(self, Carrier::Http1(body), &head, framing.length());
        self.answer_of(trip, head, body, address).map(Some)
    }

    /// The same. It takes `translated` away if the origin wants HTTP/1.1 for this request.
    async fn over_http2(
        self: &Arc<Self>,
        trip: &Trip<'_>,
        connection: Arc<Multiplexed>,
        translated: &mut Option<Box<http::Request<()>>>,
        upload: &mut Option<Upload>,
    ) -> Result<Option<UpstreamResponse>, FetchError> {
        let (&Trip { request, destination, may_retry, .. }, address) = (trip, connection.address);
        let (head, had_upload) =
            (translated.as_deref().cloned().unwrap_or_default(), upload.is_some());
        let asked =
            connection.ask(head, upload, request.session.as_deref(), self.timeout(trip)).await;
        let is_intact = had_upload == upload.is_some();
        let (error, sent) = match asked {
            Ok((head, body)) => {
                let stated = self.frame(&head, request, destination).map_err(after_sending)?;
                let length = body.length(&head, stated);
                let body = UpstreamBody::new(self, Carrier::Http2(body), &head, length);
                return self.answer_of(trip, head, body, address).map(Some);
            }
            Err(Fault::NeedsHttp1) if is_intact => return Ok(translated.take().and(None)),
            Err(Fault::Refused(_)) if is_intact && !trip.is_last => return Ok(None),
            Err(Fault::Broken(_)) if may_retry => return Ok(None),
            Err(Fault::TimedOut) => {
                return Err(after_sending(silent(destination, self.timeout(trip))));
            }
            Err(Fault::NeedsHttp1) => {
                (ReadError::Io(Error::other("it needs --upstream-http1")), true)
            }
            Err(Fault::Refused(error)) => (ReadError::Io(Error::other(error)), !is_intact),
            Err(Fault::Broken(error)) => (ReadError::Io(Error::other(error)), true),
        };
        Err(FetchError { failure: self.explain(&error, destination), sent })
    }

    /// A member has limits of its own, and is watched for signs of life.
    fn timeout(&self, trip: &Trip<'_>) -> Duration {
        match trip.destination.pass.is_some() || trip.request.headers.is_grpc() {
            true => self.settings.timeouts.tunnel,
            false => self.settings.timeouts.origin,
        }
    }

    fn answer_of(
        &self,
        trip: &Trip<'_>,
        mut head: ResponseHead,
        mut body: Box<UpstreamBody>,
        address: Option<IpAddr>,
    ) -> Result<UpstreamResponse, FetchError> {
        let (&Trip { request, destination, requested, .. }, received) = (trip, self.clock.time());
        let signed = destination.pass.zip(trip.receipt.as_ref());
        let note = signed.map(|(pass, receipt)| note_of(&head, pass, receipt)).transpose()?;
        body.is_from_member = note.is_some();
        self.adopt_head(&mut head, request, destination, received);
        let (address, is_pinned) =
            (note.map_or(address, |note| note.address), request.pinned_session().is_some());
        Ok(UpstreamResponse {
            head,
            body,
            address,
            requested,
            received,
            is_pinned,
            is_widened: false,
            note,
        })
    }

    /// An error in sending is not final: the origin may have answered, and then closed.
    async fn send(&self, connection: Connection, head: &[u8], upload: &mut Option<Upload>) -> Open {
        let Connection { wire: Wire { reader, mut writer }, key, address } = connection;
        let limit = self.settings.timeouts.origin;
        let body = upload.as_ref().and_then(Upload::whole).unwrap_or_default();
        let mut parts = [head, body].map(IoSlice::new);
        let sent =
            writer.send(&mut parts[..1 + usize::from(!body.is_empty())], limit).await.is_ok();
        let sending = match upload.take_if(|upload| matches!(upload, Upload::Stream(_))) {
            Some(Upload::Stream(stream)) => Sending::task(stream.send(writer, limit)),
            _ => Sending::Over(writer, sent),
        };
        Open { reader, sending, key, address }
    }

    /// Passes 1xx replies on to the client, until the one that answers the request.
    async fn final_head(
        &self,
        open: &mut Open,
        request: &Request,
        timeout: Duration,
    ) -> Result<ResponseHead, ReadError> {
        for _ in 0..MAX_INTERIM_REPLIES {
            // The origin's time starts when it has the whole request.
            let early = match open.sending {
                Sending::Task(_) => tokio::select! {
                    biased;
                    () = open.sending.finished() => None,
                    head = open.reader.head(parse_response, Duration::MAX) => Some(head?),
                },
                _ => None,
            };
            let head = match early {
                Some(head) => head,
                None => open.reader.head(parse_response, timeout).await?,
            };
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                // The new protocol begins after the request's body.
                open.sending.finished().await;
                return Ok(head);
            } else if !head.status.is_informational() {
                return Ok(head);
            } else if let Some(session) = &request.session {
                session.push_interim(head);
            }
        }
        Err(ReadError::Io(Error::other("it sent nothing but 1xx replies")))
    }

    fn frame(
        &self,
        head: &ResponseHead,
        request: &Request,
        destination: &Destination<'_>,
    ) -> Result<Framing, Failure> {
        match (head.status, destination.reading_parent()) {
            // The client would answer with its password for us, not for the parent.
            (StatusCode::PROXY_AUTHENTICATION_REQUIRED, Some(parent)) => {
                Err(parent_refuses_credentials(parent))
            }
            (StatusCode::SWITCHING_PROTOCOLS, _) if !request.headers.has(Field::Upgrade) => Err(
                Failure::bad_gateway(format!("{} switched protocols unasked", destination.peer())),
            ),
            _ => Framing::of_response(&request.method, head)
                .map_err(|fault| self.explain(&ReadError::Malformed(fault), destination)),
        }
    }

    fn explain(&self, error: &ReadError, destination: &Destination<'_>) -> Failure {
        let peer = destination.peer();
        Failure::bad_gateway(match error {
            ReadError::TimedOut => return silent(destination, self.settings.timeouts.origin),
            ReadError::Closed => format!("{peer} closed the connection without a whole reply"),
            ReadError::Io(error) => format!("{peer} gave no reply: {error}"),
            ReadError::Malformed(fault) => format!("the reply from {peer} is invalid: {fault}"),
        })
    }
}

fn silent(destination: &Destination<'_>, limit: Duration) -> Failure {
    let (peer, limit) = (destination.peer(), format_duration(limit));
    Failure::gateway_timeout(format!("timed out: {peer} gave no reply within {limit}"))
}

fn after_sending(failure: Failure) -> FetchError {
    FetchError { failure, sent: true }
}

/// A reply without the receipt is a refusal, or is not from the member at all.
fn note_of(
    head: &ResponseHead,
    pass: &Pass<'_>,
    receipt: &ReplySignature,
) -> Result<PeerStatus, FetchError> {
    PeerStatus::read(&head.headers, receipt).ok_or_else(|| {
        let (status, address) = (head.status, pass.member.address);
        let text = format!("the member {address} did not take the request: {status}");
        let failure = match status.as_u16() {
            // The request is at fault, and no client may get a member taken for dead.
            400 | 414 | 431 => Failure::new(status, Reason::BadRequest, text),
            _ => Failure::bad_gateway(text),
        };
        let is_refused = matches!(status.as_u16(), 400..500 | 503);
        FetchError { failure, sent: !is_refused || Refusal::is_for_replay(&head.headers) }
    })
}
