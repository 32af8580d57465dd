//! The reading side of a connection, with its buffer.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use larder_http::h1::{Malformed, ParsedHead};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::timer::Timer;

/// The buffer starts small, for idle connections, and grows while reads fill it.
const SMALLEST_READ: usize = 4 * 1024;
const LARGEST_READ: usize = 64 * 1024;

pub struct Reader {
    source: Box<dyn AsyncRead + Send + Sync + Unpin>,
    /// What has been read and not yet taken.
    pub buffer: BytesMut,
    read_size: usize,
    /// How much of the buffer is known not to hold a whole head.
    searched: usize,
    timer: Timer,
}

#[derive(Debug)]
pub enum ReadError {
    Closed,
    TimedOut,
    Io(io::Error),
    Malformed(Malformed),
}

type Parser<Head> = fn(&[u8]) -> Result<Option<ParsedHead<Head>>, Malformed>;

impl Reader {
    pub(super) fn new(source: Box<dyn AsyncRead + Send + Sync + Unpin>) -> Self {
        Self {
            source,
            buffer: BytesMut::new(),
            read_size: SMALLEST_READ,
            searched: 0,
            timer: Timer::default(),
        }
    }

    /// Adds at least one byte to the buffer. Nothing is lost if the future is dropped.
    pub async fn fill(&mut self, timeout: Duration) -> Result<(), ReadError> {
        let mut deadline = None;
        poll_fn(|cx| match self.poll_fill(cx) {
            Poll::Pending => self
                .timer
                .poll_expired(cx, &mut deadline, timeout)
                .map(|()| Err(ReadError::TimedOut)),
            ready => ready,
        })
        .await
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ReadError>> {
        if self.buffer.capacity() - self.buffer.len() < self.read_size / 2 {
            if !self.buffer.is_empty() {
                self.buffer.reserve(self.read_size);
            } else if !self.buffer.try_reclaim(self.read_size) {
                // `reserve` would also keep room for the bytes already taken, and so double the memory.
                self.buffer = BytesMut::with_capacity(self.read_size);
            }
        }
        pin!(self.source.read_buf(&mut self.buffer)).poll(cx).map(|read| match read {
            Ok(0) => Err(ReadError::Closed),
            Ok(_) => {
                if self.buffer.len() == self.buffer.capacity() {
                    self.read_size = (self.read_size * 4).min(LARGEST_READ);
                }
                Ok(())
            }
            Err(error) => Err(ReadError::Io(error)),
        })
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.buffer.is_empty() {
            return Pin::new(&mut self.source).poll_read(cx, into);
        }
        into.put_slice(&self.buffer.split_to(self.buffer.len().min(into.remaining())));
        if self.buffer.is_empty() {
            self.buffer = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }

    /// Reads until the buffer holds `length` bytes, all of them by the `deadline`.
    pub async fn fill_to(&mut self, length: usize, deadline: Instant) -> Result<(), ReadError> {
        while self.buffer.len() < length {
            let left = deadline.checked_duration_since(Instant::now());
            self.fill(left.ok_or(ReadError::TimedOut)?).await?;
        }
        Ok(())
    }

    /// Takes a head from the buffer, if there is a whole one.
    pub fn take_head<Head>(&mut self, parse: Parser<Head>) -> Result<Option<Head>, Malformed> {
        let blank = self.buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
        self.buffer.advance(blank);
        // Parsing again for every byte that trickles in would cost the square of the length.
        let length = self.buffer.len();
        let searched = self.searched.min(length);
        let crossed_a_page = searched / SMALLEST_READ != length / SMALLEST_READ;
        let may_be_whole =
            searched == 0 || crossed_a_page || self.buffer[searched..].contains(&b'\n');
        self.searched = length;
        let parsed = if length > 0 && may_be_whole { parse(&self.buffer)? } else { None };
        Ok(parsed.map(|ParsedHead { head, length }| {
            self.buffer.advance(length);
            self.searched = 0;
            head
        }))
    }

    /// Reads a head, all of it within `timeout`. Nothing is lost if the future is dropped.
    pub async fn head<Head>(
        &mut self,
        parse: Parser<Head>,
        timeout: Duration,
    ) -> Result<Head, ReadError> {
        let mut began = None;
        loop {
            if let Some(head) = self.take_head(parse).map_err(ReadError::Malformed)? {
                return Ok(head);
            }
            let spent = began.map_or(Duration::ZERO, |began: Instant| began.elapsed());
            began.get_or_insert_with(Instant::now);
            self.fill(timeout.checked_sub(spent).ok_or(ReadError::TimedOut)?).await?;
        }
    }

    /// Whether the peer has neither closed nor sent anything more.
    pub fn is_quiet(&mut self) -> bool {
        self.buffer.is_empty()
            && self.poll_fill(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Gives back the memory that a large message took, before the connection idles.
    pub fn shrink(&mut self) {
        if self.read_size > SMALLEST_READ && self.buffer.is_empty() {
            self.buffer = BytesMut::new();
            self.read_size = SMALLEST_READ;
        }
    }
}
