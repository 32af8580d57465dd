//! What a reader does when a stored body lacks bytes that its client needs: the cache had no room for
//! them, they were never fetched, or they are damaged. It gets them from the origin, at the client's
//! pace, and only if they are of the same version.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use larder_http::syntax::ContentRange;
use larder_http::{Field, Headers, ResponseHead};
use larder_rules::{is_same_version, strong_validator};
use larder_store::disk::{Extent, Reach, Run, SLICE};
use larder_store::{Body, Buffer, Object, Stop};

use crate::cache::locks::Fetch;
use crate::cache::slices::range_field;
use crate::upstream::{Conditions, UpstreamBody};
use crate::{Failure, Piece, Proxy, Request};

/// What a reader needs beside the body, if that is on disk or has no length yet.
pub(crate) struct ResumableReader {
    proxy: Arc<Proxy>,
    request: Request,
    object: Arc<Object>,
    /// The fetch that is writing it, with whether that was made for this very request.
    flight: Option<(Arc<Fetch>, bool)>,
    mend: Option<GapFill>,
}

/// Bytes on their way from the origin, and to the disk too if there is a `run`.
struct GapFill {
    incoming: Box<UpstreamBody>,
    left: Range<u64>,
    run: Option<Run>,
}

pub(crate) fn broke_off() -> Failure {
    Failure::bad_gateway("the origin's reply broke off")
}

fn changed() -> Failure {
    Failure::bad_gateway("the object changed while it was being sent")
}

impl Proxy {
    pub(crate) fn sequel(
        self: &Arc<Self>,
        request: &Request,
        flight: Option<&Arc<Fetch>>,
        object: &Arc<Object>,
    ) -> Option<Box<ResumableReader>> {
        (object.body.extent().is_some() || object.body.length().is_none()).then(|| {
            let flight = flight.map(|it| (Arc::clone(it), std::ptr::eq(request, &*it.request)));
            let mut request = request.clone();
            request.session = None;
            Box::new(ResumableReader {
                proxy: Arc::clone(self),
                request,
                object: Arc::clone(object),
                flight,
                mend: None,
            })
        })
    }
}

impl ResumableReader {
    /// Trailers are not stored, and may be as personal as a cookie: only the leader gets them.
    pub(crate) fn trailers(&self) -> Headers {
        match &self.flight {
            Some((flight, true)) => std::mem::take(&mut flight.trailers.lock()),
            _ => Headers::default(),
        }
    }

    pub(crate) fn is_mending(&self) -> bool {
        self.mend.is_some()
    }

    fn timeout(&self) -> Duration {
        larder_store::patience(&self.request.demands).1
    }

    /// The first bytes of `span`, and perhaps some after it.
    pub(crate) async fn read(&mut self, span: &Range<u64>) -> Result<Piece, Failure> {
        loop {
            if let Some(mend) = self.mend.as_mut().filter(|mend| mend.left.contains(&span.start)) {
                return mend.read(span).await;
            }
            self.mend = None;
            match read_stored(&self.object.body, span.start, self.timeout()).await {
                Ok(Some(data)) => return Ok(Piece::Data(data)),
                Ok(None) => return Ok(Piece::End(self.trailers())),
                Err(Stop::Failed) => return Err(broke_off()),
                Err(Stop::OutOfRoom) => self.mend = Some(Box::pin(self.begin_mend(span)).await?),
            }
        }
    }

    /// The first reader takes over the fill's connection. Each other makes its own request, so that
    /// none waits for another.
    async fn begin_mend(&self, span: &Range<u64>) -> Result<GapFill, Failure> {
        if let Some((flight, _)) = &self.flight {
            let reaches = |(offset, rest): &mut (u64, Box<UpstreamBody>)| {
                let end = rest.left().map_or(u64::MAX, |left| *offset + left);
                (*offset..end).contains(&span.start)
            };
            if let Some((offset, incoming)) = flight.rest.lock().take_if(reaches) {
                let end = incoming.left().map_or(u64::MAX, |left| offset + left);
                return Ok(GapFill { incoming, left: offset..end, run: None });
            } else if flight.has_broken.load(SeqCst) {
                return Err(broke_off());
            }
        }
        self.proxy.may_forward(&self.request)?;
        let version =
            strong_validator(&self.object.stored.head.headers).filter(|_| self.request.is_sliced);
        match self.object.body.extent().filter(|extent| extent.is_versioned()).zip(version) {
            Some((extent, version)) => self.ask_for_range(extent, version, span).await,
            None => self.ask_for_all(span.start).await,
        }
    }

