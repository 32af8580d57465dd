//! One request and the head of its reply, on one connection.

use std::borrow::Cow;
use std::io::{Error, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use larder_http::h1::{Framing, Malformed, parse_response};
use larder_http::{Field, ResponseHead, Scheme, StatusCode};

use super::body::{Carrier, UpstreamBody};
use super::connect::{Connected, Protocol, parent_refuses_credentials};
use super::http1::{self, Open, Sending};
use super::http2::{self, Fault, Multiplexed};
use super::pool::LONGEST_IDLE;
use super::response::normalize_head;
use super::upload::Sent;
use super::{
    Conditions, Destination, FetchError, ReplySignature, Upload, Upstream, UpstreamResponse,
    is_repeatable,
};
use crate::base::{Failure, Moment};
use crate::config::AddressRules;
use crate::plan::Request;
use crate::telemetry::Counter;
use crate::wire::{ReadError, UpstreamConnection, Wire};

/// A server may close an idle connection just as a request is sent on it. A request that cannot
/// be repeated takes only a connection that has idled for less than any server allows.
const BRIEF_IDLE: Duration = Duration::from_secs(1);
/// For a request whose HTTP/2 streams are refused, as they are when an origin closes a connection.
const MAX_TRIES: usize = 3;
const MAX_INTERIM_REPLIES: usize = 1000;

enum Connection {
    Http1(UpstreamConnection),
    Http2(Arc<Multiplexed>),
}

/// One try, on one connection.
struct Try<'a> {
    request: &'a Request,
    destination: &'a Destination<'a>,
    requested: Moment,
    /// The connection has been used before, and the request can be repeated.
    may_retry: bool,
    is_last: bool,
    /// What the reply must show, if the request is to a member.
    signature: Option<ReplySignature>,
}

impl Upstream {
    pub(super) async fn exchange(
        &self,
        request: &Request,
        destination: &Destination<'_>,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let framing = upload.as_ref().map(Upload::framing);
        let head = self.request_head(request, destination, conditions, framing);
        let repeatable = is_repeatable(request, upload.as_ref());
        let rules = request.address_rules().filter(|_| destination.peer().is_none());
        // An address may have become a part of the cluster since the connection to it was made.
        let allowed = |address: Option<IpAddr>| {
            let address = address.map(|ip| SocketAddr::new(ip, destination.server.port()));
            rules.is_none()
                || address.is_none_or(|address| self.own_addresses.check(address, rules).is_ok())
        };
        let pool = &self.egress.pool;
        let key = destination.pool_key();
        let mut for_http2 = self
            .may_use_http2(request, destination)
            .then(|| http2::translate(&head, destination.server).map(Box::new))
            .flatten();
        let mut pooled =
            for_http2.as_ref().and_then(|_| pool.share(key, allowed)).map(Connection::Http2);
        let idle_http1 = || {
            let own = request
                .pinned_session()
                .and_then(|session| session.take_connection(key, pool.generation));
            let own = own.filter(|connection| allowed(connection.address));
            let longest = if repeatable { LONGEST_IDLE } else { BRIEF_IDLE };
            own.or_else(|| pool.take(key, longest, allowed)).map(Connection::Http1)
        };
        if pooled.is_none() && !(for_http2.is_some() && request.headers.is_grpc()) {
            pooled = idle_http1();
        }
        let mut tries = 0;
        loop {
            tries += 1;
            let requested = self.clock.now();
            let may_retry = pooled.is_some() && repeatable;
            let preferred = if for_http2.is_some() { Protocol::Http2 } else { Protocol::Http1 };
            let chosen = match pooled.take() {
                Some(pooled) => pooled,
                None => Box::pin(self.open_connection(destination, rules, preferred))
                    .await
                    .map_err(FetchError::before_sending)?,
            };
            if destination.peer().is_none() {
                self.telemetry.stats.add(Counter::OriginRequests, 1);
            }
            let is_last = tries >= MAX_TRIES;
            // A signature is good once, so each try has its own.
            let mut head = Cow::from(&head);
            let body = upload.as_ref().and_then(Upload::whole);
            let signature = destination.peer().map(|peer| peer.sign(head.to_mut(), body));
            let this_try = Try { request, destination, requested, may_retry, is_last, signature };
            let response = match chosen {
                Connection::Http1(connection) => {
                    self.over_http1(&this_try, connection, &head, upload).await
                }
                Connection::Http2(connection) => {
                    let response =
                        Box::pin(self.over_http2(&this_try, connection, &mut for_http2, upload))
                            .await;
                    pooled = for_http2.is_none().then(idle_http1).flatten();
                    response
                }
            };
            if let Some(response) = response? {
                return Ok(response);
            }
        }
    }

