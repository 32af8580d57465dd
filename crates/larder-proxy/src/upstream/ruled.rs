//! What a rule adds to a fetch: following redirects, replacing `Vary`, and checking a digest.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use larder_http::secrets::redact;
use larder_http::{Field, Header, Headers, Method, StatusCode};

use super::{Answer, Conditions, Setback, Upload};
use crate::access::less_public;
use crate::memo::Name;
use crate::ruling::{Ruling, is_credential};
use crate::{Failure, Proxy, Request, UpstreamError};

const MAX_REDIRECTS: usize = 10;
/// Package managers give up after 15 seconds or more, so a stored reply must stand in before that.
const BRIEF_WAIT: Duration = Duration::from_secs(8);
/// For this long after that, nothing that has a stand-in waits for the same origin.
const PASSED_OVER: Duration = Duration::from_secs(30);

impl Proxy {
    /// As [`Self::ask`], where a stored reply will do if the origin is silent.
    pub(crate) async fn ask_briefly(
        self: &Arc<Self>,
        request: &Request,
        conditions: Conditions<'_>,
    ) -> Result<Answer, Setback> {
        let (name, limit) = (
            Name::of(&[request.url.origin().as_bytes()]),
            BRIEF_WAIT.min(self.settings.timeouts.origin),
        );
        if self.memos.silent.get(name, self.clock.time()).is_none() {
            match tokio::time::timeout(limit, self.ask(request, conditions, None)).await {
                Ok(Err(setback)) if setback.failure.status == StatusCode::GATEWAY_TIMEOUT => {}
                Ok(result) => return result,
                Err(_) => self.stats.count_error(UpstreamError::Timeout),
            }
            self.memos.silent.put(name, (), self.clock.time(), PASSED_OVER);
        }
        let text = format!("timed out: {} is not answering", request.url.authority());
        Err(Setback { failure: Failure::gateway_timeout(text), sent: true })
    }

    pub(super) async fn ask_by_rule(
        self: &Arc<Self>,
        request: &Request,
        ruling: &Ruling,
        conditions: Conditions<'_>,
        upload: Option<Upload>,
    ) -> Result<Answer, Setback> {
        let treatment = &ruling.treatment;
        if upload.is_some() || !request.is_read() {
            return self.ask_origin(request, conditions, upload).await;
        }
        let mut answer = self.ask_once(request, treatment.gets_tokens, conditions).await?;
        if treatment.follow_redirects == Some(true) {
            answer = self.follow(request, treatment.gets_tokens, conditions, answer).await?;
        }
        // A 304 that does not repeat `Vary` leaves the stored one as it is.
        let says_vary =
            answer.head.status != StatusCode::NOT_MODIFIED || answer.head.headers.has(Field::Vary);
        if let Some(names) = treatment.vary.as_ref().filter(|_| says_vary) {
            replace_vary(&mut answer.head.headers, names, treatment.recheck.is_some());
        }
        let is_whole = request.method == Method::GET && answer.head.status == StatusCode::OK;
        if let Some(digest) = ruling.digest.as_ref().filter(|_| is_whole) {
            answer.body.verify(digest.verifier(), redact(request.url.as_str()).into());
            // An empty body has no last piece to hold back.
            if answer.body.length() == Some(0) {
                answer.body.next().await.map_err(|failure| Setback { failure, sent: true })?;
            }
        }
        Ok(answer)
    }

    async fn ask_once(
        self: &Arc<Self>,
        request: &Request,
        gets_tokens: bool,
        conditions: Conditions<'_>,
    ) -> Result<Answer, Setback> {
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
        mut answer: Answer,
    ) -> Result<Answer, Setback> {
        let (mut hop, mut count) = (Cow::Borrowed(request), 0);
        let failed = |text| Setback { failure: Failure::bad_gateway(text), sent: true };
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
                self.detour(&hop, next).map_err(|failure| Setback { failure, sent: true })?,
            );
            // A registry may redirect to another, but not with the tokens of the first.
            let next = Box::pin(self.ask_once(&hop, gets_tokens, conditions)).await?;
            answer = Answer {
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

/// Unless clients are checked in another way, a personal page must go on varying by its credentials.
fn replace_vary(headers: &mut Headers, names: &[String], is_guarded: bool) {
    let is_kept = |&name: &&[u8]| {
        !is_guarded
            && (name == b"*" || is_credential(&Header { field: None, name, value: b"" }))
            && !names.iter().any(|own| name.eq_ignore_ascii_case(own.as_bytes()))
    };
    let kept: Vec<_> = headers.members(Field::Vary).filter(is_kept).map(Vec::from).collect();
    headers.remove(Field::Vary);
    names.iter().for_each(|name| headers.append_member(Field::Vary, name));
    kept.iter().for_each(|name| headers.append_member(Field::Vary, name));
}
