//! A request that memory could not answer at once, as a state machine.
//!
//! ```text
//! LookUp -> Reauthorize -> Collapse -> LookUpAsLeader -> Fetch
//!   ^                         |
//!   '--------- Wait <---------'
//! ```
//!
//! Any step can end the request with a reply. The loop back from `Wait` ends too: the request waits for a head
//! at most `MAX_WAITS` times, and otherwise joins only a fetch whose reply it can use.

use std::sync::Arc;

use larder_rules::{Reason, Time, Variant};
use larder_store::Object;

use super::Cache;
use super::collapse::Willingness;
use super::fetch::check_may_forward;
use super::locks::{Fetch, FetchOutcome, Leader, Role};
use super::lookup::Miss;
use super::stale::OriginFailure;
use crate::base::{Outcome, Source};
use crate::deliver::Reply;
use crate::plan::Request;

/// A request waits once to learn how replies vary, and once more for its own variant.
const MAX_WAITS: usize = 2;

enum Step {
    /// Look in memory, and then on disk.
    LookUp,
    /// If the lookup found a private object, ask the origin whether this client may have it.
    Reauthorize(Miss),
    /// Join a fetch of the same URL that is under way, or else become the leader of a new one.
    Collapse(Miss),
    /// Wait for the head of another request's fetch. The `Miss` is gone, so that its object can be evicted.
    Wait { fetch: Arc<Fetch>, reason: Reason },
    /// Look up once more, since another fetch may have stored the object between `LookUp` and `Collapse`.
    LookUpAsLeader(Leader),
    /// Fetch or revalidate, store the reply, and hand it to the waiters.
    Fetch(Leader, Miss),
}

/// Why a wait gave the request no reply.
enum WaitFailure {
    /// The reply is another variant of the URL, which shows what the URL's replies vary on.
    OtherVariant(Variant),
    /// The reply is stored, and this client may not have it, or needs a fresher one.
    Unusable,
    /// The reply was not stored. It may have been a 304 or an error for that one client.
    NotStored,
    OriginFailed(OriginFailure),
    TimedOut,
}

/// What the request has spent and learnt in earlier steps.
struct MissState {
    waits_left: usize,
    /// A request asks the origin for permission once at most.
    may_reauthorize: bool,
    /// What the URL's replies vary on, if a wait has shown that.
    variant: Option<Variant>,
    /// How the origin failed a fetch that the request waited for. That allows a stale reply.
    origin_failure: Option<OriginFailure>,
}

pub(super) async fn run(cache: &Arc<Cache>, request: Arc<Request>) -> Reply {
    let mut state = MissState {
        waits_left: MAX_WAITS,
        may_reauthorize: request.directives().overrides.private_to.is_some(),
        variant: None,
        origin_failure: None,
    };
    let mut step = Step::LookUp;
    loop {
        step = match step {
            Step::LookUp => match cache.look_up(&request).await {
                Ok(reply) => return reply,
                Err(miss) if state.may_reauthorize => Step::Reauthorize(miss),
                Err(miss) => Step::Collapse(miss),
            },
            Step::Reauthorize(miss) => {
                match Box::pin(reauthorize(cache, &request, &miss, &mut state)).await {
                    Some(reply) => return reply,
                    None => Step::Collapse(miss),
                }
            }
            Step::Collapse(miss) => match reply_without_fetch(cache, &request, &miss, &state) {
                Some(reply) => return reply,
                None => collapse(cache, &request, miss, &state),
            },
            Step::Wait { fetch, reason } => {
                match wait(cache, &request, &fetch, reason, &mut state).await {
                    Ok(reply) => return reply,
                    Err(failure) => state.after(failure),
                }
            }
            Step::LookUpAsLeader(leader) => match cache.look_up(&request).await {
                Ok(reply) => return reply,
                Err(miss) => Step::Fetch(leader, miss),
            },
            Step::Fetch(leader, miss) => return cache.fetch(leader, miss).await,
        };
    }
}

