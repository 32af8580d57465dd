//! Bytes in a file that lives in memory and can never change. `sendfile` lends such a file's pages to
//! a socket, where a write would copy them. `docs/benchmarks.md` has what that saves.
#![allow(
    unsafe_code,
    reason = "only a mapping lets readers borrow the pages, and the kernel join them"
)]

use std::fs::File;
use std::io;

use bytes::Bytes;

pub(crate) const HUGE_PAGE: u64 = 2 << 20;

/// The file, and its bytes.
#[cfg(target_os = "linux")]
pub(crate) fn seal<'a>(mut parts: impl Iterator<Item = &'a [u8]>) -> io::Result<(File, Bytes)> {
    use std::io::Write;

    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

    let mut file =
        File::from(memfd_create("larder", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    parts.try_for_each(|part| file.write_all(part))?;
    fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW)?;
    let _ = join_pages(&file);
    // SAFETY: a mapping is unsound only if its file changes, which the seals forbid to every process.
    // It is populated so that the pages show in larder's resident memory, as they did before.
    let map = unsafe { memmap2::MmapOptions::new().populate().map_copy_read_only(&file)? };
    Ok((file, Bytes::from_owner(map)))
}

/// Asks for huge pages under as much of the file as fills them, so that `sendfile` has one page to
/// find and count where it had 512. Linux does so from 6.1 on, for a range that is mapped at a multiple of their size.
#[cfg(target_os = "linux")]
fn join_pages(file: &File) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

    const MADV_COLLAPSE: i32 = 25;
    let (huge, length) = (HUGE_PAGE as usize, file.metadata()?.len() as usize);
    let length @ 1.. = length - length % huge else { return Ok(()) };
    let mut room = memmap2::MmapMut::map_anon(length + huge)?;
    let start = room.as_mut_ptr().wrapping_add(room.as_ptr().align_offset(huge)).cast();
    let flags = libc::MAP_PRIVATE | libc::MAP_FIXED;
    // SAFETY: it replaces a part of `room`, which nothing reads, and which unmaps all of it in the end.
    if unsafe { libc::mmap(start, length, libc::PROT_READ, flags, file.as_raw_fd(), 0) } != start {
        // That part may now be free, and another thread's by the time it would be unmapped.
        std::mem::forget(room);
        return Err(io::Error::last_os_error());
    }
    // They are off for the sake of the heap.
    let were_off = transparent_huge_pages_are_disabled()?;
    disable_transparent_huge_pages(false)?;
    // SAFETY: this advice changes no byte, and the range is within `room`.
    unsafe { libc::madvise(start, length, MADV_COLLAPSE) };
    Ok(disable_transparent_huge_pages(were_off)?)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn seal<'a>(_: impl Iterator<Item = &'a [u8]>) -> io::Result<(File, Bytes)> {
    Err(io::ErrorKind::Unsupported.into())
}
