//! Writes replies to a client, each framed afresh for that client's version of HTTP.

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use larder_http::h1::{
    begin_list, write_chunk_size, write_last_chunk, write_line, write_status_line,
};
use larder_http::{Field, FieldSet, ResponseHead, StatusCode, Version};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::watch::Progress;
use crate::cluster::{PeerStatus, ReplySignature};
use crate::deliver::reply::Head;
use crate::wire::{FileSpan, Writer};
use crate::{Content, Piece, Proxy, Reply};

/// Slices of a stored body in one write: with the head, 1 MiB.
const SLICES_PER_WRITE: usize = 17;
const USUAL_HEAD: usize = 1024;

/// How the client must be answered.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub(super) version: Version,
    pub(super) head_only: bool,
    pub(super) keep_alive: bool,
}

impl Manner {
    /// For a request that was not understood.
    pub(super) const CLOSING: Self =
        Self { version: Version::Http11, head_only: false, keep_alive: false };
}

/// What becomes of the connection after a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Afterwards {
    KeepAlive,
    Close,
    /// The body is incomplete, and only an error can tell the client so.
    Reset,
    /// The client has gone, or is done.
    Drop,
}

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
    /// If the request in hand is from another member.
    pub(super) receipt: Option<ReplySignature>,
    /// Text that goes out with the next write.
    out: Vec<u8>,
    takes_turns: bool,
}

impl Sender {
    pub(super) fn new(writer: Writer, proxy: Arc<Proxy>) -> Self {
        // With more threads, a task that gives up its turn wakes another thread to take it.
        let takes_turns = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
        Self { writer, proxy, receipt: None, out: Vec::new(), takes_turns }
    }

    fn timeout(&self) -> Duration {
        self.proxy.settings.timeouts.send
    }

    pub(super) async fn send(
        &mut self,
        reply: Reply,
        mut manner: Manner,
        progress: &Progress,
    ) -> Afterwards {
        let delimiter = match reply.content.length() {
            _ if manner.head_only || !reply.head().may_have_body() => Delimiter::NoBody,
            Some(_) => Delimiter::Length,
            None if manner.version == Version::Http11 => Delimiter::Chunks,
            None => Delimiter::Close,
        };
        manner.keep_alive &= delimiter != Delimiter::Close;
        self.write_head(&reply, manner, delimiter);
        let Reply { head, mut content, .. } = reply;
        drop(head);
        if self.takes_turns {
            let_others_go_first().await;
        }
        let is_whole = if delimiter == Delimiter::NoBody {
            self.flush().await
        } else if content.slices().is_some() && self.for_sendfile(&mut content).is_none() {
            self.send_stored(&content, progress).await
        } else {
            self.stream(&mut content, delimiter == Delimiter::Chunks, progress).await
        };
        if self.out.capacity() > 4 * USUAL_HEAD {
            self.out = Vec::new();
        }
        match is_whole {
            true if manner.keep_alive => Afterwards::KeepAlive,
            false if delimiter == Delimiter::Close => Afterwards::Reset,
            _ => Afterwards::Close,
        }
    }

    pub(super) async fn send_interim(&mut self, heads: Vec<ResponseHead>) {
        for head in heads {
            write_status_line(&head, &mut self.out);
            head.headers.write(FieldSet::of(&[Field::ContentLength]), &mut self.out);
            self.out.extend_from_slice(b"\r\n");
        }
        // If the client has gone, the final reply finds that out too.
        self.flush().await;
    }

    pub(super) async fn send_established(&mut self) {
        self.out.extend_from_slice(b"HTTP/1.1 200 Connection established\r\n");
        if let Some(receipt) = self.receipt.take() {
            write_line(Field::LarderMember, receipt.for_tunnel(), &mut self.out);
        }
        self.out.extend_from_slice(b"\r\n");
        self.flush().await;
    }

