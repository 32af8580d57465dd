//! What a reader does when a stored body lacks bytes that its client needs: the cache had no room for
//! them, they were never fetched, or they are damaged. It gets them from the origin, at the client's
//! pace, and only if they are of the same version.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use larder_http::syntax::ContentRange;
use larder_http::{Field, Headers, ResponseHead};
use larder_rules::{is_same_version, strong_validator};
use larder_store::disk::{Extent, ExtentWriter, SLICE, WriteOptions};
use larder_store::{Body, Buffer, DiskTimeouts, Object, Stop};

use super::Cache;
use super::fetch::check_may_forward;
use super::locks::{Fetch, UnstoredRest};
use super::slices::range_field;
use crate::base::{Failure, Piece};
use crate::deliver::{StoredReader, broke_off};
use crate::plan::Request;
use crate::upstream::{Conditions, UpstreamBody};

/// Reads a body that is on disk, or that has no length yet.
struct ResumableReader {
    cache: Arc<Cache>,
    request: Request,
    object: Arc<Object>,
    /// The fetch that is writing the body, if one is.
    fetch: Option<Arc<Fetch>>,
    /// Whether that fetch was made for this very request.
    is_leader: bool,
    gap_fill: Option<GapFill>,
}

/// Bytes on their way from the origin, and to the disk too if there is a `writer`.
struct GapFill {
    upstream: Box<UpstreamBody>,
    left: Range<u64>,
    writer: Option<ExtentWriter>,
}

fn changed() -> Failure {
    Failure::bad_gateway("the object changed while it was being sent")
}

impl Cache {
    /// `None` if the body is in memory and has a length, so that no bytes can turn out to be missing.
    pub(super) fn resumable_reader(
        self: &Arc<Self>,
        request: &Request,
        fetch: Option<&Arc<Fetch>>,
        object: &Arc<Object>,
    ) -> Option<Box<dyn StoredReader>> {
        if object.body.extent().is_none() && object.body.length().is_some() {
            return None;
        }
        let is_leader = fetch.is_some_and(|fetch| std::ptr::eq(request, &*fetch.request));
        let mut request = request.clone();
        request.session = None;
        object.stored.variant.ask_for_same_coding(&mut request.headers);
        Some(Box::new(ResumableReader {
            cache: Arc::clone(self),
            request,
            object: Arc::clone(object),
            fetch: fetch.cloned(),
            is_leader,
            gap_fill: None,
        }))
    }
}

impl StoredReader for ResumableReader {
    fn read<'a>(&'a mut self, span: &'a Range<u64>) -> BoxFuture<'a, Result<Piece, Failure>> {
        Box::pin(self.read_or_fetch(span))
    }

    fn is_fetching(&self) -> bool {
        self.gap_fill.is_some()
    }
}

impl ResumableReader {
    /// Trailers are not stored, and may be as personal as a cookie: only the leader gets them.
    fn trailers(&self) -> Headers {
        match &self.fetch {
            Some(fetch) if self.is_leader => std::mem::take(&mut fetch.trailers.lock()),
            _ => Headers::default(),
        }
    }

    fn timeout(&self) -> Duration {
        DiskTimeouts::of(self.request.directives()).read
    }

    async fn read_or_fetch(&mut self, span: &Range<u64>) -> Result<Piece, Failure> {
        loop {
            if let Some(gap_fill) =
                self.gap_fill.as_mut().filter(|gap_fill| gap_fill.left.contains(&span.start))
            {
                return gap_fill.read(span).await;
            }
            self.gap_fill = None;
            match read_stored(&self.object.body, span.start, self.timeout()).await {
                Ok(Some(data)) => return Ok(Piece::Data(data)),
                Ok(None) => return Ok(Piece::End(self.trailers())),
                Err(Stop::Failed) => return Err(broke_off()),
                Err(Stop::OutOfMemory) => {
                    self.gap_fill = Some(Box::pin(self.begin_gap_fill(span)).await?)
                }
            }
        }
    }

    /// The first reader takes over the fill's connection. Each other reader makes its own request, so that
    /// none waits for another.
    async fn begin_gap_fill(&self, span: &Range<u64>) -> Result<GapFill, Failure> {
        if let Some(fetch) = &self.fetch {
            let span_of = |UnstoredRest { offset, body }: &UnstoredRest| {
                *offset..body.remaining().map_or(u64::MAX, |remaining| offset + remaining)
            };
            if let Some(rest) = fetch.rest.lock().take_if(|it| span_of(it).contains(&span.start)) {
                return Ok(GapFill { left: span_of(&rest), upstream: rest.body, writer: None });
            } else if fetch.has_broken.load(SeqCst) {
                return Err(broke_off());
            }
        }
        check_may_forward(&self.request)?;
        let version = strong_validator(&self.object.stored.head.headers)
            .filter(|_| self.request.plan().may_slice);
        match self.object.body.extent().filter(|extent| extent.is_versioned()).zip(version) {
            Some((extent, version)) => self.fetch_range(extent, version, span).await,
            None => self.fetch_all(span.start).await,
        }
    }

