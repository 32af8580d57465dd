//! A large body, in a file of its own. It is made of slices, any of which may be missing, and can
//! be read while [writers](crate::ExtentWriter) add to it. Each slice is written only once.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use xxhash_rust::xxh3::xxh3_64;

use crate::catalog::Catalog;
use crate::extent_writer::Progress;
use crate::files::{NumberedFile, is_damage, wrong_checksum};
use crate::format::{self, Location, Slice, Table, body_name};
use crate::{Disk, File, Head, Id, SLICE, Stamp};

/// Bytes further ahead of a writer than this are quicker to fetch separately than to wait for.
const MAX_WAIT_DISTANCE: u64 = 1 << 20;

/// The bytes are not stored, and no writer is bringing them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Missing;

pub struct Extent {
    pub(crate) disk: Arc<Disk>,
    pub(crate) id: Id,
    /// A hash of the strong validator that all the slices share, or 0 if there is none.
    pub(crate) version: u64,
    /// Created by the first write.
    pub(crate) file: OnceLock<NumberedFile>,
    pub(crate) state: Mutex<State>,
    pub(crate) changed: Notify,
    is_retired: AtomicBool,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) length: Option<u64>,
    pub(crate) slices: BTreeMap<u32, Slice>,
    /// The file's length, with writes under way.
    pub(crate) file_length: u64,
    pub(crate) in_progress: Vec<Progress>,
    /// A slice that did not reach the disk, kept for the current readers.
    pub(crate) unwritten_slice: Option<(u64, Bytes)>,
    /// The head of the body's record, once the body is published.
    head: Option<Head>,
    /// The file's stamp when its slices were verified.
    stamp: Stamp,
}

impl State {
    pub(crate) fn slice_length(&self, index: u32) -> u64 {
        self.length
            .map_or(SLICE, |length| length.saturating_sub(u64::from(index) * SLICE).min(SLICE))
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.length.is_some_and(|length| self.slices.len() as u64 == length.div_ceil(SLICE))
    }

    /// The first range of missing slices that `span` needs.
    fn gap(&self, span: &Range<u64>) -> Option<Range<u64>> {
        let length = self.length.unwrap_or(u64::MAX);
        let end =
            span.end.min(length).checked_next_multiple_of(SLICE).unwrap_or(length).min(length);
        let mut start = span.start - span.start % SLICE;
        for (&index, _) in self.slices.range(index_of(start)..).take_while(|_| !self.is_whole()) {
            match u64::from(index) * SLICE {
                here if here == start && start < end => start += SLICE,
                later => return Some(start..later.min(end)).filter(|gap| !gap.is_empty()),
            }
        }
        Some(start..end).filter(|gap| !gap.is_empty() && !span.is_empty() && !self.is_whole())
    }
}

pub(crate) fn index_of(offset: u64) -> u32 {
    (offset / SLICE).min(u32::MAX.into()) as u32
}

enum Step {
    Done(Result<Option<Bytes>, Missing>),
    Read(u32),
    Wait,
}

impl Disk {
    /// A new, empty body.
    pub fn new_extent(self: &Arc<Self>, id: Id, version: u64, length: Option<u64>) -> Arc<Extent> {
        self.add_extent(&mut self.catalog.lock(), id, version, length)
    }

    /// The open body that has this `version` of this id, or else a new one.
    pub fn join_extent(self: &Arc<Self>, id: Id, version: u64, length: Option<u64>) -> Arc<Extent> {
        let mut catalog = self.catalog.lock();
        let known = catalog.versions.get(&version).and_then(std::sync::Weak::upgrade);
        known
            .filter(|known| known.id == id && !known.is_retired())
            .unwrap_or_else(|| self.add_extent(&mut catalog, id, version, length))
    }

    fn add_extent(
        self: &Arc<Self>,
        catalog: &mut Catalog,
        id: Id,
        version: u64,
        length: Option<u64>,
    ) -> Arc<Extent> {
        let extent = Extent::new(self, id, version, State { length, ..State::default() });
        if version != 0 {
            catalog.versions.insert(version, Arc::downgrade(&extent));
        }
        extent
    }
}

impl Extent {
    fn new(disk: &Arc<Disk>, id: Id, version: u64, state: State) -> Arc<Self> {
        Arc::new(Self {
            disk: Arc::clone(disk),
            id,
            version,
            file: OnceLock::new(),
            state: state.into(),
            changed: Notify::new(),
            is_retired: AtomicBool::new(false),
        })
    }

