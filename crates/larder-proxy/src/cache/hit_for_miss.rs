//! URLs whose last reply could not be shared. Requests for them go straight upstream: if they waited for each
//! other's fetches, they would form a queue.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use larder_rules::{Reason, Stored};

use crate::plan::Request;
use crate::upstream::UpstreamResponse;

const SLOTS: usize = 16 * 1024;

/// Each URL has one slot, by its hash, so a newer URL may displace an older. That costs only a wait.
pub(super) struct HitForMiss(Box<[AtomicU64]>);

impl Default for HitForMiss {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl HitForMiss {
    pub(super) fn contains(&self, request: &Request) -> bool {
        let mark = mark(request);
        self.slot(mark).load(Relaxed) == mark
    }

    /// Takes note of whether a reply was stored, or why not.
    pub(super) fn update(
        &self,
        request: &Request,
        stored: Result<&Stored, &Reason>,
        response: &UpstreamResponse,
    ) {
        let is_shared = match stored {
            Ok(stored) => stored.ttl(response.requested.time) > 0,
            // These say nothing about the next reply.
            Err(
                Reason::Method
                | Reason::Fragment
                | Reason::Invalidated
                | Reason::Superseded
                | Reason::IgnoredQuery
                | Reason::NotTheFile
                | Reason::MemoryFull
                | Reason::Disk
                | Reason::NotAdmitted,
            ) => return,
            Err(_) if matches!(response.head.status.as_u16(), 304 | 400..) => return,
            Err(_) => false,
        };
        // Only a change is written, so that threads can share the slot's cache line.
        if self.contains(request) == is_shared {
            let mark = mark(request);
            self.slot(mark).store(if is_shared { 0 } else { mark }, Relaxed);
        }
    }

    fn slot(&self, mark: u64) -> &AtomicU64 {
        &self.0[mark as usize % SLOTS]
    }
}

/// A URL has two marks, since a page may be private to those who are logged in, and shared among the rest.
fn mark(request: &Request) -> u64 {
    request.key().hash ^ u64::from(request.directives().is_personal())
}
