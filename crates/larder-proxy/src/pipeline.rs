//! The request path, from top to bottom: look up, decide, share or make a fetch, store, deliver.
//! The decisions are those of `larder_rules`; this file puts them in order. `sharing.rs` says which
//! fetches a request may join, `revalidating.rs` renews a stored reply, `keeping.rs` stores a new one,
//! `slicing.rs` has what the disk adds, and `passing.rs` has the requests that the cache takes no part in.
//! `ruling.rs` and `guarding.rs` have what rules add, and `mirrors/` turns a request to a mirror into
//! ordinary ones.

use std::sync::Arc;

use larder_http::{Method, ResponseHead, StatusCode};
use larder_rules::{Exchange, Reason, Reuse, Stored, Time};
use larder_store::{Found, Object, Provenance};

use crate::base::detached;
use crate::cache::locks::{Boarding, FetchOutcome, Lead};
use crate::cache::revalidate::{conditions, confirms, shows_personal_page};
use crate::deliver::ranges::Presentation;
use crate::deliver::reply::Head;
use crate::plan::rule::Ruling;
use crate::upstream::{Conditions, Upload, UpstreamResponse};
use crate::{Failure, Hop, Outcome, Proxy, Reply, Request, Source};

/// A request waits once to learn how replies vary, and once more for its own variant.
const MAX_WAITS: usize = 2;

/// A lookup that did not answer the request.
pub(crate) struct Miss {
    pub(crate) reason: Reason,
    /// An object that the origin may confirm, or that may stand in for it.
    pub(crate) candidate: Option<Found>,
    /// One on disk that lacks some of the bytes.
    pub(crate) with_gaps: Option<Arc<Object>>,
}

impl Miss {
    pub(crate) fn plain(reason: Reason) -> Self {
        Self { reason, candidate: None, with_gaps: None }
    }

    fn is_empty(&self) -> bool {
        self.candidate.is_none() && self.with_gaps.is_none()
    }
}

impl Proxy {
    /// The reply, if the cache can give one at once. This is all that a hit runs.
    pub fn answer_now(self: &Arc<Self>, request: &Request) -> Option<Reply> {
        let reply =
            (request.bypass.is_none() && request.hop != Hop::Unplaced && request.service.is_none())
                .then(|| self.look_up(request, || request.arrived.time).ok())??;
        self.observer.observe(request, &reply);
        Some(reply)
    }

    /// The reply to a request without a body. If the future is dropped, a fetch that others could use goes on.
    pub async fn answer(self: &Arc<Self>, request: Request) -> Reply {
        let (proxy, may_abandon) = (Arc::clone(self), self.flights.may_abandon(&request));
        let reply = async move { proxy.answer_with(Arc::new(request), None).await };
        if may_abandon { reply.await } else { detached::FETCHES.finish(reply).await }
    }

    /// The request is shared from here on, so that no future below has to hold a copy of it.
    pub(crate) async fn answer_with(
        self: &Arc<Self>,
        mut request: Arc<Request>,
        upload: Option<Upload>,
    ) -> Reply {
        match Arc::make_mut(&mut request).service.take() {
            Some(service) => {
                Box::pin(self.provide(*service, Arc::unwrap_or_clone(request), upload)).await
            }
            None => self.place_and_answer(request, upload).await,
        }
    }

    pub(crate) fn answer_as_it_is(
        self: &Arc<Self>,
        request: Request,
        upload: Option<Upload>,
    ) -> impl Future<Output = Reply> {
        self.place_and_answer(Arc::new(request), upload)
    }

    async fn place_and_answer(
        self: &Arc<Self>,
        request: Arc<Request>,
        upload: Option<Upload>,
    ) -> Reply {
        let reply = match self.cluster().filter(|_| request.hop == Hop::Unplaced) {
            Some(cluster) => Box::pin(self.dispatch(cluster, &request, upload)).await,
            None => self.follow_path(Arc::clone(&request), upload).await,
        };
        self.observer.observe(&request, &reply);
        reply
    }

