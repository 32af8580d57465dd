//! Requests that are made from another: a mirror's subrequests, redirects, and a request that stays at the
//! member that its client asked.

use std::borrow::Cow;
use std::sync::Arc;

use larder_http::Url;
use larder_mirror::{Actions, Digest, Mirror, Preset};
use larder_rules::Reason;

use super::resolve::Choices;
use super::{Arrival, Hop, Message, Planner, Request, Routing};
use crate::base::Failure;

/// How a subrequest differs from the client's request.
pub(crate) struct Subrequest {
    pub(crate) url: Url,
    pub(crate) routing: Routing,
    pub(crate) actions: Option<Arc<Actions>>,
    /// What the client says that the file's digest is.
    pub(crate) claimed_digest: Option<Digest>,
    /// Answer from the cache, however stale the stored reply is, or else with a 504.
    pub(crate) is_cache_only: bool,
    pub(crate) has_body: bool,
}

impl Subrequest {
    pub(crate) fn new(url: Url, routing: Routing) -> Self {
        Self {
            url,
            routing,
            actions: None,
            claimed_digest: None,
            is_cache_only: false,
            has_body: false,
        }
    }
}

impl Planner {
    /// A subrequest for a URL that a mirror needs, under the operator's rules and the kind's `preset`.
    pub(crate) fn subrequest_to(
        &self,
        mirror: &Mirror,
        url: Url,
        preset: Option<&Preset>,
    ) -> Subrequest {
        let is_on_upstream = url.origin() == mirror.upstream.origin();
        let routing = if is_on_upstream { Routing::NamedServer } else { Routing::Usual };
        let actions = self.settings.rules.actions(&url, [], preset).map(Cow::into_owned);
        Subrequest { actions, ..Subrequest::new(url, routing) }
    }

    /// The subrequest keeps its parent's route, and all that is known of the client.
    pub(crate) fn resolve_subrequest(
        &self,
        parent: Request,
        subrequest: Subrequest,
    ) -> Result<Request, Failure> {
        let Subrequest { url, routing, actions, claimed_digest, is_cache_only, has_body } =
            subrequest;
        let Request {
            method, version, headers, is_asterisk, client, session, arrived, plan, ..
        } = parent;
        let message = Message { method, url, version, headers, has_body, is_asterisk };
        let arrival = Arrival { client, session, at: arrived, hop: plan.hop };
        let choices = Choices { routing, actions, claimed_digest, ..Choices::on(plan.route) };
        let mut request = self.complete(message, arrival, choices)?;
        request.plan.directives.overrides.offline |= is_cache_only;
        Ok(request)
    }
}

impl Request {
    /// The request for a URL that the origin has pointed to. On another server it has no credentials, and
    /// goes only where its client could.
    pub(crate) fn redirected(&self, url: Url) -> Self {
        let mut next = self.clone();
        if url.origin() != self.url.origin() {
            let is_an_origin = self.plan.is_routed()
                && self.plan.route.origins.iter().any(|origin| origin.origin() == url.origin());
            let is_named_host =
                self.plan.routing == Routing::NamedServer && url.host() == self.url.host();
            next.plan.routing = if is_an_origin || is_named_host {
                Routing::NamedServer
            } else {
                Routing::OffRoute
            };
            next.headers.remove_credentials();
            next.session = None;
        }
        next.url = url;
        next
    }

    /// The request as this member is to answer it. `bypass` is a reason of this member's not to use its cache.
    pub(crate) fn placed_here(mut self, hop: Hop, bypass: Option<Reason>) -> Self {
        self.plan.hop = hop;
        self.plan.bypass = self.plan.bypass.or(bypass);
        self
    }

    /// A copy without credentials, or `None` if the request has none to remove.
    pub(crate) fn without_credentials(&self) -> Option<Self> {
        let mut anonymous = self.headers.has_credentials().then(|| self.clone())?;
        anonymous.headers.remove_credentials();
        Some(anonymous)
    }
}
