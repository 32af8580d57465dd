//! A reply's body on its way from upstream. It is read only when asked for, so a slow consumer
//! slows the origin.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use larder_http::{Headers, ResponseHead};
use larder_mirror::{Opening, Verifier};
use tokio::sync::oneshot;

use super::{http1, http2};
use crate::wire::Wire;
use crate::{Failure, Piece, Proxy, Request, Storable, UpstreamError};

#[allow(
    clippy::large_enum_variant,
    reason = "the larger is the usual one, and is boxed with the rest"
)]
pub(super) enum Carrier {
    Http1(http1::Body),
    Http2(http2::Body),
}

/// Why a body did not reach its end.
pub(super) enum Break {
    Stalled,
    Cut(String),
}

pub(crate) struct UpstreamBody {
    proxy: Arc<Proxy>,
    carrier: Carrier,
    length: Option<u64>,
    timeout: Duration,
    put_back: Bytes,
    /// With the URL, for the warning.
    verifier: Option<Box<(Verifier, String)>>,
    /// The first bytes, once [`Self::watch_opening`] has asked for them.
    opening: Option<Vec<u8>>,
    has_ended: bool,
    received: u64,
    /// The only bytes that are wanted, if not all are.
    window: Option<Range<u64>>,
    /// An object that outgrew the cache, without the size of its body.
    unsampled: Option<(Arc<Request>, Storable)>,
    pub(crate) wants_length: Option<oneshot::Sender<u64>>,
    /// Its bytes were counted where they came from the origin.
    pub(super) is_from_member: bool,
}

impl Drop for UpstreamBody {
    fn drop(&mut self) {
        if let (Some(listener), true) = (self.wants_length.take(), self.has_ended) {
            let _ = listener.send(self.received);
        }
        if let (Some((request, head)), true) = (self.unsampled.take(), self.has_ended) {
            let object = Storable { size: head.size + self.received, ..head };
            self.proxy.observer.observe_late(&request, object, self.received);
        }
    }
}

impl UpstreamBody {
    pub(super) fn new(
        proxy: &Arc<Proxy>,
        carrier: Carrier,
        head: &ResponseHead,
        length: Option<u64>,
    ) -> Box<Self> {
        let timeouts = &proxy.settings.timeouts;
        let is_stream = larder_rules::is_event_stream(&head.headers);
        Box::new(Self {
            proxy: Arc::clone(proxy),
            carrier,
            length,
            timeout: if is_stream { timeouts.tunnel } else { timeouts.origin },
            put_back: Bytes::new(),
            verifier: None,
            opening: None,
            has_ended: false,
            received: 0,
            window: None,
            unsampled: None,
            wants_length: None,
            is_from_member: false,
        })
    }

    /// Makes it break off before its last piece unless it has this digest, so that no reader takes it for whole.
    pub(crate) fn verify(&mut self, verifier: Verifier, url: String) {
        self.verifier = Some(Box::new((verifier, url)));
    }

    /// Keeps a copy of the first bytes as they come. Call it before any are taken.
    pub(super) fn watch_opening(&mut self) {
        self.opening = Some(Vec::new());
    }

