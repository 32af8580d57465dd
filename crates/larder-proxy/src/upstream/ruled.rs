//! What a rule adds to a fetch: following redirects, and checking that a body is the file.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use larder_http::secrets::redact;
use larder_http::{Field, Method, StatusCode};
use larder_mirror::Actions;
use larder_rules::Fingerprint;

use super::ruled_vary::{replace_vary, without_unkeyed_headers};
use super::{Conditions, FetchError, Upload, UpstreamResponse};
use crate::config::access::less_public;
use crate::plan::rule::Ruling;
use crate::{Failure, Hop, Proxy, Request, UpstreamError};

const MAX_REDIRECTS: usize = 10;
/// Package managers give up after 15 seconds or more, so a stored reply must stand in before that.
const BRIEF_WAIT: Duration = Duration::from_secs(8);
/// For this long after that, nothing that has a stand-in waits for the same origin.
const PASSED_OVER: Duration = Duration::from_secs(30);
/// A file's head is held back for this long, so that its first bytes can show whether to share it.
const WAIT_FOR_OPENING: Duration = Duration::from_millis(500);

impl Proxy {
    /// As [`Self::ask`], where a stored reply will do if the origin is silent.
    pub(crate) async fn ask_briefly(
        self: &Arc<Self>,
        request: &Request,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        let (name, limit) = (
            Fingerprint::of(&[request.url.origin().as_bytes()]),
            BRIEF_WAIT.min(self.settings.timeouts.origin),
        );
        if self.memos.silent.get(name, self.clock.time()).is_none() {
            match tokio::time::timeout(limit, self.ask(request, conditions, None)).await {
                Ok(Err(error)) if error.failure.status == StatusCode::GATEWAY_TIMEOUT => {}
                Ok(result) => return result,
                Err(_) => self.stats.count_error(UpstreamError::Timeout),
            }
            self.memos.silent.put(name, (), self.clock.time(), PASSED_OVER);
        }
        let text = format!("timed out: {} is not answering", request.url.authority());
        Err(FetchError { failure: Failure::gateway_timeout(text), sent: true })
    }

    pub(super) async fn ask_by_rule(
        self: &Arc<Self>,
        request: &Request,
        ruling: &Ruling,
        conditions: Conditions<'_>,
        mut upload: Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let from_root = match request.hop {
            Hop::Last => None,
            _ => self.ask_root(request, conditions, &mut upload).await,
        };
        let mut answer = match from_root {
            Some(answer) => answer?,
            None => self.ask_origin_by_rule(request, ruling, conditions, upload).await?,
        };
        let is_from_start = answer.head.status == StatusCode::OK
            || answer
                .head
                .headers
                .get(Field::ContentRange)
                .is_some_and(|it| it.starts_with(b"bytes 0-"));
        let may_be_stored = request.method == Method::GET
            && request.bypass.is_none()
            && !matches!(conditions, Conditions::Probe(_));
        if is_from_start && may_be_stored && ruling.expected(&request.url).is_some() {
            answer.body.watch_opening();
            // A wrong digest is to cut the body, and not to be found out before the head is sent.
            if ruling.digest.is_none() {
                let opened = answer.body.await_opening(WAIT_FOR_OPENING).await;
                opened.map_err(|failure| FetchError { failure, sent: true })?;
            }
        }
        Ok(answer)
    }

