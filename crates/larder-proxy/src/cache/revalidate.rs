//! Asking the origin whether a stored reply is still current, and renewing it if it is.

use std::sync::Arc;

use larder_http::{Field, FieldSet, Method, ResponseHead, StatusCode};
use larder_rules::{Audience, Reason, Stored};
use larder_store::{Found, Object};

use crate::cache::locks::{self, Boarding, FetchOutcome, Lead, Terms};
use crate::deliver::ranges::Presentation;
use crate::deliver::reply::Head;
use crate::pipeline::{Miss, exchange, provenance};
use crate::upstream::{Conditions, UpstreamResponse};
use crate::{Outcome, Proxy, Reply, Request, Source};

const CONDITIONS: FieldSet = FieldSet::of(&[Field::IfNoneMatch, Field::IfModifiedSince]);

impl Proxy {
    /// RFC 5861 section 3. The fetch is the cache's own: for all that it holds, on no client's terms.
    pub(crate) fn refresh_in_background(self: &Arc<Self>, request: &Request, found: &Found) {
        let mut request = request.clone();
        (request.method, request.session) = (Method::GET, None);
        request.headers.remove_all(CONDITIONS.with(Field::IfRange).with(Field::Range));
        if let Some(held) = found.object.stored.fragment {
            request.headers.add(Field::Range, format!("bytes={}-{}", held.start, held.end - 1));
        }
        let (request, variant) = (Arc::new(request), Some(&found.object.stored.variant));
        let accepts =
            &|object: &Object| object.stored.fits(&request.headers, &request.demands).is_ok();
        let terms = Terms { waits: true, leads: true, variant, accepts };
        if let Boarding::Lead(lead) = locks::board(self, &request, &terms) {
            let miss = Miss { candidate: Some(found.clone()), ..Miss::plain(Reason::Stale) };
            let proxy = Arc::clone(self);
            tokio::spawn(async move { drop(proxy.fetch(lead, miss).await) });
        }
    }

    /// The origin has confirmed `old` with `status`. The answer's head is the two heads merged.
    pub(crate) fn refresh(
        self: &Arc<Self>,
        lead: &Lead,
        miss: &Miss,
        old: &Arc<Object>,
        answer: UpstreamResponse,
        status: StatusCode,
    ) -> Reply {
        let request = &lead.flight.request;
        if let Some(found) = &miss.candidate {
            self.store.used(found, request.arrived.instant);
        }
        let exchange = exchange(request, &answer.head, &answer, old.body.length());
        let refreshed = old.stored.refreshed(exchange).and_then(|stored| {
            self.store.refresh(old, stored, provenance(&answer), |new| lead.refusal(new).is_none())
        });
        self.note_sharing(request, refreshed.as_ref().map(|new| &new.stored), &answer);
        let mut outcome = Outcome::new(Source::Revalidated, Some(miss.reason));
        (outcome.upstream_status, outcome.stored) = (Some(status), refreshed.is_ok());
        match refreshed {
            Ok(new) => lead.land(FetchOutcome::Object(new)),
            Err(reason) => {
                outcome.detail = Some(reason);
                if !request.demands.is_personal() || old.stored.audience != Audience::Anyone {
                    self.store.forget(old);
                }
            }
        }
        let (head, sequel) = (Head::Own(answer.head), self.sequel(request, None, old));
        Presentation { head, body: &old.body, sequel, conditions_judged: false }
            .reply(request, outcome)
            .of(old)
    }
}

pub(crate) fn conditions<'a>(request: &Request, candidate: Option<&'a Stored>) -> Conditions<'a> {
    match candidate {
        Some(stored) if stored.may_be_renewed(&request.demands) => {
            Conditions::Stored(&stored.head.headers)
        }
        // That is all of it, and only a 200 can be checked against its digest.
        _ if request.has_digest() && request.headers.get(Field::Range) == Some(b"bytes=0-") => {
            Conditions::Whole
        }
        // A 304 would leave nothing to keep.
        _ if request.demands.forced_ttl().is_some() => Conditions::None,
        // The client's own condition may be the date that cannot be trusted, and leave the old version stored.
        Some(stored) if stored.head.headers.has(Field::LastModified) => Conditions::None,
        _ => Conditions::Clients,
    }
}

/// Whether `reply` says that `old` is still current (RFC 9111 sections 4.3.3 and 4.3.5).
pub(crate) fn confirms(
    request: &Request,
    old: &Object,
    reply: &ResponseHead,
    validated: bool,
) -> bool {
    if reply.status == StatusCode::NOT_MODIFIED {
        return validated;
    }
    let (ours, theirs) = (&old.stored.head.headers, &reply.headers);
    let length = theirs.get(Field::ContentLength).and_then(larder_http::syntax::number);
    request.method == Method::HEAD
        && [reply.status, old.stored.head.status] == [StatusCode::OK; 2]
        && old.stored.may_be_renewed(&request.demands)
        && larder_rules::is_same_version(ours, theirs)
        && length.is_none_or(|length| old.body.length() == Some(length))
}

/// Whether a 304, merged into `head`, shows that this client has a page of its own under the shared one's validator.
pub(crate) fn shows_personal_page(
    request: &Request,
    old: &Object,
    head: &ResponseHead,
    answer: &UpstreamResponse,
) -> bool {
    let may_be_personal = request.demands.is_personal() || head.headers.has(Field::SetCookie);
    may_be_personal
        && old.stored.audience == Audience::Anyone
        && match old.stored.refreshed(exchange(request, head, answer, old.body.length())) {
            Ok(refreshed) => {
                refreshed.audience != Audience::Anyone && !refreshed.has_stated_lifetime
            }
            Err(reason) => request.demands.is_personal() || reason == Reason::SessionCookie,
        }
}
