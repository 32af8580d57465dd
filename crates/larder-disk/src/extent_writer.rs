//! Writes one stream of bytes into an [`Extent`]. A writer buffers one slice, whatever the body's
//! size.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use crate::catalog::BodyFile;
use crate::extent::index_of;
use crate::files::NumberedFile;
use crate::format::{Slice, body_name};
use crate::space::{Reservation, in_blocks};
use crate::{Extent, SLICE};

const MAX_WRITERS: usize = 512;
/// A download may spend this long waiting for the disk, and each slice written refunds a part. So a
/// download stops being stored if the disk is slower than 2.5 MB/s.
const WAIT_BUDGET: Duration = Duration::from_secs(5);
const REFUND_PER_SLICE: Duration = Duration::from_millis(100);

/// Why a slice was not written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteError {
    TooLarge,
    /// Transfers under way hold the space.
    NoSpace,
    Failed,
}

/// What a [`ExtentWriter`] is to write, and how.
pub struct WriteOptions {
    /// The bytes that will come. Those before the first slice's start are skipped.
    pub span: Range<u64>,
    /// Readers get this byte and later ones only once the writer is dropped. So a client that has
    /// its whole reply, and asks again, gets a hit.
    pub withheld_from: u64,
    /// Whether readers may wait for this writer. They must not if it goes at one client's pace.
    pub is_shared: bool,
    /// Past this offset the writer takes free space only, and evicts nothing.
    pub evicts_until: u64,
}

/// A writer's progress, as readers see it.
pub(crate) struct Progress {
    id: u64,
    /// The offset of the slice that is being buffered.
    start: u64,
    buffered: Arc<Vec<u8>>,
    pub(crate) end: u64,
    withheld_from: u64,
    is_shared: bool,
}

impl Progress {
    pub(crate) fn reached(&self) -> u64 {
        self.start + self.buffered.len() as u64
    }

    pub(crate) fn will_write(&self, offset: u64) -> bool {
        self.is_shared && (self.start..self.end).contains(&offset)
    }

    /// Where a read from `offset` must stop. Bytes are withheld only while the writer is on its
    /// last slices, so no wait is long.
    pub(crate) fn withholds_from(&self, offset: u64) -> Option<u64> {
        let is_ending = self.end.saturating_sub(self.reached()) <= 2 * SLICE;
        (self.is_shared && is_ending && offset < self.end).then_some(self.withheld_from)
    }

    pub(crate) fn copy_from(&self, offset: u64) -> Option<Bytes> {
        let end = self.reached().min(self.withholds_from(offset).unwrap_or(u64::MAX));
        (self.start..end).contains(&offset).then(|| {
            Bytes::copy_from_slice(
                &self.buffered[(offset - self.start) as usize..(end - self.start) as usize],
            )
        })
    }
}

struct FullSlice {
    start: u64,
    bytes: Arc<Vec<u8>>,
}

/// Where the slice at a body's end goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LastSlice {
    ToDisk,
    InMemory,
}

pub struct ExtentWriter {
    extent: Arc<Extent>,
    id: u64,
    /// The offset of the next byte to come.
    next: u64,
    evicts_until: u64,
    wait_budget: Duration,
}

impl Extent {
    /// `None` if the disk is failing, or has too many writers.
    pub fn writer(self: &Arc<Self>, options: WriteOptions) -> Option<ExtentWriter> {
        static NEXT_ID: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let WriteOptions { span, withheld_from, is_shared, evicts_until } = options;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let extent = Arc::clone(self);
        let writer =
            ExtentWriter { extent, id, next: span.start, evicts_until, wait_budget: WAIT_BUDGET };
        if self.disk.extent_writers.fetch_add(1, Relaxed) >= MAX_WRITERS || !self.disk.is_writable()
        {
            return None;
        }
        let start = span.start.checked_next_multiple_of(SLICE)?;
        let buffered = Arc::default();
        self.state.lock().in_progress.push(Progress {
            id,
            start,
            buffered,
            end: span.end,
            withheld_from,
            is_shared,
        });
        Some(writer)
    }

    /// Writes the slice that begins at `start`. Blocks.
    fn write_slice(
        self: &Arc<Self>,
        start: u64,
        bytes: &[u8],
        evicts_until: u64,
    ) -> io::Result<Result<(), WriteError>> {
        let disk = &self.disk;
        if self.file.get().is_none() {
            let mut writer = disk.writer()?;
            if self.file.get().is_none() {
                let NumberedFile { number, file } = disk.create(&mut writer, body_name)?;
                let mut catalog = disk.catalog.lock();
                catalog.bodies.insert(
                    number,
                    BodyFile { extent: Arc::downgrade(self), ..BodyFile::default() },
                );
                catalog.orphans.insert(number);
                let _ = self.file.set(NumberedFile { number, file });
            }
        }
        let Some(NumberedFile { number, file }) = self.file.get() else {
            return Ok(Err(WriteError::Failed));
        };
        // Slices are aligned in the file, so the padding after a short last slice counts too.
        let padding = |length: u64| length.next_multiple_of(SLICE) - in_blocks(length);
        let needed = in_blocks(bytes.len() as u64) + padding(self.state.lock().file_length);
        let mut reservation = disk.catalog.lock().try_reserve(needed);
        if reservation == Reservation::Refused && start < evicts_until {
            reservation = disk.reserve(&mut *disk.writer()?, needed)?;
        }
        if reservation == Reservation::Refused {
            return Ok(Err(WriteError::NoSpace));
        }
        let mut state = self.state.lock();
        let before = state.file_length;
        let offset = state.file_length.next_multiple_of(SLICE);
        state.file_length = offset + bytes.len() as u64;
        let grown = in_blocks(state.file_length) - in_blocks(before);
        let mut catalog = disk.catalog.lock();
        catalog.reserved = catalog.reserved + grown - needed;
        catalog.bodies.entry(*number).and_modify(|body| body.charged += grown);
        drop((catalog, state));
        file.write_at(bytes, offset)?;
        let slice = Slice { position: index_of(offset), sum: xxh3_64(bytes), is_checked: true };
        self.state.lock().slices.entry(index_of(start)).or_insert(slice);
        Ok(Ok(()))
    }
}

