//! The HTTP front end: reading clients' requests and writing their replies, in HTTP/1 or 2, with or without TLS.

mod admission;
mod connection;
mod http2;
mod layers;
pub(crate) mod listener;
mod purge_method;
mod sender;
mod stream;
mod tunnel;
mod watch;

use std::sync::Arc;

use tokio::net::TcpListener;

use crate::Proxy;
use admission::Security;

/// Serves HTTP, in the manner of [`crate::serve`].
pub async fn serve_http(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> usize {
    crate::serve(proxy, listener, stop, |accepted| layers::attend(accepted, Security::Plain)).await
}

/// The same over TLS, with the settings' identity.
pub async fn serve_https(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> usize {
    crate::serve(proxy, listener, stop, |accepted| layers::attend(accepted, Security::TlsExpected))
        .await
}