/// A stale object is not served even with permission, but permission lets the request revalidate it.
async fn reauthorize(
    cache: &Arc<Cache>,
    request: &Request,
    miss: &Miss,
    state: &mut MissState,
) -> Option<Reply> {
    let found = miss.candidate.as_ref()?;
    let is_fresh = miss.reason == Reason::Authorization;
    if !is_fresh && !cache.is_off_limits(request, &found.object.stored) {
        return None;
    }
    state.may_reauthorize = false;
    (cache.reauthorize(request, &found.object).await && is_fresh).then(|| {
        let outcome = Outcome::new(Source::Revalidated, Some(miss.reason));
        cache.serve(request, found.clone(), outcome, cache.clock.time())
    })
}

/// A stale reply if the origin has just failed, or an error if the request may not go upstream.
fn reply_without_fetch(
    cache: &Arc<Cache>,
    request: &Request,
    miss: &Miss,
    state: &MissState,
) -> Option<Reply> {
    let stale = state.origin_failure.and_then(|it| cache.serve_stale(request, miss, it));
    stale.or_else(|| Some(cache.fail(&check_may_forward(request).err()?, None)))
}

fn collapse(cache: &Arc<Cache>, request: &Arc<Request>, miss: Miss, state: &MissState) -> Step {
    let stored_variant = miss.candidate.as_ref().map(|found| &found.object.stored.variant);
    let willingness = Willingness {
        may_wait: state.waits_left > 0,
        may_reauthorize: state.may_reauthorize,
        variant: state.variant.as_ref().or(stored_variant),
    };
    match cache.join_or_lead(request, &willingness) {
        Role::Waiter(fetch) => Step::Wait { fetch, reason: miss.reason },
        // The URL's last reply was not stored, so a fetch that has just ended has likely stored nothing.
        Role::Leader(leader)
            if miss.found_nothing() && cache.tables.hit_for_miss.contains(request) =>
        {
            Step::Fetch(leader, miss)
        }
        Role::Leader(leader) => Step::LookUpAsLeader(leader),
    }
}

async fn wait(
    cache: &Arc<Cache>,
    request: &Request,
    fetch: &Arc<Fetch>,
    reason: Reason,
    state: &mut MissState,
) -> Result<Reply, WaitFailure> {
    // A reply that a request waited for is as fresh to that request as to the leader's.
    let as_of = if fetch.has_outcome() { request } else { &fetch.request }.arrived.time;
    match tokio::time::timeout(cache.timeouts.collapse, fetch.outcome()).await {
        Ok(FetchOutcome::Stored(object)) => {
            check_usable(cache, request, object, as_of, state).await?;
            Ok(cache.serve_collapsed(request, fetch, object, reason))
        }
        Ok(FetchOutcome::NotStored) => Err(WaitFailure::NotStored),
        Ok(FetchOutcome::Failed(failure)) => Err(WaitFailure::OriginFailed(*failure)),
        Err(_) => Err(WaitFailure::TimedOut),
    }
}

async fn check_usable(
    cache: &Arc<Cache>,
    request: &Request,
    object: &Object,
    as_of: Time,
    state: &mut MissState,
) -> Result<(), WaitFailure> {
    if !cache.can_share(request, object, as_of) {
        return Err(match object.stored.fits(&request.headers, request.directives()) {
            Err(Reason::VaryMiss) => WaitFailure::OtherVariant(object.stored.variant.clone()),
            _ => WaitFailure::Unusable,
        });
    }
    let is_allowed = cache.is_granted(request, &object.stored)
        || (std::mem::take(&mut state.may_reauthorize)
            && Box::pin(cache.reauthorize(request, object)).await);
    if is_allowed { Ok(()) } else { Err(WaitFailure::Unusable) }
}

impl MissState {
    /// The request looks up again after any wait. It waits again only if that could go better.
    fn after(&mut self, failure: WaitFailure) -> Step {
        self.waits_left = match failure {
            WaitFailure::OtherVariant(_) | WaitFailure::NotStored => {
                self.waits_left.saturating_sub(1)
            }
            WaitFailure::Unusable | WaitFailure::OriginFailed(_) | WaitFailure::TimedOut => 0,
        };
        match failure {
            WaitFailure::OtherVariant(variant) => self.variant = Some(variant),
            WaitFailure::OriginFailed(failure) => self.origin_failure = Some(failure),
            WaitFailure::NotStored | WaitFailure::Unusable | WaitFailure::TimedOut => {}
        }
        Step::LookUp
    }
}
