//! What a rule adds to a fetch: following redirects, replacing `Vary`, and checking a body's digest.

use std::borrow::Cow;

use larder_http::secrets::redact;
use larder_http::{Field, FieldSet, Method, StatusCode, Url};
use larder_mirror::Actions;

use super::vary::{replace_vary, without_unkeyed_headers};
use super::{Conditions, FetchError, Upstream, UpstreamResponse};
use crate::base::Failure;
use crate::config::less_public;
use crate::plan::{AppliedRule, Request};

const MAX_REDIRECTS: usize = 10;

impl Upstream {
    pub(super) async fn fetch_by_rule(
        &self,
        request: &Request,
        rule: &AppliedRule,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        let actions = &*rule.actions;
        let mut response = self.fetch_and_follow(request, actions, conditions).await?;
        if let Some(plain) = without_unkeyed_headers(request, actions, &response.head.headers) {
            response.body.discard();
            response = Box::pin(self.fetch_and_follow(&plain, actions, conditions)).await?;
        }
        // A 304 that does not repeat `Vary` leaves the stored one as it is.
        let says_vary = response.head.status != StatusCode::NOT_MODIFIED
            || response.head.headers.has(Field::Vary);
        if says_vary {
            replace_vary(&mut response.head.headers, actions, &request.directives().overrides);
        }
        let is_whole = request.method == Method::GET && response.head.status == StatusCode::OK;
        if let Some(digest) = rule.digest.as_ref().filter(|_| is_whole) {
            response.body.verify(digest.verifier(), redact(&request.url.to_string()).into());
            // An empty body has no last piece to hold back.
            if response.body.length() == Some(0) {
                response.body.next().await.map_err(FetchError::after_sending)?;
            }
        }
        Ok(response)
    }

    async fn fetch_and_follow(
        &self,
        request: &Request,
        actions: &Actions,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        let response = self.fetch_once(request, actions, conditions).await?;
        match actions.follow_redirects {
            Some(true) => self.follow(request, actions, conditions, response).await,
            _ => Ok(response),
        }
    }

    async fn fetch_once(
        &self,
        request: &Request,
        actions: &Actions,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        match actions.gets_tokens {
            true => Box::pin(self.fetch_from_registry(request, conditions)).await,
            false => self.fetch_with_failover(request, conditions, None).await,
        }
    }

    /// Follows redirects. The last reply gets its URL in `Content-Location`, without the query, which may be a secret.
    async fn follow(
        &self,
        request: &Request,
        actions: &Actions,
        conditions: Conditions<'_>,
        mut response: UpstreamResponse,
    ) -> Result<UpstreamResponse, FetchError> {
        let mut hop = Cow::Borrowed(request);
        let mut count = 0;
        let failed = |text| FetchError::after_sending(Failure::bad_gateway(text));
        while let Some(link) = response.head.redirect() {
            let from = hop.url.without_query();
            let next = hop
                .url
                .join(link)
                .ok_or_else(|| failed(format!("{from} redirects to no http or https URL")))?;
            if count == 0 && is_guarded(request, &next) {
                return Ok(response);
            } else if is_guarded(request, &next) {
                return Err(failed(format!("{from} redirects back to the site, past its rules")));
            }
            count += 1;
            if count > MAX_REDIRECTS {
                return Err(failed(format!(
                    "too many redirects: more than {MAX_REDIRECTS}, the last from {from}"
                )));
            }
            response.body.discard();
            if matches!(conditions, Conditions::Probe { stop_at: Some(place) } if place == next.without_query().as_bytes())
            {
                response.head.headers.set(Field::ContentLocation, next.without_query());
                return Ok(response);
            }
            hop = Cow::Owned(self.redirected(&hop, next).map_err(FetchError::after_sending)?);
            // A registry may redirect to another, but not with the tokens of the first.
            let mut next = Box::pin(self.fetch_once(&hop, actions, conditions)).await?;
            // The headers that chose the redirect have chosen the last reply too.
            for name in response.head.headers.members(Field::Vary) {
                if !next
                    .head
                    .headers
                    .members(Field::Vary)
                    .any(|known| known.eq_ignore_ascii_case(name))
                {
                    next.head.headers.append_member(Field::Vary, name);
                }
            }
            response = UpstreamResponse {
                requested: response.requested,
                address: less_public(response.address, next.address),
                ..next
            };
        }
        if count > 0 {
            response.head.headers.set(Field::ContentLocation, hop.url.without_query());
        }
        if hop.url.origin() != request.url.origin() {
            // The client would take these headers to be about the first host.
            const ABOUT_THE_HOST: FieldSet = FieldSet::of(&[
                Field::AltSvc,
                Field::SetCookie,
                Field::StrictTransportSecurity,
                Field::WwwAuthenticate,
            ]);
            response.head.headers.remove_all(ABOUT_THE_HOST);
        }
        Ok(response)
    }
}

/// Whether a site rule might deny or bypass a request for `next`.
fn is_guarded(request: &Request, next: &Url) -> bool {
    let route = &request.plan().route;
    let is_next = |url: &Url| url.host_and_port() == next.host_and_port();
    route.options.has_guards && (is_next(&request.url) || route.origins.iter().any(is_next))
}
