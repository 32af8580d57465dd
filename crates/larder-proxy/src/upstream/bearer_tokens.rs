//! Answering a container registry's challenge: a 401 names a service, which gives a token to try again with.

use std::sync::Arc;

use larder_http::syntax::starts_with_ignoring_case;
use larder_http::{Field, Headers, Method, Scheme, StatusCode, Url};
use larder_mirror::bearer;
use larder_rules::Fingerprint;

use super::{Conditions, FetchError, Upstream, UpstreamResponse};
use crate::base::{Failure, TtlMap};
use crate::plan::Request;

const LONGEST_TOKEN_REPLY: usize = 256 * 1024;

/// `Authorization` values, by repository and by the credentials that they were issued for.
pub(super) type Tokens = TtlMap<Arc<str>, 256>;

impl Upstream {
    /// A registry may count each GET of a manifest against a quota, so a stored one is checked by HEAD.
    pub(super) async fn fetch_from_registry(
        &self,
        request: &Request,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        if let Conditions::Stored(stored) = conditions
            && request.method == Method::GET
            && request.url.path().contains("/manifests/")
            && let Some(tag) = stored.get(Field::ETag)
        {
            let mut check = request.clone();
            check.method = Method::HEAD;
            let mut response = Box::pin(self.fetch_with_token(&check, conditions)).await?;
            match response.head.status.as_u16() {
                200 if response.head.headers.get(Field::ETag) == Some(tag) => {
                    response.head.status = StatusCode::NOT_MODIFIED;
                    response.head.reason = None;
                    return Ok(response);
                }
                304 => return Ok(response),
                _ => {}
            }
        }
        self.fetch_with_token(request, conditions).await
    }

    async fn fetch_with_token(
        &self,
        request: &Request,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        let own = request.headers.get(Field::Authorization);
        if own.is_some_and(|value| starts_with_ignoring_case(value, "bearer ")) {
            return self.fetch_with_failover(request, conditions, None).await;
        }
        let name =
            Fingerprint::of(&[&bearer::repository_id(&request.url).0, own.unwrap_or_default()]);
        let mut bearer = request.clone();
        if let Some(token) = self.tokens.get(name, self.clock.time()) {
            bearer.headers.set(Field::Authorization, &*token);
        }
        let mut response = self.fetch_with_failover(&bearer, conditions, None).await?;
        let is_challenge = response.head.status == StatusCode::UNAUTHORIZED;
        let Some(service) =
            bearer::token_url(&request.url, &response.head.headers).filter(|_| is_challenge)
        else {
            return Ok(response);
        };
        let token = self.fetch_token(request, service, name).await;
        let Some(token) = token.map_err(FetchError::before_sending)? else {
            return Ok(response);
        };
        response.body.discard();
        bearer.headers.set(Field::Authorization, token);
        self.fetch_with_failover(&bearer, conditions, None).await
    }

    /// `None` if the service refuses the client.
    async fn fetch_token(
        &self,
        request: &Request,
        service: Url,
        name: Fingerprint,
    ) -> Result<Option<String>, Failure> {
        let place = service.without_query().to_owned();
        let failed = |why: &str| Failure::bad_gateway(format!("the token service {place} {why}"));
        let password = request.headers.get(Field::Authorization);
        if password.is_some()
            && (request.url.scheme(), service.scheme()) == (Scheme::Https, Scheme::Http)
        {
            return Err(failed("has no TLS, so it is not sent a password"));
        }
        let mut token_request = self.redirected(request, service)?;
        token_request.method = Method::GET;
        token_request.headers = Headers::default();
        for field in [Field::Authorization, Field::UserAgent, Field::Via] {
            request.headers.all(field).for_each(|value| token_request.headers.add(field, value));
        }
        let mut response = self.fetch_with_failover(&token_request, Conditions::None, None).await?;
        match response.head.status.as_u16() {
            200 => {}
            400..=404 => return Ok(None),
            _ => return Err(failed(&format!("gave {}", response.head.status))),
        }
        let body = response.body.read_all(LONGEST_TOKEN_REPLY).await?;
        let bearer::Token { authorization: token, ttl } =
            bearer::read_token(&body).ok_or_else(|| failed("gave no token"))?;
        self.tokens.put(name, token.as_str().into(), self.clock.time(), ttl);
        Ok(Some(token))
    }
}
