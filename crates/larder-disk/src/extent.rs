//! A large body, in a file of its own. It is made of slices, any of which may be missing, and can be
//! read while [`Run`](crate::Run)s add to it. A slice that is written is never written again.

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

use crate::files::{is_damage, wrong_checksum};
use crate::format::{self, Place, Slice, Table, body_name};
use crate::run::Front;
use crate::{Disk, File, Id, SLICE, Stamp};

/// Bytes that begin further ahead of a run than this are quicker to fetch for themselves.
const NEAR: u64 = 1 << 20;

/// The bytes are not here, and are not on their way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Missing;

pub struct Extent {
    pub(crate) disk: Arc<Disk>,
    pub(crate) id: Id,
    /// A hash of the strong validator that its slices are tied to, or 0 if there is none.
    pub(crate) version: u64,
    /// With its number. It is made by the first write.
    pub(crate) file: OnceLock<(u32, Arc<dyn File>)>,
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
    pub(crate) fronts: Vec<Front>,
    /// A slice that was not written, with its offset.
    pub(crate) remnant: Option<(u64, Bytes)>,
    /// The head of its record, once it has one.
    head: Option<Bytes>,
    /// The file as it was when slices were checked.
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

    /// The first stretch of missing slices that `span` needs.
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
    /// An empty body, or if it `joins`, the open one that has this `version` of this id.
    pub fn extent(
        self: &Arc<Self>,
        id: Id,
        version: u64,
        length: Option<u64>,
        joins: bool,
    ) -> Arc<Extent> {
        let mut catalog = self.catalog.lock();
        let known = catalog.versions.get(&version).and_then(std::sync::Weak::upgrade);
        known.filter(|known| joins && known.id == id && !known.is_retired()).unwrap_or_else(|| {
            let extent = Extent::new(self, id, version, State { length, ..State::default() });
            if version != 0 {
                catalog.versions.insert(version, Arc::downgrade(&extent));
            }
            extent
        })
    }
}

impl Extent {
    fn new(disk: &Arc<Disk>, id: Id, version: u64, state: State) -> Arc<Self> {
        let (file, changed, is_retired) = Default::default();
        Arc::new(Self {
            disk: Arc::clone(disk),
            id,
            version,
            file,
            state: state.into(),
            changed,
            is_retired,
        })
    }

    pub(crate) fn opened(
        disk: &Arc<Disk>,
        place: &Place,
        head: &[u8],
        Table { length, version, slices }: Table,
        file: Arc<dyn File>,
    ) -> io::Result<Arc<Self>> {
        let (length, head) = (Some(length), Some(Bytes::copy_from_slice(head)));
        let state =
            State { length, slices, head, file_length: file.stamp()?.length, ..State::default() };
        let extent = Self::new(disk, place.id(), version, state);
        let _ = extent.file.set((place.body, file));
        extent.check_file().map(|()| extent)
    }

    /// The final length, if it is known yet.
    pub fn length(&self) -> Option<u64> {
        self.state.lock().length
    }

    /// How many bytes are written.
    pub fn held(&self) -> u64 {
        let state = self.state.lock();
        let last =
            state.slices.last_key_value().map_or(SLICE, |(&index, _)| state.slice_length(index));
        state.slices.len() as u64 * SLICE + last - SLICE
    }

    pub fn is_whole(&self) -> bool {
        self.state.lock().is_whole()
    }

    /// Whether ranges fetched apart may be joined in it.
    pub fn is_versioned(&self) -> bool {
        self.version != 0
    }

    /// The first stretch of slices that `span` needs, and that are not written.
    pub fn gap(&self, span: Range<u64>) -> Option<Range<u64>> {
        self.state.lock().gap(&span)
    }

