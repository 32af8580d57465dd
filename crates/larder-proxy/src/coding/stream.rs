//! Compressing a body for one client, as the body arrives.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{iter, unfold};
use futures_util::{FutureExt, StreamExt};
use larder_http::Headers;
use larder_rules::{CodedBytes, Coding};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Encoder, run_blocking};
use crate::base::{Failure, Piece};
use crate::deliver::{BodyStream, Content, broke_off};

/// A shorter body gains too little to be worth compressing.
pub(crate) const SHORTEST_CODED: u64 = 256;
/// For this long a head is held back, to learn how long its body is.
pub(crate) const WAIT_FOR_BODY: Duration = Duration::from_millis(100);
/// Each stream has an encoder of up to about 1 MiB, for as long as its client takes.
const MAX_STREAMS: usize = 128;
/// One job on the blocking pool takes about this many bytes at most.
const BATCH: usize = 128 * 1024;

/// Whether a body is too short to compress. The first bytes of one with no length are read, and put back.
pub(crate) async fn is_tiny(content: &mut Content) -> bool {
    if let Some(length) = content.length() {
        return length < SHORTEST_CODED;
    }
    let mut rest = std::mem::replace(content, Content::absent()).into_stream();
    let mut first = Vec::new();
    let read = async {
        let mut length = 0;
        while length < SHORTEST_CODED {
            let piece = rest.next().await.unwrap_or_else(|| Err(broke_off()));
            let more = if let Ok(Piece::Data(data)) = &piece { Some(data.len()) } else { None };
            first.push(piece);
            let Some(more) = more else { return true };
            length += more as u64;
        }
        false
    };
    let has_ended = tokio::time::timeout(WAIT_FOR_BODY, read).await.unwrap_or(false);
    *content = Content::relayed(None, Box::pin(iter(first).chain(rest)));
    has_ended
}

/// The right to have one of the [`MAX_STREAMS`] encoders.
pub(crate) struct StreamSlot {
    _permit: SemaphorePermit<'static>,
}

impl StreamSlot {
    /// `None` if all are taken.
    pub(crate) fn take() -> Option<Self> {
        static SLOTS: Semaphore = Semaphore::const_new(MAX_STREAMS);
        Some(Self { _permit: SLOTS.try_acquire().ok()? })
    }

    pub(crate) fn encode(self, content: Content, coding: Coding) -> Content {
        let source = content.into_stream();
        let stream = CodedStream { source, coding, encoder: None, end: None, _slot: self };
        let pieces = unfold(stream, |mut stream| async { Some((stream.next().await, stream)) });
        Content::relayed(None, Box::pin(pieces))
    }
}

struct CodedStream {
    source: BodyStream,
    coding: Coding,
    /// Made by the first job, since that takes a while too.
    encoder: Option<Encoder>,
    /// How the source ended, once it has.
    end: Option<Result<Headers, Failure>>,
    _slot: StreamSlot,
}

/// What follows a batch of the source's bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum After {
    /// The source may be silent for long, so the client must be able to decode all that has come.
    Pause,
    End,
}

impl CodedStream {
    async fn next(&mut self) -> Result<Piece, Failure> {
        while self.end.is_none() {
            let mut batch = Vec::new();
            let after = self.read_batch(&mut batch).await;
            let coded = self.encode(batch, after).await?;
            if !coded.is_empty() {
                return Ok(Piece::Data(coded.into()));
            }
        }
        self.end.clone().unwrap_or_else(|| Err(broke_off())).map(Piece::End)
    }

    /// Waits for one piece, and adds those that have come with it.
    async fn read_batch(&mut self, batch: &mut Vec<Bytes>) -> After {
        let mut length = 0;
        let mut piece = self.source.next().await;
        loop {
            match piece.unwrap_or_else(|| Err(broke_off())) {
                Ok(Piece::Data(data)) => {
                    length += data.len();
                    batch.push(data);
                }
                Ok(Piece::End(trailers)) => {
                    self.end = Some(Ok(trailers));
                    return After::End;
                }
                Err(failure) => {
                    self.end = Some(Err(failure));
                    return After::Pause;
                }
            }
            if length >= BATCH {
                return After::Pause;
            }
            let Some(ready) = self.source.next().now_or_never() else { return After::Pause };
            piece = ready;
        }
    }

    async fn encode(&mut self, batch: Vec<Bytes>, after: After) -> Result<Vec<u8>, Failure> {
        let coding = self.coding;
        let encoder = self.encoder.take();
        let job = move || {
            let mut encoder =
                encoder.map_or_else(|| Encoder::new(coding, CodedBytes::Streamed), Ok)?;
            let mut coded = Vec::new();
            for data in &batch {
                coded.extend(encoder.push(data)?);
            }
            match after {
                After::Pause => coded.extend(encoder.flush()?),
                After::End => return Ok(([coded, encoder.finish()?].concat(), None)),
            }
            Ok((coded, Some(encoder)))
        };
        let (coded, encoder) = run_blocking(job).await?;
        self.encoder = encoder;
        Ok(coded)
    }
}
