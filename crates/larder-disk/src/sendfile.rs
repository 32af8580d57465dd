//! `sendfile`, which passes a file's pages to a socket with no copy. For a body on disk the call can
//! block, so it runs on a thread of its own.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::extent::index_of;
use crate::{Extent, SLICE};

/// The thread is given back if the client takes nothing for this long.
const STALL_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
/// Slices are checked this many at a time, just before they are sent.
const SLICES_PER_CALL: u32 = 16;

/// The system call, for files in memory and on disk alike. Gives the number of bytes sent from the
/// start of `span`.
#[cfg(target_os = "linux")]
pub fn sendfile(socket: BorrowedFd, file: BorrowedFd, mut span: Range<u64>) -> io::Result<u64> {
    let length = (span.end - span.start) as usize;
    Ok(rustix::fs::sendfile(socket, file, Some(&mut span.start), length)? as u64)
}

#[cfg(not(target_os = "linux"))]
pub fn sendfile(_: BorrowedFd, _: BorrowedFd, _: Range<u64>) -> io::Result<u64> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Tells the thread to stop when its caller has gone.
struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Extent {
    /// Sends the start of `span` to a non-blocking socket, and gives the number of bytes sent, which
    /// may be 0. A fault of the disk or the socket only ends the sending: the caller's next ordinary
    /// read or write reports it. An error means that the number is unknown.
    pub async fn sendfile(
        self: &Arc<Self>,
        span: Range<u64>,
        socket: BorrowedFd<'_>,
    ) -> io::Result<u64> {
        if !cfg!(target_os = "linux") || self.contiguous_start(&span).is_none() {
            return Ok(0);
        }
        let Ok(permit) = Arc::clone(&self.disk.senders).try_acquire_owned() else { return Ok(0) };
        // A copy of the descriptor, so that its number cannot pass to another client meanwhile.
        let Ok(socket) = socket.try_clone_to_owned() else { return Ok(0) };
        let extent = Arc::clone(self);
        let guard = CancelOnDrop(Arc::default());
        let is_cancelled = Arc::clone(&guard.0);
        let send = move || {
            let _permit = permit;
            extent.sendfile_blocking(span, &socket, &is_cancelled)
        };
        Ok(tokio::task::spawn_blocking(send).await?)
    }

    /// Where the first bytes of `span` lie in the file, as far as they are written and contiguous.
    fn contiguous_start(&self, span: &Range<u64>) -> Option<Range<u64>> {
        let state = self.state.lock();
        let first = index_of(span.start);
        let position = state.slices.get(&first)?.position;
        let follows = |&step: &u32| {
            state.slices.get(&(first + step)).is_some_and(|it| it.position == position + step)
        };
        let end =
            u64::from(first + (0..SLICES_PER_CALL).take_while(follows).count() as u32) * SLICE;
        let withheld_from =
            state.in_progress.iter().filter_map(|progress| progress.withholds_from(span.start));
        let length = withheld_from.fold(end.min(span.end), u64::min).checked_sub(span.start)?;
        let offset = u64::from(position) * SLICE + span.start % SLICE;
        (length > 0).then_some(offset..offset + length)
    }

    fn sendfile_blocking(
        &self,
        span: Range<u64>,
        socket: &OwnedFd,
        is_cancelled: &AtomicBool,
    ) -> u64 {
        let Some(file) = self.file.get().and_then(|body| body.file.descriptor()) else { return 0 };
        let mut rest = span.clone();
        while !is_cancelled.load(Relaxed)
            && let Some(in_file) = self.contiguous_start(&rest)
            && self.check_blocking(rest.start..rest.start + (in_file.end - in_file.start)).is_ok()
        {
            match sendfile(socket.as_fd(), file, in_file) {
                Ok(sent @ 1..) => rest.start += sent,
                Err(error)
                    if error.kind() == io::ErrorKind::WouldBlock && becomes_writable(socket) => {}
                _ => break,
            }
        }
        rest.start - span.start
    }
}

/// Blocks for up to [`STALL_TIMEOUT`].
fn becomes_writable(socket: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(socket, PollFlags::OUT)], Some(&STALL_TIMEOUT)) == Ok(1)
}