    /// Whether all of `span` is here, or soon will be.
    pub fn expects(&self, mut span: Range<u64>) -> bool {
        let state = self.state.lock();
        while let Some(gap) = state.gap(&span) {
            let brings =
                |front: &&Front| front.brings(gap.start) && gap.start <= front.reached() + NEAR;
            let Some(end) = state.fronts.iter().filter(brings).map(|front| front.end).max() else {
                return state
                    .remnant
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
        patience: Duration,
    ) -> Result<Option<Bytes>, Missing> {
        loop {
            let changed = self.changed.notified();
            match self.next_step(offset) {
                Step::Done(result) => return result,
                Step::Wait => changed.await,
                Step::Read(index) => {
                    // Allocated here for the same reason as in `Disk::read`.
                    let length = self.state.lock().slice_length(index) as usize;
                    let (extent, mut bytes) = (Arc::clone(self), Vec::with_capacity(length));
                    let read = move || {
                        extent
                            .read_slice(index, &mut bytes)
                            .map_err(|e| extent.note(&e))
                            .map(|()| bytes)
                    };
                    let bytes = self.disk.off_thread(&self.disk.readers, patience, read).await;
                    let bytes = Bytes::from(bytes.and_then(Result::ok).ok_or(Missing)?);
                    let held_from = self
                        .state
                        .lock()
                        .fronts
                        .iter()
                        .filter_map(|it| it.holds_from(offset))
                        .min();
                    let end = held_from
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
        let (state, index) = (self.state.lock(), index_of(offset));
        let fronts = || state.fronts.iter();
        if fronts().any(|front| front.holds_from(offset).is_some_and(|from| from <= offset)) {
            Step::Wait
        } else if state.length.is_some_and(|length| offset >= length) {
            Step::Done(Ok(None))
        } else if state.slices.contains_key(&index) {
            Step::Read(index)
        } else if let Some(bytes) = fronts().find_map(|front| front.copy_from(offset)) {
            Step::Done(Ok(Some(bytes)))
        } else if let Some((start, bytes)) =
            state.remnant.as_ref().filter(|(at, it)| (*at..at + it.len() as u64).contains(&offset))
        {
            Step::Done(Ok(Some(bytes.slice((offset - start) as usize..))))
        } else if fronts().any(|front| front.brings(offset)) {
            Step::Wait
        } else {
            Step::Done(Err(Missing))
        }
    }

    /// Whether the slice at `offset` was these very bytes when it came. It needs no disk.
    pub fn had(&self, offset: u64, bytes: &[u8]) -> bool {
        let (sum, state) = (xxh3_64(bytes), self.state.lock());
        state.slices.get(&index_of(offset)).is_some_and(|slice| slice.sum == sum)
            || state.remnant.as_ref().is_some_and(|(at, remnant)| *at == offset && remnant == bytes)
    }

    /// Checks the written slices of `span` against their sums, unless that has been done.
    pub async fn check(
        self: &Arc<Self>,
        span: Range<u64>,
        patience: Duration,
    ) -> Result<(), Missing> {
        if self.unchecked(&span).is_none() {
            return Ok(());
        }
        let extent = Arc::clone(self);
        let check = move || extent.check_now(span).map_err(|error| extent.note(&error));
        self.disk
            .off_thread(&self.disk.readers, patience, check)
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

    pub(crate) fn check_now(&self, mut span: Range<u64>) -> io::Result<()> {
        let mut buffer = Vec::new();
        while let Some(index) = self.unchecked(&span) {
            self.read_slice(index, &mut buffer)?;
            span.start = u64::from(index + 1) * SLICE;
        }
        Ok(())
    }

    fn read_slice(&self, index: u32, buffer: &mut Vec<u8>) -> io::Result<()> {
        let state = self.state.lock();
        let (&slice, (_, file)) =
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

    /// Finds a file that is too short or deleted, and forgets what was checked of one that has changed.
    pub(crate) fn check_file(&self) -> io::Result<()> {
        let Some((number, file)) = self.file.get() else { return Ok(()) };
        let (stamp, known) = (file.stamp()?, self.state.lock().stamp);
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

    pub(crate) fn note(&self, error: &io::Error) {
        let Some(&(number, _)) = self.file.get().filter(|_| is_damage(error)) else {
            return self.disk.note_failure(error);
        };
        self.disk.note_damage(&body_name(number), error);
        let mut catalog = self.disk.catalog.lock();
        self.retire();
        catalog.bodies.get(&number).and_then(|body| body.listed).and_then(|it| catalog.remove(it));
    }

    /// From now on it is never listed, nor added to by a new request.
    pub fn retire(&self) {
        self.is_retired.store(true, SeqCst);
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.is_retired.load(SeqCst)
    }

    /// Stores the slices that it has under a new `head`, or under the one that it is listed with.
    pub fn list(self: &Arc<Self>, head: Option<Bytes>) {
        let mut state = self.state.lock();
        state.head = head.or(state.head.take());
        let (Some(head), Some(length), Some(&(number, _))) =
            (&state.head, state.length, self.file.get())
        else {
            return;
        };
        if state.is_whole() || (self.is_versioned() && !state.slices.is_empty()) {
            let table = Table::write(length, self.version, &state.slices);
            let record = format::write_record(self.id, number, head, &[&table]);
            // Under the state's lock, so that of two runs' tables the fuller one comes last.
            let mut catalog = self.disk.catalog.lock();
            if !self.is_retired() {
                catalog.put(self.id, number, record);
                catalog.keep_open(self);
            }
            self.disk.has_work.notify_one();
        }
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        if let Some((_, file)) = self.file.take() {
            self.disk.to_close.lock().push(file);
            self.disk.has_work.notify_one();
        }
    }
}
