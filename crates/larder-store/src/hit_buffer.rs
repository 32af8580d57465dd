//! Buffers hits for the policy. There is one policy behind one lock, so that eviction follows the
//! textbook algorithm exactly. A hit must not wait for that lock, so it is buffered here, and the
//! buffers are drained in time order before the policy's next decision.

use std::sync::Arc;
use std::time::Instant;

use larder_disk::Disk;
use larder_policy::internal::{Handle, Ledger};
use parking_lot::Mutex;

use crate::{Object, Stripes};

const MAX_BUFFERED: usize = 8192;

#[derive(Default)]
pub(crate) struct HitBuffer(Stripes<Mutex<Vec<(Instant, Handle)>>>);

impl HitBuffer {
    /// Gives the number of hits in this thread's buffer.
    pub(crate) fn push(&self, handle: Handle, when: Instant) -> usize {
        let mut hits = self.0.local().lock();
        // If the buffer fills while the ledger is locked, drop the hit rather than wait.
        if hits.len() < MAX_BUFFERED {
            hits.push((when, handle));
        }
        hits.len()
    }

    pub(crate) fn drain(&self, ledger: &mut Ledger<Arc<Object>>, disk: Option<&Arc<Disk>>) {
        let mut merged = Vec::new();
        self.0.all().for_each(|hits| merged.append(&mut hits.lock()));
        merged.sort_by_key(|&(when, _)| when);
        // The disk must see memory's hits too, or it would evict the hottest objects.
        if let Some(disk) = disk.filter(|_| !merged.is_empty()) {
            disk.touch(merged.iter().filter_map(|&(_, handle)| ledger.get(handle)?.id));
        }
        merged.into_iter().for_each(|(_, handle)| ledger.hit(handle));
    }
}
