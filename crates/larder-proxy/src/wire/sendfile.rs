//! Sends a stored body straight from its file, which is sealed in memory or lies on disk.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::task::{Poll, ready};
use std::time::Duration;

use larder_store::disk::sendfile;
use larder_store::{Body, FilePosition};
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::Writer;

/// A corked socket sends only full packets, which makes a `sendfile` of this length cheaper.
const WORTH_A_CORK: u64 = 256 * 1024;

/// The part of a stored body that has yet to be sent.
pub(crate) struct FileSpan<'a> {
    pub(crate) body: &'a Body,
    pub(crate) unsent: &'a mut Range<u64>,
}

impl Writer {
    /// Whether bytes go to a socket as they are, with no TLS between.
    pub(crate) fn can_sendfile(&self) -> bool {
        self.socket().is_some()
    }

    /// Sends `head`, and then as much of `span` as can go with no copy. `span.unsent` is left with the
    /// rest, even after an error. `timeout` is on each stall.
    pub(crate) async fn sendfile(
        &mut self,
        mut head: &[u8],
        span: &mut FileSpan<'_>,
        timeout: Duration,
    ) -> io::Result<()> {
        let buffer = match span.body {
            Body::Memory(buffer) => buffer,
            Body::Disk(extent) => {
                // No cork here: around another thread's `sendfile`, it costs a quarter more CPU.
                self.send_one(head, timeout).await?;
                let socket = self.socket().ok_or(io::ErrorKind::Unsupported)?.as_fd();
                span.unsent.start += extent.sendfile(span.unsent.clone(), socket).await?;
                return Ok(());
            }
        };
        // A file in memory never blocks, so this thread makes the call itself.
        let FilePosition { file, start: offset } =
            buffer.file().ok_or(io::ErrorKind::Unsupported)?;
        let is_long = span.unsent.end - span.unsent.start >= WORTH_A_CORK;
        if is_long {
            self.set_cork(true);
        }
        while !span.unsent.is_empty() {
            let sent = self.with_timeout(timeout, |sink, cx| {
                let socket = sink.socket().ok_or(io::ErrorKind::Unsupported)?;
                let in_file = offset + span.unsent.start..offset + span.unsent.end;
                let send = || match head {
                    [] => sendfile(socket.as_fd(), file, in_file.clone()),
                    head => send_with_more_to_come(socket, head),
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
                sent if head.is_empty() => span.unsent.start += sent,
                sent => head = &head[sent as usize..],
            }
            // Otherwise a client that never stalls would keep this thread to itself.
            tokio::task::coop::consume_budget().await;
        }
        if is_long {
            self.set_cork(false);
        }
        Ok(())
    }

    #[cfg_attr(not(target_os = "linux"), expect(unused_variables, reason = "only Linux corks"))]
    fn set_cork(&self, is_corked: bool) {
        #[cfg(target_os = "linux")]
        if let Some(socket) = self.socket() {
            let _ = rustix::net::sockopt::set_tcp_cork(socket, is_corked);
        }
    }
}

/// The kernel holds these bytes back, to share a packet with what follows.
fn send_with_more_to_come(socket: &TcpStream, bytes: &[u8]) -> io::Result<u64> {
    use rustix::net::SendFlags;
    #[cfg(target_os = "linux")]
    let flags = SendFlags::MORE | SendFlags::NOSIGNAL;
    #[cfg(not(target_os = "linux"))]
    let flags = SendFlags::empty();
    Ok(rustix::net::send(socket, bytes, flags)? as u64)
}
