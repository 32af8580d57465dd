//! The allocator, and its settings. `bench/memory.py churn` shows what they save.
#![allow(unsafe_code, reason = "mimalloc's settings have only a C interface")]

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};

/// The system's allocator keeps what one thread has freed from the others.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// Places in `mi_option_e`, which the crate has no names for. Its version is pinned for their sake.
const PURGE_DELAY: mi_option_t = 15;
const PAGE_RECLAIM_ON_FREE: mi_option_t = 35;
const PAGE_FULL_RETAIN: mi_option_t = 36;

/// An object is made by one thread and evicted by another. So no thread may hold on to pages that
/// are full, or take back those that are emptying, and empty ones go back to the system after 50 ms. Much sooner, and
/// requests would fault in the pages that earlier ones had just given back.
pub(crate) fn give_back_promptly() {
    for (option, value) in [(PURGE_DELAY, 50), (PAGE_RECLAIM_ON_FREE, -1), (PAGE_FULL_RETAIN, 0)] {
        // SAFETY: it stores a number in a table, whose bounds it checks. No other thread runs yet.
        unsafe { mi_option_set(option, value) };
    }
    // Where the system gives them unasked, one live byte would keep 2 MiB resident.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

/// Returns every empty page to the system, without the delay.
pub(crate) fn give_back_now() {
    // SAFETY: any thread may call it at any time, and it frees nothing that is in use.
    unsafe { mi_collect(true) };
}
