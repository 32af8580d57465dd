use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Wire;

/// A wire that records whether its writes are blocked. The `h2` crate writes through it, since `h2`
/// does not say whether it has output waiting.
pub(crate) struct ObservedWire<'a> {
    pub(crate) wire: &'a mut Wire,
    /// Whether the last write found no room.
    pub(crate) is_backed_up: &'a AtomicBool,
}

impl ObservedWire<'_> {
    fn observe<T>(&mut self, write: impl FnOnce(Pin<&mut Wire>) -> Poll<T>) -> Poll<T> {
        let poll = write(Pin::new(self.wire));
        self.is_backed_up.store(poll.is_pending(), Relaxed);
        poll
    }
}

impl AsyncRead for ObservedWire<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.wire.reader.poll_read(cx, into)
    }
}

impl AsyncWrite for ObservedWire<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.observe(|wire| wire.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.observe(|wire| wire.poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.observe(|wire| wire.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.observe(|wire| wire.poll_shutdown(cx))
    }
}
