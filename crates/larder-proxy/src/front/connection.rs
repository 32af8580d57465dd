//! One client's connection, request after request.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use larder_http::h1::{Framing, parse_request};
use larder_http::{Field, Method, RequestHead, StatusCode, Version};
use larder_rules::Reason;

use super::admission::{self, Ends, Inside, Security, Task, Tunnel};
use super::layers::{Layer, TLS_HANDSHAKE};
use super::sender::{Afterwards, Manner, Sender};
use super::watch::{self, Progress};
use super::{purge_method, tunnel};
use crate::cluster::Verified;
use crate::telemetry::access_log::Entry;
use crate::upstream::{FarEnd, Session};
use crate::wire::{ReadError, Reader, Wire};
use crate::{Completion, Failure, FrontEnd, Outcome, Proxy, Reply, Request, Slot, Source};

pub(super) struct Connection {
    reader: Reader,
    sender: Sender,
    ends: Ends,
    /// What the connection is to go on as, after the request in hand.
    layer: Option<Layer>,
    /// Made by the first request that goes upstream.
    session: Option<Arc<Session>>,
    /// The request in hand, if there is a log.
    entry: Option<Box<Entry>>,
    began: Instant,
    slot: Slot,
}

impl Connection {
    pub(super) fn new(Wire { reader, writer }: Wire, ends: Ends, slot: Slot) -> Self {
        let sender = Sender::new(writer, Arc::clone(slot.proxy()));
        Self {
            reader,
            sender,
            ends,
            layer: None,
            session: None,
            entry: None,
            began: Instant::now(),
            slot,
        }
    }

    fn proxy(&self) -> &Arc<Proxy> {
        self.slot.proxy()
    }

    pub(super) fn into_parts(self) -> (Wire, Ends, Slot) {
        (Wire { reader: self.reader, writer: self.sender.writer }, self.ends, self.slot)
    }

    /// Serves until the connection is to go on as something else, or to end.
    pub(super) async fn serve(&mut self) -> Result<Layer, Afterwards> {
        loop {
            let afterwards = match self.next_head().await {
                Ok(Some(head)) => self.handle(head).await,
                Ok(None) => Afterwards::Drop,
                Err(failure) => Box::pin(self.reject(failure)).await,
            };
            match (self.layer.take(), afterwards) {
                (Some(layer), _) => return Ok(layer),
                (None, Afterwards::KeepAlive) => {}
                (None, Afterwards::Close) => {
                    self.slot.linger(&mut self.reader, &mut self.sender.writer).await;
                    return Err(afterwards);
                }
                (None, Afterwards::Drop) if !matches!(self.ends.security, Security::Plain) => {
                    // TLS says that it is closing, so that the client can tell that from a cut.
                    let _ = self.sender.writer.finish(Duration::ZERO).await;
                    return Err(afterwards);
                }
                (None, _) => return Err(afterwards),
            }
        }
    }

    pub(super) fn end(self, afterwards: Afterwards) {
        if afterwards == Afterwards::Reset {
            self.sender.writer.reset();
        }
    }

    /// `None` if the client is done or idle for too long, or if another layer begins.
    async fn next_head(&mut self) -> Result<Option<RequestHead>, Failure> {
        let expects_tls = matches!(self.ends.security, Security::TlsExpected);
        if let Some(refusal) = self.slot.refusal().filter(|_| !expects_tls) {
            return Err(refusal.clone());
        } else if !self.slot.has_input(&mut self.reader).await {
            return Ok(None);
        } else if expects_tls && self.reader.buffer.first() == Some(&TLS_HANDSHAKE) {
            // A client of a forward proxy needs CONNECT, which larder has in HTTP/1 alone.
            let (identity, offers_http2) = (
                &self.proxy().settings.identity,
                !self.proxy().is_forward() && self.slot.refusal().is_none(),
            );
            self.layer =
                identity.as_ref().map(|it| Layer::Tls(it.config(offers_http2), Security::Tls));
            return Ok(None);
        } else if let Some(refusal) = self.slot.refusal() {
            return Err(refusal.clone());
        }
        if !Arc::ptr_eq(&self.sender.proxy, self.slot.proxy()) {
            self.sender.proxy = Arc::clone(self.slot.proxy());
        }
        let timeouts = &self.slot.proxy().settings.timeouts;
        match self.reader.head(parse_request, timeouts.header).await {
            Ok(head) => Ok(Some(head)),
            Err(ReadError::Malformed(_))
                if self.reader.buffer.starts_with(b"PRI * HTTP/2.0\r\n") =>
            {
                self.layer = Some(Layer::Http2);
                Ok(None)
            }
            Err(ReadError::Malformed(fault)) => Err(fault.into()),
            // Some clients send a blank line after a body.
            Err(_) if self.reader.buffer.is_empty() => Ok(None),
            Err(ReadError::TimedOut) => {
                let limit = humantime::format_duration(timeouts.header);
                let text = format!("the request's headers took more than {limit}");
                Err(Failure::new(StatusCode::REQUEST_TIMEOUT, Reason::BadRequest, text))
            }
            Err(_) => Err(Failure::bad_request("the request ended in the middle of its headers")),
        }
    }