    /// An upgrade or a login takes a whole connection. Without TLS nothing says whether an origin
    /// speaks HTTP/2, but one that is sent gRPC must.
    fn may_use_http2(&self, request: &Request, destination: &Destination<'_>) -> bool {
        let is_direct = destination.peer().is_none() && destination.reading_parent().is_none();
        let is_likely = destination.server.scheme() == Scheme::Https && !self.is_http1_only;
        is_direct
            && (is_likely || request.headers.is_grpc())
            && !request.headers.has(Field::Upgrade)
            && !request.is_asterisk
            && request.pinned_session().is_none()
    }

    async fn open_connection(
        &self,
        destination: &Destination<'_>,
        rules: Option<AddressRules<'_>>,
        preferred: Protocol,
    ) -> Result<Connection, Failure> {
        let Connected { connection, protocol } =
            self.connect(destination, rules, preferred).await?;
        if protocol == Protocol::Http1 {
            return Ok(Connection::Http1(connection));
        }
        let key = Arc::clone(&connection.key);
        let failed = |error| {
            Failure::bad_gateway(format!("HTTP/2 with {} failed: {error}", destination.describe()))
        };
        let connection =
            Multiplexed::start(connection, self.timeouts.origin).await.map_err(failed)?;
        self.egress.pool.put_shared(key, &connection);
        Ok(Connection::Http2(connection))
    }

    /// `None` if the request is to be tried again, on a new connection.
    async fn over_http1(
        &self,
        this_try: &Try<'_>,
        connection: UpstreamConnection,
        head: &[u8],
        upload: &mut Option<Upload>,
    ) -> Result<Option<UpstreamResponse>, FetchError> {
        let &Try { request, destination, may_retry, .. } = this_try;
        let address = connection.address;
        let mut open = self.send(connection, head, upload).await;
        let head = match self.final_head(&mut open, request, self.reply_timeout(this_try)).await {
            Ok(head) => head,
            Err(ReadError::Closed | ReadError::Io(_))
                if may_retry && open.reader.buffer.is_empty() =>
            {
                return Ok(None);
            }
            // The last reply on this connection had a body that it should not have had.
            Err(ReadError::Malformed(Malformed::FirstLine)) if may_retry => return Ok(None),
            Err(error) => {
                return Err(FetchError::after_sending(self.read_failure(&error, destination)));
            }
        };
        let framing =
            self.framing_of(&head, request, destination).map_err(FetchError::after_sending)?;
        let body = http1::Body::new(
            open,
            &head,
            framing,
            request.pinned_session().cloned(),
            Arc::clone(&self.egress.pool),
        );
        let body = self.body_of(Carrier::Http1(body), &head, framing.length());
        self.response_of(this_try, head, body, address).map(Some)
    }

    /// As [`Self::over_http1`]. It takes `translated` away if the origin wants HTTP/1.1 for this request.
    async fn over_http2(
        &self,
        this_try: &Try<'_>,
        connection: Arc<Multiplexed>,
        translated: &mut Option<Box<http::Request<()>>>,
        upload: &mut Option<Upload>,
    ) -> Result<Option<UpstreamResponse>, FetchError> {
        let &Try { request, destination, may_retry, .. } = this_try;
        let address = connection.address;
        let head = translated.as_deref().cloned().unwrap_or_default();
        let had_upload = upload.is_some();
        let asked = connection
            .send_request(head, upload, request.session.as_deref(), self.reply_timeout(this_try))
            .await;
        let is_intact = had_upload == upload.is_some();
        let (error, was_sent) = match asked {
            Ok(http2::Response { head, body }) => {
                let stated = self
                    .framing_of(&head, request, destination)
                    .map_err(FetchError::after_sending)?;
                let length = body.length(&head, stated);
                let body = self.body_of(Carrier::Http2(body), &head, length);
                return self.response_of(this_try, head, body, address).map(Some);
            }
            Err(Fault::NeedsHttp1) if is_intact => return Ok(translated.take().and(None)),
            Err(Fault::Refused(_)) if is_intact && !this_try.is_last => return Ok(None),
            Err(Fault::Broken(_)) if may_retry => return Ok(None),
            Err(Fault::TimedOut) => {
                return Err(FetchError::after_sending(timed_out(
                    destination,
                    self.reply_timeout(this_try),
                )));
            }
            Err(Fault::NeedsHttp1) => {
                (ReadError::Io(Error::other("it needs --upstream-http1")), true)
            }
            Err(Fault::Refused(error)) => (ReadError::Io(Error::other(error)), !is_intact),
            Err(Fault::Broken(error)) => (ReadError::Io(Error::other(error)), true),
        };
        Err(FetchError { failure: self.read_failure(&error, destination), was_sent })
    }

