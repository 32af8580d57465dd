//! One request, from its parsed head to its log line, in any version of HTTP. What differs between
//! the versions lies behind [`Client`].

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::FusedFuture;
use larder_http::h1::Framing;
use larder_http::{Field, RequestHead, ResponseHead, Version};
use larder_rules::Reason;

use super::admission::{self, Admitted, ConnectRequest, Received};
use super::connection_info::ConnectionInfo;
use super::log_record::LogRecord;
use super::progress::Progress;
use super::purge_method;
use super::upload::{self, Feed};
use crate::base::Failure;
use crate::cluster::{PeerRequest, Refusal};
use crate::deliver::Reply;
use crate::plan::Request;
use crate::proxy::Proxy;
use crate::upstream::Upload;
use crate::wire::{Session, Wire};

/// The client of one request, as one version of HTTP speaks to it.
pub(super) trait Client: Send {
    /// The reading side. It is a value of its own, so that it can be read while a reply is written.
    type Input: Send;
    /// How the request ended, for the connection to act on.
    type Ending: Send;
    /// The ending if the client fails while its reply is being sent.
    const ABORTED: Self::Ending;
    /// Whether the input is polled before the request is, or after.
    const READS_FIRST: bool;

    /// Checks a request that has `Larder-Member`. `None` treats the sender as any other client.
    fn verify_member(
        &mut self,
        input: &mut Self::Input,
        head: &RequestHead,
        framing: Framing,
    ) -> impl Future<Output = Result<Option<PeerRequest>, Refusal>> + Send;

    /// The connection's session, if NTLM or Negotiate has logged the whole connection in.
    fn logged_in_session(&self) -> Option<Arc<Session>>;

    /// Refuses an NTLM or Negotiate login if the version cannot carry one.
    /// `Break` leaves the request unanswered and unlogged.
    fn check_connection_login(&mut self, request: &Request) -> ControlFlow<Self::Ending>;

    /// Called for a request that the cache cannot answer at once. Gives the session that it runs in.
    fn begin_forwarding(&mut self, request: &Request) -> Arc<Session>;

    /// Takes a body of this length, if all of it has arrived.
    fn take_whole_body(input: &mut Self::Input, length: u64) -> Option<Bytes>;

    /// Passes the request's body to `feed`, and watches the input. Ends only if the client fails.
    fn watch(
        input: &mut Self::Input,
        feed: Option<Feed>,
        progress: &Progress,
        timeout: Duration,
    ) -> impl Future<Output = ClientFault> + Send;