impl ExtentWriter {
    pub fn extent(&self) -> &Arc<Extent> {
        &self.extent
    }

    /// The offset of the next byte to come.
    pub fn offset(&self) -> u64 {
        self.next
    }

    /// Takes all of `data`. On an error, `data` is left with every byte from [`Self::offset`] on,
    /// which is where the written slices end.
    pub async fn append(&mut self, data: &mut Bytes) -> Result<(), WriteError> {
        while !data.is_empty() {
            let Some(FullSlice { start, bytes: slice }) = self.buffer(data) else { continue };
            if let Err(error) = self.write(start, Arc::clone(&slice)).await {
                *data = [&slice[..], data].concat().into();
                self.next = start;
                self.extent.state.lock().unwritten_slice = Some((start, data.slice(..slice.len())));
                return Err(error);
            }
            drop(slice);
            self.with_progress(|progress| {
                Arc::make_mut(&mut progress.buffered).clear();
                progress.start += SLICE;
            });
        }
        Ok(())
    }

    /// Buffers the start of `data`, and gives the slice once it is full.
    fn buffer(&mut self, data: &mut Bytes) -> Option<FullSlice> {
        let next = self.next;
        let (taken, full) = self
            .with_progress(|progress| {
                if next < progress.start {
                    return ((progress.start - next).min(data.len() as u64) as usize, None);
                }
                let buffered = Arc::make_mut(&mut progress.buffered);
                let taken = data.len().min(SLICE as usize - buffered.len());
                buffered
                    .reserve_exact((buffered.len() + taken).next_power_of_two() - buffered.len());
                buffered.extend_from_slice(&data[..taken]);
                (
                    taken,
                    (buffered.len() as u64 == SLICE).then(|| FullSlice {
                        start: progress.start,
                        bytes: Arc::clone(&progress.buffered),
                    }),
                )
            })
            .unwrap_or((data.len(), None));
        data.advance(taken);
        self.next += taken as u64;
        self.extent.changed.notify_waiters();
        full
    }

    async fn write(&mut self, start: u64, slice: Arc<Vec<u8>>) -> Result<(), WriteError> {
        let extent = Arc::clone(&self.extent);
        let disk = &self.extent.disk;
        let index = index_of(start);
        if extent.state.lock().slices.contains_key(&index) {
            return Ok(());
        } else if start + slice.len() as u64 > disk.largest_body() {
            return Err(WriteError::TooLarge);
        }
        let evicts_until = self.evicts_until;
        let began = Instant::now();
        let write = move || {
            let written = extent.write_slice(start, &slice, evicts_until);
            written.inspect_err(|error| extent.disk.report_failure(error)).ok()
        };
        let written = disk.run_blocking(&disk.writers, self.wait_budget, write).await.flatten();
        self.wait_budget =
            (self.wait_budget.saturating_sub(began.elapsed()) + REFUND_PER_SLICE).min(WAIT_BUDGET);
        written.unwrap_or(Err(WriteError::Failed))
    }

    /// All of a body of unknown length that has ended, if it is no longer than `limit`.
    pub fn small_body(&self, limit: u64) -> Option<Bytes> {
        self.with_progress(|progress| Bytes::copy_from_slice(&progress.buffered))
            .filter(|_| self.next <= limit)
    }

    /// Ends a stream that had no error. If the stream reached the body's end, writes the last
    /// slice. Readers see the end once the writer is dropped.
    pub async fn finish(&mut self) -> Result<(), WriteError> {
        self.end(LastSlice::ToDisk).await
    }

    /// As [`Self::finish`], but the last slice is kept only in memory, for the current readers.
    pub async fn finish_in_memory(&mut self) -> Result<(), WriteError> {
        self.end(LastSlice::InMemory).await
    }

    async fn end(&mut self, last_slice: LastSlice) -> Result<(), WriteError> {
        let Some((start, slice)) = self.with_progress(|it| (it.start, Arc::clone(&it.buffered)))
        else {
            return Ok(());
        };
        let next = self.next;
        let extent = Arc::clone(&self.extent);
        let is_last = {
            let mut state = extent.state.lock();
            if state.length.is_none() {
                state.in_progress.iter_mut().for_each(|progress| {
                    progress.end = next + 1;
                    progress.withheld_from = next;
                });
            }
            *state.length.get_or_insert(next) == next && !slice.is_empty()
        };
        let written = if is_last && last_slice == LastSlice::ToDisk {
            self.write(start, Arc::clone(&slice)).await
        } else {
            Ok(())
        };
        if is_last && (written.is_err() || last_slice == LastSlice::InMemory) {
            extent.state.lock().unwritten_slice = Some((start, Bytes::copy_from_slice(&slice)));
        }
        written
    }

    fn with_progress<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> Option<T> {
        self.extent
            .state
            .lock()
            .in_progress
            .iter_mut()
            .find(|progress| progress.id == self.id)
            .map(change)
    }
}

impl Drop for ExtentWriter {
    fn drop(&mut self) {
        self.extent.disk.extent_writers.fetch_sub(1, Relaxed);
        self.extent.state.lock().in_progress.retain(|progress| progress.id != self.id);
        self.extent.changed.notify_waiters();
    }
}
