//! Writes replies to an HTTP/1 client, each framed afresh for that client's version of HTTP.

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use larder_http::h1::{write_chunk_size, write_last_chunk, write_line, write_status_line};
use larder_http::{Field, ResponseHead, StatusCode, Version};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::Disposition;
use crate::base::Piece;
use crate::deliver::{Content, Reply};
use crate::front::progress::Progress;
use crate::front::reply_fields::{ReplyFields, SKIPPED_IN_INTERIM, Transport};
use crate::proxy::Proxy;
use crate::upstream::{PeerStatus, ReplySignature};
use crate::wire::{FileSpan, Writer};

/// One write takes the head and 16 slices of a stored body, which is 1 MiB.
const SLICES_PER_WRITE: usize = 17;
const USUAL_HEAD: usize = 1024;

/// What the request says about the form of its reply.
#[derive(Clone, Copy)]
pub(super) struct ReplyMode {
    pub(super) version: Version,
    pub(super) head_only: bool,
    pub(super) keep_alive: bool,
}

impl ReplyMode {
    /// For a request that was not understood.
    pub(super) const CLOSING: Self =
        Self { version: Version::Http11, head_only: false, keep_alive: false };
}

/// Not all of a reply was sent: a write failed, or the source of the body did.
struct Incomplete;

/// How the client finds the end of a body.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Delimiter {
    NoBody,
    Length,
    Chunks,
    Close,
}

pub(super) struct Sender {
    pub(super) writer: Writer,
    pub(super) proxy: Arc<Proxy>,
    /// What signs the reply, if the current request is from another member.
    pub(super) signature: Option<ReplySignature>,
    /// Text that goes out with the next write.
    out: Vec<u8>,
    /// Whether to call [`yield_to_ready_tasks`] before each reply.
    batches_writes: bool,
}

impl Sender {
    pub(super) fn new(writer: Writer, proxy: Arc<Proxy>) -> Self {
        // With more threads, a task that gives up its turn wakes another thread to take it.
        let batches_writes = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
        Self { writer, proxy, signature: None, out: Vec::new(), batches_writes }
    }

    fn timeout(&self) -> Duration {
        self.proxy.settings.timeouts.send
    }

    pub(super) async fn send(
        &mut self,
        reply: Reply,
        mut mode: ReplyMode,
        progress: &Progress,
    ) -> Disposition {
        let delimiter = match reply.content.length() {
            _ if mode.head_only || !reply.head().may_have_body() => Delimiter::NoBody,
            Some(_) => Delimiter::Length,
            None if mode.version == Version::Http11 => Delimiter::Chunks,
            None => Delimiter::Close,
        };
        mode.keep_alive &= delimiter != Delimiter::Close;
        self.write_head(&reply, mode, delimiter);
        let Reply { head, mut content, .. } = reply;
        drop(head);
        if self.batches_writes {
            yield_to_ready_tasks().await;
        }
        let sent = if delimiter == Delimiter::NoBody {
            self.flush().await
        } else if content.slices().is_some() && self.for_sendfile(&mut content).is_none() {
            self.send_stored(&content, progress).await
        } else {
            self.stream(&mut content, delimiter, progress).await
        };
        if self.out.capacity() > 4 * USUAL_HEAD {
            self.out = Vec::new();
        }
        match sent {
            Ok(()) if mode.keep_alive => Disposition::KeepAlive,
            Err(Incomplete) if delimiter == Delimiter::Close => Disposition::Reset,
            _ => Disposition::Close,
        }
    }

    pub(super) async fn send_interim(&mut self, heads: Vec<ResponseHead>) {
        for head in heads {
            write_status_line(&head, &mut self.out);
            head.headers.write(SKIPPED_IN_INTERIM, &mut self.out);
            self.out.extend_from_slice(b"\r\n");
        }
        // If the client has gone, the final reply finds that out too.
        let _ = self.flush().await;
    }

    pub(super) async fn send_established(&mut self) {
        self.out.extend_from_slice(b"HTTP/1.1 200 Connection established\r\n");
        if let Some(signature) = self.signature.take() {
            write_line(Field::LarderMember, signature.for_tunnel(), &mut self.out);
        }
        self.out.extend_from_slice(b"\r\n");
        let _ = self.flush().await;
    }

