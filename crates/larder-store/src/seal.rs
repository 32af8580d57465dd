//! Moves large, popular bodies into sealed memfds, for `sendfile`. A move costs a copy, so a body
//! must first have had some hits. Bodies share a memfd, so that together they fill a huge page.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use larder_policy::internal::Handle;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use crate::budget::{Budget, Charge};
use crate::memfd::{HUGE_PAGE, Memfd};
use crate::{Body, Buffer, FilePosition, Found, Object, Store};

/// For a smaller body, copying to the socket costs no more than `sendfile`'s extra system call.
const MIN_BODY: u64 = 64 * 1024;
const MAX_BODY: u64 = 256 << 20;
/// A body joins the batch after this many hits.
const HITS_TO_JOIN: u8 = 16;
/// A batch that is not full is sealed anyway once a body has had this many hits.
const HITS_TO_FLUSH: u8 = 64;
/// Each memfd takes a descriptor and a mapping.
const MAX_FILES: u64 = 16 * 1024;

#[derive(Default)]
pub(crate) struct Sealer {
    is_busy: AtomicBool,
    batch: Mutex<Batch>,
    /// The originals of the last batch. Their charges went to the copies, so no other batch moves
    /// until the originals' readers are done.
    moved: Mutex<Vec<Weak<Body>>>,
    /// The bytes in memfds. Each memfd holds a reference, which gives the number of memfds too.
    files: Arc<Budget>,
    evicted: Arc<AtomicU64>,
}

impl Sealer {
    /// The bytes still charged for evicted bodies. An evicted body counts against `--memory` until
    /// every body in its memfd is evicted.
    pub(crate) fn evicted_bytes(&self) -> u64 {
        self.evicted.load(Relaxed)
    }
}

/// The bodies for the next file.
#[derive(Default)]
struct Batch {
    objects: Vec<(Handle, Weak<Object>)>,
    bytes: u64,
}

struct SealedFile {
    file: File,
    _counted: Charge,
    /// The charges of this file's evicted bodies, whose pages stay until the file is closed.
    evicted: Charge,
    total_evicted: Arc<AtomicU64>,
}

impl Drop for SealedFile {
    fn drop(&mut self) {
        self.total_evicted.fetch_sub(self.evicted.bytes(), Relaxed);
    }
}

/// Where a body is in a sealed file.
pub(crate) struct SealedRange {
    file: Arc<SealedFile>,
    start: u64,
}

impl SealedRange {
    pub(crate) fn position(&self) -> FilePosition<'_> {
        FilePosition { file: self.file.file.as_fd(), start: self.start }
    }

    /// Hands a dropped body's charge over to its file.
    pub(crate) fn absorb_charge(&self, charge: &Charge) {
        self.file.total_evicted.fetch_add(charge.bytes(), Relaxed);
        self.file.evicted.absorb(charge);
    }
}

impl Store {
    /// The bound on bytes in memfds. The heap that a moved body frees is reused only for other
    /// large bodies, a waste that a small cache can least afford.
    fn max_sealed_bytes(&self) -> u64 {
        (self.capacity() / 8).saturating_sub(8 << 20).max(self.capacity() / 16)
    }

    /// Counts a hit on the object. After a result of true, the caller must call [`Self::seal`].
    pub fn is_due_for_sealing(&self, Found { object, handle }: &Found) -> bool {
        let (Some(buffer), &Some(handle)) = (object.body.buffer(), handle) else { return false };
        let length = buffer.length().unwrap_or(0);
        let sealer = &self.sealer;
        let available = || self.max_sealed_bytes().saturating_sub(sealer.files.used());
        if length < MIN_BODY || buffer.file().is_some() || length > MAX_BODY.min(available()) {
            return false;
        }
        let hits = buffer.hits.load(Relaxed).saturating_add(1);
        buffer.hits.store(hits, Relaxed);
        if hits < HITS_TO_JOIN || sealer.is_busy.load(Relaxed) {
            return false;
        }
        let mut batch = sealer.batch.lock();
        let is_waiting = batch.objects.iter().any(|(_, it)| it.as_ptr() == Arc::as_ptr(object));
        // A body that fills a huge page joins only an empty batch, or a small body could keep the
        // large one's memory in use after its eviction.
        let fits = batch.bytes < if length < HUGE_PAGE { HUGE_PAGE } else { 1 };
        let is_joining = !is_waiting && fits && batch.bytes + length <= available();
        if is_joining {
            batch.objects.push((handle, Arc::downgrade(object)));
            batch.bytes += length;
            buffer.hits.store(HITS_TO_JOIN, Relaxed);
        }
        (batch.bytes >= HUGE_PAGE || (hits >= HITS_TO_FLUSH && !is_joining))
            && sealer.moved.lock().iter().all(|body| body.strong_count() == 0)
            && !sealer.is_busy.swap(true, Relaxed)
    }

    /// Moves the batch to a memfd. Blocks for the copy. On failure, the objects stay as they are.
    pub fn seal(&self) {
        let Batch { objects, .. } = std::mem::take(&mut *self.sealer.batch.lock());
        let alive = objects.into_iter().filter_map(|(handle, it)| Some((handle, it.upgrade()?)));
        self.move_to_file(&alive.collect::<Vec<_>>());
        self.sealer.is_busy.store(false, Relaxed);
    }

    fn move_to_file(&self, objects: &[(Handle, Arc<Object>)]) -> Option<()> {
        let buffers = || objects.iter().filter_map(|(_, object)| object.body.buffer());
        buffers().for_each(|buffer| buffer.hits.store(0, Relaxed));
        let files = &self.sealer.files;
        let total = buffers().map(Buffer::filled).sum();
        files.set_limit(self.max_sealed_bytes());
        let has_descriptor = Arc::strong_count(files) as u64 <= max_files();
        let counted = Charge::new(files);
        (total > 0 && has_descriptor && counted.try_grow(total).is_ok()).then_some(())?;
        let parts = buffers().flat_map(|buffer| buffer.slices(0, u64::MAX));
        let Memfd { file, bytes: mut rest } = crate::memfd::seal(parts).ok()?;
        let evicted = Charge::new(&self.budget);
        let total_evicted = Arc::clone(&self.sealer.evicted);
        let file = Arc::new(SealedFile { file, _counted: counted, evicted, total_evicted });
        let mut moved = Vec::new();
        for ((handle, old), length) in objects.iter().zip(buffers().map(Buffer::filled)) {
            let sealed = SealedRange { file: Arc::clone(&file), start: total - rest.len() as u64 };
            let bytes = rest.split_to(length as usize);
            self.relocate(&mut self.ledger.lock(), *handle, old, |charge| {
                moved.push(Arc::downgrade(&old.body));
                let mut buffer = Buffer::from_bytes(bytes, charge);
                buffer.sealed = Some(Box::new(sealed));
                buffer
            });
        }
        *self.sealer.moved.lock() = moved;
        Some(())
    }
}

fn max_files() -> u64 {
    getrlimit(Resource::Nofile).current.map_or(MAX_FILES, |limit| MAX_FILES.min(limit / 16))
}
