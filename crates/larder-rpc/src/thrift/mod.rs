//! Apache Thrift: the binary and compact protocols, buffered or framed, told apart by their first
//! bytes. The contract is `idl/larder.thrift`.
//!
//! Apache's crate reads by blocking, which would take a thread for each connection, and copies each
//! body. The tests compare this codec with Apache's.

mod messages;
mod read;
mod value;
mod write;

use std::sync::Arc;

use larder_proxy::FrontEnd;
use tokio::net::TcpListener;

pub use messages::{Envelope, decode_call, decode_reply, encode_call, encode_reply};
pub use value::{Encoding, Style};

use crate::connection::{Codec, Received, serve_connection};
use crate::payload::Payload;
use crate::{CallResult, DecodeError, Outgoing, Parsed, Service};

struct Thrift;

impl Codec for Thrift {
    const FRONT_END: FrontEnd = FrontEnd::Thrift;
    type Envelope = Envelope;

    fn receive(input: &[u8]) -> Result<Parsed<Received<'_, Envelope>>, DecodeError> {
        decode_call(input)
    }

    fn reply(envelope: Envelope, result: CallResult<Payload>) -> Outgoing<Payload> {
        encode_reply(envelope, result)
    }
}

/// Serves Thrift, in the manner of [`larder_proxy::serve`].
pub async fn serve(
    service: Arc<Service>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> usize {
    let proxy = Arc::clone(&service.proxy);
    larder_proxy::serve(proxy, listener, stop, move |accepted| {
        serve_connection::<Thrift>(Arc::clone(&service), accepted)
    })
    .await
}
