//! Which server a request goes to: the one in its URL, or a route's origins in turn until one answers.

use std::time::{Duration, Instant};

use larder_http::{StatusCode, Url};
use larder_rules::{Fingerprint, Reason, Time};

use super::{
    Conditions, Destination, FetchError, Role, Upload, Upstream, UpstreamResponse, is_repeatable,
};
use crate::base::{Failure, TtlMap};
use crate::plan::{Request, RoutePlan};
use crate::telemetry::{Counter, UpstreamError};

/// How long an origin that failed is tried last.
const PENALTY: Duration = Duration::from_secs(10);

/// The origins that have failed lately, on each route that has another to try.
pub(super) struct Health {
    failed: TtlMap<(), 4096>,
    /// Times are counted from here, and not by the wall clock, which can be set back.
    epoch: Instant,
}

impl Default for Health {
    fn default() -> Self {
        Self { failed: TtlMap::default(), epoch: Instant::now() }
    }
}

impl Health {
    fn now(&self) -> Time {
        Time(0) + self.epoch.elapsed()
    }

    fn key(route: &RoutePlan, origin: &Url) -> Fingerprint {
        Fingerprint::of(&[&route.scope.to_le_bytes(), origin.as_str().as_bytes()])
    }

    fn note_failure(&self, route: &RoutePlan, origin: &Url) {
        if route.origins.len() > 1 {
            self.failed.put(Self::key(route, origin), (), self.now(), PENALTY);
        }
    }

    /// The route's origins in the order to try them.
    fn candidates<'a>(&self, route: &'a RoutePlan) -> impl Iterator<Item = &'a Url> + use<'a> {
        let has_failed = |origin: &&Url| {
            route.origins.len() > 1
                && self.failed.get(Self::key(route, origin), self.now()).is_some()
        };
        let failed: Vec<_> = route.origins.iter().filter(has_failed).collect();
        let last = failed.clone();
        let is_healthy = move |origin: &&Url| !failed.iter().any(|it| std::ptr::eq(*it, *origin));
        route.origins.iter().filter(is_healthy).chain(last)
    }
}

impl Upstream {
    pub(super) async fn fetch_with_failover(
        &self,
        request: &Request,
        conditions: Conditions<'_>,
        mut upload: Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        if !request.plan().is_routed() {
            let destination = self.destination(&request.url, Role::Site);
            return self.attempt(request, &destination, conditions, &mut upload).await;
        }
        let route = &*request.plan().route;
        let repeatable = is_repeatable(request, upload.as_ref());
        let mut origins = self.health.candidates(route).peekable();
        let mut errors_so_far = None;
        while let Some(origin) = origins.next() {
            let destination = self.destination(origin, Role::Origin);
            let error = match self.attempt(request, &destination, conditions, &mut upload).await {
                Ok(response) if matches!(response.head.status.as_u16(), 502..=504) => {
                    self.health.note_failure(route, origin);
                    if !repeatable || origins.peek().is_none() {
                        return Ok(response);
                    }
                    let text =
                        format!("{} answered {}", destination.describe(), response.head.status);
                    FetchError::after_sending(Failure::bad_gateway(text))
                }
                Err(error) if error.failure.reason != Reason::BadRequest => {
                    self.health.note_failure(route, origin);
                    error
                }
                result => return result,
            };
            let error = error.following(errors_so_far);
            if error.was_sent && !repeatable {
                return Err(error);
            }
            errors_so_far = Some(error);
        }
        let no_origin =
            || FetchError::before_sending(Failure::bad_gateway("the route has no origin"));
        Err(errors_so_far.unwrap_or_else(no_origin))
    }

    fn destination<'a>(&'a self, server: &'a Url, role: Role<'a>) -> Destination<'a> {
        let parent =
            self.egress.has_parent().then(|| self.egress.parent_for(&server.authority())).flatten();
        Destination { server, role, parent }
    }

    /// One exchange, counted if it fails.
    async fn attempt(
        &self,
        request: &Request,
        destination: &Destination<'_>,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let result = self.exchange(request, destination, conditions, upload).await;
        if let Some(kind) = error_kind(&result) {
            self.telemetry.stats.add(Counter::UpstreamErrors(kind), 1);
        }
        result
    }
}

fn error_kind(result: &Result<UpstreamResponse, FetchError>) -> Option<UpstreamError> {
    match result {
        Ok(response) => {
            response.head.status.is_server_error().then_some(UpstreamError::ServerError)
        }
        Err(error) if error.failure.reason != Reason::OriginFailed => None,
        Err(error) if error.failure.status == StatusCode::GATEWAY_TIMEOUT => {
            Some(UpstreamError::Timeout)
        }
        Err(error) if error.was_sent => Some(UpstreamError::BadReply),
        Err(_) => Some(UpstreamError::Connect),
    }
}
