//! One client's connection, call after call, in either protocol.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Buf;
use larder_proxy::wire::{ReadError, Reader};
use larder_proxy::{Accepted, Failure, FrontEnd};

use crate::payload::Payload;
use crate::service::Caller;
use crate::{Call, CallResult, DecodeError, LARGEST_CALL, Outgoing, Parsed, Service};

/// What is to be done about a message.
pub enum Received<'a, Envelope> {
    Call(Envelope, Call<'a>),
    /// A reply that needs no work from the service. Most are protocol errors.
    Reply(Vec<u8>),
    /// A reply after which the connection is closed, since the next message cannot be found.
    LastReply(Vec<u8>),
}

pub(crate) trait Codec {
    const FRONT_END: FrontEnd;
    /// The parts of a call that its reply must repeat.
    type Envelope;

    /// Parses the message at the start of `input`.
    fn receive(input: &[u8]) -> Result<Parsed<Received<'_, Self::Envelope>>, DecodeError>;

    fn reply(envelope: Self::Envelope, result: CallResult<Payload>) -> Outgoing<Payload>;
}

pub(crate) async fn serve_connection<C: Codec>(service: Arc<Service>, accepted: Accepted) {
    let Accepted { mut wire, client, mut slot, .. } = accepted;
    let mut deadline = None;
    while deadline.is_some() || slot.wait_for_request(&mut wire.reader).await.is_continue() {
        let proxy = slot.proxy();
        let refusal = slot.refusal();
        let timeouts = &proxy.settings.timeouts;
        let caller = Caller { proxy, address: client, front_end: C::FRONT_END, max_body: None };
        let (reply, length, is_last) = match C::receive(&wire.reader.buffer) {
            Ok(Parsed { message: Received::Call(envelope, call), length }) => {
                let call = call.into_owned();
                let result = match refusal {
                    Some(refusal) => Failure::clone(refusal).into(),
                    None => tokio::select! {
                        biased;
                        result = service.handle(caller, call) => result,
                        () = disconnected(&mut wire.reader) => return,
                    },
                };
                (C::reply(envelope, result), length, false)
            }
            Ok(Parsed { message: Received::Reply(text), length }) => {
                (Outgoing { text, body: None }, length, false)
            }
            Ok(Parsed { message: Received::LastReply(text), length }) => {
                (Outgoing { text, body: None }, length, true)
            }
            Err(DecodeError::Incomplete(needed)) if needed <= LARGEST_CALL => {
                let deadline = *deadline.get_or_insert_with(|| Instant::now() + timeouts.header);
                match wire.reader.fill_to(needed, deadline).await {
                    Ok(()) => continue,
                    Err(_) => return,
                }
            }
            Err(_) => return,
        };
        wire.reader.buffer.advance(length);
        deadline = None;
        if reply.send(&mut wire.writer, timeouts.send).await.is_err() {
            return;
        } else if is_last || refusal.is_some() || slot.is_draining() {
            return slot.linger(&mut wire.reader, &mut wire.writer).await;
        }
    }
}

/// Waits for the client to go. A client that has closed only its sending side, as `nc` does, is given
/// a few more seconds to get its reply.
async fn disconnected(reader: &mut Reader) {
    const GRACE: Duration = Duration::from_secs(5);
    while reader.buffer.len() <= LARGEST_CALL {
        match reader.fill(Duration::MAX).await {
            Ok(()) => {}
            Err(ReadError::Closed) => return Box::pin(tokio::time::sleep(GRACE)).await,
            Err(_) => return,
        }
    }
    std::future::pending().await
}

/// Reads until `parse` finds a whole reply.
pub(crate) async fn read_reply<T>(
    reader: &mut Reader,
    deadline: Instant,
    parse: impl Fn(&[u8]) -> Result<Parsed<T>, DecodeError>,
) -> Result<T, String> {
    loop {
        match parse(&reader.buffer) {
            Ok(Parsed { message: reply, length }) => {
                reader.buffer.advance(length);
                reader.shrink();
                return Ok(reply);
            }
            Err(DecodeError::Incomplete(needed)) if i32::try_from(needed).is_ok() => {
                reader.fill_to(needed, deadline).await.map_err(describe_read_error)?;
            }
            Err(DecodeError::Incomplete(_)) => return Err("its reply is too long".into()),
            Err(DecodeError::Invalid(why)) => return Err(format!("its reply is invalid: {why}")),
        }
    }
}

pub(crate) fn describe_read_error(error: ReadError) -> String {
    match error {
        ReadError::Closed => "it closed the connection; is it the port for this protocol?".into(),
        ReadError::TimedOut => "timed out".into(),
        ReadError::Io(error) => error.to_string(),
        ReadError::Malformed(fault) => format!("its reply is invalid: {fault}"),
    }
}
