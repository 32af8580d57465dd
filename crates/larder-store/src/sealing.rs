//! Moves large bodies that are often sent into sealed files. That costs a copy, so it is done only for
//! those that have proved popular. Bodies share a file, so that together they fill a huge page.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use larder_policy::internal::Handle;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use crate::budget::{Budget, Charge};
use crate::sealed::HUGE_PAGE;
use crate::{Body, Buffer, Found, Object, Store};

/// Below this, a copy costs no more than a second system call.
const SMALLEST: u64 = 64 * 1024;
const LARGEST: u64 = 256 << 20;
/// A body begins to wait for others after this many hits, and gives up on them after this many.
const POPULAR: u8 = 16;
const IMPATIENT: u8 = 64;
/// Each takes a descriptor and a mapping.
const MOST_FILES: u64 = 16 * 1024;

#[derive(Default)]
pub(crate) struct Sealing {
    is_busy: AtomicBool,
    batch: Mutex<Batch>,
    /// The bodies that were moved last. They are no longer charged, so no others move until their readers are done.
    moved: Mutex<Vec<Weak<Body>>>,
    /// The files' bytes. Each file also holds a reference.
    files: Arc<Budget>,
    departed: Arc<AtomicU64>,
}

impl Sealing {
    /// What is charged for bodies that have gone, and is freed by evicting those that share their files.
    pub(crate) fn departed_bytes(&self) -> u64 {
        self.departed.load(Relaxed)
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
    /// The charges of bodies that have gone, whose memory stays for as long as the others do.
    departed: Charge,
    all_departed: Arc<AtomicU64>,
}

impl Drop for SealedFile {
    fn drop(&mut self) {
        self.all_departed.fetch_sub(self.departed.bytes(), Relaxed);
    }
}

/// Where a body is in a sealed file.
pub(crate) struct Seat {
    file: Arc<SealedFile>,
    start: u64,
}

impl Seat {
    pub(crate) fn place(&self) -> (BorrowedFd<'_>, u64) {
        (self.file.file.as_fd(), self.start)
    }

    pub(crate) fn leave(&self, charge: &Charge) {
        self.file.all_departed.fetch_add(charge.bytes(), Relaxed);
        self.file.departed.absorb(charge);
    }
}

impl Store {
    /// What a body leaves behind is free only for other large bodies, which a small cache can least afford.
    fn most_sealed(&self) -> u64 {
        (self.capacity() / 8).saturating_sub(8 << 20).max(self.capacity() / 16)
    }

    /// Counts a hit. If it gives true, the caller must call [`Self::seal`].
    pub fn is_due_for_sealing(&self, Found { object, handle }: &Found) -> bool {
        let (Some(buffer), &Some(handle)) = (object.body.buffer(), handle) else { return false };
        let (length, sealing) = (buffer.length().unwrap_or(0), &self.sealing);
        let room = || self.most_sealed().saturating_sub(sealing.files.used());
        if length < SMALLEST || buffer.file().is_some() || length > LARGEST.min(room()) {
            return false;
        }
        let hits = buffer.hits.load(Relaxed).saturating_add(1);
        buffer.hits.store(hits, Relaxed);
        if hits < POPULAR || sealing.is_busy.load(Relaxed) {
            return false;
        }
        let mut batch = sealing.batch.lock();
        let is_waiting = batch.objects.iter().any(|(_, it)| it.as_ptr() == Arc::as_ptr(object));
        // One that fills a page goes alone, or a small one could keep it in memory after it has gone.
        let fits = batch.bytes < if length < HUGE_PAGE { HUGE_PAGE } else { 1 };
        let is_joining = !is_waiting && fits && batch.bytes + length <= room();
        if is_joining {
            batch.objects.push((handle, Arc::downgrade(object)));
            batch.bytes += length;
            buffer.hits.store(POPULAR, Relaxed);
        }
        (batch.bytes >= HUGE_PAGE || (hits >= IMPATIENT && !is_joining))
            && sealing.moved.lock().iter().all(|body| body.strong_count() == 0)
            && !sealing.is_busy.swap(true, Relaxed)
    }

    /// It blocks for as long as a copy takes. If it fails, the objects stay as they are.
    pub fn seal(&self) {
        let Batch { objects, .. } = std::mem::take(&mut *self.sealing.batch.lock());
        let alive = objects.into_iter().filter_map(|(handle, it)| Some((handle, it.upgrade()?)));
        self.move_to_file(&alive.collect::<Vec<_>>());
        self.sealing.is_busy.store(false, Relaxed);
    }

    fn move_to_file(&self, objects: &[(Handle, Arc<Object>)]) -> Option<()> {
        let buffers = || objects.iter().filter_map(|(_, object)| object.body.buffer());
        buffers().for_each(|buffer| buffer.hits.store(0, Relaxed));
        let (files, total) = (&self.sealing.files, buffers().map(Buffer::filled).sum());
        files.set_limit(self.most_sealed());
        let has_descriptor = Arc::strong_count(files) as u64 <= most_files();
        let counted = Charge::new(files);
        (total > 0 && has_descriptor && counted.try_grow(total)).then_some(())?;
        let parts = buffers().flat_map(|buffer| buffer.slices(0, u64::MAX));
        let (file, mut rest) = crate::sealed::seal(parts).ok()?;
        let (departed, all_departed) =
            (Charge::new(&self.budget), Arc::clone(&self.sealing.departed));
        let file = Arc::new(SealedFile { file, _counted: counted, departed, all_departed });
        let mut moved = Vec::new();
        for ((handle, old), length) in objects.iter().zip(buffers().map(Buffer::filled)) {
            let seat = Seat { file: Arc::clone(&file), start: total - rest.len() as u64 };
            let bytes = rest.split_to(length as usize);
            self.relocate(&mut self.ledger.lock(), *handle, old, |charge| {
                moved.push(Arc::downgrade(&old.body));
                let mut buffer = Buffer::holding(bytes, charge);
                buffer.seat = Some(Box::new(seat));
                buffer
            });
        }
        *self.sealing.moved.lock() = moved;
        Some(())
    }
}

fn most_files() -> u64 {
    getrlimit(Resource::Nofile).current.map_or(MOST_FILES, |limit| MOST_FILES.min(limit / 16))
}
