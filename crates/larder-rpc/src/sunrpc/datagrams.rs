//! Sun RPC over UDP.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use super::{SunRpc, decode_message, encode_reply};
use crate::connection::{Codec, Received};
use crate::service::Caller;
use crate::{Call, CallResult, Service};

/// libtirpc's clients have a buffer of this size, and can make nothing of a longer reply.
const LARGEST_REPLY: usize = 8800;
/// Calls past this many are dropped, and their clients send them again.
const MAX_CALLS: usize = 256;
const RECORD_MARK: usize = 4;

pub(super) async fn serve(service: &Arc<Service>, socket: UdpSocket, stop: impl Future) {
    let socket = Arc::new(socket);
    let mut stop = std::pin::pin!(stop);
    let mut buffer = vec![0; 1 << 16];
    // A client repeats a call until it has the reply, and a repeat must not start another fetch.
    let mut calls = JoinSet::new();
    let mut in_flight = HashSet::new();
    loop {
        let (length, peer) = tokio::select! {
            biased;
            _ = &mut stop => break,
            Some(finished) = calls.join_next() => {
                if let Ok(call) = finished { in_flight.remove(&call); }
                continue;
            }
            received = socket.recv_from(&mut buffer) => match received {
                Ok(received) => received,
                Err(_) => continue,
            },
        };
        match decode_message(&buffer[..length]) {
            Ok(Received::Call(xid, call))
                if calls.len() < MAX_CALLS && in_flight.insert((peer, xid)) =>
            {
                let service = Arc::clone(service);
                let socket = Arc::clone(&socket);
                let call = call.into_owned();
                calls.spawn(async move {
                    let _ = socket
                        .send_to(&handle(&service, peer, xid, call).await[RECORD_MARK..], peer)
                        .await;
                    (peer, xid)
                });
            }
            Ok(Received::Reply(reply)) => _ = socket.send_to(&reply[RECORD_MARK..], peer).await,
            _ => {}
        }
    }
    let _ = tokio::time::timeout(service.proxy.settings.timeouts.drain, calls.join_all()).await;
}

async fn handle(service: &Service, peer: SocketAddr, xid: u32, call: Call<'_>) -> Vec<u8> {
    let caller = Caller {
        proxy: &service.proxy.current(),
        address: peer.ip(),
        front_end: SunRpc::FRONT_END,
        max_body: Some(LARGEST_REPLY as u64),
    };
    match service.try_handle(caller, call).await {
        Err(failure)
            if failure.reason == larder_rules::Reason::TooLarge
                && service.limits.max_body > LARGEST_REPLY as u64 => {}
        result => {
            let reply = encode_reply(xid, result.unwrap_or_else(CallResult::from));
            if reply.length() - RECORD_MARK <= LARGEST_REPLY {
                return reply.to_vec();
            }
        }
    }
    let message =
        format!("the reply is too large for a datagram of {LARGEST_REPLY} bytes: use TCP");
    encode_reply::<Vec<u8>>(xid, CallResult::Failed { status: 502, message }).text
}
