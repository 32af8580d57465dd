//! HTTP/1.0 and HTTP/1.1 clients.

mod connect;
mod connection;
mod exchange;
mod sender;
mod tunnel;
mod watch;

pub(super) use connection::Connection;

/// What becomes of the connection after a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Disposition {
    KeepAlive,
    /// Close so that the client can read all that was sent.
    Close,
    /// The body is incomplete, and only a TCP reset can tell the client so.
    Reset,
    /// Close at once: the client has gone, or is done.
    Drop,
}
