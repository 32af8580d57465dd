//! Planning a request under site rules: they may answer it, rewrite it, and edit it before it meets the cache.

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Field, FieldSet, Headers, Method, Url};
use larder_mirror::MirrorRequest;
use larder_rules::Reason;
use larder_site::{Effects, LocalReply, Matched, PurgeRequest, RequestView, Variables};

use super::client_address::client_address;
use super::resolve::{Choices, Destination};
use super::site_plan::SitePlan;
use super::{Arrival, ClientInfo, Handler, Message, Planner, Request};
use crate::base::Failure;

/// The site rules that apply to a request, at the member that its client asked.
#[derive(Clone)]
pub(crate) struct AppliedSite {
    pub(crate) plan: Arc<SitePlan>,
    /// The request before the rules edited it, if a later step needs that.
    as_sent: Option<Arc<AsSent>>,
}

struct AsSent {
    url: Url,
    headers: Headers,
    client: IpAddr,
}

/// Who has made a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sender {
    Client,
    /// larder, for an ESI fragment of a client's page.
    Page,
}

/// A reply that a rule gives, and its `detail` in `Cache-Status`.
#[derive(Clone)]
pub(crate) struct RuleReply {
    pub(crate) reply: LocalReply,
    pub(crate) reason: Reason,
}

/// What the rules make of a request's URL.
struct Resolved {
    plan: Arc<SitePlan>,
    next: Next,
    rewritten: Option<Url>,
}

enum Next {
    Reply(RuleReply),
    Go(Destination),
    Fail(Failure),
}

impl From<Result<Destination, Failure>> for Next {
    fn from(destination: Result<Destination, Failure>) -> Self {
        match destination {
            Ok(destination) => Self::Go(destination),
            // As a rule's reply, the 404 gets the rules' headers and error page.
            Err(Failure { status, reason: reason @ Reason::NoRoute, text }) => {
                Self::Reply(RuleReply { reply: LocalReply::error(status, &text), reason })
            }
            Err(failure) => Self::Fail(failure),
        }
    }
}

impl Planner {
    pub(super) fn resolve_with_site_rules(
        &self,
        mut message: Message,
        arrival: Arrival,
        destination: Result<Destination, Failure>,
        sender: Sender,
    ) -> Result<Request, Failure> {
        let client = self.address_of(arrival.client, &message.headers);
        let is_fragment = sender == Sender::Page;
        let Message { method, url, headers, .. } = &message;
        let view = RequestView { method, url, headers, client, is_fragment };
        let Resolved { plan, next, rewritten } = self.apply_to_url(view, destination);
        let as_sent = (plan.needs_request_as_sent || rewritten.is_some())
            .then(|| Arc::new(AsSent { url: url.clone(), headers: headers.clone(), client }));
        let site = AppliedSite { plan, as_sent };
        if let Some(rewritten) = rewritten {
            message.url = rewritten;
        }
        let mut request = match next {
            Next::Fail(failure) => return Err(failure),
            Next::Reply(reply) => {
                self.without_rules(message, arrival, Handler::Local(Box::new(reply)))
            }
            Next::Go(Destination::Mirror(mirrored)) => {
                self.plan_for_mirror(message, arrival, mirrored)?
            }
            Next::Go(Destination::Route(_)) => {
                let choices = self.choices_on(Arc::clone(&site.plan.route), &message);
                let choices = self.edit_request(&site, &mut message, choices);
                self.complete(message, arrival, choices)?
            }
        };
        request.plan.site = Some(site);
        Ok(request)
    }

    fn apply_to_url(
        &self,
        view: RequestView<'_>,
        destination: Result<Destination, Failure>,
    ) -> Resolved {
        let route = route_of(&destination);
        let mut matched = self.matching(view, route);
        let plan = self.site_plan(route, &matched);
        let variables = Variables::of(view);
        if let Some(reply) = rule_reply(&plan.effects, &variables) {
            return Resolved { plan, next: Next::Reply(reply), rewritten: None };
        }
        let is_for_mirror = matches!(destination, Ok(Destination::Mirror(_)));
        let url = match plan.effects.rewrite(&variables).filter(|_| !is_for_mirror) {
            None => return Resolved { plan, next: destination.into(), rewritten: None },
            Some(Ok(url)) if !url.has_parent_segment() => url,
            Some(result) => {
                let why = result.err().map_or("it has a .. segment".into(), |it| it.to_string());
                let text = format!("a rule rewrites this request to an invalid URL: {why}");
                return Resolved {
                    plan,
                    next: Next::Fail(Failure::bad_request(text)),
                    rewritten: None,
                };
            }
        };
        let destination = self.destination(&url);
        let route = route_of(&destination);
        matched.add(&self.matching(RequestView { url: &url, ..view }, route));
        let plan = self.site_plan(route, &matched);
        let denial = rule_reply(&plan.effects, &variables).filter(|_| plan.effects.denies());
        Resolved {
            plan,
            next: denial.map_or_else(|| destination.into(), Next::Reply),
            rewritten: Some(url),
        }
    }

