use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use larder_store::disk::send_file;
use tokio::io::{AsyncWrite, Interest, WriteHalf};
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

/// TLS that ends without its closing alert is an error to the peer as it is.
impl<T: AsyncWrite + Send> Sink for WriteHalf<T> where Self: Sync {}

pub struct Writer {
    sink: Box<dyn Sink>,
    timer: Timer,
}

impl Writer {
    pub(super) fn new(sink: Box<dyn Sink>) -> Self {
        Self { sink, timer: Timer::default() }
    }

    /// Sends every part, in as few calls as the socket allows. `limit` is on each stall.
    pub async fn send(&mut self, mut parts: &mut [IoSlice<'_>], limit: Duration) -> io::Result<()> {
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            let written = self
                .within(limit, |sink, cx| match &*parts {
                    [only] => sink.poll_write(cx, only),
                    parts => sink.poll_write_vectored(cx, parts),
                })
                .await?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut parts, written);
        }
        self.within(limit, |sink, cx| sink.poll_flush(cx)).await
    }

    pub async fn send_one(&mut self, bytes: &[u8], limit: Duration) -> io::Result<()> {
        self.send(&mut [IoSlice::new(bytes)], limit).await
    }

    /// Sends `head`, and then a span of a file in memory, without copying that. `span` is left with
    /// what did not go. It needs [`Self::socket`].
    pub(crate) async fn send_file(
        &mut self,
        mut head: &[u8],
        file: BorrowedFd<'_>,
        span: &mut Range<u64>,
        limit: Duration,
    ) -> io::Result<()> {
        const WORTH_A_CORK: u64 = 256 * 1024;
        let is_long = span.end - span.start >= WORTH_A_CORK;
        is_long.then(|| self.cork(true));
        while !span.is_empty() {
            let sent = self.within(limit, |sink, cx| {
                let Some(socket) = sink.socket() else { return Poll::Ready(Ok(0)) };
                let send = || match head {
                    [] => send_file(socket.as_fd(), file, span.clone()),
                    head => send_ahead(socket, head),
                };
                loop {
                    ready!(socket.poll_write_ready(cx))?;
                    match socket.try_io(Interest::WRITABLE, send) {
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                        sent => return Poll::Ready(sent),
                    }
                }
            });
            match sent.await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                sent if head.is_empty() => span.start += sent,
                sent => head = &head[sent as usize..],
            }
            // Or a client that takes all at once would keep this thread to itself.
            tokio::task::coop::consume_budget().await;
        }
        is_long.then(|| self.cork(false));
        Ok(())
    }

    /// While it is corked, the socket sends only full packets. That makes a long `sendfile` cheaper.
    #[cfg_attr(
        not(target_os = "linux"),
        expect(unused_variables, reason = "only Linux lends pages")
    )]
    fn cork(&self, is_corked: bool) {
        #[cfg(target_os = "linux")]
        let _ = self.socket().map(|socket| rustix::net::sockopt::set_tcp_cork(socket, is_corked));
    }

    /// Tells the peer that nothing more will come.
    pub async fn finish(&mut self, limit: Duration) -> io::Result<()> {
        self.within(limit, |sink, cx| sink.poll_shutdown(cx)).await
    }

    /// The socket, if bytes go to it as they are.
    pub(crate) fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.sink.socket().map(AsFd::as_fd)
    }

    pub(super) fn sink(&mut self) -> Pin<&mut dyn Sink> {
        Pin::new(&mut *self.sink)
    }

    pub fn reset(self) {
        self.sink.reset();
    }

    async fn within<T>(
        &mut self,
        limit: Duration,
        mut attempt: impl FnMut(Pin<&mut dyn Sink>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> io::Result<T> {
        let mut deadline = None;
        poll_fn(|cx| match attempt(Pin::new(&mut *self.sink), cx) {
            Poll::Pending => {
                let expired = self.timer.poll_expired(cx, &mut deadline, limit);
                expired.map(|()| Err(io::ErrorKind::TimedOut.into()))
            }
            ready => ready,
        })
        .await
    }
}

/// Sends some bytes, which wait to share a packet with what follows.
fn send_ahead(socket: &TcpStream, bytes: &[u8]) -> io::Result<u64> {
    use rustix::net::SendFlags;
    #[cfg(target_os = "linux")]
    let flags = SendFlags::MORE | SendFlags::NOSIGNAL;
    #[cfg(not(target_os = "linux"))]
    let flags = SendFlags::empty();
    Ok(rustix::net::send(socket, bytes, flags)? as u64)
}
