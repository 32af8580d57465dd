//! When a request may wait for another's fetch, and have its reply.

use std::sync::Arc;

use larder_http::{Field, Method};
use larder_rules::{FileClaim, Reason, Reuse, Selection, Stored, Time};
use larder_store::{Body, Buffer, Found, Object};

use crate::cache::locks::{self, Boarding, Fetch, Terms};
use crate::cache::slices::wanted_spans;
use crate::deliver::ranges::Presentation;
use crate::deliver::reply::Head;
use crate::upstream::UpstreamResponse;
use crate::{Outcome, Proxy, Reply, Request, Source};

/// A range that begins further ahead of a fill than this is quicker to fetch for itself.
const NEAR_THE_FILL: u64 = 1 << 20;

impl Proxy {
    pub(crate) fn board(
        self: &Arc<Self>,
        request: &Arc<Request>,
        candidate: Option<&Found>,
        (may_wait, may_prove): (bool, bool),
        seen: Option<&Stored>,
    ) -> Boarding {
        let candidate = candidate.map(|found| &found.object.stored);
        let promising = request.method == Method::GET && !self.flights.was_unshared(request);
        let terms = Terms {
            waits: promising && may_wait && !request.demands.needs_own_fetch(),
            leads: promising,
            variant: seen.or(candidate).map(|stored| &stored.variant),
            accepts: &|object| {
                self.can_share(request, object, request.arrived.time)
                    && (may_prove || self.is_granted(request, &object.stored))
            },
        };
        locks::board(self, request, &terms)
    }

    pub(crate) fn can_share(&self, request: &Request, object: &Object, as_of: Time) -> bool {
        let Object { stored, body, .. } = object;
        let is_near = |body: &Buffer| match larder_rules::select(
            &request.headers,
            &stored.head,
            body.length(),
        ) {
            Selection::Ranges(ranges) => {
                let reached = stored.fragment.map_or(0, |held| held.start) + body.filled();
                ranges.iter().all(|range| range.start.saturating_sub(reached) <= NEAR_THE_FILL)
            }
            _ => body.length().is_some(),
        };
        // A body is cut if its client claimed the wrong digest, which must harm no other client.
        let may_be_cut = !body.is_whole()
            && matches!(stored.claim, Some(FileClaim::Digest(_)))
            && stored.claim != request.demands.overrides.claim;
        object.key() == request.key()
            && !may_be_cut
            && stored.fits(&request.headers, &request.demands).is_ok()
            && stored.reuse(&request.demands, as_of) == Reuse::Serve
            && self.may_have(request, object).is_ok()
            && (request.method == Method::GET || stored.fragment.is_none())
            && match &**body {
                Body::Memory(it) => {
                    (!request.headers.has(Field::Range) || is_near(it)) && !it.has_stopped()
                }
                Body::Disk(it) => {
                    (!request.headers.has(Field::Range) || it.length().is_some())
                        && wanted_spans(request, &stored.head, it.length())
                            .into_iter()
                            .all(|span| it.expects(span))
                }
            }
            && !self.tag_purges.outdate(object)
    }

    pub(crate) fn share(
        self: &Arc<Self>,
        request: &Arc<Request>,
        flight: &Arc<Fetch>,
        object: &Arc<Object>,
        reason: Reason,
    ) -> Reply {
        let head = Head::Stored(Arc::clone(object).into(), object.stored.age(self.clock.time()));
        let sequel = self.sequel(request, Some(flight), object);
        Presentation { head, body: &object.body, sequel, conditions_judged: false }
            .reply(request, Outcome::new(Source::Collapsed, Some(reason)))
            .of(object)
    }

    /// Remembers whether requests for this URL should wait for each other, and who was given it.
    pub(crate) fn note_sharing(
        &self,
        request: &Request,
        stored: Result<&Stored, &Reason>,
        answer: &UpstreamResponse,
    ) {
        let shared = match stored {
            Ok(stored) => {
                self.note_grant(request, stored);
                stored.ttl(answer.requested.time) > 0
            }
            // These say nothing of the next reply.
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
            ) => {
                return;
            }
            Err(_) if matches!(answer.head.status.as_u16(), 304 | 400..) => return,
            Err(_) => false,
        };
        self.flights.note_sharing(request, shared);
    }
}