    /// Answers what never became a request.
    async fn reject(&mut self, failure: Failure) -> Afterwards {
        self.begin_entry(None);
        self.deliver(self.proxy().fail(&failure, None), Manner::CLOSING).await
    }

    async fn handle(&mut self, head: RequestHead) -> Afterwards {
        self.begin_entry(Some(&head));
        let (version, head_only) = (head.version, head.method == Method::HEAD);
        let framing = Framing::of_request(&head)
            .and_then(|framing| watch::check_early_chunks(&self.reader, framing));
        let mut manner =
            Manner { version, head_only, keep_alive: version.keeps_alive(&head.headers) };
        let has_unread_body = framing != Ok(Framing::Length(0));
        let mut verified = None;
        if head.headers.has(Field::LarderMember)
            && let Ok(framing) = framing
        {
            match Box::pin(self.slot.proxy().verify(&head, framing, &mut self.reader)).await {
                Ok(request) => verified = Some(request),
                Err(refusal) => {
                    manner.keep_alive &= !has_unread_body;
                    return Box::pin(self.deliver(refusal.reply(self.proxy()), manner)).await;
                }
            }
        }
        let (proxy, entry) = (self.slot.proxy(), self.entry.as_deref_mut());
        let task = framing.map_err(Failure::from).and_then(|framing| {
            let task = if let Some(Verified { errand, receipt }) = verified {
                self.sender.receipt = Some(receipt);
                admission::admit_errand(proxy, errand, head, framing)
            } else {
                admission::admit(proxy, &self.ends, head, framing, entry)
            };
            Ok((task?, framing))
        });
        let reply = match task {
            Ok((Task::Request(mut request), framing)) => {
                if self.session.as_ref().is_some_and(|session| session.is_pinned()) {
                    request.bypass.get_or_insert(Reason::Authorization);
                }
                match proxy.answer_now(&request) {
                    Some(reply) => reply,
                    None => {
                        // With its box made first, the future is built there, and not copied there.
                        let (request, place) = (self.in_session(request), Box::new_uninit());
                        let forward = Box::write(place, self.forward(request, framing, manner));
                        return Box::into_pin(forward).await;
                    }
                }
            }
            Ok((Task::Tunnel(tunnel), _)) => return Box::pin(self.connect(*tunnel, manner)).await,
            Ok((Task::Call(message), _)) => {
                return Box::pin(self.answer_call(message, manner)).await;
            }
            Ok((Task::Purge(purges), _)) => {
                Box::pin(purge_method::run(Arc::clone(proxy), purges)).await
            }
            Ok((Task::Local(reply), _)) => reply,
            Err(failure) => {
                manner.keep_alive &= failure.reason != Reason::BadRequest;
                proxy.fail(&failure, None)
            }
        };
        manner.keep_alive &= !has_unread_body;
        self.deliver(reply, manner).await
    }

    /// Sends a reply that needs nothing more from upstream.
    async fn deliver(&mut self, reply: Reply, mut manner: Manner) -> Afterwards {
        manner.keep_alive &= !self.slot.is_draining();
        let (status, outcome, progress) = (reply.head().status, reply.outcome, Progress::default());
        let afterwards = self.sender.send(reply, manner, &progress).await;
        self.record(status, progress.sent(), &outcome);
        afterwards
    }

    fn in_session(&mut self, mut request: Request) -> (Arc<Request>, Arc<Session>) {
        let session = Arc::clone(self.session.get_or_insert_default());
        session.begin_request();
        if request.headers.logs_connection_in() {
            session.pin();
        }
        request.session = Some(Arc::clone(&session));
        (Arc::new(request), session)
    }