    /// A member gets a long time, since it has timeouts of its own, and `cluster/` checks that it is alive.
    fn reply_timeout(&self, this_try: &Try<'_>) -> Duration {
        match this_try.destination.peer().is_some() || this_try.request.headers.is_grpc() {
            true => self.timeouts.tunnel,
            false => self.timeouts.origin,
        }
    }

    fn body_of(
        &self,
        carrier: Carrier,
        head: &ResponseHead,
        length: Option<u64>,
    ) -> Box<UpstreamBody> {
        let is_stream = larder_rules::is_event_stream(&head.headers);
        let timeout = if is_stream { self.timeouts.tunnel } else { self.timeouts.origin };
        UpstreamBody::new(carrier, length, timeout, Arc::clone(&self.telemetry))
    }

    fn response_of(
        &self,
        this_try: &Try<'_>,
        mut head: ResponseHead,
        mut body: Box<UpstreamBody>,
        address: Option<IpAddr>,
    ) -> Result<UpstreamResponse, FetchError> {
        let &Try { request, destination, requested, .. } = this_try;
        let received = self.clock.time();
        let signed = destination.peer().zip(this_try.signature.as_ref());
        let peer_status =
            signed.map(|(peer, signature)| peer.read_status(&head, signature)).transpose()?;
        body.is_from_member = peer_status.is_some();
        normalize_head(&mut head, request, destination, received);
        let address = peer_status.map_or(address, |status| status.address);
        let is_pinned = request.pinned_session().is_some();
        Ok(UpstreamResponse { head, body, address, requested, received, is_pinned, peer_status })
    }

    /// An error in sending is not final: the origin may have answered, and then closed.
    async fn send(
        &self,
        connection: UpstreamConnection,
        head: &[u8],
        upload: &mut Option<Upload>,
    ) -> Open {
        let UpstreamConnection { wire: Wire { reader, mut writer }, key, address } = connection;
        let limit = self.timeouts.origin;
        let body = upload.as_ref().and_then(Upload::whole).unwrap_or_default();
        let mut parts = [head, body].map(IoSlice::new);
        let is_whole =
            writer.send(&mut parts[..1 + usize::from(!body.is_empty())], limit).await.is_ok();
        let sending = match upload.take_if(|upload| matches!(upload, Upload::Stream(_))) {
            Some(Upload::Stream(stream)) => Sending::task(stream.send(writer, limit)),
            _ => Sending::Over(Sent { writer, is_whole }),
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

    fn framing_of(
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
            (StatusCode::SWITCHING_PROTOCOLS, _) if !request.headers.has(Field::Upgrade) => {
                Err(Failure::bad_gateway(format!(
                    "{} switched protocols unasked",
                    destination.describe()
                )))
            }
            _ => Framing::of_response(&request.method, head)
                .map_err(|fault| self.read_failure(&ReadError::Malformed(fault), destination)),
        }
    }

    fn read_failure(&self, error: &ReadError, destination: &Destination<'_>) -> Failure {
        let peer = destination.describe();
        Failure::bad_gateway(match error {
            ReadError::TimedOut => return timed_out(destination, self.timeouts.origin),
            ReadError::Closed => format!("{peer} closed the connection without a whole reply"),
            ReadError::Io(error) => format!("{peer} gave no reply: {error}"),
            ReadError::Malformed(fault) => format!("the reply from {peer} is invalid: {fault}"),
        })
    }
}

fn timed_out(destination: &Destination<'_>, limit: Duration) -> Failure {
    let peer = destination.describe();
    let limit = format_duration(limit);
    Failure::gateway_timeout(format!("timed out: {peer} gave no reply within {limit}"))
}
