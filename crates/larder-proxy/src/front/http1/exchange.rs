//! One request on an HTTP/1 connection, as the driver sees it.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use larder_http::h1::Framing;
use larder_http::{RequestHead, ResponseHead, StatusCode};
use larder_rules::Reason;

use super::sender::{ReplyMode, Sender};
use super::{Disposition, watch};
use crate::cluster::{PeerRequest, Refusal, Verified};
use crate::deliver::Reply;
use crate::front::connection_info::ConnectionInfo;
use crate::front::driver::{Client, ClientFault, Handover};
use crate::front::layers::Layer;
use crate::front::listener::Slot;
use crate::front::log_record::LogRecord;
use crate::front::progress::Progress;
use crate::front::upload::Feed;
use crate::plan::Request;
use crate::wire::{Reader, Session};

pub(super) struct Exchange<'a> {
    pub(super) state: &'a mut ConnectionState,
    pub(super) slot: &'a Slot,
    pub(super) info: &'a ConnectionInfo,
    pub(super) mode: ReplyMode,
}

/// The parts of a connection that a request can change.
pub(super) struct ConnectionState {
    pub(super) sender: Sender,
    /// Made by the first request that goes upstream.
    pub(super) session: Option<Arc<Session>>,
    /// What the connection is to continue as, after the current request.
    pub(super) next_layer: Option<Layer>,
}

impl Client for Exchange<'_> {
    type Input = Reader;
    type Ending = Disposition;
    const ABORTED: Disposition = Disposition::Reset;
    /// A reply that is ready needs no further read of the socket. A body that is broken from its
    /// start has been caught by [`watch::check_early_chunks`].
    const READS_FIRST: bool = false;

    async fn verify_member(
        &mut self,
        reader: &mut Reader,
        head: &RequestHead,
        framing: Framing,
    ) -> Result<Option<PeerRequest>, Refusal> {
        let Verified { request, signature } =
            self.slot.proxy().peers().verify(head, framing, reader).await?;
        self.state.sender.signature = Some(signature);
        Ok(Some(request))
    }

    /// Once a connection is logged in, all its replies are for that user, with or without credentials.
    fn logged_in_session(&self) -> Option<Arc<Session>> {
        self.state.session.as_ref().filter(|session| session.is_pinned()).cloned()
    }

    /// HTTP/1 can carry a login.
    fn check_connection_login(&mut self, _: &Request) -> ControlFlow<Self::Ending> {
        ControlFlow::Continue(())
    }

    /// The session lasts as long as the connection, since a login does.
    fn begin_forwarding(&mut self, request: &Request) -> Arc<Session> {
        let session = self.state.session.get_or_insert_default();
        session.begin_request();
        if request.headers.logs_connection_in() {
            session.pin();
        }
        Arc::clone(session)
    }

    fn take_whole_body(reader: &mut Reader, length: u64) -> Option<Bytes> {
        let has_arrived = length <= reader.buffer.len() as u64;
        has_arrived.then(|| reader.buffer.split_to(length as usize).freeze())
    }

    fn watch(
        reader: &mut Reader,
        feed: Option<Feed>,
        progress: &Progress,
        timeout: Duration,
    ) -> impl Future<Output = ClientFault> + Send {
        watch::watch(reader, feed, progress, timeout)
    }

    /// An HTTP/1 client cancels only by closing the connection, which the watch sees.
    fn poll_cancelled(&mut self, _: &mut Context<'_>) -> Poll<ClientFault> {
        Poll::Pending
    }

    fn send_interim(&mut self, heads: Vec<ResponseHead>) -> impl Future<Output = ()> + Send {
        self.state.sender.send_interim(heads)
    }

    #[inline(always)]
    fn send(
        &mut self,
        reply: Reply,
        progress: &Progress,
    ) -> impl Future<Output = Disposition> + Send {
        // After an unread body or a bad request, the start of the next request is in doubt.
        let is_in_step = !progress.is_uploading() && !progress.has_client_fault();
        self.mode.keep_alive &= is_in_step && !self.slot.is_draining();
        self.state.sender.send(reply, self.mode, progress)
    }

    /// The body shares the connection with the reply, so a fault in the body resets both.
    async fn finish_upload(
        &mut self,
        disposition: Disposition,
        rest: impl Future<Output = Result<(), ClientFault>> + Send,
    ) -> Disposition {
        rest.await.map_or(Disposition::Reset, |()| disposition)
    }

    async fn take_over(
        &mut self,
        reader: &mut Reader,
        handover: Handover,
        record: LogRecord<'_>,
    ) -> Disposition {
        match handover {
            Handover::Connect(tunnel) => Box::pin(self.connect(reader, *tunnel, record)).await,
            Handover::Upgraded(origin) => {
                let status = StatusCode::SWITCHING_PROTOCOLS;
                Box::pin(self.tunnel(reader, (*origin).into(), status, record)).await
            }
            // Members' messages are neither counted nor logged.
            Handover::PeerMessage(message) => self.answer_peer_message(&message).await,
        }
    }
}

impl Exchange<'_> {
    async fn answer_peer_message(&mut self, message: &[u8]) -> Disposition {
        let proxy = self.slot.proxy();
        let text = match proxy.cluster().filter(|_| !message.is_empty()) {
            Some(cluster) => cluster.handle_message(message).await,
            None => String::new(),
        };
        let reply = Reply::local(StatusCode::OK, Reason::Addressed, text, proxy.clock.time());
        self.send(reply, &Progress::default()).await
    }
}