    fn write_head(&mut self, reply: &Reply, mode: ReplyMode, delimiter: Delimiter) {
        let is_chunked = delimiter == Delimiter::Chunks;
        let fields = ReplyFields {
            reply,
            transport: if is_chunked { Transport::Http1Chunked } else { Transport::Http1 },
            head_only: mode.head_only,
            is_for_member: self.signature.is_some(),
        };
        let head = reply.head();
        let out = &mut self.out;
        out.reserve(USUAL_HEAD);
        write_status_line(head, out);
        head.headers.write(fields.skipped(), out);
        if let Some(age) = fields.age() {
            write_line(Field::Age, itoa::Buffer::new().format(age), out);
        }
        if let Some(length) = fields.content_length() {
            write_line(Field::ContentLength, itoa::Buffer::new().format(length), out);
        } else if is_chunked {
            write_line(Field::TransferEncoding, "chunked", out);
        }
        if !reply.hidden.contains(Field::Via) {
            write_line_with(Field::Via, out, |out| fields.write_via(&self.proxy.name, out));
        }
        match self.signature.take() {
            Some(signature) => {
                write_line(Field::LarderMember, PeerStatus::write(reply, &signature), out);
            }
            None if reply.hidden.contains(Field::CacheStatus) => {}
            None => write_line_with(Field::CacheStatus, out, |out| fields.write_cache_status(out)),
        }
        if head.headers.has(Field::Upgrade) {
            write_line(Field::Connection, "Upgrade", out);
        }
        match (mode.keep_alive, mode.version) {
            _ if head.status == StatusCode::SWITCHING_PROTOCOLS => {}
            (false, _) => write_line(Field::Connection, "close", out),
            (true, Version::Http10) => write_line(Field::Connection, "keep-alive", out),
            (true, _) => {}
        }
        out.extend_from_slice(b"\r\n");
    }

    /// A hit: the head and the cache's own bytes go to the socket together.
    async fn send_stored(
        &mut self,
        content: &Content,
        progress: &Progress,
    ) -> Result<(), Incomplete> {
        let mut slices = content.slices().into_iter().flatten().peekable();
        let timeout = self.timeout();
        loop {
            let mut parts = [IoSlice::new(&self.out); SLICES_PER_WRITE];
            let mut count = 1;
            let mut bytes = 0;
            for (part, slice) in parts[1..].iter_mut().zip(&mut slices) {
                *part = IoSlice::new(slice);
                count += 1;
                bytes += slice.len() as u64;
            }
            let sent = self.writer.send(&mut parts[..count], timeout).await;
            self.out.clear();
            sent.map_err(|_| Incomplete)?;
            progress.count_sent(bytes);
            if slices.peek().is_none() {
                return Ok(());
            }
        }
    }

    fn for_sendfile<'a>(&self, content: &'a mut Content) -> Option<FileSpan<'a>> {
        content.for_sendfile().filter(|_| self.writer.can_sendfile())
    }

    /// Sends a body piece by piece, and by `sendfile` where it can.
    async fn stream(
        &mut self,
        content: &mut Content,
        delimiter: Delimiter,
        progress: &Progress,
    ) -> Result<(), Incomplete> {
        let is_chunked = delimiter == Delimiter::Chunks;
        loop {
            if !is_chunked && let Some(mut span) = self.for_sendfile(content) {
                let start = span.unsent.start;
                let sent = self.writer.sendfile(&self.out, &mut span, self.timeout()).await;
                self.out.clear();
                progress.count_sent(span.unsent.start - start);
                sent.map_err(|_| Incomplete)?;
            }
            let mut next = pin!(content.next());
            let piece = match next.as_mut().now_or_never() {
                Some(piece) => piece,
                None => {
                    // Nothing is held back while the origin is silent.
                    self.flush().await?;
                    progress.awaiting_origin(next).await
                }
            };
            match piece {
                Ok(Piece::Data(data)) => {
                    if is_chunked {
                        write_chunk_size(data.len(), &mut self.out);
                    }
                    let chunk_end = if is_chunked { &b"\r\n"[..] } else { &[] };
                    let mut parts = [&self.out, &data[..], chunk_end].map(IoSlice::new);
                    self.writer.send(&mut parts, self.timeout()).await.map_err(|_| Incomplete)?;
                    self.out.clear();
                    progress.count_sent(data.len() as u64);
                }
                Ok(Piece::End(trailers)) => {
                    if is_chunked {
                        write_last_chunk(&trailers, &mut self.out);
                    }
                    return self.flush().await;
                }
                Err(_) => {
                    self.flush().await?;
                    return Err(Incomplete);
                }
            }
        }
    }

    async fn flush(&mut self) -> Result<(), Incomplete> {
        if self.out.is_empty() {
            return Ok(());
        }
        let sent = self.writer.send_one(&self.out, self.timeout()).await;
        self.out.clear();
        sent.map_err(|_| Incomplete)
    }
}

#[inline]
fn write_line_with(field: Field, out: &mut Vec<u8>, write_value: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(field.name().as_bytes());
    out.extend_from_slice(b": ");
    write_value(out);
    out.extend_from_slice(b"\r\n");
}

/// Lets the requests that have already arrived be read and looked up before this reply is written.
/// Lookups and writes then each run in a batch, while their code is in the processor's cache. Tokio's
/// `yield_now` would poll the sockets first.
async fn yield_to_ready_tasks() {
    let mut has_waited = false;
    poll_fn(|cx| match std::mem::replace(&mut has_waited, true) {
        true => Poll::Ready(()),
        false => {
            cx.waker().wake_by_ref();
            Poll::Pending
        }
    })
    .await;
}