    pub(crate) async fn follow_path(
        self: &Arc<Self>,
        request: Arc<Request>,
        upload: Option<Upload>,
    ) -> Reply {
        if let Some(reason) = request.bypass {
            return match self.may_forward(&request) {
                Ok(()) => self.pass(request, upload, reason).await,
                Err(failure) => self.fail(&failure, None),
            };
        }
        let (mut waits_left, mut failed, mut seen) = (MAX_WAITS, None, None::<Stored>);
        let mut may_prove = request.demands.overrides.guarded_for.is_some();
        loop {
            let miss = match self.look_everywhere(&request).await {
                Ok(reply) => return reply,
                Err(miss) => miss,
            };
            if let Some(found) = miss.candidate.as_ref().filter(|_| may_prove)
                && let is_fresh = miss.reason == Reason::Authorization
                && (is_fresh || self.is_off_limits(&request, &found.object.stored))
            {
                may_prove = false;
                if Box::pin(self.prove(&request, &found.object)).await && is_fresh {
                    let outcome = Outcome::new(Source::Revalidated, Some(miss.reason));
                    return self.serve(&request, found.clone(), outcome, self.clock.time());
                }
            }
            if let Some(reply) = failed.and_then(|status| self.stand_in(&request, &miss, status)) {
                return reply;
            } else if let Err(failure) = self.may_forward(&request) {
                return self.fail(&failure, None);
            }
            let flight = match self.board(
                &request,
                miss.candidate.as_ref(),
                (waits_left > 0, may_prove),
                seen.as_ref(),
            ) {
                Boarding::Join(flight) => flight,
                // No fetch that has just ended is likely to have stored anything.
                Boarding::Lead(lead) if miss.is_empty() && self.flights.was_unshared(&request) => {
                    return self.fetch(lead, miss).await;
                }
                Boarding::Lead(lead) => {
                    drop(miss);
                    return match self.look_everywhere(&request).await {
                        Ok(reply) => reply,
                        Err(miss) => self.fetch(lead, miss).await,
                    };
                }
            };
            let Miss { reason, .. } = { miss };
            // A reply that a request waited for is as new to it as to the one that asked.
            let as_of = if flight.has_landed() { &request } else { &flight.request }.arrived.time;
            let landing = tokio::time::timeout(self.settings.timeouts.collapse, flight.landing());
            let waits_before = std::mem::take(&mut waits_left);
            match landing.await {
                Ok(FetchOutcome::Object(object)) if self.can_share(&request, object, as_of) => {
                    let is_new_to_it = !self.is_granted(&request, &object.stored);
                    if !is_new_to_it
                        || (std::mem::take(&mut may_prove)
                            && Box::pin(self.prove(&request, object)).await)
                    {
                        return self.share(&request, &flight, object, reason);
                    }
                }
                Ok(FetchOutcome::Object(object)) => {
                    if object.stored.fits(&request.headers, &request.demands)
                        == Err(Reason::VaryMiss)
                    {
                        (waits_left, seen) =
                            (waits_before.saturating_sub(1), Some(object.stored.clone()));
                    }
                }
                Ok(FetchOutcome::Failed(status)) => failed = Some(*status),
                // It may have been a 304 or an error for that one client.
                Ok(FetchOutcome::Unshared) => waits_left = waits_before.saturating_sub(1),
                Err(_) => {}
            }
        }
    }

    async fn look_everywhere(self: &Arc<Self>, request: &Request) -> Result<Reply, Miss> {
        match self.look_up(request, || self.clock.time()) {
            Err(Miss { reason, candidate: None, .. }) if self.store.disk().is_some() => {
                Box::pin(self.look_on_disk(request, reason)).await
            }
            // Memory has only another user's copy, and the client's own may be on disk.
            Err(Miss { reason, candidate: Some(found), .. })
                if self.store.disk().is_some()
                    && self.is_off_limits(request, &found.object.stored) =>
            {
                match Box::pin(self.look_on_disk(request, reason)).await {
                    Err(miss) if miss.is_empty() => {
                        Err(Miss { candidate: Some(found), ..Miss::plain(reason) })
                    }
                    on_disk => on_disk,
                }
            }
            other => other,
        }
    }

