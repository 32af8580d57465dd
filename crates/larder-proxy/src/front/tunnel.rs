//! Bytes in both directions, for CONNECT and for upgraded connections.

use std::future::pending;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::Slot;
use crate::upstream::FarEnd;
use crate::wire::{ReadError, Reader, Writer};

/// At shutdown a tunnel is closed once it has been quiet for this long. larder cannot see whether
/// a request is under way inside, and browsers keep idle ones open for minutes.
const QUIET_AT_SHUTDOWN: Duration = Duration::from_secs(2);
/// Silence is measured in this many steps, so a tunnel outlasts its timeout by one at most.
const STEPS: u32 = 8;

/// Gives the bytes that went to the client, and whether both sides ended in good order.
pub(super) async fn run(
    slot: &Slot,
    reader: &mut Reader,
    writer: &mut Writer,
    FarEnd { wire: mut far, address }: FarEnd,
) -> (u64, bool) {
    let (up, down) = (AtomicU64::new(0), AtomicU64::new(0));
    let both = async {
        tokio::try_join!(pump(reader, &mut far.writer, &up), pump(&mut far.reader, writer, &down))
    };
    let is_orderly = tokio::select! {
        result = both => result.is_ok(),
        () = silence(slot, || up.load(Relaxed) + down.load(Relaxed)) => true,
        () = joins_cluster(slot, address) => false,
    };
    if !is_orderly {
        far.writer.reset();
    }
    (down.into_inner(), is_orderly)
}

/// One side's end is passed on, and leaves the other direction open.
async fn pump(from: &mut Reader, to: &mut Writer, count: &AtomicU64) -> Result<(), ()> {
    loop {
        to.send_one(&from.buffer, Duration::MAX).await.map_err(drop)?;
        count.fetch_add(from.buffer.len() as u64, Relaxed);
        from.buffer.clear();
        match from.fill(Duration::MAX).await {
            Ok(()) => {}
            Err(ReadError::Io(error)) if error.kind() != std::io::ErrorKind::UnexpectedEof => {
                return Err(());
            }
            Err(_) => {
                let _ = to.finish(Duration::MAX).await;
                return Ok(());
            }
        }
    }
}

/// Ends if the server at `address` becomes a part of the cluster, as a new Redis replica does.
async fn joins_cluster(slot: &Slot, address: Option<SocketAddr>) {
    const CHECK_EVERY: Duration = Duration::from_millis(500);
    let Some((cluster, address)) = slot.proxy().cluster().zip(address) else {
        return pending().await;
    };
    while !cluster.owns(address) {
        tokio::time::sleep(CHECK_EVERY).await;
    }
}

async fn silence(slot: &Slot, moved: impl Fn() -> u64) {
    let (mut drain_began, mut quiet_steps) = (pin!(slot.drain_began()), 0);
    while quiet_steps < STEPS {
        let (before, draining) = (moved(), slot.is_draining());
        let step = if draining { QUIET_AT_SHUTDOWN } else { slot.proxy().settings.timeouts.tunnel }
            / STEPS;
        tokio::select! {
            () = tokio::time::sleep(step) => quiet_steps = if moved() == before { quiet_steps + 1 } else { 0 },
            () = &mut drain_began, if !draining => quiet_steps = 0,
        }
    }
}
