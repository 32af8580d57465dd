//! Moves a body from the origin into memory. This runs at the origin's pace and apart from any
//! client, so no reader can stall it, or end it by leaving.

use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_rules::Reason;
use larder_store::{Fill, Object, Store};

use crate::cache::locks::{FetchOutcome, Lead};
use crate::upstream::UpstreamBody;
use crate::{Failure, LastFetch, Piece, Storable};

/// In all, while the memory that was evicted for a body is being made usable.
const WAIT_FOR_ROOM: Duration = Duration::from_millis(250);

/// The fields drop in this order: readers learn of the end, and then the fetch is unlisted.
struct Filling {
    fill: Fill,
    incoming: Box<UpstreamBody>,
    lead: Lead,
}

/// Fills the object, and offers it to the waiters.
pub(crate) fn start(lead: Lead, fill: Fill, incoming: Box<UpstreamBody>) {
    let fate = LastFetch { status: fill.object().stored.head.status, refusal: None };
    lead.proxy.observer.note_fate(&lead.flight.request, fate);
    compact_if_due(&lead.proxy.store);
    let landing = FetchOutcome::Object(Arc::clone(fill.object()));
    let mut filling = Filling { fill, incoming, lead };
    // Most bodies came with their head. Stored now, they need no task, and are there for the
    // client's next request even if this one takes only a range or a 304.
    while let Some(piece) = filling.incoming.next_if_buffered() {
        match filling.take(piece) {
            Ok(unfinished) => filling = unfinished,
            Err(lead) => return lead.land(landing),
        }
    }
    filling.lead.land(landing);
    tokio::spawn(filling.run());
}

/// Gives whether compacting is under way.
fn compact_if_due(store: &Arc<Store>) -> bool {
    if store.is_due_for_compacting() {
        // The copies fill pages of the thread that makes them, which it gives up only when it ends.
        let (theirs, thread) =
            (Arc::clone(store), std::thread::Builder::new().name("larder-compact".into()));
        if thread.spawn(move || theirs.compact()).is_err() {
            let store = Arc::clone(store);
            tokio::task::spawn_blocking(move || store.compact());
        }
    }
    store.is_compacting()
}

impl Filling {
    async fn run(mut self) {
        let mut wait_left = WAIT_FOR_ROOM;
        let (timeout, mut last_read) = (self.lead.proxy.settings.timeouts.send, Instant::now());
        // A body that nobody reads is still worth finishing, but not for ever.
        while last_read.elapsed() < timeout {
            // Other fills may have evicted more since this one began.
            while !wait_left.is_zero() && compact_if_due(&self.lead.proxy.store) {
                let began = Instant::now();
                let _ = tokio::time::timeout(wait_left, self.lead.proxy.store.compacted()).await;
                wait_left = wait_left.saturating_sub(began.elapsed());
            }
            let had_readers = Arc::strong_count(&self.fill.object().body) > 1;
            let piece = self.incoming.next().await;
            let Ok(unfinished) = self.take(piece) else { return };
            self = unfinished;
            if had_readers {
                last_read = Instant::now();
            }
        }
    }

    /// Gives back just the lead once the fill is over, well or badly.
    fn take(mut self, piece: Result<Piece, Failure>) -> Result<Self, Lead> {
        let flight = &self.lead.flight;
        match piece {
            Ok(Piece::Data(data)) => {
                let Err(reason) = self.fill.append(&data) else { return Ok(self) };
                let object = self.fill.object();
                self.lead.overtake_with(object);
                self.lead.note_refusal(object, reason);
                let head_size = self.lead.proxy.store.size_of(object.key(), &object.stored, 0);
                self.incoming
                    .sample_at_end(&flight.request, Storable::new(&object.stored, head_size));
                self.incoming.put_back(data);
                *flight.rest.lock() = Some((self.fill.written(), self.incoming));
            }
            Ok(Piece::End(trailers)) => {
                *flight.trailers.lock() = trailers;
                let is_sure = self.incoming.ended_surely();
                let object = Arc::clone(self.fill.object());
                let refusal = || self.lead.late_refusal(&object, &self.incoming);
                if refusal().is_none() {
                    self.lead.overtake_with(&object);
                }
                self.fill.finish(&flight.request.headers, |_| is_sure && refusal().is_none());
                if let Some(reason) = refusal() {
                    self.lead.note_refusal(&object, reason);
                }
                self.lead.note_late_size(&object, &self.incoming);
            }
            Err(_) => {}
        }
        Err(self.lead)
    }
}

impl Lead {
    pub(crate) fn overtake_with(&self, Object { stored, provenance, .. }: &Object) {
        self.overtake(&stored.head.headers, provenance.asked, stored.audience.owner());
    }

    /// As [`Self::refusal`], with what the body has shown of itself since its head was judged.
    pub(crate) fn late_refusal(&self, object: &Object, incoming: &UpstreamBody) -> Option<Reason> {
        let (request, head) = (&self.flight.request, &object.stored.head);
        let by_rule = request
            .ruling
            .as_ref()
            .and_then(|it| it.refusal(&request.url, head, incoming.opening()));
        by_rule.or_else(|| self.refusal(object))
    }

    /// The advice hears of a body of unknown length once it has ended.
    pub(crate) fn note_late_size(&self, object: &Object, incoming: &UpstreamBody) {
        if let (None, Some(length)) = (incoming.length(), object.body.length()) {
            let storable = Storable::new(&object.stored, object.size());
            self.proxy.observer.observe_late(&self.flight.request, storable, length);
        }
    }

    /// For an object that is not stored after all, although its head said so.
    pub(crate) fn note_refusal(&self, object: &Object, reason: Reason) {
        // Clients are being given the new version all the same, so the old one must not come back.
        if let Some(predecessor) = self.predecessor.filter(|_| reason != Reason::Superseded) {
            self.proxy.store.remove_by_identity(object.key(), predecessor);
        }
        self.proxy.stats.count_late_refusal(reason);
        let fate = LastFetch { status: object.stored.head.status, refusal: Some(reason) };
        self.proxy.observer.note_fate(&self.flight.request, fate);
    }
}
