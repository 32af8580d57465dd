//! `sendfile`: the kernel lends a body's pages to a socket, and nothing is copied. It can wait on
//! the disk, so it runs on a thread of its own.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::extent::index_of;
use crate::{Extent, SLICE};

/// A client that takes nothing for this long gives the thread back.
const STALL: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
/// Slices are checked this many at a time, just before they are sent.
const STRIDE: u32 = 16;

/// Tells the thread to stop when its caller has gone.
struct Leash(Arc<AtomicBool>);

impl Drop for Leash {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Extent {
    /// Sends the start of `span` to a socket that does not block, and gives the count, which may be
    /// 0. It stops at any trouble, for an ordinary read or write to run into. `None` if the count is
    /// unknown.
    pub async fn send(self: &Arc<Self>, span: Range<u64>, socket: BorrowedFd<'_>) -> Option<u64> {
        let is_ready = self.stretch(&span).is_some() && cfg!(target_os = "linux");
        let permit = is_ready.then(|| Arc::clone(&self.disk.senders).try_acquire_owned().ok());
        // A copy of the descriptor, so that its number cannot pass to another client meanwhile.
        let Some((permit, Ok(socket))) =
            permit.flatten().map(|it| (it, socket.try_clone_to_owned()))
        else {
            return Some(0);
        };
        let (extent, leash) = (Arc::clone(self), Leash(Arc::default()));
        let is_abandoned = Arc::clone(&leash.0);
        let send = move || (extent.send_now(span, &socket, &is_abandoned), permit).0;
        tokio::task::spawn_blocking(send).await.ok()
    }

    /// The offset in the file and the length of the first bytes of `span` that lie together.
    fn stretch(&self, span: &Range<u64>) -> Option<(u64, u64)> {
        let (state, first) = (self.state.lock(), index_of(span.start));
        let position = state.slices.get(&first)?.position;
        let follows = |&step: &u32| {
            state.slices.get(&(first + step)).is_some_and(|it| it.position == position + step)
        };
        let end = u64::from(first + (0..STRIDE).take_while(follows).count() as u32) * SLICE;
        let held_from = state.fronts.iter().filter_map(|front| front.holds_from(span.start));
        let length = held_from.fold(end.min(span.end), u64::min).checked_sub(span.start)?;
        (length > 0).then_some((u64::from(position) * SLICE + span.start % SLICE, length))
    }

    fn send_now(&self, span: Range<u64>, socket: &OwnedFd, is_abandoned: &AtomicBool) -> u64 {
        let Some(file) = self.file.get().and_then(|(_, file)| file.descriptor()) else { return 0 };
        let mut rest = span.clone();
        while !is_abandoned.load(Relaxed)
            && let Some((offset, length)) = self.stretch(&rest)
            && self.check_now(rest.start..rest.start + length).is_ok()
        {
            match send_file(socket.as_fd(), file, offset..offset + length) {
                Ok(sent @ 1..) => rest.start += sent,
                Err(error)
                    if error.kind() == io::ErrorKind::WouldBlock
                        && poll(&mut [PollFd::new(socket, PollFlags::OUT)], Some(&STALL))
                            == Ok(1) => {}
                _ => break,
            }
        }
        rest.start - span.start
    }
}

/// Sends the start of a span of a file, and gives the count.
#[cfg(target_os = "linux")]
pub fn send_file(socket: BorrowedFd, file: BorrowedFd, mut span: Range<u64>) -> io::Result<u64> {
    let length = (span.end - span.start) as usize;
    Ok(rustix::fs::sendfile(socket, file, Some(&mut span.start), length)? as u64)
}

#[cfg(not(target_os = "linux"))]
pub fn send_file(_: BorrowedFd, _: BorrowedFd, _: Range<u64>) -> io::Result<u64> {
    Err(io::ErrorKind::Unsupported.into())
}
