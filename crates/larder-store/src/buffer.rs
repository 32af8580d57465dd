//! A body in memory, with one writer and any number of readers, each at its own pace. Once it is whole it
//! never changes, and readers borrow it without a lock.

use std::os::fd::BorrowedFd;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::budget::Charge;
use crate::seal::SealedRange;
use crate::segment::{self, SEGMENT};

const UNKNOWN: u64 = u64::MAX;

/// Why a body will never be whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The fetch failed or was given up.
    Failed,
    /// There was no memory for the rest of the body, which the origin may still be sending.
    OutOfMemory,
}

/// Where a body's bytes begin in a file.
#[derive(Clone, Copy)]
pub struct FilePosition<'a> {
    pub file: BorrowedFd<'a>,
    pub start: u64,
}

pub struct Buffer {
    /// Every segment but the last is full.
    whole: OnceLock<Box<[Bytes]>>,
    length: AtomicU64,
    /// The body is whole, and has been committed to the store. A client that saw the end sooner
    /// could ask again and get the previous version.
    is_published: AtomicBool,
    /// `None` once the body is whole.
    progress: Mutex<Option<Box<Progress>>>,
    grown: Notify,
    pub(crate) charge: Charge,
    /// Where the bytes are in a memfd, once the body is sealed.
    pub(crate) sealed: Option<Box<SealedRange>>,
    /// Hits towards sealing.
    pub(crate) hits: AtomicU8,
    /// A copy has taken over this body's place and charge, so this body must not be stored again.
    pub(crate) has_moved: AtomicBool,
}

#[derive(Default)]
struct Progress {
    full: Vec<Bytes>,
    tail: Vec<u8>,
    stop: Option<Stop>,
}

impl Progress {
    fn filled(&self) -> u64 {
        self.full.len() as u64 * SEGMENT as u64 + self.tail.len() as u64
    }
}

impl Buffer {
    pub(crate) fn new(length: Option<u64>, charge: Charge) -> Self {
        Self {
            whole: OnceLock::new(),
            length: AtomicU64::new(length.unwrap_or(UNKNOWN)),
            is_published: AtomicBool::new(false),
            progress: Mutex::new(Some(Box::default())),
            grown: Notify::new(),
            charge,
            sealed: None,
            hits: AtomicU8::new(0),
            has_moved: AtomicBool::new(false),
        }
    }

    /// A whole body that shares these bytes.
    pub(crate) fn from_bytes(bytes: Bytes, charge: Charge) -> Self {
        let length = bytes.len();
        let segment = |start| bytes.slice(start..length.min(start + SEGMENT));
        let segments: Box<_> = match length {
            // Slicing it would take another allocation.
            1..=SEGMENT => [bytes].into(),
            _ => (0..length).step_by(SEGMENT).map(segment).collect(),
        };
        Self {
            whole: OnceLock::from(segments),
            length: AtomicU64::new(length as u64),
            is_published: AtomicBool::new(true),
            progress: Mutex::new(None),
            grown: Notify::new(),
            charge,
            sealed: None,
            hits: AtomicU8::new(0),
            has_moved: AtomicBool::new(false),
        }
    }

    /// The memory that `length` bytes take, with the list of their segments.
    pub(crate) fn cost(length: u64) -> u64 {
        const PER_SEGMENT: u64 = size_of::<Bytes>() as u64 + 16;
        // The allocator has four size classes for each doubling. Charging the full class size would
        // give the `largest` policy ties.
        let to_next_size = match length {
            4096..0x1_0000 => length.next_multiple_of(1 << (length.ilog2() - 2)) - length,
            _ => 0,
        };
        let rounding = (length / 8).min(512).max(to_next_size * 3 / 4);
        length
            .saturating_add(rounding)
            .saturating_add(length.div_ceil(SEGMENT as u64) * PER_SEGMENT)
    }

    /// The final length, if it is known yet.
    pub fn length(&self) -> Option<u64> {
        Some(self.length.load(Relaxed)).filter(|&length| length != UNKNOWN)
    }

