//! Whether a reply may be stored, and whether a stored one may be used. `larder-rules` decides by the RFCs, and
//! this file adds what the request's rule says.

use larder_http::{Field, ResponseHead, StatusCode};
use larder_mirror::{Expected, LinkClaim, Opening};
use larder_rules::{Exchange, FOREVER, FileClaim, Reason, RequestDirectives, Stored};
use larder_store::{Object, Provenance};

use crate::plan::{AppliedRule, Request};
use crate::upstream::UpstreamResponse;

/// No sign-in page is longer than this.
const LONGEST_PAGE: u64 = 1 << 20;

/// The terms on which a reply may be stored, or why it may not. `head` is that of the `response`, or one made from it.
pub(super) fn cacheability(
    request: &Request,
    head: &ResponseHead,
    response: &UpstreamResponse,
    length: Option<u64>,
) -> Result<Stored, Reason> {
    match refusal_by_rule(request, head, response.body.opening()) {
        Some(reason) => Err(reason),
        None => {
            Stored::new(exchange(request, &request.directives_for(head), head, response, length))
        }
    }
}

pub(super) fn exchange<'a>(
    request: &'a Request,
    directives: &'a RequestDirectives,
    head: &'a ResponseHead,
    response: &UpstreamResponse,
    length: Option<u64>,
) -> Exchange<'a> {
    Exchange {
        directives,
        request: &request.headers,
        reply: head,
        length,
        requested: response.requested.time,
        received: response.received,
        serial: fastrand::u64(..),
    }
}

pub(super) fn provenance(response: &UpstreamResponse) -> Provenance {
    Provenance { address: response.address, requested_at: response.requested.instant }
}

/// What a 200 must look like to be stored. A digest in the URL is a better check, and replaces this one. A digest
/// that the client claims does not, since it could be that of a sign-in page.
pub(super) fn expected_file(request: &Request) -> Option<Expected> {
    let rule = request.rule()?;
    let is_claimed = matches!(request.directives().overrides.claim, Some(FileClaim::Digest(_)));
    Expected::of(&request.url, &rule.actions).filter(|_| rule.digest.is_none() || is_claimed)
}

/// Why the request's rule forbids storing a reply, whatever the reply's own headers allow.
pub(super) fn refusal_by_rule(
    request: &Request,
    reply: &ResponseHead,
    opening: Opening<'_>,
) -> Option<Reason> {
    if request.forbids_storing(reply) {
        return Some(Reason::Rule);
    }
    let rule = request.rule()?;
    if rule.digest.is_some() && reply.status == StatusCode::PARTIAL_CONTENT {
        Some(Reason::Fragment)
    } else if may_depend_on_ignored_query(request, rule, reply) {
        Some(Reason::IgnoredQuery)
    } else {
        // A body that has a digest is judged by its bytes, once they have come.
        let is_too_early =
            rule.digest.is_some() && opening.bytes.is_empty() && opening.length != Some(0);
        let expected =
            expected_file(request).filter(|_| reply.status.is_success() && !is_too_early)?;
        (!expected.is_met_by(&reply.headers, opening)).then_some(Reason::NotTheFile)
    }
}

/// Sites redirect to add an ignored parameter, or to remove one. Stored under the one key, that is a loop.
fn may_depend_on_ignored_query(
    request: &Request,
    rule: &AppliedRule,
    reply: &ResponseHead,
) -> bool {
    if rule.key_url.is_none() {
        return redirects_to_ignored_query(request, rule, reply);
    }
    let actions = &rule.actions;
    let redirects =
        reply.status.is_redirection() || reply.headers.named(b"Refresh").next().is_some();
    let is_error = reply.status.as_u16() >= 400 && actions.resource_type.is_none();
    // A download's redirect only chooses a server, and a signed link's reply is stored for that client alone.
    let was_redirected = actions.follow_redirects == Some(true)
        && reply.headers.has(Field::ContentLocation)
        && actions.resource_type.is_none()
        && !request.directives().overrides.is_signed
        && Expected::of(&request.url, actions) != Some(Expected::Archive);
    reply.status != StatusCode::NOT_MODIFIED && (redirects || is_error || was_redirected)
}

fn redirects_to_ignored_query(request: &Request, rule: &AppliedRule, reply: &ResponseHead) -> bool {
    let target = reply.redirect().and_then(|link| request.url.join(link));
    target.is_some_and(|target| rule.actions.split_query(&target).is_some())
}

/// Whether an object that fits the request is of no use under the request's rule. The object may have been
/// stored under another rule, or none.
pub(super) fn is_rejected_by_rule(request: &Request, Object { stored, body, .. }: &Object) -> bool {
    let headers = &stored.head.headers;
    let is_unmarked_template = request.plan().route.options.esi_always
        && headers.has_media_type("text/html")
        && !larder_rules::is_esi_template(headers);
    if is_unmarked_template || request.forbids_storing(&stored.head) {
        return true;
    }
    let Some(rule) = request.rule() else { return false };
    let head = &stored.head;
    if let Some(LinkClaim { is_checked: false, accepts_legacy, .. }) = rule.actions.link {
        let is_vouched_for = stored.claim == request.directives().overrides.claim
            || (accepts_legacy && stored.is_legacy && stored.is_permanent());
        if !is_vouched_for {
            return true;
        }
    }
    if let Some(link) = head.redirect().filter(|_| rule.actions.ignore_query.is_some()) {
        // A redirect to the key itself was made for a request with an ignored parameter.
        let is_loop = request.url.join(link).as_ref() == Some(request.key_url());
        return is_loop || redirects_to_ignored_query(request, rule, head);
    }
    let was_checked = stored.is_permanent() && !stored.is_legacy;
    if was_checked || rule.actions.ttl != Some(FOREVER) || body.length() > Some(LONGEST_PAGE) {
        return false;
    }
    let bytes = body.buffer().and_then(|buffer| buffer.slices(0, Opening::BYTES as u64).next());
    let opening = Opening { bytes: bytes.unwrap_or_default(), length: body.length() };
    refusal_by_rule(request, head, opening) == Some(Reason::NotTheFile)
}
