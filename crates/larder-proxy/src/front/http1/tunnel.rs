//! Copies bytes in both directions, for CONNECT and for upgraded connections.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder_http::StatusCode;

use super::Disposition;
use super::exchange::Exchange;
use crate::base::{Outcome, Source};
use crate::front::listener::Slot;
use crate::front::log_record::LogRecord;
use crate::upstream::FarEnd;
use crate::wire::{ReadError, Reader, Writer};

/// At shutdown a tunnel is closed once it has been quiet for this long. larder cannot see whether
/// a request is under way inside, and browsers keep idle ones open for minutes.
const QUIET_AT_SHUTDOWN: Duration = Duration::from_secs(2);
/// Silence is measured in this many steps, so a tunnel outlasts its timeout by one step at most.
const STEPS: u32 = 8;

impl Exchange<'_> {
    /// Runs the tunnel to its end, and records it with `status`.
    pub(super) async fn tunnel(
        &mut self,
        reader: &mut Reader,
        FarEnd { wire: mut far, address }: FarEnd,
        status: StatusCode,
        record: LogRecord<'_>,
    ) -> Disposition {
        let writer = &mut self.state.sender.writer;
        let up = AtomicU64::new(0);
        let down = AtomicU64::new(0);
        let both = async {
            tokio::try_join!(
                copy(reader, &mut far.writer, &up),
                copy(&mut far.reader, writer, &down)
            )
        };
        let is_orderly = tokio::select! {
            result = both => result.is_ok(),
            () = idle_timeout(self.slot, || up.load(Relaxed) + down.load(Relaxed)) => true,
            () = joins_cluster(self.slot, address) => false,
        };
        if !is_orderly {
            far.writer.reset();
        }
        record.finish(status, down.into_inner(), Outcome::new(Source::Tunnel, None));
        if is_orderly { Disposition::Close } else { Disposition::Reset }
    }
}

/// Copies one direction. The end of the input is passed on, and leaves the other direction open.
async fn copy(from: &mut Reader, to: &mut Writer, count: &AtomicU64) -> io::Result<()> {
    loop {
        to.send_one(&from.buffer, Duration::MAX).await?;
        count.fetch_add(from.buffer.len() as u64, Relaxed);
        from.buffer.clear();
        match from.fill(Duration::MAX).await {
            Ok(()) => {}
            Err(ReadError::Io(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                return Err(error);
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

/// Ends once the count of bytes `moved` has stood still for the tunnel's timeout.
async fn idle_timeout(slot: &Slot, moved: impl Fn() -> u64) {
    let mut drain_began = pin!(slot.drain_began());
    let mut quiet_steps = 0;
    while quiet_steps < STEPS {
        let before = moved();
        let is_draining = slot.is_draining();
        let timeout =
            if is_draining { QUIET_AT_SHUTDOWN } else { slot.proxy().settings.timeouts.tunnel };
        tokio::select! {
            () = tokio::time::sleep(timeout / STEPS) => {
                quiet_steps = if moved() == before { quiet_steps + 1 } else { 0 };
            }
            () = &mut drain_began, if !is_draining => quiet_steps = 0,
        }
    }
}
