//! Compressed copies of stored bodies, for `--compress`.
//!
//! A copy is an object of its own, under its source's URL and with its source's tags, so eviction, the disk and
//! purges treat it like any other. But no request can look a copy up, since its key has a scope of its own. The
//! source alone decides whether a request is a hit, and its copy is used only if both have the same `body_id`.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::BoxFuture;
use larder_http::Headers;
use larder_rules::{CodedBytes, Coding, Stored, describe_coded};
use larder_store::{Admission, Body, DiskTimeouts, Found, Key, Object, Portion, Store};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::Cache;
use super::gap_fill::read_stored;
use super::locks::{Leader, LockRequest, Role, acquire};
use crate::base::{Failure, Piece};
use crate::coding::{Encoder, WAIT_FOR_BODY, parallelism, run_blocking};
use crate::deliver::{StoredReader, broke_off};
use crate::plan::Request;

/// A longer body is not compressed. Its copy would be held in memory until it is whole, while clients wait.
pub(crate) const LONGEST_CODED: u64 = 32 << 20;
/// The encoder is given blocks of this size, so that its output does not depend on how the source is stored.
const BLOCK: usize = 256 * 1024;
/// How long a request waits for other copies to be made, before its own is begun.
const WAIT_FOR_TURN: Duration = Duration::from_secs(2);

/// The copies that are being made, so that concurrent requests make each one once.
pub(super) struct CopiesUnderWay {
    jobs: Mutex<HashMap<CopyName, Arc<Job>>>,
    turns: Semaphore,
}

/// Holds `None` if the copy could not be made.
type Job = OnceCell<Option<CodedCopy>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct CopyName {
    key_hash: u64,
    body_id: u64,
    coding: Coding,
}

impl Default for CopiesUnderWay {
    fn default() -> Self {
        Self { jobs: Mutex::default(), turns: Semaphore::new(parallelism()) }
    }
}

/// One request's share in a job. The last to be dropped removes the job from the table.
struct Share<'a> {
    table: &'a CopiesUnderWay,
    name: CopyName,
    job: Option<Arc<Job>>,
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        let mut jobs = self.table.jobs.lock();
        self.job = None;
        if jobs.get(&self.name).is_some_and(|job| Arc::strong_count(job) == 1) {
            jobs.remove(&self.name);
        }
    }
}

/// The whole of a body, compressed.
#[derive(Clone)]
pub(crate) struct CodedCopy(Arc<Object>);

impl Cache {
    /// The copy of `source`, if memory has it.
    pub(crate) fn coded_copy_in_memory(
        &self,
        request: &Request,
        source: &Object,
        coding: Coding,
    ) -> Option<CodedCopy> {
        let found =
            self.store.find(copy_key(source, coding), &request.headers, request.directives());
        self.use_if_current(request, source, found.ok()?)
    }

    /// Finds the copy of `source`, or makes and stores it. `None` if the source is slow to arrive, or the cache
    /// has no room or time for a copy.
    pub(crate) async fn coded_copy(
        self: &Arc<Self>,
        request: &Arc<Request>,
        source: &Arc<Object>,
        coding: Coding,
    ) -> Option<CodedCopy> {
        if let Some(copy) = self.find_copy(request, source, coding).await {
            return Some(copy);
        }
        let table = &self.tables.copies_under_way;
        let name = CopyName { key_hash: source.key().hash, body_id: source.stored.body_id, coding };
        let job = Some(Arc::clone(table.jobs.lock().entry(name).or_default()));
        let share = Share { table, name, job };
        let make = || async {
            // Another job may have ended since the first look.
            match self.find_copy(request, source, coding).await {
                None => self.make_copy(request, source, coding).await,
                found => found,
            }
        };
        share.job.as_ref()?.get_or_init(make).await.clone()
    }

    async fn find_copy(
        &self,
        request: &Request,
        source: &Object,
        coding: Coding,
    ) -> Option<CodedCopy> {
        if let Some(copy) = self.coded_copy_in_memory(request, source, coding) {
            return Some(copy);
        }
        let key = copy_key(source, coding);
        let found =
            self.store.find_on_disk(key, &request.headers, request.directives()).await.ok()?;
        if let Some(extent) = found.object.body.extent() {
            let timeout = DiskTimeouts::of(request.directives()).read;
            extent.check(0..extent.length()?, timeout).await.ok()?;
        }
        self.use_if_current(request, source, found)
    }

    fn use_if_current(
        &self,
        request: &Request,
        source: &Object,
        found: Found,
    ) -> Option<CodedCopy> {
        if found.object.stored.body_id != source.stored.body_id || !found.object.body.is_whole() {
            return None;
        }
        self.store.record_hit(&found, request.arrived.instant);
        self.seal_if_due(&found);
        Some(CodedCopy(Arc::clone(&found.object)))
    }

