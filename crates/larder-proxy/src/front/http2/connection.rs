//! One client's HTTP/2 connection. All its streams run in the connection's task, which can then
//! limit their number, and a hit does not pay for spawning a task.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use h2::Reason;
use larder_http::h1::MAX_REQUEST_HEAD;
use tokio::time::{Instant, sleep_until, timeout};

use super::stream::{self, StreamEnd};
use crate::front::connection_info::ConnectionInfo;
use crate::front::listener::Slot;
use crate::wire::http2::small_frame_budget;
use crate::wire::{ObservedWire, Wire};

const MAX_STREAMS: u32 = 128;
/// A client may cancel this many streams, and one more for each that it lets finish. A cancelled
/// stream frees its place at once, but its fetch may go on for other clients.
const SPARE_RESETS: u64 = 256;
/// Streams that are still running, including cancelled ones.
const MAX_RUNNING: usize = 4 * MAX_STREAMS as usize;
const UPLOAD_WINDOW: u32 = 256 * 1024;
/// Bytes that a stream may have waiting for the socket.
const SEND_BUFFER: usize = 128 * 1024;
/// How long a client has to answer a GOAWAY, if it has nothing else to wait for.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(1);

fn builder() -> h2::server::Builder {
    let mut builder = h2::server::Builder::new();
    builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_REQUEST_HEAD as u32);
    builder
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_send_buffer_size(SEND_BUFFER);
    builder.initial_window_size(UPLOAD_WINDOW).initial_connection_window_size(8 * UPLOAD_WINDOW);
    builder.data_frame_budget(small_frame_budget(UPLOAD_WINDOW));
    builder
}

pub(in crate::front) async fn serve(mut wire: Wire, info: ConnectionInfo, slot: Slot) {
    let mut proxy = Arc::clone(slot.proxy());
    let is_backed_up = &AtomicBool::new(false);
    let handshake = builder().handshake(ObservedWire { wire: &mut wire, is_backed_up });
    let Ok(Ok(mut connection)) = timeout(proxy.settings.timeouts.header, handshake).await else {
        return;
    };
    let mut streams = FuturesUnordered::new();
    let mut drain_began = pin!(slot.drain_began());
    let mut resets_left = SPARE_RESETS;
    let mut has_sent_goaway = false;
    let mut last_busy = Instant::now();
    let mut timer = pin!(sleep_until(last_busy + proxy.settings.timeouts.idle));
    loop {
        if slot.is_draining() && !has_sent_goaway {
            has_sent_goaway = true;
            connection.graceful_shutdown();
            timer.as_mut().reset(Instant::now() + GOAWAY_TIMEOUT);
        }
        tokio::select! {
            biased;
            Some(end) = streams.next() => {
                resets_left = match end {
                    StreamEnd::Cancelled => resets_left.saturating_sub(1),
                    StreamEnd::Finished => (resets_left + 1).min(SPARE_RESETS),
                };
                last_busy = Instant::now();
            }
            accepted = connection.accept() => {
                let Some(Ok((request, respond))) = accepted else { break };
                if resets_left == 0 || streams.len() >= MAX_RUNNING {
                    connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
                    let closed = async { while connection.accept().await.is_some() {} };
                    let _ = timeout(GOAWAY_TIMEOUT, closed).await;
                    break;
                }
                proxy = proxy.current();
                // With its box made first, the future is built there, and not copied there.
                let place = Box::new_uninit();
                let proxy = Arc::clone(&proxy);
                let future = Box::write(place, stream::serve(proxy, &info, request, respond));
                streams.push(Box::into_pin(future));
            }
            () = &mut drain_began, if !has_sent_goaway => {}
            () = &mut timer, if streams.is_empty() => {
                let timeouts = &proxy.settings.timeouts;
                let quiet = last_busy.elapsed();
                // The last of a reply may still be waiting for a slow client.
                let is_sending =
                    (connection.has_streams() || is_backed_up.load(Relaxed)) && quiet < timeouts.send;
                let pause = if is_sending {
                    GOAWAY_TIMEOUT
                } else if has_sent_goaway {
                    break;
                } else if quiet < timeouts.idle {
                    timeouts.idle - quiet
                } else {
                    has_sent_goaway = true;
                    connection.graceful_shutdown();
                    GOAWAY_TIMEOUT
                };
                timer.as_mut().reset(Instant::now() + pause);
            }
        }
    }
    drop(connection);
    // A client sends window updates while it reads, so input may still be on its way.
    let slot = &slot;
    let closed = async move {
        let Wire { mut reader, mut writer } = wire;
        slot.linger(&mut reader, &mut writer).await;
    };
    // Other clients may be waiting for these fetches.
    tokio::join!(closed, async { while streams.next().await.is_some() {} });
}
