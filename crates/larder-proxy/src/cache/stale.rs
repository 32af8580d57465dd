//! Serving a stale reply because the origin has failed, or is too slow.

use std::sync::Arc;
use std::time::Duration;

use larder_http::StatusCode;
use larder_rules::{Fingerprint, Reason};
use larder_store::Found;

use super::Cache;
use super::locks::{FetchOutcome, Leader};
use super::lookup::Miss;
use crate::base::{Failure, Outcome, Source, TtlMap};
use crate::deliver::Reply;
use crate::plan::Request;
use crate::telemetry::{Counter, UpstreamError};
use crate::upstream::{Conditions, FetchError, UpstreamResponse};

/// Package managers give up after 15 seconds or more, so the stale reply must be served before that.
const BRIEF_WAIT: Duration = Duration::from_secs(8);
/// For this long after such a wait, no request that could be served stale waits for the same origin.
const TAKEN_FOR_SILENT: Duration = Duration::from_secs(30);

/// Origins that have lately kept a client waiting while the cache had a stale reply.
pub(super) type SilentOrigins = TtlMap<(), 256>;

#[derive(Clone, Copy)]
pub(super) enum OriginFailure {
    NoReply,
    /// A reply with this status, which may or may not count as a failure.
    Status(StatusCode),
}

impl OriginFailure {
    fn status(self) -> Option<StatusCode> {
        match self {
            Self::NoReply => None,
            Self::Status(status) => Some(status),
        }
    }
}

impl Cache {
    /// The miss's stored reply, if it may be served after this failure.
    pub(super) fn serve_stale(
        self: &Arc<Self>,
        request: &Request,
        miss: &Miss,
        failure: OriginFailure,
    ) -> Option<Reply> {
        let found = self.stale_candidate(request, miss, failure)?;
        let outcome = Outcome {
            upstream_status: failure.status(),
            detail: Some(Reason::OriginFailed),
            ..Outcome::new(Source::Stale, Some(miss.reason))
        };
        Some(self.serve(request, found.clone(), outcome, self.clock.time()))
    }

    fn stale_candidate<'a>(
        &self,
        request: &Request,
        miss: &'a Miss,
        failure: OriginFailure,
    ) -> Option<&'a Found> {
        miss.candidate.as_ref().filter(|Found { object, .. }| {
            object.stored.may_serve_on_error(
                failure.status(),
                &request.directives_for(&object.stored.head),
                self.clock.time(),
            ) && self.is_granted(request, &object.stored)
        })
    }

    /// The reply when the leader's fetch has brought none.
    pub(super) fn stale_or_error(
        self: &Arc<Self>,
        leader: &Leader,
        miss: &Miss,
        mut failure: Failure,
    ) -> Reply {
        if failure.reason == Reason::OriginFailed {
            leader.publish(FetchOutcome::Failed(OriginFailure::NoReply));
            if let Some(reply) =
                self.serve_stale(&leader.fetch.request, miss, OriginFailure::NoReply)
            {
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

    /// Under a rule's `ttl`, a stale reply is better than a long wait.
    pub(super) fn prefers_stale_to_waiting(&self, request: &Request, miss: &Miss) -> bool {
        request.directives().overrides.has_rule_ttl
            && self.stale_candidate(request, miss, OriginFailure::NoReply).is_some()
    }

    /// As [`Self::fetch_head`], but it gives up soon, or at once if the origin has lately been silent.
    pub(super) async fn fetch_unless_silent(
        &self,
        request: &Request,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        let silent_origins = &self.tables.silent_origins;
        let origin = Fingerprint::of(&[request.url.origin().as_bytes()]);
        if silent_origins.get(origin, self.clock.time()).is_none() {
            let limit = BRIEF_WAIT.min(self.timeouts.origin);
            match tokio::time::timeout(limit, self.fetch_head(request, conditions, None)).await {
                Ok(Err(error)) if error.failure.status == StatusCode::GATEWAY_TIMEOUT => {}
                Ok(result) => return result,
                Err(_) => {
                    self.telemetry.stats.add(Counter::UpstreamErrors(UpstreamError::Timeout), 1)
                }
            }
            silent_origins.put(origin, (), self.clock.time(), TAKEN_FOR_SILENT);
        }
        let text = format!("timed out: {} is not answering", request.url.authority());
        Err(FetchError::after_sending(Failure::gateway_timeout(text)))
    }
}