    async fn make_copy(
        self: &Arc<Self>,
        request: &Arc<Request>,
        source: &Object,
        coding: Coding,
    ) -> Option<CodedCopy> {
        // The cache lock is shared with no request. It shows whether the URL is purged meanwhile.
        let Role::Leader(leader) = acquire(self, request, &LockRequest::ALONE) else { return None };
        let timeout = DiskTimeouts::of(request.directives()).read;
        let length = whole_length(&source.body, timeout).await?;
        // In a small cache the copy would evict its own source.
        if length > LONGEST_CODED
            || (self.store.disk().is_none() && length > self.store.capacity() / 3)
        {
            return None;
        }
        let turn = self.tables.copies_under_way.turns.acquire();
        let _turn = tokio::time::timeout(WAIT_FOR_TURN, turn).await.ok()?;
        let coded = compress(&source.body, coding, timeout).await.ok()?;
        let mut stored = source.stored.clone();
        describe_coded(&mut stored.head, coding, CodedBytes::Repeatable);
        store_copy(&leader, copy_key(source, coding), source, stored, coded.into()).await
    }

    /// What reads a copy that is on disk.
    pub(crate) fn copy_reader(
        &self,
        request: &Request,
        copy: &CodedCopy,
    ) -> Option<Box<dyn StoredReader>> {
        copy.body().extent()?;
        Some(Box::new(CopyReader {
            store: Arc::clone(&self.store),
            copy: Arc::clone(&copy.0),
            timeout: DiskTimeouts::of(request.directives()).read,
        }))
    }
}

impl CodedCopy {
    pub(crate) fn body(&self) -> &Arc<Body> {
        &self.0.body
    }
}

/// A route's scope is odd, and that of no route is 0. A copy's is neither.
fn copy_key(source: &Object, coding: Coding) -> Key<'_> {
    let mark = match coding {
        Coding::Gzip => 2,
        Coding::Brotli => 4,
        Coding::Zstd => 6,
    };
    Key { scope: source.key().scope << 3 | mark, ..source.key() }
}

/// The body's length, if all of it is stored, or arrives within [`WAIT_FOR_BODY`].
async fn whole_length(body: &Body, timeout: Duration) -> Option<u64> {
    if body.is_whole() {
        return body.length();
    }
    let read = async {
        let mut length = 0;
        while let Some(data) = read_stored(body, length, timeout).await.ok()? {
            length += data.len() as u64;
        }
        Some(length)
    };
    tokio::time::timeout(WAIT_FOR_BODY, read).await.ok()?
}

async fn compress(body: &Body, coding: Coding, timeout: Duration) -> Result<Vec<u8>, Failure> {
    let mut encoder = None;
    let mut coded = Vec::new();
    let mut offset = 0;
    loop {
        let mut block = Vec::new();
        while block.len() < BLOCK
            && let Some(mut data) =
                read_stored(body, offset, timeout).await.map_err(|_| broke_off())?
        {
            data.truncate(BLOCK - block.len());
            block.extend_from_slice(&data);
            offset += data.len() as u64;
        }
        let job = move || {
            let mut encoder =
                encoder.map_or_else(|| Encoder::new(coding, CodedBytes::Repeatable), Ok)?;
            coded.extend(encoder.push(&block)?);
            if block.len() == BLOCK {
                return Ok((Some(encoder), coded));
            }
            coded.extend(encoder.finish()?);
            Ok((None, coded))
        };
        (encoder, coded) = run_blocking(job).await?;
        if encoder.is_none() {
            return Ok(coded);
        }
    }
}

async fn store_copy(
    leader: &Leader,
    key: Key<'_>,
    source: &Object,
    stored: Stored,
    mut coded: Bytes,
) -> Option<CodedCopy> {
    let store = &leader.cache.store;
    let request = &leader.fetch.request.headers;
    let length = Some(coded.len() as u64);
    let is_wanted = |copy: &Object| leader.refusal(copy).is_none();
    if let Some(mut fill) =
        store.begin_on_disk(key, &stored, source.provenance, Portion::whole(length))
    {
        fill.append(&mut coded).await.ok()?;
        fill.finish(request, is_wanted).await.ok()?;
        return Some(CodedCopy(Arc::clone(fill.object())));
    }
    let mut fill = store.begin(key, stored, source.provenance, length, Admission::Forced).ok()?;
    let copy = CodedCopy(Arc::clone(fill.object()));
    fill.append(&coded).ok()?;
    fill.finish(request, is_wanted);
    Some(copy)
}

/// The origin cannot fill a gap in a copy, so a damaged copy is removed, and made again for the next request.
struct CopyReader {
    store: Arc<Store>,
    copy: Arc<Object>,
    timeout: Duration,
}

impl StoredReader for CopyReader {
    fn read<'a>(&'a mut self, span: &'a Range<u64>) -> BoxFuture<'a, Result<Piece, Failure>> {
        Box::pin(async move {
            let data =
                read_stored(&self.copy.body, span.start, self.timeout).await.map_err(|_| {
                    self.store.remove_object(&self.copy);
                    Failure::bad_gateway("the compressed copy on disk cannot be read")
                })?;
            Ok(data.map_or(Piece::End(Headers::default()), Piece::Data))
        })
    }

    fn is_fetching(&self) -> bool {
        false
    }
}
