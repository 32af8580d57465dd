//! Answering a container registry's challenge: a 401 names a service, which gives a token to try again with.

use std::sync::Arc;

use larder_http::syntax::starts_with_ignoring_case;
use larder_http::{Field, Headers, Method, Scheme, StatusCode, Url};
use larder_mirror::bearer;
use larder_rules::Fingerprint;

use super::{Conditions, FetchError, UpstreamResponse};
use crate::{Failure, Proxy, Request};

const LONGEST_TOKEN_REPLY: usize = 256 * 1024;

impl Proxy {
    /// A registry may count each GET of a manifest against a quota, so a stored one is checked by HEAD.
    pub(super) async fn ask_registry(
        self: &Arc<Self>,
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
            let mut answer = Box::pin(self.ask_with_token(&check, conditions)).await?;
            match answer.head.status.as_u16() {
                200 if answer.head.headers.get(Field::ETag) == Some(tag) => {
                    (answer.head.status, answer.head.reason) = (StatusCode::NOT_MODIFIED, None);
                    return Ok(answer);
                }
                304 => return Ok(answer),
                _ => {}
            }
        }
        self.ask_with_token(request, conditions).await
    }

    async fn ask_with_token(
        self: &Arc<Self>,
        request: &Request,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        let own = request.headers.get(Field::Authorization);
        if own.is_some_and(|value| starts_with_ignoring_case(value, "bearer ")) {
            return self.ask_origin(request, conditions, None).await;
        }
        let name =
            Fingerprint::of(&[&bearer::repository_id(&request.url).0, own.unwrap_or_default()]);
        let mut bearer = request.clone();
        if let Some(token) = self.memos.tokens.get(name, self.clock.time()) {
            bearer.headers.set(Field::Authorization, &*token);
        }
        let mut answer = self.ask_origin(&bearer, conditions, None).await?;
        let is_challenge = answer.head.status == StatusCode::UNAUTHORIZED;
        let Some(service) =
            bearer::token_url(&request.url, &answer.head.headers).filter(|_| is_challenge)
        else {
            return Ok(answer);
        };
        let token = self.fetch_token(request, service, name).await;
        let Some(token) = token.map_err(|failure| FetchError { failure, sent: false })? else {
            return Ok(answer);
        };
        answer.body.discard();
        bearer.headers.set(Field::Authorization, token);
        self.ask_origin(&bearer, conditions, None).await
    }

    /// `None` if the service refuses the client.
    async fn fetch_token(
        self: &Arc<Self>,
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
        let mut asking = self.detour(request, service)?;
        (asking.method, asking.headers) = (Method::GET, Headers::default());
        for field in [Field::Authorization, Field::UserAgent, Field::Via] {
            request.headers.all(field).for_each(|value| asking.headers.add(field, value));
        }
        let mut answer = self.ask_origin(&asking, Conditions::None, None).await?;
        match answer.head.status.as_u16() {
            200 => {}
            400..=404 => return Ok(None),
            _ => return Err(failed(&format!("gave {}", answer.head.status))),
        }
        let body = answer.body.gather(LONGEST_TOKEN_REPLY).await?;
        let bearer::Token { authorization: token, ttl: life } =
            bearer::read_token(&body).ok_or_else(|| failed("gave no token"))?;
        self.memos.tokens.put(name, token.as_str().into(), self.clock.time(), life);
        Ok(Some(token))
    }
}