    fn edit_request(&self, site: &AppliedSite, message: &mut Message, choices: Choices) -> Choices {
        let effects = &site.plan.effects;
        let is_bypassed = effects.bypasses()
            || choices.actions.as_ref().is_some_and(|actions| actions.bypass == Some(true))
            || larder_rules::bypass_by_form(&message.method, &message.headers, message.body())
                .is_some();
        if !is_bypassed {
            effects.filter_cookies(&mut message.headers);
            if let Some(url) = effects.filter_query(&message.url) {
                message.url = url;
            }
        }
        if let Some(sent) = &site.as_sent {
            let variables = sent.variables(&message.method, &message.url);
            effects.edit_request_headers(&mut message.headers, &variables);
        }
        let actions = match &effects.actions {
            Some(top) => Some(self.settings.rules.stack(&message.url, choices.actions, top)),
            None => choices.actions,
        };
        Choices { actions, ..choices }
    }

    pub(crate) fn has_site_rules(&self) -> bool {
        !self.site_rules.is_empty()
    }

    pub(super) fn matching(&self, view: RequestView<'_>, route: Option<usize>) -> Matched {
        self.site_rules.matching(view, route.and_then(|at| self.settings.routes[at].preset))
    }

    fn address_of(&self, peer: ClientInfo, headers: &Headers) -> IpAddr {
        client_address(peer, headers, &self.settings.trusted_proxies)
    }

    /// What a rule takes this request to ask for, if a rule takes it for a purge.
    pub(crate) fn purge_request(
        &self,
        peer: ClientInfo,
        method: &Method,
        url: &Url,
        headers: &Headers,
    ) -> Option<PurgeRequest> {
        let client = self.address_of(peer, headers);
        let view = RequestView { method, url, headers, client, is_fragment: false };
        self.site_rules.may_be_purge(view).then_some(())?;
        let route = route_of(&self.destination(url));
        // Applications send a purge of tags to larder's own address, which may have no route.
        let presets = self.settings.routes.iter().enumerate().filter(|(_, it)| it.preset.is_some());
        let others = presets.map(|(at, _)| Some(at)).filter(|_| route.is_none());
        [route].into_iter().chain(others).find_map(|route| {
            let plan = self.site_plan(route, &self.matching(view, route));
            plan.effects.purge_request(&Variables::of(view))
        })
    }

    /// Plans the request for one of a page's ESI fragments. It goes through all the rules, with the headers that
    /// the page's client sent.
    pub(crate) fn resolve_fragment(&self, page: &Request, url: Url) -> Result<Request, Failure> {
        const ABOUT_THE_PAGE: FieldSet = FieldSet::of(&[
            Field::AcceptEncoding,
            Field::ContentEncoding,
            Field::ContentLength,
            Field::ContentType,
            Field::Expect,
            Field::IfMatch,
            Field::IfModifiedSince,
            Field::IfNoneMatch,
            Field::IfRange,
            Field::IfUnmodifiedSince,
            Field::Range,
            Field::Te,
            Field::Upgrade,
            Field::XHttpMethod,
            Field::XHttpMethodOverride,
            Field::XMethodOverride,
        ]);
        let mut headers = page.variables().request.headers.clone();
        headers.remove_all(ABOUT_THE_PAGE);
        let arrival =
            Arrival { client: page.client, session: None, at: page.arrived, hop: page.plan.hop };
        self.resolve_from(Sender::Page, Message::get(url, headers), arrival)
    }

    pub(crate) fn resolve_for_mirror(
        &self,
        message: Message,
        arrival: Arrival,
        mirrored: Result<MirrorRequest, String>,
    ) -> Result<Request, Failure> {
        if self.site_rules.is_empty() {
            return self.plan_for_mirror(message, arrival, mirrored);
        }
        let destination = Ok(Destination::Mirror(mirrored));
        self.resolve_with_site_rules(message, arrival, destination, Sender::Client)
    }
}

pub(super) fn route_of(destination: &Result<Destination, Failure>) -> Option<usize> {
    if let Ok(Destination::Route(index)) = destination { *index } else { None }
}

fn rule_reply(effects: &Effects, variables: &Variables<'_>) -> Option<RuleReply> {
    let reason = if effects.denies() { Reason::Denied } else { Reason::RuleReply };
    Some(RuleReply { reply: effects.local_reply(variables)?, reason })
}

impl AsSent {
    fn variables<'a>(&'a self, method: &'a Method, rewritten: &'a Url) -> Variables<'a> {
        let Self { url, headers, client } = self;
        let request = RequestView { method, url, headers, client: *client, is_fragment: false };
        Variables { request, rewritten: Some(rewritten), reply: None }
    }
}

impl Request {
    /// The request as its client sent it, if any rule reads that after the edits. Otherwise as it is.
    pub(crate) fn variables(&self) -> Variables<'_> {
        let Self { method, url, headers, client: ClientInfo { address: client, .. }, .. } = self;
        match self.plan.site.as_ref().and_then(|site| site.as_sent.as_ref()) {
            Some(sent) => sent.variables(method, url),
            None => Variables::of(RequestView {
                method,
                url,
                headers,
                client: *client,
                is_fragment: false,
            }),
        }
    }
}
