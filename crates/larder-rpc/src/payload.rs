//! Bodies on their way out. A reply gives its body's length first, and cannot turn into an error
//! halfway, so a body that is not whole in the cache is buffered in memory, within a budget.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder_http::StatusCode;
use larder_proxy::wire::Writer;
use larder_proxy::{Content, Failure};
use larder_rules::Reason;

/// The bytes that buffered bodies may still take.
pub(crate) struct Budget(AtomicU64);

impl Budget {
    pub(crate) fn new(bytes: u64) -> Arc<Self> {
        Arc::new(Self(AtomicU64::new(bytes)))
    }
}

pub(crate) struct BufferedBody {
    pub(crate) bytes: Vec<u8>,
    charged: u64,
    pub(crate) limit: u64,
    budget: Arc<Budget>,
}

impl BufferedBody {
    pub(crate) fn new(limit: u64, budget: &Arc<Budget>) -> Self {
        Self { bytes: Vec::new(), charged: 0, limit, budget: Arc::clone(budget) }
    }

    /// An empty body with the same limit and budget.
    pub(crate) fn empty_like(&self) -> Self {
        Self::new(self.limit, &self.budget)
    }

    /// Fails at once if the budget is spent. Waiting would let one slow call hold up the others.
    pub(crate) fn push(&mut self, data: &[u8]) -> Result<(), Failure> {
        let more = data.len() as u64;
        check_length(self.charged + more, self.limit)?;
        if self.budget.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(more)).is_err() {
            let text =
                "this body, with those of other calls under way, needs more than --rpc-memory";
            return Err(Failure::new(StatusCode::SERVICE_UNAVAILABLE, Reason::MemoryFull, text));
        }
        self.charged += more;
        self.bytes.extend_from_slice(data);
        Ok(())
    }
}

impl Drop for BufferedBody {
    fn drop(&mut self) {
        self.budget.0.fetch_add(self.charged, Relaxed);
    }
}

pub(crate) fn check_length(length: u64, limit: u64) -> Result<(), Failure> {
    if length <= limit {
        return Ok(());
    }
    let text = format!("the body is too large: the limit is {limit} bytes (--rpc-max-body)");
    Err(Failure::new(StatusCode::BAD_GATEWAY, Reason::TooLarge, text))
}

pub(crate) enum Payload {
    /// Whole in the cache, and sent from there.
    Cached(Content),
    Buffered(BufferedBody),
}

/// A body that a message can carry.
pub trait MessageBody {
    fn slices(&self) -> impl Iterator<Item = &[u8]>;

    fn length(&self) -> usize {
        self.slices().map(<[u8]>::len).sum()
    }
}

impl MessageBody for Vec<u8> {
    fn slices(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self[..])
    }
}

impl MessageBody for Payload {
    fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let (cached, buffered) = match self {
            Self::Cached(content) => (content.slices(), None),
            Self::Buffered(buffered) => (None, Some(&buffered.bytes[..])),
        };
        cached.into_iter().flatten().chain(buffered)
    }
}

/// An encoded message. The body is sent from where it lies, and is not copied into `text`.
pub struct Outgoing<B = Vec<u8>> {
    pub(crate) text: Vec<u8>,
    pub(crate) body: Option<Inserted<B>>,
}

pub(crate) struct Inserted<B> {
    /// The offset in `text` at which the body belongs.
    offset: usize,
    body: B,
}

impl<B: MessageBody> Outgoing<B> {
    pub(crate) fn unframed() -> Self {
        Self { text: Vec::with_capacity(128), body: None }
    }

    /// Reserves four bytes at the front for [`Self::close_frame`].
    pub(crate) fn framed() -> Self {
        let mut message = Self::unframed();
        message.text.resize(4, 0);
        message
    }

    pub(crate) fn append_body(&mut self, body: B) {
        self.body = Some(Inserted { offset: self.text.len(), body });
    }

    pub(crate) fn length(&self) -> usize {
        self.text.len() + self.body.as_ref().map_or(0, |inserted| inserted.body.length())
    }

    /// Writes the length at the front of a framed message, ORed with `bits`.
    pub(crate) fn close_frame(&mut self, bits: u32) {
        let length = (self.length() - 4) as u32 | bits;
        self.text[..4].copy_from_slice(&length.to_be_bytes());
    }

    fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let (before, after) =
            self.text.split_at(self.body.as_ref().map_or(0, |inserted| inserted.offset));
        let body = self.body.iter().flat_map(|inserted| inserted.body.slices());
        [before].into_iter().chain(body).chain([after]).filter(|slice| !slice.is_empty())
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.slices().collect::<Vec<_>>().concat()
    }

    pub(crate) async fn send(&self, writer: &mut Writer, timeout: Duration) -> io::Result<()> {
        let mut parts: Vec<_> = self.slices().map(IoSlice::new).collect();
        writer.send(&mut parts, timeout).await
    }
}