    fn look_up(
        self: &Arc<Self>,
        request: &Request,
        now: impl FnOnce() -> Time,
    ) -> Result<Reply, Miss> {
        let found = self.store.find(request.key(), &request.headers, &request.demands);
        self.use_found(request, found.map_err(Miss::plain)?, now())
    }

    pub(crate) fn use_found(
        self: &Arc<Self>,
        request: &Request,
        found: Found,
        now: Time,
    ) -> Result<Reply, Miss> {
        if request.method == Method::HEAD && found.object.stored.fragment.is_some() {
            return Err(Miss::plain(Reason::Partial));
        } else if request.ruling.as_ref().is_some_and(|it| it.rejects(&request.url, &found.object))
        {
            return Err(Miss::plain(Reason::UriMiss));
        } else if let Err(failure) = self.may_have(request, &found.object) {
            return Ok(self.fail(&failure, None));
        }
        let mut outcome = Outcome::new(Source::Hit, None);
        match found.object.stored.reuse(&request.demands, now) {
            Reuse::Validate(reason) => {
                return Err(Miss { candidate: Some(found), ..Miss::plain(reason) });
            }
            _ if !self.is_granted(request, &found.object.stored) => {
                return Err(Miss { candidate: Some(found), ..Miss::plain(Reason::Authorization) });
            }
            Reuse::Serve => {}
            Reuse::ServeAndRefresh => {
                outcome.detail = Some(Reason::Revalidating);
                self.refresh_in_background(request, &found);
            }
        }
        Ok(self.serve(request, found, outcome, now))
    }

    fn serve(
        self: &Arc<Self>,
        request: &Request,
        found: Found,
        mut outcome: Outcome,
        now: Time,
    ) -> Reply {
        self.store.used(&found, request.arrived.instant);
        if outcome.source == Source::Hit && self.store.is_due_for_sealing(&found) {
            let store = Arc::clone(&self.store);
            tokio::task::spawn_blocking(move || store.seal());
        }
        let Found { object, .. } = found;
        outcome.ttl = Some(object.stored.ttl(now));
        let (body, age) = (&object.body, object.stored.age(now));
        let (head, sequel) =
            (Head::Stored(object.clone(), age), self.sequel(request, None, &object));
        Presentation { head, body, sequel, conditions_judged: false }
            .reply(request, outcome)
            .of(&object)
    }

    /// A client that may not reach an address may not have what came from it either.
    pub(crate) fn may_have(&self, request: &Request, object: &Object) -> Result<(), Failure> {
        let checked = request.rights(self).zip(object.provenance.address);
        checked.map_or(Ok(()), |(rights, address)| rights.check(address))
    }

