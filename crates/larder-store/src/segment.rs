//! The blocks that large bodies are made of. The allocator keeps several segments on one of its
//! pages, and reuses a freed one only for another segment. So while large bodies give way to small
//! ones, each freed segment's memory is returned to the system.
#![allow(unsafe_code, reason = "no safe call returns a part of an allocation to the system")]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// Small enough that the allocator reuses freed segments for large bodies of any size.
pub(crate) const SEGMENT: usize = 64 * 1024;
/// This many freed segments stay resident, so that steady traffic faults in no pages.
const SPARE: u64 = 32;
/// The count of holes is in these fractions of a segment.
const UNITS: u64 = 16;

/// The allocator serves the whole process, and so does this count.
static HOLES: Holes = Holes(AtomicU64::new(0));

/// An estimate of the freed segments that no new one has replaced.
struct Holes(AtomicU64);

impl Holes {
    /// Counts a freed segment, and says whether it is one more than should stay resident.
    fn is_surplus(&self) -> bool {
        self.0.fetch_add(UNITS, Relaxed) >= SPARE * UNITS
    }

    /// Takes off a little more than one hole, since the allocator's pages empty as segments turn over.
    fn fill(&self) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |it| Some(it.saturating_sub(UNITS + 1)));
    }
}

/// Makes a segment of a full block.
pub(crate) fn new(block: Vec<u8>) -> Bytes {
    HOLES.fill();
    block.into()
}

/// Frees a segment, unless a reader still has a part of it or it is a part of a memfd.
pub(crate) fn free(segment: Bytes) {
    if segment.len() == SEGMENT
        && let Ok(mut block) = segment.try_into_mut()
        && HOLES.is_surplus()
    {
        discard(&mut block);
    }
}

/// Returns the block's pages to the system, apart from the first, which the allocator writes to.
#[cfg(target_os = "linux")]
fn discard(block: &mut [u8]) {
    let page = rustix::param::page_size();
    let first = 1 + block.as_ptr().wrapping_add(1).align_offset(page);
    let Some(rest) = block.get_mut(first..) else { return };
    let length = rest.len() - rest.len() % page;
    // SAFETY: the call zeroes whole pages within `rest`, which nothing else can read or write.
    unsafe { libc::madvise(rest.as_mut_ptr().cast(), length, libc::MADV_DONTNEED) };
}

#[cfg(not(target_os = "linux"))]
fn discard(_: &mut [u8]) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_are_surplus_only_while_more_are_freed_than_made() {
        let holes = Holes(AtomicU64::new(0));
        let turn_over = || {
            holes.fill();
            holes.is_surplus()
        };
        assert!((0..1000).all(|_| !turn_over()));
        assert_eq!((0..100).filter(|_| holes.is_surplus()).count() as u64, 101 - SPARE);
        assert!(turn_over());
        assert!((0..100 * UNITS).any(|_| !turn_over()));
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn discarding_touches_nothing_outside_the_block() {
        let page = rustix::param::page_size();
        let mut memory = vec![1; 6 * page];
        discard(&mut memory[page..5 * page]);
        assert!(memory[..=page].iter().chain(&memory[5 * page..]).all(|&byte| byte == 1));
        assert_eq!(memory.iter().filter(|&&byte| byte == 0).count(), 3 * page);
    }
}