    /// Ready if the client has cancelled the request in a way that the input does not show.
    fn poll_cancelled(&mut self, cx: &mut Context<'_>) -> Poll<ClientFault>;

    fn send_interim(&mut self, heads: Vec<ResponseHead>) -> impl Future<Output = ()> + Send;

    fn send(
        &mut self,
        reply: Reply,
        progress: &Progress,
    ) -> impl Future<Output = Self::Ending> + Send;

    /// Called if a 2xx reply has ended before the request's body. `rest` reads the rest of that body.
    fn finish_upload(
        &mut self,
        ending: Self::Ending,
        rest: impl Future<Output = Result<(), ClientFault>> + Send,
    ) -> impl Future<Output = Self::Ending> + Send;

    fn take_over(
        &mut self,
        input: &mut Self::Input,
        handover: Handover,
        record: LogRecord<'_>,
    ) -> impl Future<Output = Self::Ending> + Send;
}

pub(super) enum ClientFault {
    /// The request's body is malformed, stalled or cut short.
    BadBody(Failure),
    /// The client has gone. The text says how larder knows.
    Left(&'static str),
}

/// Work that the driver leaves to the version, since it is not an ordinary request and reply.
pub(super) enum Handover {
    Connect(Box<ConnectRequest>),
    /// The origin's connection, once its 101 has been sent to the client.
    Upgraded(Box<Wire>),
    /// A message from another member.
    PeerMessage(Vec<u8>),
}

/// Where and when a request arrived.
pub(super) struct RequestContext<'a> {
    pub(super) proxy: &'a Arc<Proxy>,
    pub(super) info: &'a ConnectionInfo,
    pub(super) began: Instant,
}

/// Every idle HTTP/1 connection takes this future's size in memory, so what a hit does not run is boxed.
pub(super) fn serve<C: Client>(
    mut client: C,
    input: &mut C::Input,
    RequestContext { proxy, info, began }: RequestContext<'_>,
    head: RequestHead,
    framing: Result<Framing, Failure>,
) -> impl Future<Output = C::Ending> {
    let mut record = LogRecord::begin(proxy, info.client, Some(&head), began);
    // An `async fn` would keep two copies of each argument.
    async move {
        let progress = Progress::default();
        progress.set_uploading(!matches!(framing, Ok(Framing::Length(0))));

        let mut from_member = None;
        if head.headers.has(Field::LarderMember)
            && let Ok(framing) = framing
        {
            match Box::pin(client.verify_member(input, &head, framing)).await {
                Ok(verified) => from_member = verified,
                Err(refusal) => {
                    let reply = refusal.reply(proxy.clock.time());
                    return Box::pin(deliver(&mut client, reply, &progress, record)).await;
                }
            }
        }

        let version = head.version;
        let admitted = framing.and_then(|framing| {
            let received = Received { head, framing, logged_in: client.logged_in_session() };
            let admitted = match from_member {
                Some(request) => admission::admit_from_member(proxy, request, received),
                None => admission::admit(proxy, info, received, record.entry()),
            };
            Ok((admitted?, framing))
        });

        let reply = match admitted {
            Ok((Admitted::Request(mut request), framing)) => {
                if let ControlFlow::Break(ending) = client.check_connection_login(&request) {
                    return ending;
                }
                match proxy.hit(&request) {
                    Some(hit) => hit,
                    None => {
                        let session = client.begin_forwarding(&request);
                        request.session = Some(Arc::clone(&session));
                        let request = Arc::new(request);
                        let miss = Miss { proxy, request, session, version, framing };
                        // With its box made first, the future is built there, and not copied there.
                        let place = Box::new_uninit();
                        let future =
                            Box::write(place, forward(&mut client, input, miss, &progress, record));
                        return Box::into_pin(future).await;
                    }
                }
            }
            Ok((Admitted::Connect(tunnel), _)) => {
                return Box::pin(client.take_over(input, Handover::Connect(tunnel), record)).await;
            }
            Ok((Admitted::PeerMessage(message), _)) => {
                return Box::pin(client.take_over(input, Handover::PeerMessage(message), record))
                    .await;
            }
            Ok((Admitted::Purge(purges), _)) => {
                Box::pin(purge_method::run(Arc::clone(proxy), purges)).await
            }
            Ok((Admitted::Local(reply), _)) => reply,
            Err(failure) => {
                if failure.reason == Reason::BadRequest {
                    progress.note_client_fault();
                }
                proxy.fail(&failure)
            }
        };
        deliver(&mut client, reply, &progress, record).await
    }
}

/// Sends and records a reply that needs nothing more from the client.
pub(super) async fn deliver<C: Client>(
    client: &mut C,
    reply: Reply,
    progress: &Progress,
    record: LogRecord<'_>,
) -> C::Ending {
    let status = reply.head().status;
    let outcome = reply.outcome;
    let ending = client.send(reply, progress).await;
    record.finish(status, progress.sent(), outcome);
    ending
}

/// A request that the cache could not answer at once.
struct Miss<'a> {
    proxy: &'a Arc<Proxy>,
    request: Arc<Request>,
    session: Arc<Session>,
    version: Version,
    framing: Framing,
}

/// What can happen while a request waits for its reply.
#[expect(clippy::large_enum_variant, reason = "a box would cost each miss an allocation")]
enum Event {
    Reply(Reply),
    Interim,
    Fault(ClientFault),
}