    pub(crate) fn may_forward(&self, request: &Request) -> Result<(), Failure> {
        let (reason, cause) = match request.demands {
            demands if demands.overrides.offline => (Reason::Offline, "larder is offline"),
            demands if demands.only_if_cached => {
                (Reason::OnlyIfCached, "the request says only-if-cached")
            }
            _ => return Ok(()),
        };
        let text =
            format!("the cache has no reply to {} {}, and {cause}", request.method, request.url);
        Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, reason, text))
    }

    pub(crate) async fn fetch(self: &Arc<Self>, lead: Lead, mut miss: Miss) -> Reply {
        miss.candidate
            .take_if(|found| self.is_off_limits(&lead.flight.request, &found.object.stored));
        let lead = match self.store.disk() {
            Some(_) => match Box::pin(self.fetch_slices(lead, &miss)).await {
                Ok(reply) => return reply,
                Err(lead) => lead,
            },
            None => lead,
        };
        let request = Arc::clone(&lead.flight.request);
        loop {
            let candidate = miss.candidate.as_ref().map(|found| &found.object);
            let conditions = conditions(&request, candidate.map(|object| &object.stored));
            let asked = match request.demands.overrides.is_ruled
                && self.can_stand_in(&request, &miss, None).is_some()
            {
                true => Box::pin(self.ask_briefly(&request, conditions)).await,
                false => self.ask(&request, conditions, None).await,
            };
            let answer = match asked {
                Ok(answer) => answer,
                Err(error) => return self.recover(&lead, &miss, error.failure),
            };
            let status = answer.head.status;
            if let Some(reply) = self.stand_in(&request, &miss, Some(status)) {
                lead.land(FetchOutcome::Failed(Some(status)));
                return reply;
            }
            let conditions_judged = matches!(conditions, Conditions::Clients);
            let validated = matches!(conditions, Conditions::Stored(_));
            match candidate {
                Some(old) if confirms(&request, old, &answer.head, validated) => {
                    match old.stored.merge(&answer.head) {
                        Some(head) if !shows_personal_page(&request, old, &head, &answer) => {
                            return self.refresh(
                                &lead,
                                &miss,
                                old,
                                UpstreamResponse { head, ..answer },
                                status,
                            );
                        }
                        Some(_) => {}
                        None => self.store.forget(old),
                    }
                    // The 304 is for a version that we do not hold, so ask for the whole of it.
                    miss.candidate = None;
                }
                _ => {
                    let Miss { reason, candidate, .. } = miss;
                    candidate
                        .iter()
                        .for_each(|old| self.revoke_grant(&request, &old.object.stored));
                    return self.keep(lead, answer, reason, candidate, conditions_judged);
                }
            }
        }
    }

    pub(crate) fn recover(
        self: &Arc<Self>,
        lead: &Lead,
        miss: &Miss,
        mut failure: Failure,
    ) -> Reply {
        if failure.reason == Reason::OriginFailed {
            lead.land(FetchOutcome::Failed(None));
            if let Some(reply) = self.stand_in(&lead.flight.request, miss, None) {
                return reply;
            } else if miss.candidate.as_ref().is_some_and(|old| old.object.stored.must_revalidate())
            {
                // RFC 9111 section 5.2.2.2.
                failure.status = StatusCode::GATEWAY_TIMEOUT;
                failure.text += ", and the stored reply may not be used unchecked";
            }
        }
        self.fail(&failure, Some(miss.reason))
    }

    /// The stored reply, if it may stand in for an origin that gave `status`, or nothing.
    fn stand_in(
        self: &Arc<Self>,
        request: &Request,
        miss: &Miss,
        status: Option<StatusCode>,
    ) -> Option<Reply> {
        let found = self.can_stand_in(request, miss, status)?;
        let mut outcome = Outcome::new(Source::Stale, Some(miss.reason));
        (outcome.upstream_status, outcome.detail) = (status, Some(Reason::OriginFailed));
        Some(self.serve(request, found.clone(), outcome, self.clock.time()))
    }

    fn can_stand_in<'a>(
        &self,
        request: &Request,
        miss: &'a Miss,
        status: Option<StatusCode>,
    ) -> Option<&'a Found> {
        miss.candidate.as_ref().filter(|found| {
            found.object.stored.covers_failure(status, &request.demands, self.clock.time())
                && self.is_granted(request, &found.object.stored)
        })
    }

    pub fn fail(&self, failure: &Failure, forwarded: Option<Reason>) -> Reply {
        Reply::failure(failure, forwarded, self.clock.time())
    }
}

/// `reply` is the head of the `answer`, or one made from it.
pub(crate) fn judge(
    request: &Request,
    reply: &ResponseHead,
    answer: &UpstreamResponse,
    length: Option<u64>,
) -> Result<Stored, Reason> {
    let refusal = |ruling: &Arc<Ruling>| ruling.refusal(&request.url, reply, answer.body.opening());
    match request.ruling.as_ref().and_then(refusal) {
        Some(reason) => Err(reason),
        None => Stored::new(exchange(request, reply, answer, length)),
    }
}

pub(crate) fn exchange<'a>(
    request: &'a Request,
    reply: &'a ResponseHead,
    answer: &UpstreamResponse,
    length: Option<u64>,
) -> Exchange<'a> {
    Exchange {
        demands: &request.demands,
        request: &request.headers,
        reply,
        length,
        requested: answer.requested.time,
        received: answer.received,
        serial: fastrand::u64(..),
    }
}

pub(crate) fn provenance(answer: &UpstreamResponse) -> Provenance {
    Provenance { address: answer.address, asked: answer.requested.instant }
}
