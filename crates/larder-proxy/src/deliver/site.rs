//! What site rules do to a reply as it leaves: its headers, its `Cache-Control`, and error pages.

use larder_http::syntax::{contains_ignoring_case, format_date};
use larder_http::{Field, Headers, ResponseHead};
use larder_rules::{Reason, Time};
use larder_site::{DeliveryRule, ReplyVariables, Sharing, Variables};

use super::{Content, Head, Reply};
use crate::base::{Outcome, Source};
use crate::plan::{Handler, Request, RuleReply};

impl Reply {
    /// A redirect, a fixed reply or a denial.
    pub(crate) fn by_rule(RuleReply { reply, reason }: &RuleReply, now: Time) -> Self {
        let mut headers = Headers::default();
        headers.add(Field::Date, format_date(now.seconds()));
        if let Some(location) = &reply.location {
            headers.add(Field::Location, location);
        }
        reply.body.describe_in(&mut headers);
        let head = Head::Own(ResponseHead::new(reply.status, headers));
        Self::new(head, Content::bytes(reply.body.bytes.clone()), Outcome::local(*reason))
    }
}

pub(crate) fn apply_site_rules(request: &Request, reply: &mut Reply) {
    let Some(site) = &request.plan().site else { return };
    let effects = &site.plan.effects;
    if request.plan().bypass.is_none() && reply.outcome.source != Source::Local {
        for name in &site.plan.vary {
            if !reply.head().headers.has_member(Field::Vary, name) {
                reply.head.edit().headers.append_member(Field::Vary, name);
            }
        }
    }
    // Every rule is matched against the reply as it came, and not as an earlier rule has left it.
    for rule in &effects.on_delivery {
        reply.hidden = reply.hidden.union(rule.own_fields_removed_from(reply.head()));
    }
    let rules = effects.on_delivery.iter().filter(|rule| rule.may_change(reply.head()));
    let rules: Vec<_> = rules.collect();
    if !rules.is_empty() && !reply.head().status.is_informational() {
        edit(request, reply, &rules);
    }
}

fn edit(request: &Request, reply: &mut Reply, rules: &[&DeliveryRule]) {
    let outcome =
        ReplyVariables { status: reply.head().status, cache: reply.outcome.source.name() };
    let variables = Variables { reply: Some(outcome), ..request.variables() };
    let sharing = if may_be_shared(request, reply) { Sharing::Allowed } else { Sharing::Unsafe };
    let has_own_body = matches!(&request.plan().handler, Handler::Local(local) if local.reason == Reason::RuleReply);
    let head = reply.head.edit();
    if !has_own_body
        && let Some(page) = rules.iter().rev().find_map(|it| it.error_page(head, &variables))
    {
        page.describe_in(&mut head.headers);
        reply.content = Content::bytes(page.bytes);
    }
    for rule in rules {
        rule.set_cache_control(head, sharing);
        rule.edit_headers(head, &variables);
    }
}

/// Whether caches downstream may be told to keep the reply: it is no error of the moment, and shows no sign of being
/// one user's.
fn may_be_shared(request: &Request, reply: &Reply) -> bool {
    let ResponseHead { status, headers, .. } = reply.head();
    let directives = request.directives();
    let is_restricted = headers.all(Field::CacheControl).any(|value| {
        ["private", "no-store"].iter().any(|word| contains_ignoring_case(value, word))
    });
    let is_stored = reply.outcome.stored || reply.outcome.ttl.is_some();
    // A rule's `ttl` overrules the origin, but an assembled page is as private as its fragments.
    let is_forced =
        directives.forced_ttl().is_some() && !request.plan().route.options.esi && is_stored;
    let is_shared_with_credentials = directives.overrides.private_to.is_none()
        && !request.headers.credentials().any(|header| header.field != Some(Field::Cookie))
        && is_stored;
    request.plan().bypass.is_none()
        && !request.plan().site.as_ref().is_some_and(|site| site.plan.effects.vary_invisibly())
        && (!directives.is_personal() || is_shared_with_credentials)
        && (!is_restricted || is_forced)
        && reply.outcome.detail != Some(Reason::Rule)
        && !headers.has(Field::SetCookie)
        && !matches!(status.as_u16(), 400..=403 | 405..=409 | 411..)
}