    pub(crate) fn opened(
        disk: &Arc<Disk>,
        location: &Location,
        head: &[u8],
        Table { length, version, slices }: Table,
        file: Arc<dyn File>,
    ) -> io::Result<Arc<Self>> {
        let length = Some(length);
        // Only a body with a validator gains slices later, and such a body never dies.
        let tags = disk.read_tags.get().map(|read_tags| read_tags(head)).unwrap_or_default();
        let head = Some(Head { bytes: Bytes::copy_from_slice(head), dead_at: None, tags });
        let state =
            State { length, slices, head, file_length: file.stamp()?.length, ..State::default() };
        let extent = Self::new(disk, location.id(), version, state);
        let _ = extent.file.set(NumberedFile { number: location.body, file });
        extent.check_file().map(|()| extent)
    }

    /// The final length, if it is known yet.
    pub fn length(&self) -> Option<u64> {
        self.state.lock().length
    }

    /// How many bytes are written.
    pub fn written_bytes(&self) -> u64 {
        let state = self.state.lock();
        let last =
            state.slices.last_key_value().map_or(SLICE, |(&index, _)| state.slice_length(index));
        state.slices.len() as u64 * SLICE + last - SLICE
    }

    pub fn is_whole(&self) -> bool {
        self.state.lock().is_whole()
    }

    /// Whether separately fetched ranges may be joined in this body.
    pub fn is_versioned(&self) -> bool {
        self.version != 0
    }

    /// The first range of slices that `span` needs and that are not written.
    pub fn gap(&self, span: Range<u64>) -> Option<Range<u64>> {
        self.state.lock().gap(&span)
    }

    /// Whether all of `span` is here, or soon will be.
    pub fn expects(&self, mut span: Range<u64>) -> bool {
        let state = self.state.lock();
        while let Some(gap) = state.gap(&span) {
            let will_write = |progress: &&Progress| {
                progress.will_write(gap.start)
                    && gap.start <= progress.reached() + MAX_WAIT_DISTANCE
            };
            let Some(end) =
                state.in_progress.iter().filter(will_write).map(|progress| progress.end).max()
            else {
                return state
                    .unwritten_slice
                    .as_ref()
                    .is_some_and(|(at, it)| *at == gap.start && at + it.len() as u64 >= span.end);
            };
            span.start = end;
        }
        !self.is_retired()
    }

    /// Some of the bytes from `offset` on, as soon as there are any. `None` at the end.
    pub async fn read(
        self: &Arc<Self>,
        offset: u64,
        timeout: Duration,
    ) -> Result<Option<Bytes>, Missing> {
        loop {
            let changed = self.changed.notified();
            match self.next_step(offset) {
                Step::Done(result) => return result,
                Step::Wait => changed.await,
                Step::Read(index) => {
                    // Allocated here for the same reason as in `Disk::read`.
                    let length = self.state.lock().slice_length(index) as usize;
                    let extent = Arc::clone(self);
                    let mut bytes = Vec::with_capacity(length);
                    let read = move || {
                        extent
                            .read_slice(index, &mut bytes)
                            .map_err(|e| extent.report_error(&e))
                            .map(|()| bytes)
                    };
                    let bytes = self.disk.run_blocking(&self.disk.readers, timeout, read).await;
                    let bytes = Bytes::from(bytes.and_then(Result::ok).ok_or(Missing)?);
                    let withheld_from = self
                        .state
                        .lock()
                        .in_progress
                        .iter()
                        .filter_map(|it| it.withholds_from(offset))
                        .min();
                    let end = withheld_from
                        .map_or(u64::MAX, |from| from.max(offset + 1) - u64::from(index) * SLICE);
                    return Ok(Some(
                        bytes
                            .slice((offset % SLICE) as usize..end.min(bytes.len() as u64) as usize),
                    ));
                }
            }
        }
    }

    fn next_step(&self, offset: u64) -> Step {
        let state = self.state.lock();
        let index = index_of(offset);
        let in_progress = || state.in_progress.iter();
        if in_progress()
            .any(|progress| progress.withholds_from(offset).is_some_and(|from| from <= offset))
        {
            Step::Wait
        } else if state.length.is_some_and(|length| offset >= length) {
            Step::Done(Ok(None))
        } else if state.slices.contains_key(&index) {
            Step::Read(index)
        } else if let Some(bytes) = in_progress().find_map(|progress| progress.copy_from(offset)) {
            Step::Done(Ok(Some(bytes)))
        } else if let Some((start, bytes)) = state
            .unwritten_slice
            .as_ref()
            .filter(|(at, it)| (*at..at + it.len() as u64).contains(&offset))
        {
            Step::Done(Ok(Some(bytes.slice((offset - start) as usize..))))
        } else if in_progress().any(|progress| progress.will_write(offset)) {
            Step::Wait
        } else {
            Step::Done(Err(Missing))
        }
    }

    /// Whether the slice stored at `offset` had exactly these bytes. Does no I/O.
    pub fn slice_equals(&self, offset: u64, bytes: &[u8]) -> bool {
        let sum = xxh3_64(bytes);
        let state = self.state.lock();
        state.slices.get(&index_of(offset)).is_some_and(|slice| slice.sum == sum)
            || state
                .unwritten_slice
                .as_ref()
                .is_some_and(|(at, unwritten_slice)| *at == offset && unwritten_slice == bytes)
    }

