//! A reply's body on its way from upstream. It is read only when asked for, so a slow consumer
//! slows the origin.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::unfold;
use larder_http::Headers;
use larder_mirror::{Opening, Verifier};

use super::{http1, http2};
use crate::base::{Failure, Piece};
use crate::deliver::{BodyStream, Storable};
use crate::plan::Request;
use crate::telemetry::{Counter, Telemetry, UpstreamError};
use crate::wire::Wire;

#[allow(
    clippy::large_enum_variant,
    reason = "the larger is the usual one, and is boxed with the rest"
)]
pub(super) enum Carrier {
    Http1(http1::Body),
    Http2(http2::Body),
    /// The body of a scripted reply, which is all in `put_back`.
    #[cfg(test)]
    Ended,
}

/// Why a body did not reach its end.
pub(super) enum Break {
    Stalled,
    Cut(String),
}

struct DigestCheck {
    verifier: Verifier,
    /// For the warning.
    url: String,
}

pub(crate) struct UpstreamBody {
    telemetry: Arc<Telemetry>,
    carrier: Carrier,
    length: Option<u64>,
    timeout: Duration,
    /// Bytes that were read and not used, which come next.
    put_back: Bytes,
    digest_check: Option<Box<DigestCheck>>,
    /// The first bytes, once [`Self::watch_opening`] has asked for them.
    opening: Option<Vec<u8>>,
    has_ended: bool,
    received: u64,
    /// The only bytes that are wanted, if not all are.
    window: Option<Range<u64>>,
    /// The sample for the sizing advice, of an object that outgrew the cache. It lacks the size of the body.
    unsampled: Option<(Arc<Request>, Storable)>,
    /// The member that fetched these bytes from the origin has counted them already.
    pub(super) is_from_member: bool,
}

impl Drop for UpstreamBody {
    fn drop(&mut self) {
        if let (Some((request, head)), true) = (self.unsampled.take(), self.has_ended) {
            let object = Storable { size: head.size + self.received, ..head };
            self.telemetry.observer.sample_after_body(&request, object, self.received);
        }
    }
}

impl UpstreamBody {
    pub(super) fn new(
        carrier: Carrier,
        length: Option<u64>,
        timeout: Duration,
        telemetry: Arc<Telemetry>,
    ) -> Box<Self> {
        Box::new(Self {
            telemetry,
            carrier,
            length,
            timeout,
            put_back: Bytes::new(),
            digest_check: None,
            opening: None,
            has_ended: false,
            received: 0,
            window: None,
            unsampled: None,
            is_from_member: false,
        })
    }

    /// Unless the body has this digest, it fails in place of its last piece, so that no reader takes it for whole.
    pub(crate) fn verify(&mut self, verifier: Verifier, url: String) {
        self.digest_check = Some(Box::new(DigestCheck { verifier, url }));
    }

    /// Keeps a copy of the first bytes as they come. Call it before any are taken.
    pub(crate) fn watch_opening(&mut self) {
        self.opening = Some(Vec::new());
    }

    /// Waits up to `timeout` for the first bytes, and leaves them to be taken.
    pub(crate) async fn await_opening(&mut self, timeout: Duration) -> Result<(), Failure> {
        if let Ok(piece) = tokio::time::timeout(timeout, self.next()).await
            && let Piece::Data(data) = piece?
        {
            self.put_back(data);
        }
        Ok(())
    }

