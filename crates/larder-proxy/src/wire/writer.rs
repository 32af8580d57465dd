//! The writing side of a connection.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncWrite, WriteHalf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;

use super::timer::Timer;

pub(super) trait Sink: AsyncWrite + Send + Sync + Unpin {
    /// Ends the connection so that the peer sees an error, and not an orderly end.
    fn reset(self: Box<Self>) {}

    fn socket(&self) -> Option<&TcpStream> {
        None
    }
}

impl Sink for OwnedWriteHalf {
    fn reset(self: Box<Self>) {
        let _ = socket2::SockRef::from((*self).as_ref()).set_linger(Some(Duration::ZERO));
        self.forget();
    }

    fn socket(&self) -> Option<&TcpStream> {
        Some(self.as_ref())
    }
}

/// TLS needs no reset: a peer sees an error if the connection ends without `close_notify`.
impl<T: AsyncWrite + Send> Sink for WriteHalf<T> where Self: Sync {}

pub struct Writer {
    sink: Box<dyn Sink>,
    timer: Timer,
}

impl Writer {
    pub(super) fn new(sink: Box<dyn Sink>) -> Self {
        Self { sink, timer: Timer::default() }
    }

    /// Sends every part, in as few calls as the socket allows. `timeout` is on each stall.
    pub async fn send(
        &mut self,
        mut parts: &mut [IoSlice<'_>],
        timeout: Duration,
    ) -> io::Result<()> {
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            let written = self
                .with_timeout(timeout, |sink, cx| match &*parts {
                    [only] => sink.poll_write(cx, only),
                    parts => sink.poll_write_vectored(cx, parts),
                })
                .await?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut parts, written);
        }
        self.with_timeout(timeout, |sink, cx| sink.poll_flush(cx)).await
    }

    pub async fn send_one(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<()> {
        self.send(&mut [IoSlice::new(bytes)], timeout).await
    }

    /// Tells the peer that nothing more will come.
    pub async fn finish(&mut self, timeout: Duration) -> io::Result<()> {
        self.with_timeout(timeout, |sink, cx| sink.poll_shutdown(cx)).await
    }

    /// The socket, if bytes go to it as they are.
    pub(super) fn socket(&self) -> Option<&TcpStream> {
        self.sink.socket()
    }

    pub(super) fn sink(&mut self) -> Pin<&mut dyn Sink> {
        Pin::new(&mut *self.sink)
    }

    pub fn reset(self) {
        self.sink.reset();
    }

    pub(super) async fn with_timeout<T>(
        &mut self,
        timeout: Duration,
        mut attempt: impl FnMut(Pin<&mut dyn Sink>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> io::Result<T> {
        let mut deadline = None;
        poll_fn(|cx| match attempt(Pin::new(&mut *self.sink), cx) {
            Poll::Pending => {
                let expired = self.timer.poll_expired(cx, &mut deadline, timeout);
                expired.map(|()| Err(io::ErrorKind::TimedOut.into()))
            }
            ready => ready,
        })
        .await
    }
}