    /// Verifies the checksums of the written slices of `span`, unless that has been done.
    pub async fn check(
        self: &Arc<Self>,
        span: Range<u64>,
        timeout: Duration,
    ) -> Result<(), Missing> {
        if self.unchecked(&span).is_none() {
            return Ok(());
        }
        let extent = Arc::clone(self);
        let check =
            move || extent.check_blocking(span).map_err(|error| extent.report_error(&error));
        self.disk
            .run_blocking(&self.disk.readers, timeout, check)
            .await
            .and_then(Result::ok)
            .ok_or(Missing)
    }

    fn unchecked(&self, span: &Range<u64>) -> Option<u32> {
        let state = self.state.lock();
        let slices = state.slices.range(index_of(span.start)..);
        let mut within = slices.take_while(|&(&index, _)| u64::from(index) * SLICE < span.end);
        within.find(|(_, slice)| !slice.is_checked).map(|(&index, _)| index)
    }

    pub(crate) fn check_blocking(&self, mut span: Range<u64>) -> io::Result<()> {
        let mut buffer = Vec::new();
        while let Some(index) = self.unchecked(&span) {
            self.read_slice(index, &mut buffer)?;
            span.start = u64::from(index + 1) * SLICE;
        }
        Ok(())
    }

    fn read_slice(&self, index: u32, buffer: &mut Vec<u8>) -> io::Result<()> {
        let state = self.state.lock();
        let (&slice, NumberedFile { file, .. }) =
            state.slices.get(&index).zip(self.file.get()).ok_or(ErrorKind::NotFound)?;
        buffer.resize(state.slice_length(index) as usize, 0);
        drop(state);
        file.read_at(buffer, u64::from(slice.position) * SLICE)?;
        if xxh3_64(buffer) != slice.sum {
            return Err(wrong_checksum());
        }
        self.state.lock().slices.entry(index).and_modify(|slice| slice.is_checked = true);
        Ok(())
    }

    /// Fails if the file is truncated or deleted. If it has changed, its slices must be verified
    /// again.
    pub(crate) fn check_file(&self) -> io::Result<()> {
        let Some(NumberedFile { number, file }) = self.file.get() else { return Ok(()) };
        let stamp = file.stamp()?;
        let known = self.state.lock().stamp;
        if stamp == known {
            return Ok(());
        }
        let mut state = self.state.lock();
        let end = |(&index, slice): (&u32, &Slice)| {
            u64::from(slice.position) * SLICE + state.slice_length(index)
        };
        let needed = state.slices.iter().map(end).max().unwrap_or(0);
        state.slices.values_mut().for_each(|slice| slice.is_checked = false);
        state.stamp = stamp;
        drop(state);
        let length = self.disk.files.open(&body_name(*number))?.stamp()?.length;
        if length < needed { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    pub(crate) fn report_error(&self, error: &io::Error) {
        let Some(&NumberedFile { number, .. }) = self.file.get().filter(|_| is_damage(error))
        else {
            return self.disk.report_failure(error);
        };
        self.disk.report_damage(&body_name(number), error);
        let mut catalog = self.disk.catalog.lock();
        self.retire();
        if let Some(handle) = catalog.bodies.get(&number).and_then(|body| body.record) {
            catalog.remove(handle);
        }
    }

    /// Stops the body from being published, and new requests from adding to it.
    pub fn retire(&self) {
        self.is_retired.store(true, SeqCst);
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.is_retired.load(SeqCst)
    }

    /// Writes a record for the slices so far, with a new `head`, or else with the current head.
    pub fn publish(self: &Arc<Self>, head: Option<Head>) {
        let mut state = self.state.lock();
        let is_head_new = head.is_some();
        state.head = head.or(state.head.take());
        let (Some(head), Some(length), Some(&NumberedFile { number, .. })) =
            (&state.head, state.length, self.file.get())
        else {
            return;
        };
        if state.is_whole() || (self.is_versioned() && !state.slices.is_empty()) {
            let table = Table::write(length, self.version, &state.slices);
            let record = format::write_record(self.id, number, &head.bytes, &[&table]);
            // Hold the state's lock, so that of two writers' tables the fuller one is stored last.
            let mut catalog = self.disk.catalog.lock();
            let is_outdated = catalog.bodies.get_mut(&number).is_some_and(|body| {
                body.is_head_rewritten &= !is_head_new;
                body.is_head_rewritten
            });
            if !self.is_retired() && !is_outdated {
                catalog.put(self.id, number, record, head);
                catalog.keep_open(self);
            }
            self.disk.has_work.notify_one();
        }
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        if let Some(NumberedFile { file, .. }) = self.file.take() {
            self.disk.to_close.lock().push(file);
            self.disk.has_work.notify_one();
        }
    }
}
