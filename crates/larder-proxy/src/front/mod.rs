//! The HTTP front end: reading clients' requests and writing their replies, in HTTP/1 or 2, with or without TLS.
//!
//! `listener.rs` accepts a connection, and `layers.rs` finds out what it speaks. `http1/` or `http2/`
//! then reads each request's head, and gives the request to `driver.rs`, which is the place to start.

mod admission;
mod connection_info;
mod driver;
mod http1;
mod http2;
mod layers;
pub(crate) mod listener;
mod log_record;
mod progress;
mod purge_method;
mod reply_fields;
mod target;
mod upload;

use std::sync::Arc;

use tokio::net::TcpListener;

use crate::proxy::Proxy;
use connection_info::Security;

/// Serves plain HTTP. `stop` and the result are as for [`serve`](listener::serve).
pub async fn serve_http(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> usize {
    listener::serve(proxy, listener, stop, |accepted| layers::serve(accepted, Security::Plain))
        .await
}

/// Serves HTTP over TLS, with the certificates in the settings.
pub async fn serve_https(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> usize {
    listener::serve(proxy, listener, stop, |accepted| {
        layers::serve(accepted, Security::TlsExpected)
    })
    .await
}