    async fn fetch_range(
        &self,
        extent: &Arc<Extent>,
        version: &[u8],
        span: &Range<u64>,
    ) -> Result<GapFill, Failure> {
        let gap = extent.gap(span.clone()).filter(|gap| gap.start <= span.start);
        let range = range_field(gap.as_ref().unwrap_or(span));
        let response = self
            .cache
            .fetch_head(
                &self.request,
                Conditions::Range { range: &range, if_range: Some(version) },
                None,
            )
            .await?;
        let ResponseHead { status, headers, .. } = &response.head;
        let length = response.body.length();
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
            self.cache.store.remove_object(&self.object);
            extent.retire();
            return Err(changed());
        };
        let options = WriteOptions {
            span: start..end,
            withheld_from: end,
            is_shared: false,
            evicts_until: u64::MAX,
        };
        // What one user is sent must not become a part of an object that others get.
        let is_for_its_audience = !self.request.directives().is_personal()
            || self.object.stored.audience.owner().is_some();
        let writer = gap.filter(|_| is_for_its_audience).and_then(|_| extent.writer(options));
        Ok(GapFill { upstream: response.body, left: start..end, writer })
    }

    /// With no validator to trust, the new body is used only if it begins with the bytes that are stored.
    async fn fetch_all(&self, offset: u64) -> Result<GapFill, Failure> {
        let response = self.cache.fetch_head(&self.request, Conditions::Whole, None).await?;
        let Object { stored, body, .. } = &*self.object;
        let is_same = response.head.status == stored.head.status
            && response
                .body
                .length()
                .zip(body.length())
                .is_none_or(|(theirs, ours)| theirs == ours)
            && (!stored.has_validator()
                || is_same_version(&stored.head.headers, &response.head.headers));
        let mut upstream = is_same.then_some(response.body).ok_or_else(changed)?;
        match &**body {
            Body::Memory(buffer) => skip_same_bytes(&mut upstream, buffer, offset).await?,
            Body::Disk(extent) => skip_same_slices(&mut upstream, extent, offset).await?,
        }
        Ok(GapFill { upstream, left: offset..body.length().unwrap_or(u64::MAX), writer: None })
    }
}

/// The next `length` bytes, or fewer at the end.
async fn take(upstream: &mut UpstreamBody, length: u64) -> Result<Bytes, Failure> {
    let mut taken = Vec::new();
    while (taken.len() as u64) < length
        && let Piece::Data(mut data) = upstream.next().await?
    {
        taken.extend_from_slice(&data.split_to(data.len().min(length as usize - taken.len())));
        upstream.put_back(data);
    }
    Ok(taken.into())
}

async fn skip_same_bytes(
    upstream: &mut UpstreamBody,
    buffer: &Buffer,
    end: u64,
) -> Result<(), Failure> {
    let mut offset = 0;
    while offset < end {
        let expected = buffer.read(offset).await.ok().flatten().ok_or_else(changed)?;
        if take(upstream, expected.len() as u64).await? != expected {
            return Err(changed());
        }
        offset += expected.len() as u64;
    }
    Ok(())
}

async fn skip_same_slices(
    upstream: &mut UpstreamBody,
    extent: &Extent,
    end: u64,
) -> Result<(), Failure> {
    for offset in (0..end).step_by(SLICE as usize) {
        let slice = take(upstream, SLICE).await?;
        if !extent.slice_equals(offset, &slice) {
            return Err(changed());
        } else if end - offset < slice.len() as u64 {
            upstream.put_back(slice.slice((end - offset) as usize..));
        }
    }
    Ok(())
}

pub(super) async fn read_stored(
    body: &Body,
    offset: u64,
    timeout: Duration,
) -> Result<Option<Bytes>, Stop> {
    match body {
        Body::Memory(buffer) => buffer.read(offset).await,
        Body::Disk(extent) => extent.read(offset, timeout).await.map_err(|_| Stop::OutOfMemory),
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
        while self.writer.is_some()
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
        let piece = self.upstream.next().await?;
        let Piece::Data(data) = &piece else { return Ok(piece) };
        self.left.start += data.len() as u64;
        if self.left.start > self.left.end {
            return Err(changed());
        } else if let Some(writer) = &mut self.writer {
            let is_written = writer.append(&mut data.clone()).await.is_ok();
            if is_written && self.left.is_empty() {
                let _ = writer.finish().await;
            }
            if !is_written || self.left.is_empty() {
                self.keep_partial();
            }
        }
        Ok(piece)
    }

    fn keep_partial(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.extent().publish(None);
        }
    }
}

impl Drop for GapFill {
    fn drop(&mut self) {
        self.keep_partial();
    }
}
