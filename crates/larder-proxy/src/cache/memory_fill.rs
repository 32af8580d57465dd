//! Moves a body from the origin into memory. This runs at the origin's pace and apart from any
//! client, so no reader can stall it, or end it by leaving.

use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_rules::Reason;
use larder_store::{Fill, Object, Store};

use super::cacheability::refusal_by_rule;
use super::locks::{FetchOutcome, Leader, UnstoredRest};
use crate::base::{Failure, Piece};
use crate::deliver::Storable;
use crate::telemetry::{Counter, LastFetch};
use crate::upstream::UpstreamBody;

/// How long a fill may wait, in all, for compaction to make the memory of evicted objects usable.
const WAIT_FOR_ROOM: Duration = Duration::from_millis(250);

/// The fields drop in this order: readers learn of the end, and then the cache lock is released.
struct MemoryFill {
    fill: Fill,
    upstream: Box<UpstreamBody>,
    leader: Leader,
}

/// Fills the object, and offers it to the waiters.
pub(super) fn start(leader: Leader, fill: Fill, upstream: Box<UpstreamBody>) {
    let last_fetch = LastFetch { status: fill.object().stored.head.status, refusal: None };
    leader.cache.telemetry.observer.record_last_fetch(&leader.fetch.request, last_fetch);
    compact_if_due(&leader.cache.store);
    let outcome = FetchOutcome::Stored(Arc::clone(fill.object()));
    let mut memory_fill = MemoryFill { fill, upstream, leader };
    // Most bodies came with their head. Stored now, they need no task, and are there for the
    // client's next request even if this one takes only a range or a 304.
    while let Some(piece) = memory_fill.upstream.next_if_buffered() {
        match memory_fill.take(piece) {
            Ok(unfinished) => memory_fill = unfinished,
            Err(leader) => return leader.publish(outcome),
        }
    }
    memory_fill.leader.publish(outcome);
    tokio::spawn(memory_fill.run());
}

fn compact_if_due(store: &Arc<Store>) {
    if store.is_compaction_due() {
        // A thread of its own, since the allocator gives up a thread's pages only when that thread ends.
        let theirs = Arc::clone(store);
        let thread = std::thread::Builder::new().name("larder-compact".into());
        if thread.spawn(move || theirs.compact()).is_err() {
            let store = Arc::clone(store);
            tokio::task::spawn_blocking(move || store.compact());
        }
    }
}

impl MemoryFill {
    async fn run(mut self) {
        let mut wait_left = WAIT_FOR_ROOM;
        let timeout = self.leader.cache.timeouts.send;
        let mut last_read = Instant::now();
        // A body that nobody reads is still worth finishing, but not for ever.
        while last_read.elapsed() < timeout {
            // Other fills may have evicted more since this one began.
            while !wait_left.is_zero() {
                compact_if_due(&self.leader.cache.store);
                if !self.leader.cache.store.is_compacting() {
                    break;
                }
                let began = Instant::now();
                let _ = tokio::time::timeout(wait_left, self.leader.cache.store.compacted()).await;
                wait_left = wait_left.saturating_sub(began.elapsed());
            }
            let had_readers = Arc::strong_count(&self.fill.object().body) > 1;
            let piece = self.upstream.next().await;
            let Ok(unfinished) = self.take(piece) else { return };
            self = unfinished;
            if had_readers {
                last_read = Instant::now();
            }
        }
    }

    /// Stores a piece. Once the fill has ended, well or badly, only the leader is given back.
    fn take(mut self, piece: Result<Piece, Failure>) -> Result<Self, Leader> {
        let fetch = &self.leader.fetch;
        match piece {
            Ok(Piece::Data(data)) => {
                let Err(reason) = self.fill.append(&data) else { return Ok(self) };
                let object = self.fill.object();
                self.leader.supersede_older_with(object);
                self.leader.note_refusal(object, reason);
                let head_size = self.leader.cache.store.size_of(object.key(), &object.stored, 0);
                self.upstream
                    .sample_at_end(&fetch.request, Storable::new(&object.stored, head_size));
                self.upstream.put_back(data);
                *fetch.rest.lock() =
                    Some(UnstoredRest { offset: self.fill.written(), body: self.upstream });
            }
            Ok(Piece::End(trailers)) => {
                *fetch.trailers.lock() = trailers;
                let is_complete = self.upstream.has_verified_end();
                let object = Arc::clone(self.fill.object());
                let refusal = || self.leader.late_refusal(&object, &self.upstream);
                if refusal().is_none() {
                    self.leader.supersede_older_with(&object);
                }
                self.fill.finish(&fetch.request.headers, |_| is_complete && refusal().is_none());
                if let Some(reason) = refusal() {
                    self.leader.note_refusal(&object, reason);
                }
                self.leader.note_late_size(&object, &self.upstream);
            }
            Err(_) => {}
        }
        Err(self.leader)
    }
}

impl Leader {
    pub(super) fn supersede_older_with(&self, Object { stored, provenance, .. }: &Object) {
        self.supersede_older(
            &stored.head.headers,
            provenance.requested_at,
            stored.audience.owner(),
        );
    }

    /// As [`Self::refusal`], with what the body has shown of itself since its head was judged.
    pub(super) fn late_refusal(&self, object: &Object, upstream: &UpstreamBody) -> Option<Reason> {
        refusal_by_rule(&self.fetch.request, &object.stored.head, upstream.opening())
            .or_else(|| self.refusal(object))
    }

    /// The sizing advice gets its sample of a body of unknown length once the body has ended.
    pub(super) fn note_late_size(&self, object: &Object, upstream: &UpstreamBody) {
        if let (None, Some(length)) = (upstream.length(), object.body.length()) {
            let storable = Storable::new(&object.stored, object.size());
            self.cache.telemetry.observer.sample_after_body(&self.fetch.request, storable, length);
        }
    }

    /// Records that an object is not stored after all, although the client was told that it would be.
    pub(super) fn note_refusal(&self, object: &Object, reason: Reason) {
        // Clients are being given the new version all the same, so the old one must not come back.
        if let Some(predecessor) = self.predecessor.filter(|_| reason != Reason::Superseded) {
            self.cache.store.remove_by_identity(object.key(), predecessor);
        }
        self.cache.telemetry.stats.add(Counter::NotStored(reason), 1);
        let last_fetch = LastFetch { status: object.stored.head.status, refusal: Some(reason) };
        self.cache.telemetry.observer.record_last_fetch(&self.fetch.request, last_fetch);
    }
}