    /// Runs a request that the cache could not answer at once, with an eye on the client.
    async fn forward(
        &mut self,
        (request, session): (Arc<Request>, Arc<Session>),
        framing: Framing,
        mut manner: Manner,
    ) -> Afterwards {
        let (slot, proxy, progress) = (&self.slot, self.slot.proxy(), Progress::default());
        let may_abandon = proxy.flights.may_abandon(&request);
        let (upload, feed) = watch::begin_upload(&mut self.reader, framing, &progress);
        let takes_interim = manner.version == Version::Http11;

        let (status, outcome, switched, afterwards) = {
            let timeout = watch::upload_patience(proxy, &request);
            let mut fault = pin!(watch::watch(&mut self.reader, feed, &progress, timeout).fuse());
            let mut reply = {
                // Pinned apart, or the outer future would have room for it twice.
                let answer = pin!(proxy.buffer_and_answer(request, upload));
                let mut answer = pin!(progress.awaiting_origin(answer));
                loop {
                    tokio::select! {
                        biased;
                        reply = &mut answer => break reply,
                        () = session.has_interim.notified(), if takes_interim => {
                            self.sender.send_interim(session.take_interim()).await;
                        }
                        fault = &mut fault => {
                            manner.keep_alive = false;
                            match fault {
                                Some(failure) => break proxy.fail(&failure, None),
                                None if may_abandon => break proxy.fail(&client_left(), None),
                                None => {}
                            }
                        }
                    }
                }
            };
            let interim = session.take_interim();
            if takes_interim && !interim.is_empty() {
                self.sender.send_interim(interim).await;
            }
            manner.keep_alive &= !progress.is_uploading() && !slot.is_draining();
            let (status, outcome) = (reply.head().status, reply.outcome);
            let switched = reply.content.take_switched();
            let is_watched = !futures_util::future::FusedFuture::is_terminated(&*fault);
            // A stored body costs nothing to wait for, and a client that has gone fails a write.
            let is_relayed = reply.content.is_relayed();
            let sent = async {
                let afterwards = self.sender.send(reply, manner, &progress).await;
                if is_watched && status.is_success() {
                    progress.upload_ended().await;
                }
                afterwards
            };
            let afterwards = tokio::select! {
                biased;
                afterwards = sent => afterwards,
                _ = fault, if is_relayed || progress.is_uploading() => Afterwards::Reset,
            };
            (status, outcome, switched, afterwards)
        };
        if let Some(far) = switched {
            return Box::pin(self.tunnel(far.into(), status)).await;
        }
        self.record(status, progress.sent(), &outcome);
        afterwards
    }

    /// Members' messages are neither counted nor logged.
    async fn answer_call(&mut self, message: Vec<u8>, mut manner: Manner) -> Afterwards {
        let text = match self.proxy().cluster().filter(|_| !message.is_empty()) {
            Some(cluster) => cluster.answer(&message).await,
            None => String::new(),
        };
        let reply =
            Reply::local(StatusCode::OK, Reason::Addressed, text, self.proxy().clock.time());
        manner.keep_alive &= !self.slot.is_draining();
        self.sender.send(reply, manner, &Progress::default()).await
    }

    async fn connect(&mut self, tunnel: Tunnel, manner: Manner) -> Afterwards {
        let (proxy, Tunnel { server, headers, claim, user }) = (Arc::clone(self.proxy()), tunnel);
        let config =
            claim.is_none().then(|| proxy.intercept(self.ends.client, &server, &headers)).flatten();
        let is_established = matches!(config, Some(Ok(_)));
        let far = match config {
            Some(Ok(config)) => {
                self.sender.send_established().await;
                if self.begins_tls().await {
                    self.layer = Some(Layer::Tls(
                        config,
                        Security::Intercepted(Box::new(Inside { server, user })),
                    ));
                    return Afterwards::KeepAlive;
                }
                proxy.open_tunnel(self.ends.client, claim, &server, &headers).await
            }
            Some(Err(failure)) => Err(failure),
            None => proxy.open_tunnel(self.ends.client, claim, &server, &headers).await,
        };
        match far {
            Ok(far) => {
                if !is_established {
                    self.sender.send_established().await;
                }
                self.tunnel(far, StatusCode::OK).await
            }
            Err(_) if is_established => Afterwards::Reset,
            // What the client sent after its request was meant for the tunnel.
            Err(failure) => {
                self.deliver(proxy.fail(&failure, None), Manner { keep_alive: false, ..manner })
                    .await
            }
        }
    }

    /// Anything else in a tunnel to an intercepted host, such as SSH, is passed on as it is.
    async fn begins_tls(&mut self) -> bool {
        /// In some protocols the server speaks first.
        const FIRST_BYTE: Duration = Duration::from_secs(3);
        if self.reader.buffer.is_empty() {
            let _ = self.reader.fill(FIRST_BYTE).await;
        }
        self.reader.buffer.first() == Some(&TLS_HANDSHAKE)
    }

    async fn tunnel(&mut self, far: FarEnd, status: StatusCode) -> Afterwards {
        let (bytes, is_orderly) =
            tunnel::run(&self.slot, &mut self.reader, &mut self.sender.writer, far).await;
        self.record(status, bytes, &Outcome::new(Source::Tunnel, None));
        if is_orderly { Afterwards::Close } else { Afterwards::Reset }
    }

    fn begin_entry(&mut self, head: Option<&RequestHead>) {
        self.began = Instant::now();
        let proxy = self.proxy();
        self.entry =
            proxy.log.as_ref().map(|_| Entry::new(self.ends.client, proxy.clock.time(), head));
    }

    fn record(&mut self, status: StatusCode, body_bytes: u64, outcome: &Outcome) {
        let completion = Completion {
            front_end: FrontEnd::Http,
            status,
            outcome: *outcome,
            body_bytes,
            began: self.began,
        };
        self.slot.proxy().record(self.entry.take().as_deref(), &completion);
    }
}

fn client_left() -> Failure {
    Failure::gateway_timeout("the client closed its side, and the origin then stayed silent")
}
