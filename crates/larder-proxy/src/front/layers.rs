//! A connection begins as HTTP/1, and may continue inside TLS, inside an intercepted tunnel, or as HTTP/2.

use std::ops::ControlFlow;
use std::sync::Arc;

use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;

use super::connection_info::{ConnectionInfo, Security};
use super::{http1, http2};
use crate::front::listener::{Accepted, Slot};
use crate::wire::Wire;

/// The first byte of a TLS handshake, with which no HTTP request begins.
pub(super) const TLS_HANDSHAKE: u8 = 0x16;

pub(super) enum Layer {
    Tls(Arc<ServerConfig>, Security),
    Http2,
}

/// What one layer of a connection hands to the next.
pub(super) struct Parts {
    pub(super) wire: Wire,
    pub(super) info: ConnectionInfo,
    pub(super) slot: Slot,
}

pub(super) fn serve(accepted: Accepted, security: Security) -> impl Future<Output = ()> {
    let Accepted { wire, client, local, slot } = accepted;
    let info = ConnectionInfo { client, local, security };
    let mut connection = http1::Connection::new(Parts { wire, info, slot });
    async move {
        // An idle connection is this future, so the larger ones are boxed.
        match connection.serve().await {
            ControlFlow::Continue(layer) => Box::pin(serve_inner_layers(connection, layer)).await,
            ControlFlow::Break(disposition) => connection.end(disposition),
        }
    }
}

async fn serve_inner_layers(mut connection: http1::Connection, mut layer: Layer) {
    loop {
        let Parts { wire, mut info, slot } = connection.into_parts();
        let Layer::Tls(config, security) = layer else {
            return Box::pin(http2::serve(wire, info, slot)).await;
        };
        info.security = security;
        let Some(Negotiated { wire, is_http2 }) =
            Box::pin(tls_handshake(wire, config, &slot, &info)).await
        else {
            return;
        };
        connection = http1::Connection::new(Parts { wire, info, slot });
        if is_http2 {
            layer = Layer::Http2;
            continue;
        }
        layer = match connection.serve().await {
            ControlFlow::Continue(layer) => layer,
            ControlFlow::Break(disposition) => return connection.end(disposition),
        };
    }
}

struct Negotiated {
    wire: Wire,
    is_http2: bool,
}

async fn tls_handshake(
    wire: Wire,
    config: Arc<ServerConfig>,
    slot: &Slot,
    info: &ConnectionInfo,
) -> Option<Negotiated> {
    let proxy = slot.proxy();
    let handshake = TlsAcceptor::from(config).accept(wire);
    match tokio::time::timeout(proxy.settings.timeouts.header, handshake).await.ok()? {
        Ok(stream) => {
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Some(Negotiated { wire: Wire::encrypted(stream), is_http2 })
        }
        Err(error) => {
            let cause = error.get_ref().and_then(|it| it.downcast_ref());
            if let Some(rustls::Error::AlertReceived(_)) = cause
                && let Security::Intercepted(tunnel) = &info.security
                && let Some(interception) = &proxy.settings.interception
            {
                interception.authority.warn_once(info.client, &tunnel.server);
            }
            None
        }
    }
}