    pub(crate) fn opening(&self) -> Opening<'_> {
        let Some(bytes) = &self.opening else { return Opening::default() };
        Opening { bytes, length: self.length.or(self.has_ended.then_some(self.received)) }
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    /// How many bytes are still to be taken, if that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        Some(self.length? - self.received + self.put_back.len() as u64)
    }

    /// Cuts the body to the `length` bytes that follow the first `skipped`.
    pub(crate) fn narrow(&mut self, skipped: u64, length: u64) {
        self.window = Some(skipped..skipped + length);
        self.length = Some(length);
    }

    /// False if TLS just stopped under a body that runs until the close. Many servers do that, but
    /// so could an attacker, so such a body is delivered and not stored (RFC 9112 section 9.8).
    pub(crate) fn has_verified_end(&self) -> bool {
        !matches!(&self.carrier, Carrier::Http1(body) if !body.has_verified_end)
    }

    /// A larger cache could have stored this object, so the sizing advice gets a sample once its size is known.
    pub(crate) fn sample_at_end(&mut self, request: &Arc<Request>, head: Storable) {
        self.unsampled = Some((Arc::clone(request), head));
    }

    /// Makes `data` the next bytes.
    pub(crate) fn put_back(&mut self, data: Bytes) {
        self.put_back = if self.put_back.is_empty() {
            data
        } else {
            [&data[..], &self.put_back].concat().into()
        };
    }

    /// The connection itself, after a 101.
    pub(crate) fn take_switched(&mut self) -> Option<Wire> {
        match &mut self.carrier {
            Carrier::Http1(body) => body.take_switched(),
            _ => None,
        }
    }

    pub(crate) fn next_if_buffered(&mut self) -> Option<Result<Piece, Failure>> {
        if !self.put_back.is_empty() {
            return Some(Ok(Piece::Data(std::mem::take(&mut self.put_back))));
        }
        let piece = match &mut self.carrier {
            Carrier::Http1(body) => body.next_if_buffered(),
            Carrier::Http2(body) => body.next_if_buffered(),
            #[cfg(test)]
            Carrier::Ended => Some(Ok(Piece::End(Headers::default()))),
        };
        piece.map(|piece| self.account_for(piece))
    }

    pub(crate) async fn next(&mut self) -> Result<Piece, Failure> {
        loop {
            let window = self.window.clone();
            let start = self.received - self.put_back.len() as u64;
            if window.as_ref().is_some_and(|window| start >= window.end) {
                return Ok(Piece::End(Headers::default()));
            }
            match (self.next_of_all().await?, window) {
                (piece, None) => return Ok(piece),
                (Piece::Data(_), Some(window)) if self.received <= window.start => {}
                (Piece::Data(data), Some(Range { start: first, end })) => {
                    let from = first.saturating_sub(start);
                    let to = end.min(self.received) - start;
                    return Ok(Piece::Data(data.slice(from as usize..to as usize)));
                }
                (Piece::End(_), Some(_)) => {
                    return Err(self.broken(&"it is shorter than its range"));
                }
            }
        }
    }

    pub(super) fn into_stream(self: Box<Self>) -> BodyStream {
        Box::pin(unfold(self, |mut body| async move { Some((body.next().await, body)) }))
    }

    async fn next_of_all(&mut self) -> Result<Piece, Failure> {
        if !self.put_back.is_empty() {
            return Ok(Piece::Data(std::mem::take(&mut self.put_back)));
        }
        let piece = match &mut self.carrier {
            Carrier::Http1(body) => body.next(self.timeout).await,
            Carrier::Http2(body) => body.next(self.timeout).await,
            #[cfg(test)]
            Carrier::Ended => Ok(Piece::End(Headers::default())),
        };
        self.account_for(piece)
    }

    fn account_for(&mut self, piece: Result<Piece, Break>) -> Result<Piece, Failure> {
        let piece = piece.map_err(|why| match why {
            Break::Cut(cause) => self.broken(&cause),
            Break::Stalled => {
                self.telemetry.stats.add(Counter::UpstreamErrors(UpstreamError::Timeout), 1);
                Failure::gateway_timeout("timed out: the origin stalled in mid-reply")
            }
        })?;
        if let Piece::Data(data) = &piece {
            if !self.is_from_member {
                self.telemetry.stats.add(Counter::OriginBytes, data.len() as u64);
            }
            self.received += data.len() as u64;
            if let Some(opening) = &mut self.opening {
                opening.extend(data.iter().take(Opening::BYTES - opening.len()));
            }
            if let Some(check) = &mut self.digest_check {
                check.verifier.update(data);
            }
        }
        self.has_ended = matches!(piece, Piece::End(_)) || Some(self.received) == self.length;
        if let Some(DigestCheck { verifier, url }) =
            self.digest_check.take_if(|_| self.has_ended).map(|it| *it)
            && let Err(why) = verifier.finish()
        {
            tracing::warn!("{url} is neither kept nor delivered whole: {why}");
            return Err(self.broken(&why));
        }
        Ok(piece)
    }

    /// The whole body, or an error if it has more than `most` bytes.
    pub(crate) async fn read_all(&mut self, most: usize) -> Result<Vec<u8>, Failure> {
        let mut all = Vec::new();
        while let Piece::Data(data) = self.next().await? {
            if all.len() + data.len() > most {
                return Err(Failure::bad_gateway(format!("the reply is longer than {most} bytes")));
            }
            all.extend_from_slice(&data);
        }
        Ok(all)
    }

    /// Drops what has arrived of an unwanted body. If that is all of it, the connection can be used again.
    pub(crate) fn discard(&mut self) {
        while let Some(Ok(Piece::Data(_))) = self.next_if_buffered() {}
    }

    fn broken(&self, cause: &dyn std::fmt::Display) -> Failure {
        self.telemetry.stats.add(Counter::UpstreamErrors(UpstreamError::CutBody), 1);
        Failure::bad_gateway(format!("the origin's reply broke off: {cause}"))
    }
}

#[cfg(test)]
impl UpstreamBody {
    pub(crate) fn scripted(text: &'static str) -> Box<Self> {
        let length = text.len() as u64;
        let mut body = Self::new(Carrier::Ended, Some(length), Duration::MAX, Arc::default());
        body.put_back = text.into();
        body.received = length;
        body
    }
}
