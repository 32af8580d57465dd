//! HTTP/2 clients.

mod connection;
mod heads;
mod request_body;
mod stream;

pub(super) use connection::serve;