    async fn ask_for_range(
        &self,
        extent: &Arc<Extent>,
        version: &[u8],
        span: &Range<u64>,
    ) -> Result<GapFill, Failure> {
        let gap = extent.gap(span.clone()).filter(|gap| gap.start <= span.start);
        let range = range_field(gap.as_ref().unwrap_or(span));
        let answer =
            self.proxy.ask(&self.request, Conditions::Range(&range, Some(version)), None).await?;
        let (ResponseHead { status, headers, .. }, length) = (&answer.head, answer.body.length());
        let held = match status.as_u16() {
            200 => length.or(extent.length()).map(|end| ContentRange {
                start: 0,
                end,
                total: Some(end),
            }),
            206 => headers.only(Field::ContentRange).and_then(ContentRange::parse),
            _ => {
                return Err(Failure::bad_gateway(format!(
                    "the origin gave a {status} for the rest"
                )));
            }
        };
        let is_same = |held: &ContentRange| {
            strong_validator(headers) == Some(version)
                && headers.get(Field::ContentEncoding)
                    == self.object.stored.head.headers.get(Field::ContentEncoding)
                && held.total == extent.length()
                && length.is_none_or(|length| length == held.length())
                && (held.start..held.end).contains(&span.start)
        };
        let Some(ContentRange { start, end, .. }) = held.filter(is_same) else {
            self.proxy.store.forget(&self.object);
            extent.retire();
            return Err(changed());
        };
        let reach =
            Reach { span: start..end, held_from: end, is_shared: false, evicts_until: u64::MAX };
        // What one user is sent must not become a part of an object that others get.
        let is_for_its_audience =
            !self.request.demands.is_personal() || self.object.stored.audience.owner().is_some();
        let run = gap.filter(|_| is_for_its_audience).and_then(|_| extent.run(reach));
        Ok(GapFill { incoming: answer.body, left: start..end, run })
    }

    /// With no validator to trust, it goes on only if the body begins with the bytes that we have.
    async fn ask_for_all(&self, offset: u64) -> Result<GapFill, Failure> {
        let answer = self.proxy.ask(&self.request, Conditions::Whole, None).await?;
        let Object { stored, body, .. } = &*self.object;
        let is_same = answer.head.status == stored.head.status
            && answer.body.length().zip(body.length()).is_none_or(|(theirs, ours)| theirs == ours)
            && (!stored.has_validator()
                || is_same_version(&stored.head.headers, &answer.head.headers));
        let mut incoming = is_same.then_some(answer.body).ok_or_else(changed)?;
        match &**body {
            Body::Memory(buffer) => skip_same_bytes(&mut incoming, buffer, offset).await?,
            Body::Disk(extent) => skip_same_slices(&mut incoming, extent, offset).await?,
        }
        Ok(GapFill { incoming, left: offset..body.length().unwrap_or(u64::MAX), run: None })
    }
}

/// The next `length` bytes, or fewer at the end.
async fn take(incoming: &mut UpstreamBody, length: u64) -> Result<Bytes, Failure> {
    let mut taken = Vec::new();
    while (taken.len() as u64) < length
        && let Piece::Data(mut data) = incoming.next().await?
    {
        taken.extend_from_slice(&data.split_to(data.len().min(length as usize - taken.len())));
        incoming.put_back(data);
    }
    Ok(taken.into())
}

async fn skip_same_bytes(
    incoming: &mut UpstreamBody,
    buffer: &Buffer,
    end: u64,
) -> Result<(), Failure> {
    let mut offset = 0;
    while offset < end {
        let expected = buffer.read(offset).await.ok().flatten().ok_or_else(changed)?;
        if take(incoming, expected.len() as u64).await? != expected {
            return Err(changed());
        }
        offset += expected.len() as u64;
    }
    Ok(())
}

async fn skip_same_slices(
    incoming: &mut UpstreamBody,
    extent: &Extent,
    end: u64,
) -> Result<(), Failure> {
    for offset in (0..end).step_by(SLICE as usize) {
        let slice = take(incoming, SLICE).await?;
        if !extent.had(offset, &slice) {
            return Err(changed());
        } else if end - offset < slice.len() as u64 {
            incoming.put_back(slice.slice((end - offset) as usize..));
        }
    }
    Ok(())
}

pub(crate) async fn read_stored(
    body: &Body,
    offset: u64,
    timeout: Duration,
) -> Result<Option<Bytes>, Stop> {
    match body {
        Body::Memory(buffer) => buffer.read(offset).await,
        Body::Disk(extent) => extent.read(offset, timeout).await.map_err(|_| Stop::OutOfRoom),
    }
}

impl GapFill {
    async fn read(&mut self, span: &Range<u64>) -> Result<Piece, Failure> {
        let wanted = loop {
            let start = self.left.start;
            match self.next().await? {
                Piece::Data(_) if self.left.start <= span.start => {}
                Piece::Data(data) => break data.slice((span.start - start) as usize..),
                end @ Piece::End(_) if self.left.end == u64::MAX && start == span.start => {
                    return Ok(end);
                }
                Piece::End(_) => return Err(broke_off()),
            }
        };
        // The rest of the client's last slice is stored first, so that a repeat is a hit.
        while self.run.is_some()
            && self.left.start >= span.end
            && self.left.end - self.left.start < SLICE
        {
            if !matches!(self.next().await, Ok(Piece::Data(_))) {
                break;
            }
        }
        Ok(Piece::Data(wanted))
    }

    async fn next(&mut self) -> Result<Piece, Failure> {
        let piece = self.incoming.next().await?;
        let Piece::Data(data) = &piece else { return Ok(piece) };
        self.left.start += data.len() as u64;
        if self.left.start > self.left.end {
            return Err(changed());
        } else if let Some(run) = &mut self.run {
            let is_written = run.append(&mut data.clone()).await.is_ok();
            if is_written && self.left.is_empty() {
                let _ = run.finish(true).await;
            }
            if !is_written || self.left.is_empty() {
                self.keep_partial();
            }
        }
        Ok(piece)
    }

    fn keep_partial(&mut self) {
        self.run.take().into_iter().for_each(|run| run.extent().list(None));
    }
}

impl Drop for GapFill {
    fn drop(&mut self) {
        self.keep_partial();
    }
}