    async fn ask_origin_by_rule(
        self: &Arc<Self>,
        request: &Request,
        ruling: &Ruling,
        conditions: Conditions<'_>,
        upload: Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let treatment = &ruling.treatment;
        if upload.is_some() || !request.is_read() {
            return self.ask_origin(request, conditions, upload).await;
        }
        let mut answer = self.ask_and_follow(request, treatment, conditions).await?;
        if let Some(plain) = without_unkeyed_headers(request, treatment, &answer.head.headers) {
            answer.body.discard();
            answer = Box::pin(self.ask_and_follow(&plain, treatment, conditions)).await?;
        }
        // A 304 that does not repeat `Vary` leaves the stored one as it is.
        let says_vary =
            answer.head.status != StatusCode::NOT_MODIFIED || answer.head.headers.has(Field::Vary);
        if says_vary {
            replace_vary(&mut answer.head.headers, treatment, &request.demands.overrides);
        }
        let is_whole = request.method == Method::GET && answer.head.status == StatusCode::OK;
        if let Some(digest) = ruling.digest.as_ref().filter(|_| is_whole) {
            answer.body.verify(digest.verifier(), redact(&request.url.to_string()).into());
            // An empty body has no last piece to hold back.
            if answer.body.length() == Some(0) {
                answer.body.next().await.map_err(|failure| FetchError { failure, sent: true })?;
            }
        }
        Ok(answer)
    }

    async fn ask_and_follow(
        self: &Arc<Self>,
        request: &Request,
        treatment: &Actions,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        let answer = self.ask_once(request, treatment.gets_tokens, conditions).await?;
        match treatment.follow_redirects {
            Some(true) => self.follow(request, treatment.gets_tokens, conditions, answer).await,
            _ => Ok(answer),
        }
    }

    async fn ask_once(
        self: &Arc<Self>,
        request: &Request,
        gets_tokens: bool,
        conditions: Conditions<'_>,
    ) -> Result<UpstreamResponse, FetchError> {
        match gets_tokens {
            true => Box::pin(self.ask_registry(request, conditions)).await,
            false => self.ask_origin(request, conditions, None).await,
        }
    }

    /// The last reply, with its URL in `Content-Location`, but for a query, which may be a secret.
    async fn follow(
        self: &Arc<Self>,
        request: &Request,
        gets_tokens: bool,
        conditions: Conditions<'_>,
        mut answer: UpstreamResponse,
    ) -> Result<UpstreamResponse, FetchError> {
        let (mut hop, mut count) = (Cow::Borrowed(request), 0);
        let failed = |text| FetchError { failure: Failure::bad_gateway(text), sent: true };
        while let Some(link) = answer.head.redirect() {
            let from = hop.url.without_query();
            let next = hop
                .url
                .join(link)
                .ok_or_else(|| failed(format!("{from} redirects to no http or https URL")))?;
            count += 1;
            if count > MAX_REDIRECTS {
                return Err(failed(format!(
                    "too many redirects: more than {MAX_REDIRECTS}, the last from {from}"
                )));
            }
            answer.body.discard();
            if matches!(conditions, Conditions::Probe(Some(place)) if place == next.without_query().as_bytes())
            {
                answer.head.headers.set(Field::ContentLocation, next.without_query());
                return Ok(answer);
            }
            hop = Cow::Owned(
                self.detour(&hop, next).map_err(|failure| FetchError { failure, sent: true })?,
            );
            // A registry may redirect to another, but not with the tokens of the first.
            let mut next = Box::pin(self.ask_once(&hop, gets_tokens, conditions)).await?;
            // What chose the redirect chose the last reply too.
            for name in answer.head.headers.members(Field::Vary) {
                if !next
                    .head
                    .headers
                    .members(Field::Vary)
                    .any(|known| known.eq_ignore_ascii_case(name))
                {
                    next.head.headers.append_member(Field::Vary, name);
                }
            }
            answer = UpstreamResponse {
                requested: answer.requested,
                address: less_public(answer.address, next.address),
                ..next
            };
        }
        if count > 0 {
            answer.head.headers.set(Field::ContentLocation, hop.url.without_query());
        }
        if hop.url.origin() != request.url.origin() {
            // The client would take them for the first host's.
            let names: [&[u8]; 4] =
                [b"set-cookie", b"alt-svc", b"strict-transport-security", b"www-authenticate"];
            answer
                .head
                .headers
                .retain(|it| !names.iter().any(|name| it.name.eq_ignore_ascii_case(name)));
        }
        Ok(answer)
    }
}
