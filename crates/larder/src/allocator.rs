//! The allocator, and its settings. `bench/memory.py churn` shows what they save.
#![allow(unsafe_code, reason = "mimalloc's settings have only a C interface")]

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};

/// The system's allocator does not let other threads reuse the memory that one thread has freed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// Values of `mi_option_e` that the crate has no names for. They are why the crate's version is pinned.
const PURGE_DELAY: mi_option_t = 15;
const PAGE_RECLAIM_ON_FREE: mi_option_t = 35;
const PAGE_FULL_RETAIN: mi_option_t = 36;

/// An object is allocated by one thread and evicted by another. So no thread may retain full pages,
/// or reclaim pages that are emptying. Empty pages go back to the system after 10 ms. With a
/// longer delay, a flood of evictions would take larder past its memory bound. With a much shorter
/// one, requests would fault in the pages that earlier requests had just released.
pub(crate) fn configure() {
    for (option, value) in [(PURGE_DELAY, 10), (PAGE_RECLAIM_ON_FREE, -1), (PAGE_FULL_RETAIN, 0)] {
        // SAFETY: the call stores a number in a table, whose bounds it checks. No other thread runs yet.
        unsafe { mi_option_set(option, value) };
    }
    // With transparent huge pages, one live byte would keep 2 MiB resident.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

/// Returns every empty page to the system, without the delay.
pub(crate) fn release_empty_pages() {
    // SAFETY: any thread may make this call at any time, and it frees nothing that is in use.
    unsafe { mi_collect(true) };
}