    /// The memfd that has these bytes, for `sendfile`, and their offset in it.
    pub fn file(&self) -> Option<FilePosition<'_>> {
        self.sealed.as_deref().map(SealedRange::position)
    }

    /// How many bytes have arrived.
    pub fn filled(&self) -> u64 {
        self.progress.lock().as_ref().map_or(self.length.load(Relaxed), |p| p.filled())
    }

    pub fn is_whole(&self) -> bool {
        self.is_published.load(Acquire)
    }

    pub fn has_stopped(&self) -> bool {
        self.progress.lock().as_ref().is_some_and(|progress| progress.stop.is_some())
    }

    /// The bytes from `start` to `end`, without a copy. Empty unless the body is whole.
    pub fn slices(&self, start: u64, end: u64) -> impl Iterator<Item = &[u8]> {
        let Position { index: first, within: mut skip } = locate(start);
        let segments = self.whole.get().and_then(|whole| whole.get(first..)).unwrap_or_default();
        let mut left = end.saturating_sub(start);
        segments.iter().map_while(move |segment| {
            let rest = segment.get(std::mem::take(&mut skip)..)?;
            let taken = left.min(rest.len() as u64);
            left -= taken;
            (taken > 0).then(|| &rest[..taken as usize])
        })
    }

    /// Some of the bytes from `offset` on, as soon as there are any. `None` at the end.
    pub async fn read(&self, offset: u64) -> Result<Option<Bytes>, Stop> {
        loop {
            let grown = self.grown.notified();
            if let Some(result) = self.try_read(offset) {
                return result;
            }
            grown.await;
        }
    }

    fn try_read(&self, offset: u64) -> Option<Result<Option<Bytes>, Stop>> {
        let Position { index, within } = locate(offset);
        let rest = |segment: &Bytes| (within < segment.len()).then(|| segment.slice(within..));
        let progress = (!self.is_whole()).then(|| self.progress.lock());
        let Some(progress) = progress.as_deref().and_then(Option::as_ref) else {
            return Some(Ok(self.whole.get()?.get(index).and_then(rest)));
        };
        let filled = progress.filled();
        if offset >= filled {
            progress.stop.map(Err)
        } else if Some(filled) == self.length() && progress.stop.is_none() {
            // The last bytes wait until the object is stored, so that a client which has them all
            // and asks again gets a hit.
            None
        } else if let Some(segment) = progress.full.get(index) {
            Some(Ok(rest(segment)))
        } else {
            Some(Ok(Some(Bytes::copy_from_slice(&progress.tail[within..]))))
        }
    }

    pub(crate) fn append(&self, mut data: &[u8]) {
        if let Some(progress) = self.progress.lock().as_mut() {
            while !data.is_empty() {
                let held = progress.tail.len();
                let (now, later) = data.split_at(data.len().min(SEGMENT - held));
                let wanted = match self.length() {
                    Some(length) => length.saturating_sub(progress.filled()) + held as u64,
                    None => (held + now.len()).next_power_of_two() as u64,
                };
                progress.tail.reserve_exact(wanted.min(SEGMENT as u64) as usize - held);
                progress.tail.extend_from_slice(now);
                if progress.tail.len() == SEGMENT {
                    progress.full.push(segment::new(std::mem::take(&mut progress.tail)));
                }
                data = later;
            }
        }
        self.grown.notify_waiters();
    }

    /// Makes the body whole. `publish` runs before any reader sees the end.
    pub(crate) fn complete(&self, publish: impl FnOnce()) {
        let mut guard = self.progress.lock();
        if let Some(progress) = guard.take() {
            self.length.store(progress.filled(), Relaxed);
            let Progress { mut full, tail, .. } = *progress;
            if !tail.is_empty() {
                full.reserve_exact(1);
                full.push(tail.into_boxed_slice().into());
            }
            let _ = self.whole.set(full.into());
            publish();
            self.is_published.store(true, Release);
        }
        drop(guard);
        self.grown.notify_waiters();
    }

    pub(crate) fn stop(&self, stop: Stop) {
        if let Some(progress) = self.progress.lock().as_mut() {
            progress.stop.get_or_insert(stop);
        }
        self.grown.notify_waiters();
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(sealed) = &self.sealed {
            sealed.absorb_charge(&self.charge);
        } else if let Some(segments) = self.whole.take() {
            segments.into_iter().for_each(segment::free);
        }
    }
}

struct Position {
    /// The segment's index.
    index: usize,
    /// The offset within the segment.
    within: usize,
}

fn locate(offset: u64) -> Position {
    let index = usize::try_from(offset / SEGMENT as u64).unwrap_or(usize::MAX);
    Position { index, within: (offset % SEGMENT as u64) as usize }
}

#[cfg(test)]
mod tests {
    use super::Buffer;

    #[test]
    fn a_longer_body_never_costs_less_and_an_awkward_one_nearly_what_it_takes() {
        assert!((0..200_000).all(|length| Buffer::cost(length) <= Buffer::cost(length + 1)));
        for (length, taken) in [(4097, 5120), (16_385, 20_480), (32_769, 40_960), (32_768, 32_768)]
        {
            assert!((taken * 95 / 100..taken * 102 / 100).contains(&Buffer::cost(length)));
        }
    }
}
