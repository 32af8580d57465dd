//! Asking the origin whether a stored reply is still current, and renewing it if it is.

use std::sync::Arc;

use larder_http::{Field, FieldSet, Method, ResponseHead, StatusCode};
use larder_rules::{Audience, Reason, Stored};
use larder_store::{Found, Object};

use super::Cache;
use super::cacheability::{exchange, provenance};
use super::locks::{FetchOutcome, Leader, LockRequest, Role, acquire};
use super::lookup::Miss;
use crate::base::{Outcome, Source};
use crate::deliver::{ClientConditions, Head, Reply, StoredReply};
use crate::plan::Request;
use crate::upstream::{Conditions, UpstreamResponse};

const CONDITIONS: FieldSet = FieldSet::of(&[Field::IfNoneMatch, Field::IfModifiedSince]);

/// A stored object that the origin has said is current.
pub(super) struct Confirmed<'a> {
    pub(super) old: &'a Arc<Object>,
    /// Its head is the stored head, updated from the origin's.
    pub(super) response: UpstreamResponse,
    /// The origin's own status: 304, or 200 for a HEAD.
    pub(super) status: StatusCode,
}

impl Cache {
    /// `stale-while-revalidate` (RFC 5861 section 3). The fetch is for all that is stored, without the client's
    /// conditions and range.
    pub(super) fn revalidate_in_background(self: &Arc<Self>, request: &Request, found: &Found) {
        let mut request = request.clone();
        request.method = Method::GET;
        request.session = None;
        request.headers.remove_all(CONDITIONS.with(Field::IfRange).with(Field::Range));
        if let Some(held) = found.object.stored.fragment {
            request.headers.add(Field::Range, format!("bytes={}-{}", held.start, held.end - 1));
        }
        let request = Arc::new(request);
        let variant = Some(&found.object.stored.variant);
        let accepts =
            &|object: &Object| object.stored.fits(&request.headers, request.directives()).is_ok();
        let wanted = LockRequest { would_wait: true, takes_waiters: true, variant, accepts };
        if let Role::Leader(leader) = acquire(self, &request, &wanted) {
            let miss = Miss::with_candidate(Reason::Stale, found.clone());
            let cache = Arc::clone(self);
            let stale = found.object.identity();
            tokio::spawn(async move {
                let reply = cache.fetch(leader, miss).await;
                // A personal reply replaces no shared one. But it confirms none either, so the grace must end.
                let is_failure = matches!(reply.head().status.as_u16(), 408 | 429 | 500..);
                if reply.outcome.source == Source::Miss && !reply.outcome.stored && !is_failure {
                    cache.store.remove_by_identity(request.key(), stale);
                }
            });
        }
    }

    /// Gives the stored object a new head and lifetime, and serves it.
    pub(super) fn renew(
        self: &Arc<Self>,
        leader: &Leader,
        miss: &Miss,
        confirmed: Confirmed<'_>,
    ) -> Reply {
        let Confirmed { old, response, status } = confirmed;
        let request = &leader.fetch.request;
        if let Some(found) = &miss.candidate {
            self.store.record_hit(found, request.arrived.instant);
        }
        let directives = request.directives_for(&response.head);
        let exchange = exchange(request, &directives, &response.head, &response, old.body.length());
        let refreshed = old.stored.refreshed(exchange).and_then(|stored| {
            self.store
                .refresh(old, stored, provenance(&response), |new| leader.refusal(new).is_none())
        });
        self.note_result(request, refreshed.as_ref().map(|new| &new.stored), &response);
        let mut outcome = Outcome::new(Source::Revalidated, Some(miss.reason));
        outcome.upstream_status = Some(status);
        outcome.stored = refreshed.is_ok();
        match refreshed {
            Ok(new) => leader.publish(FetchOutcome::Stored(new)),
            Err(reason) => {
                outcome.detail = Some(reason);
                if !request.directives().is_personal() || old.stored.audience != Audience::Anyone {
                    self.store.remove_object(old);
                }
            }
        }
        let head = Head::Own(response.head);
        let reader = self.resumable_reader(request, None, old);
        let stored =
            StoredReply { head, body: &old.body, reader, conditions: ClientConditions::Unchecked };
        let mut reply = stored.select(request, outcome).of(old);
        reply.source.take_if(|_| !outcome.stored);
        reply
    }
}

/// The conditions to fetch with, given the stale reply that the lookup found.
pub(super) fn conditions_for<'a>(
    request: &Request,
    candidate: Option<&'a Stored>,
) -> Conditions<'a> {
    match candidate {
        Some(stored) if stored.may_be_renewed(request.directives()) => {
            Conditions::Stored(&stored.head.headers)
        }
        // That range is the whole body, and only a 200 can be checked against its digest.
        _ if request.has_digest() && request.headers.get(Field::Range) == Some(b"bytes=0-") => {
            Conditions::Whole
        }
        // A 304 to the client's conditions would leave nothing to store.
        _ if request.directives().forced_ttl().is_some() => Conditions::None,
        // The stored date is not trusted to revalidate with. The client may send that same date, and a 304 would
        // leave the old version stored.
        Some(stored) if stored.head.headers.has(Field::LastModified) => Conditions::None,
        _ => Conditions::Clients,
    }
}

/// Whether `reply` says that `old` is still current (RFC 9111 sections 4.3.3 and 4.3.5).
pub(super) fn confirms(
    request: &Request,
    old: &Object,
    reply: &ResponseHead,
    conditions: Conditions<'_>,
) -> bool {
    if reply.status == StatusCode::NOT_MODIFIED {
        return matches!(conditions, Conditions::Stored(_));
    }
    let ours = &old.stored.head.headers;
    let theirs = &reply.headers;
    let length = theirs.get(Field::ContentLength).and_then(larder_http::syntax::number);
    request.method == Method::HEAD
        && [reply.status, old.stored.head.status] == [StatusCode::OK; 2]
        && old.stored.may_be_renewed(request.directives())
        && larder_rules::is_same_version(ours, theirs)
        && length.is_none_or(|length| old.body.length() == Some(length))
}

/// Whether a 304, merged into `head`, shows that this client's page is personal, although it has the same validator
/// as the shared copy.
pub(super) fn shows_personal_page(
    request: &Request,
    old: &Object,
    head: &ResponseHead,
    response: &UpstreamResponse,
) -> bool {
    let may_be_personal = request.directives().is_personal() || head.headers.has(Field::SetCookie);
    may_be_personal
        && old.stored.audience == Audience::Anyone
        && match old.stored.refreshed(exchange(
            request,
            &request.directives_for(head),
            head,
            response,
            old.body.length(),
        )) {
            Ok(refreshed) => {
                refreshed.audience != Audience::Anyone && !refreshed.has_stated_lifetime
            }
            Err(reason) => request.directives().is_personal() || reason == Reason::SessionCookie,
        }
}