    fn write_head(&mut self, reply: &Reply, manner: Manner, delimiter: Delimiter) {
        let (head, out) = (reply.head(), &mut self.out);
        out.reserve(USUAL_HEAD);
        let mut rewritten = match self.receipt {
            Some(_) => FieldSet::of(&[Field::Via]),
            None => FieldSet::of(&[Field::Via, Field::CacheStatus]),
        };
        let length = reply.content.length().filter(|_| head.may_have_body());
        // A reply to HEAD and a 304 keep the origin's word on the length that a body would have.
        let keeps_length = delimiter == Delimiter::NoBody && length.is_none();
        if !keeps_length || matches!(head.status.as_u16(), 101 | 204) {
            rewritten = rewritten.with(Field::ContentLength);
        }
        if delimiter != Delimiter::Chunks {
            rewritten = rewritten.with(Field::Trailer);
        }
        write_status_line(head, out);
        head.headers.write(rewritten, out);
        if let Head::Stored(_, age) = reply.head {
            write_line(Field::Age, itoa::Buffer::new().format(age), out);
        }
        match length {
            Some(length) => {
                write_line(Field::ContentLength, itoa::Buffer::new().format(length), out)
            }
            None if delimiter == Delimiter::Chunks => {
                write_line(Field::TransferEncoding, "chunked", out)
            }
            None => {}
        }
        begin_list(Field::Via, &head.headers, out);
        for part in [head.version.number(), " ", &self.proxy.name, "\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
        if let Some(receipt) = self.receipt.take() {
            write_line(Field::LarderMember, PeerStatus::write(reply, &receipt), out);
        } else {
            begin_list(Field::CacheStatus, &head.headers, out);
            reply.outcome.write(head.status, out);
            out.extend_from_slice(b"\r\n");
        }
        if head.headers.has(Field::Upgrade) {
            write_line(Field::Connection, "Upgrade", out);
        }
        match (manner.keep_alive, manner.version) {
            _ if head.status == StatusCode::SWITCHING_PROTOCOLS => {}
            (false, _) => write_line(Field::Connection, "close", out),
            (true, Version::Http10) => write_line(Field::Connection, "keep-alive", out),
            (true, _) => {}
        }
        out.extend_from_slice(b"\r\n");
    }

    /// A hit: the head and the cache's own bytes go to the socket together.
    async fn send_stored(&mut self, content: &Content, progress: &Progress) -> bool {
        let (mut slices, timeout) =
            (content.slices().into_iter().flatten().peekable(), self.timeout());
        loop {
            let mut parts = [IoSlice::new(&self.out); SLICES_PER_WRITE];
            let (mut count, mut bytes) = (1, 0);
            for (part, slice) in parts[1..].iter_mut().zip(&mut slices) {
                (*part, count, bytes) = (IoSlice::new(slice), count + 1, bytes + slice.len());
            }
            let is_sent = self.writer.send(&mut parts[..count], timeout).await.is_ok();
            self.out.clear();
            if is_sent {
                progress.count_sent(bytes);
            }
            if !is_sent || slices.peek().is_none() {
                return is_sent;
            }
        }
    }

    fn for_sendfile<'a>(&self, content: &'a mut Content) -> Option<FileSpan<'a>> {
        content.for_sendfile().filter(|_| self.writer.can_sendfile())
    }

    async fn stream(&mut self, content: &mut Content, chunked: bool, progress: &Progress) -> bool {
        loop {
            if !chunked && let Some(mut span) = self.for_sendfile(content) {
                let start = span.unsent.start;
                let sent = self.writer.sendfile(&self.out, &mut span, self.timeout()).await;
                self.out.clear();
                progress.count_sent((span.unsent.start - start) as usize);
                if sent.is_err() {
                    return false;
                }
            }
            let mut next = pin!(content.next());
            let piece = match next.as_mut().now_or_never() {
                Some(piece) => piece,
                // Nothing is held back while the origin is silent.
                None if self.flush().await => progress.awaiting_origin(next).await,
                None => return false,
            };
            match piece {
                Ok(Piece::Data(data)) => {
                    if chunked {
                        write_chunk_size(data.len(), &mut self.out);
                    }
                    let (after, timeout) =
                        (if chunked { &b"\r\n"[..] } else { &[] }, self.timeout());
                    let mut parts = [&self.out, &data[..], after].map(IoSlice::new);
                    if self.writer.send(&mut parts, timeout).await.is_err() {
                        return false;
                    }
                    self.out.clear();
                    progress.count_sent(data.len());
                }
                Ok(Piece::End(trailers)) => {
                    if chunked {
                        write_last_chunk(&trailers, &mut self.out);
                    }
                    return self.flush().await;
                }
                Err(_) => {
                    self.flush().await;
                    return false;
                }
            }
        }
    }

    async fn flush(&mut self) -> bool {
        let timeout = self.timeout();
        let is_sent = self.out.is_empty() || self.writer.send_one(&self.out, timeout).await.is_ok();
        self.out.clear();
        is_sent
    }
}

/// Lets the requests that have already come be read and looked up before this reply is written. Like
/// work then runs together, while its code is in the processor's cache. Tokio's `yield_now` would
/// poll the sockets first.
async fn let_others_go_first() {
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
