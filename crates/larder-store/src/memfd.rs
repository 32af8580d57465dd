//! A sealed memfd: a file in memory that can never change. `sendfile` passes its pages to a socket
//! by reference, where a write would copy them. `docs/benchmarks.md` has what that saves.
#![allow(
    unsafe_code,
    reason = "only a mapping lets readers borrow the pages, and the kernel merge them into huge pages"
)]

use std::fs::File;
use std::io;

use bytes::Bytes;

pub(crate) const HUGE_PAGE: u64 = 2 << 20;

pub(crate) struct Memfd {
    pub(crate) file: File,
    /// A mapping of the whole file.
    pub(crate) bytes: Bytes,
}

#[cfg(target_os = "linux")]
pub(crate) fn seal<'a>(mut parts: impl Iterator<Item = &'a [u8]>) -> io::Result<Memfd> {
    use std::io::Write;

    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

    let mut file =
        File::from(memfd_create("larder", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    parts.try_for_each(|part| file.write_all(part))?;
    fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW)?;
    let _ = collapse_to_huge_pages(&file);
    // SAFETY: a mapping is unsound only if its file changes, which the seals forbid to every
    // process. The mapping is populated so that the pages count in larder's resident memory, like
    // heap pages.
    let map = unsafe { memmap2::MmapOptions::new().populate().map_copy_read_only(&file)? };
    Ok(Memfd { file, bytes: Bytes::from_owner(map) })
}

/// Asks for huge pages under as much of the file as fills them, so that `sendfile` looks up and
/// counts one page instead of 512. This needs Linux 6.1, and a mapping aligned to a huge page.
#[cfg(target_os = "linux")]
fn collapse_to_huge_pages(file: &File) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

    const MADV_COLLAPSE: i32 = 25;
    let huge = HUGE_PAGE as usize;
    let length = file.metadata()?.len() as usize;
    let length @ 1.. = length - length % huge else { return Ok(()) };
    let mut reserved = memmap2::MmapMut::map_anon(length + huge)?;
    let start = reserved.as_mut_ptr().wrapping_add(reserved.as_ptr().align_offset(huge)).cast();
    let flags = libc::MAP_PRIVATE | libc::MAP_FIXED;
    // SAFETY: the new mapping replaces a part of `reserved`, which nothing reads. Dropping `reserved`
    // unmaps both.
    if unsafe { libc::mmap(start, length, libc::PROT_READ, flags, file.as_raw_fd(), 0) } != start {
        // That part may be unmapped already, and another thread's by the time `reserved` would drop.
        std::mem::forget(reserved);
        return Err(io::Error::last_os_error());
    }
    // Transparent huge pages are otherwise off, for the sake of the heap.
    let were_off = transparent_huge_pages_are_disabled()?;
    disable_transparent_huge_pages(false)?;
    // SAFETY: this advice changes no byte, and the range is within `reserved`.
    unsafe { libc::madvise(start, length, MADV_COLLAPSE) };
    Ok(disable_transparent_huge_pages(were_off)?)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn seal<'a>(_: impl Iterator<Item = &'a [u8]>) -> io::Result<Memfd> {
    Err(io::ErrorKind::Unsupported.into())
}