/// Runs a miss, while feeding its body upstream and watching for its client to leave.
async fn forward<C: Client>(
    client: &mut C,
    input: &mut C::Input,
    Miss { proxy, request, session, version, framing }: Miss<'_>,
    progress: &Progress,
    record: LogRecord<'_>,
) -> C::Ending {
    let may_abandon = proxy.pipeline.may_abandon(&request);
    // HTTP/1.0 has no 1xx replies (RFC 9110 section 15.2).
    let takes_interim = version != Version::Http10;

    let mut feed = None;
    let upload = if framing == Framing::Length(0) {
        None
    } else if let Some(body) = framing.length().and_then(|it| C::take_whole_body(input, it)) {
        progress.set_uploading(false);
        Some(Upload::Whole(body))
    } else {
        let channel = upload::Channel::new(framing);
        feed = Some(channel.feed);
        Some(channel.upload)
    };

    let (status, outcome, upgraded, ending) = {
        let timeout = upload::timeout(proxy, &request);
        let mut watch = pin!(C::watch(input, feed, progress, timeout).fuse());

        // Wait for the reply.
        let mut reply = {
            // Pinned apart, or the outer future would have room for it twice.
            let answer = pin!(proxy.pipeline.handle(request, upload));
            let mut answer = pin!(progress.awaiting_origin(answer));
            loop {
                let mut interim = pin!(session.has_interim.notified());
                let event = poll_fn(|cx| {
                    if C::READS_FIRST
                        && let Poll::Ready(fault) = watch.poll_unpin(cx)
                    {
                        Poll::Ready(Event::Fault(fault))
                    } else if let Poll::Ready(reply) = answer.poll_unpin(cx) {
                        Poll::Ready(Event::Reply(reply))
                    } else if takes_interim && interim.poll_unpin(cx).is_ready() {
                        Poll::Ready(Event::Interim)
                    } else if !C::READS_FIRST
                        && let Poll::Ready(fault) = watch.poll_unpin(cx)
                    {
                        Poll::Ready(Event::Fault(fault))
                    } else if may_abandon {
                        client.poll_cancelled(cx).map(Event::Fault)
                    } else {
                        Poll::Pending
                    }
                });
                let fault = match event.await {
                    Event::Reply(reply) => break reply,
                    Event::Interim => {
                        client.send_interim(session.take_interim()).await;
                        continue;
                    }
                    Event::Fault(fault) => fault,
                };
                progress.note_client_fault();
                match fault {
                    ClientFault::BadBody(failure) => break proxy.fail(&failure),
                    ClientFault::Left(how) if may_abandon => {
                        break proxy.fail(&Failure::gateway_timeout(how));
                    }
                    // Other clients may be waiting for this fetch.
                    ClientFault::Left(_) => {}
                }
            }
        };
        let interim = session.take_interim();
        if takes_interim && !interim.is_empty() {
            client.send_interim(interim).await;
        }

        // Send it. A stored body needs no watch: it costs nothing to wait for, and a client that
        // has gone fails a write.
        let status = reply.head().status;
        let outcome = reply.outcome;
        let upgraded = reply.content.take_switched().map(Box::new);
        let needs_watch = reply.content.is_relayed() || progress.is_uploading();
        let mut ending = tokio::select! {
            biased;
            ending = client.send(reply, progress) => ending,
            _ = &mut watch, if needs_watch => C::ABORTED,
        };

        // An origin that accepts early still wants the rest of the upload.
        if progress.is_uploading() && status.is_success() && !watch.is_terminated() {
            let rest = async {
                tokio::select! {
                    biased;
                    () = progress.upload_ended() => Ok(()),
                    fault = watch => Err(fault),
                }
            };
            ending = client.finish_upload(ending, rest).await;
        }
        (status, outcome, upgraded, ending)
    };

    if let Some(origin) = upgraded {
        return Box::pin(client.take_over(input, Handover::Upgraded(origin), record)).await;
    }
    record.finish(status, progress.sent(), outcome);
    ending
}