    /// Waits up to `timeout` for the first bytes, and leaves them to be taken.
    pub(super) async fn await_opening(&mut self, timeout: Duration) -> Result<(), Failure> {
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
    pub(crate) fn left(&self) -> Option<u64> {
        Some(self.length? - self.received + self.put_back.len() as u64)
    }

    /// Makes it a body of `length` bytes, after the first `skipped`.
    pub(crate) fn narrow(&mut self, skipped: u64, length: u64) {
        (self.window, self.length) = (Some(skipped..skipped + length), Some(length));
    }

    /// False if TLS just stopped under a body that runs until the close. Many servers do that, but
    /// so could an attacker, so such a body is delivered and not stored (RFC 9112 section 9.8).
    pub(crate) fn ended_surely(&self) -> bool {
        !matches!(&self.carrier, Carrier::Http1(body) if !body.ended_surely)
    }

    /// A larger cache could have stored it, so the advice must hear of it once its size is known.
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
            Carrier::Http2(_) => None,
        }
    }

    pub(crate) fn next_if_buffered(&mut self) -> Option<Result<Piece, Failure>> {
        if !self.put_back.is_empty() {
            return Some(Ok(Piece::Data(std::mem::take(&mut self.put_back))));
        }
        let piece = match &mut self.carrier {
            Carrier::Http1(body) => body.next_if_buffered(&self.proxy.upstream.pool),
            Carrier::Http2(body) => body.next_if_buffered(),
        };
        piece.map(|piece| self.account_for(piece))
    }

    pub(crate) async fn next(&mut self) -> Result<Piece, Failure> {
        loop {
            let (window, start) = (self.window.clone(), self.received - self.put_back.len() as u64);
            if window.as_ref().is_some_and(|window| start >= window.end) {
                return Ok(Piece::End(Headers::default()));
            }
            match (self.next_of_all().await?, window) {
                (piece, None) => return Ok(piece),
                (Piece::Data(_), Some(window)) if self.received <= window.start => {}
                (Piece::Data(data), Some(Range { start: first, end })) => {
                    let (from, to) = (first.saturating_sub(start), end.min(self.received) - start);
                    return Ok(Piece::Data(data.slice(from as usize..to as usize)));
                }
                (Piece::End(_), Some(_)) => {
                    return Err(self.broken(&"it is shorter than its range"));
                }
            }
        }
    }

    async fn next_of_all(&mut self) -> Result<Piece, Failure> {
        if let Some(piece) = self.next_if_buffered() {
            return piece;
        }
        let piece = match &mut self.carrier {
            Carrier::Http1(body) => body.next(&self.proxy.upstream.pool, self.timeout).await,
            Carrier::Http2(body) => body.next(self.timeout).await,
        };
        self.account_for(piece)
    }

    fn account_for(&mut self, piece: Result<Piece, Break>) -> Result<Piece, Failure> {
        let piece = piece.map_err(|why| match why {
            Break::Cut(cause) => self.broken(&cause),
            Break::Stalled => {
                self.proxy.stats.count_error(UpstreamError::Timeout);
                Failure::gateway_timeout("timed out: the origin stalled in mid-reply")
            }
        })?;
        if let Piece::Data(data) = &piece {
            if !self.is_from_member {
                self.proxy.stats.count_origin_bytes(data.len());
            }
            self.received += data.len() as u64;
            if let Some(opening) = &mut self.opening {
                opening.extend(data.iter().take(Opening::BYTES - opening.len()));
            }
            self.verifier.iter_mut().for_each(|verifier| verifier.0.update(data));
        }
        self.has_ended = matches!(piece, Piece::End(_)) || Some(self.received) == self.length;
        if let Some((verifier, url)) = self.verifier.take_if(|_| self.has_ended).map(|it| *it)
            && let Err(why) = verifier.finish()
        {
            tracing::warn!("{url} is neither kept nor delivered whole: {why}");
            return Err(self.broken(&why));
        }
        Ok(piece)
    }

    /// All of it, if it has no more than `most` bytes.
    pub(crate) async fn gather(&mut self, most: usize) -> Result<Vec<u8>, Failure> {
        let mut all = Vec::new();
        while let Piece::Data(data) = self.next().await? {
            if all.len() + data.len() > most {
                return Err(Failure::bad_gateway(format!("the reply is longer than {most} bytes")));
            }
            all.extend_from_slice(&data);
        }
        Ok(all)
    }

    /// Drops what has come of an unwanted body, which if that is all saves the connection.
    pub(crate) fn discard(&mut self) {
        while let Some(Ok(Piece::Data(_))) = self.next_if_buffered() {}
    }

    fn broken(&self, cause: &dyn std::fmt::Display) -> Failure {
        self.proxy.stats.count_error(UpstreamError::CutBody);
        Failure::bad_gateway(format!("the origin's reply broke off: {cause}"))
    }
}
