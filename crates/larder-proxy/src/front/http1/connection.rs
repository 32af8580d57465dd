//! The keep-alive loop: one client's connection, request after request.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_http::h1::{Framing, parse_request};
use larder_http::{Method, RequestHead, StatusCode};
use larder_rules::Reason;

use super::exchange::{ConnectionState, Exchange};
use super::sender::{ReplyMode, Sender};
use super::{Disposition, watch};
use crate::base::Failure;
use crate::front::connection_info::{ConnectionInfo, Security};
use crate::front::driver::{self, RequestContext};
use crate::front::layers::{Layer, Parts, TLS_HANDSHAKE};
use crate::front::listener::Slot;
use crate::front::log_record::LogRecord;
use crate::front::progress::Progress;
use crate::tls::Alpn;
use crate::wire::{ReadError, Reader, Wire};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

pub(in crate::front) struct Connection {
    reader: Reader,
    state: ConnectionState,
    info: ConnectionInfo,
    slot: Slot,
}

impl Connection {
    pub(in crate::front) fn new(Parts { wire, info, slot }: Parts) -> Self {
        let sender = Sender::new(wire.writer, Arc::clone(slot.proxy()));
        let state = ConnectionState { sender, session: None, next_layer: None };
        Self { reader: wire.reader, state, info, slot }
    }

    pub(in crate::front) fn into_parts(self) -> Parts {
        let wire = Wire { reader: self.reader, writer: self.state.sender.writer };
        Parts { wire, info: self.info, slot: self.slot }
    }

    /// Serves requests until the connection is to continue as another layer, or to [`Self::end`].
    pub(in crate::front) async fn serve(&mut self) -> ControlFlow<Disposition, Layer> {
        loop {
            let disposition = match self.next_head().await {
                Ok(Some(head)) => self.handle(head).await,
                Ok(None) => Disposition::Drop,
                Err(failure) => Box::pin(self.reject(failure)).await,
            };
            if let Some(layer) = self.state.next_layer.take() {
                return ControlFlow::Continue(layer);
            }
            let writer = &mut self.state.sender.writer;
            match disposition {
                Disposition::KeepAlive => continue,
                Disposition::Close => self.slot.linger(&mut self.reader, writer).await,
                // TLS sends `close_notify`, so that the client can tell this from a truncation.
                Disposition::Drop if !matches!(self.info.security, Security::Plain) => {
                    let _ = writer.finish(Duration::ZERO).await;
                }
                Disposition::Drop | Disposition::Reset => {}
            }
            return ControlFlow::Break(disposition);
        }
    }

    pub(in crate::front) fn end(self, disposition: Disposition) {
        if disposition == Disposition::Reset {
            self.state.sender.writer.reset();
        }
    }

    /// `None` if the client is done or idle for too long, or if another layer begins.
    async fn next_head(&mut self) -> Result<Option<RequestHead>, Failure> {
        // On a TLS listener, a refusal waits for the handshake, or the client could not read it.
        let expects_tls = matches!(self.info.security, Security::TlsExpected);
        if let Some(refusal) = self.slot.refusal().filter(|_| !expects_tls) {
            return Err(refusal.clone());
        } else if self.slot.wait_for_request(&mut self.reader).await.is_break() {
            return Ok(None);
        } else if expects_tls && self.reader.buffer.first() == Some(&TLS_HANDSHAKE) {
            self.state.next_layer = self.tls_layer();
            return Ok(None);
        } else if let Some(refusal) = self.slot.refusal() {
            return Err(refusal.clone());
        }
        if !Arc::ptr_eq(&self.state.sender.proxy, self.slot.proxy()) {
            self.state.sender.proxy = Arc::clone(self.slot.proxy());
        }
        let timeouts = &self.slot.proxy().settings.timeouts;
        match self.reader.head(parse_request, timeouts.header).await {
            Ok(head) => Ok(Some(head)),
            Err(ReadError::Malformed(_)) if self.reader.buffer.starts_with(HTTP2_PREFACE) => {
                self.state.next_layer = Some(Layer::Http2);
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

    fn tls_layer(&self) -> Option<Layer> {
        let proxy = self.slot.proxy();
        // Only larder's HTTP/1 can open a forward proxy's tunnels, or refuse a client past the limit.
        let needs_http1 = proxy.is_forward() || self.slot.refusal().is_some();
        let alpn = if needs_http1 { Alpn::Http1Only } else { Alpn::WithHttp2 };
        Some(Layer::Tls(proxy.settings.identity.as_ref()?.config(alpn), Security::Tls))
    }

    #[inline(always)]
    fn handle(&mut self, head: RequestHead) -> impl Future<Output = Disposition> {
        let Self { reader, state, info, slot } = self;
        let context = RequestContext { proxy: slot.proxy(), info, began: Instant::now() };
        let framing = Framing::of_request(&head)
            .and_then(|framing| watch::check_early_chunks(reader, framing))
            .map_err(Failure::from);
        let mode = ReplyMode {
            version: head.version,
            head_only: head.method == Method::HEAD,
            keep_alive: head.version.keeps_alive(&head.headers),
        };
        driver::serve(Exchange { state, slot, info, mode }, reader, context, head, framing)
    }

    /// Answers input that never became a request.
    async fn reject(&mut self, failure: Failure) -> Disposition {
        let Self { state, info, slot, .. } = self;
        let proxy = slot.proxy();
        let record = LogRecord::begin(proxy, info.client, None, Instant::now());
        let mut exchange = Exchange { state, slot, info, mode: ReplyMode::CLOSING };
        let reply = proxy.fail(&failure);
        driver::deliver(&mut exchange, reply, &Progress::default(), record).await
    }
}
