//! Request collapsing: when a request may join another's fetch, and have its reply.

use std::sync::Arc;

use larder_http::{Field, Method};
use larder_rules::{FileClaim, Reason, Reuse, Selection, Time, Variant};
use larder_store::{Body, Buffer, Object};

use super::Cache;
use super::locks::{Fetch, LockRequest, Role, acquire};
use super::lookup::check_source_address;
use super::slices::wanted_spans;
use crate::base::{Outcome, Source};
use crate::deliver::{ClientConditions, Head, Reply, StoredReply};
use crate::plan::Request;

/// A range that begins further ahead of a fill than this is quicker to fetch for itself.
const NEAR_THE_FILL: u64 = 1 << 20;

/// What a request is still prepared to do to share another's fetch.
pub(super) struct Willingness<'a> {
    pub(super) may_wait: bool,
    /// Whether it would ask the origin for permission to see a private object.
    pub(super) may_reauthorize: bool,
    /// What the URL's replies vary on, if that is known.
    pub(super) variant: Option<&'a Variant>,
}

impl Cache {
    pub(super) fn join_or_lead(
        self: &Arc<Self>,
        request: &Arc<Request>,
        willing: &Willingness<'_>,
    ) -> Role {
        let may_be_shared =
            request.method == Method::GET && !self.tables.hit_for_miss.contains(request);
        let wanted = LockRequest {
            would_wait: may_be_shared
                && willing.may_wait
                && !request.directives().needs_own_fetch(),
            takes_waiters: may_be_shared,
            variant: willing.variant,
            accepts: &|object| {
                self.can_share(request, object, request.arrived.time)
                    && (willing.may_reauthorize || self.is_granted(request, &object.stored))
            },
        };
        acquire(self, request, &wanted)
    }

    /// Whether another request's object, whose body may still be arriving, answers this request.
    pub(super) fn can_share(&self, request: &Request, object: &Object, as_of: Time) -> bool {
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
        // The body will be cut short if the leader claimed the wrong digest, which must harm no other client.
        let may_be_cut = !body.is_whole()
            && matches!(stored.claim, Some(FileClaim::Digest(_)))
            && stored.claim != request.directives().overrides.claim;
        object.key() == request.key()
            && !may_be_cut
            && stored.fits(&request.headers, request.directives()).is_ok()
            && stored.reuse(&request.directives_for(&stored.head), as_of) == Reuse::Serve
            && check_source_address(request, object).is_ok()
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
            && !self.tables.tag_purges.outdate(object)
    }

    pub(super) fn serve_collapsed(
        self: &Arc<Self>,
        request: &Request,
        fetch: &Arc<Fetch>,
        object: &Arc<Object>,
        reason: Reason,
    ) -> Reply {
        let head = Head::stored(Arc::clone(object).into(), object.stored.age(self.clock.time()));
        let reader = self.resumable_reader(request, Some(fetch), object);
        StoredReply { head, body: &object.body, reader, conditions: ClientConditions::Unchecked }
            .select(request, Outcome::new(Source::Collapsed, Some(reason)))
            .of(object)
    }
}
