//! Finding a stored reply for a request, in memory and then on disk, and serving it.

use std::sync::Arc;

use larder_http::Method;
use larder_rules::{Reason, Reuse, Time};
use larder_store::{DiskTimeouts, Found, Object};

use super::Cache;
use super::cacheability::is_rejected_by_rule;
use super::purge::has_unread_tags;
use super::slices::{first_gap, wanted_spans};
use crate::base::{Failure, Outcome, Source};
use crate::deliver::{ClientConditions, Head, Reply, StoredReply};
use crate::plan::Request;

/// This much of a body on disk is checked before its head is sent, so that damage there is just a miss.
const CHECKED_AHEAD: u64 = 16 << 20;

/// A lookup that did not answer the request.
pub(super) struct Miss {
    pub(super) reason: Reason,
    /// An object that the origin may confirm, or that may be served stale.
    pub(super) candidate: Option<Found>,
    /// An object on disk that lacks some of the bytes that the request wants.
    pub(super) with_gaps: Option<Arc<Object>>,
}

impl Miss {
    pub(super) fn new(reason: Reason) -> Self {
        Self { reason, candidate: None, with_gaps: None }
    }

    pub(super) fn with_candidate(reason: Reason, found: Found) -> Self {
        Self { candidate: Some(found), ..Self::new(reason) }
    }

    pub(super) fn found_nothing(&self) -> bool {
        self.candidate.is_none() && self.with_gaps.is_none()
    }
}

impl Cache {
    /// The reply, if memory has one that can be served at once.
    pub(crate) fn hit(self: &Arc<Self>, request: &Request) -> Option<Reply> {
        self.look_up_in_memory(request, || request.arrived.time).ok()
    }

    pub(super) async fn look_up(self: &Arc<Self>, request: &Request) -> Result<Reply, Miss> {
        let in_memory = match self.look_up_in_memory(request, || self.clock.time()) {
            Err(miss) if self.store.disk().is_some() => miss,
            result => return result,
        };
        // If memory has only another user's copy, the client's own may be on disk.
        let is_of_use = |found: &Found| !self.is_off_limits(request, &found.object.stored);
        if in_memory.candidate.as_ref().is_some_and(is_of_use) {
            return Err(in_memory);
        }
        match Box::pin(self.look_up_on_disk(request, in_memory.reason)).await {
            Err(on_disk) if on_disk.found_nothing() && in_memory.candidate.is_some() => {
                Err(in_memory)
            }
            on_disk => on_disk,
        }
    }

    fn look_up_in_memory(
        self: &Arc<Self>,
        request: &Request,
        now: impl FnOnce() -> Time,
    ) -> Result<Reply, Miss> {
        let found = self.store.find(request.key(), &request.headers, request.directives());
        self.serve_if_usable(request, found.map_err(Miss::new)?, now())
    }

    /// Memory has missed for `memory_reason`, which says more than that the disk has nothing either.
    async fn look_up_on_disk(
        self: &Arc<Self>,
        request: &Request,
        memory_reason: Reason,
    ) -> Result<Reply, Miss> {
        let found =
            self.store.find_on_disk(request.key(), &request.headers, request.directives()).await;
        let found = found
            .map_err(|why| Miss::new(if why == Reason::UriMiss { memory_reason } else { why }))?;
        if first_gap(request, &found.object).is_some() {
            if found.object.stored.is_private_to_another(request.directives()) {
                return Err(Miss::new(Reason::Authorization));
            }
            let with_gaps = Some(Arc::clone(&found.object));
            return Err(Miss { with_gaps, ..Miss::new(Reason::Partial) });
        } else if let Some(extent) = found.object.body.extent()
            && let Some(span) =
                wanted_spans(request, &found.object.stored.head, extent.length()).first()
        {
            let ahead = span.start..span.end.min(span.start + CHECKED_AHEAD);
            let checked = extent.check(ahead, DiskTimeouts::of(request.directives()).read).await;
            checked.map_err(|_| Miss::new(Reason::UriMiss))?;
        }
        self.serve_if_usable(request, found, self.clock.time())
    }

    fn serve_if_usable(
        self: &Arc<Self>,
        request: &Request,
        found: Found,
        now: Time,
    ) -> Result<Reply, Miss> {
        if request.method == Method::HEAD && found.object.stored.fragment.is_some() {
            return Err(Miss::new(Reason::Partial));
        } else if is_rejected_by_rule(request, &found.object)
            || has_unread_tags(request, &found.object.stored)
        {
            return Err(Miss::new(Reason::UriMiss));
        } else if let Err(failure) = check_source_address(request, &found.object) {
            return Ok(self.fail(&failure, None));
        }
        let mut outcome = Outcome::new(Source::Hit, None);
        let stored = &found.object.stored;
        let reuse = match request.has_reply_rules() {
            true => stored.reuse(&request.directives_for(&stored.head), now),
            false => stored.reuse(request.directives(), now),
        };
        match reuse {
            Reuse::Validate(reason) => return Err(Miss::with_candidate(reason, found)),
            _ if !self.is_granted(request, &found.object.stored) => {
                return Err(Miss::with_candidate(Reason::Authorization, found));
            }
            Reuse::Serve => {}
            Reuse::ServeAndRefresh => {
                outcome.detail = Some(Reason::Revalidating);
                self.revalidate_in_background(request, &found);
            }
        }
        Ok(self.serve(request, found, outcome, now))
    }

    /// Makes a reply of a stored object, and tells the policy of its use.
    pub(super) fn serve(
        self: &Arc<Self>,
        request: &Request,
        found: Found,
        mut outcome: Outcome,
        now: Time,
    ) -> Reply {
        self.store.record_hit(&found, request.arrived.instant);
        if outcome.source == Source::Hit {
            self.seal_if_due(&found);
        }
        let Found { object, .. } = found;
        outcome.ttl = Some(object.stored.ttl(now));
        let stored = StoredReply {
            head: Head::stored(object.clone(), object.stored.age(now)),
            body: &object.body,
            reader: self.resumable_reader(request, None, &object),
            conditions: ClientConditions::Unchecked,
        };
        stored.select(request, outcome).of(&object)
    }

    /// Moves a large body that has had many hits to where `sendfile` can send it.
    #[inline]
    pub(super) fn seal_if_due(&self, found: &Found) {
        if self.store.is_due_for_sealing(found) {
            let store = Arc::clone(&self.store);
            tokio::task::spawn_blocking(move || store.seal());
        }
    }
}

/// A client that may not reach an address may not have what came from that address either.
pub(super) fn check_source_address(request: &Request, object: &Object) -> Result<(), Failure> {
    match request.address_rules().zip(object.provenance.address) {
        Some((rules, address)) => rules.check(address),
        None => Ok(()),
    }
}
