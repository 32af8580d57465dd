//! What a rule adds to a fetch: following redirects, replacing `Vary`, and checking a digest.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use larder_http::credentials::is_credential;
use larder_http::secrets::redact;
use larder_http::{Field, FieldSet, Header, Headers, Method, StatusCode};
use larder_mirror::{Nature, Treatment};
use larder_rules::{Fingerprint, Mode};

use super::{Answer, Conditions, Setback, Upload};
use crate::access::less_public;
use crate::ruling::Ruling;
use crate::{Failure, Leg, Proxy, Request, UpstreamError};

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
    ) -> Result<Answer, Setback> {
        let (name, limit) = (
            Fingerprint::of(&[request.url.origin().as_bytes()]),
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
        mut upload: Option<Upload>,
    ) -> Result<Answer, Setback> {
        let from_root = match request.leg {
            Leg::Last => None,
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
                opened.map_err(|failure| Setback { failure, sent: true })?;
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
    ) -> Result<Answer, Setback> {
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
            replace_vary(&mut answer.head.headers, treatment, &request.demands.mode);
        }
        let is_whole = request.method == Method::GET && answer.head.status == StatusCode::OK;
        if let Some(digest) = ruling.digest.as_ref().filter(|_| is_whole) {
            answer.body.verify(digest.verifier(), redact(&request.url.to_string()).into());
            // An empty body has no last piece to hold back.
            if answer.body.length() == Some(0) {
                answer.body.next().await.map_err(|failure| Setback { failure, sent: true })?;
            }
        }
        Ok(answer)
    }

    async fn ask_and_follow(
        self: &Arc<Self>,
        request: &Request,
        treatment: &Treatment,
        conditions: Conditions<'_>,
    ) -> Result<Answer, Setback> {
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

/// The request without the headers that the reply varies on and the rule's `vary` leaves out, if it has any.
/// By such a header, one client would choose what all the others get.
fn without_unkeyed_headers(
    request: &Request,
    treatment: &Treatment,
    reply: &Headers,
) -> Option<Request> {
    /// Every client sends these, so to leave one out is the operator's word that it does not matter.
    const USUAL: FieldSet = FieldSet::of(&[
        Field::Accept,
        Field::AcceptEncoding,
        Field::AcceptLanguage,
        Field::UserAgent,
        Field::Range,
        Field::Via,
    ]);
    treatment
        .vary
        .as_ref()
        .filter(|_| treatment.bypass != Some(true) && treatment.nature.is_none())?;
    let is_unkeyed = |header: &Header<'_>| {
        !header.is_in(USUAL)
            && !header.is_credential()
            && !treatment.varies_on(header.name)
            && reply.members(Field::Vary).any(|name| name.eq_ignore_ascii_case(header.name))
    };
    let mut plain =
        request.headers.iter().any(|header| is_unkeyed(&header)).then(|| request.clone())?;
    plain.headers.retain(|header| !is_unkeyed(&header));
    Some(plain)
}

/// Puts the rule's `vary`, if it has one, in place of the reply's.
fn replace_vary(headers: &mut Headers, treatment: &Treatment, mode: &Mode) {
    let Some(names) = &treatment.vary else { return };
    let stays = |name: &[u8]| match treatment.nature {
        Some(Nature::File) => false,
        // A registry is sent these, so they may have chosen the index.
        Some(Nature::Index) => {
            matches!(Field::recognise(name), Some(Field::Accept | Field::UserAgent | Field::Via))
        }
        None if name == b"*" => treatment.recheck.is_none(),
        // Unless it is a private object, a personal page must go on varying by its credentials.
        None => {
            is_credential(name) && (mode.guarded_for.is_none() || headers.has(Field::SetCookie))
        }
    };
    let kept =
        headers.members(Field::Vary).filter(|name| stays(name) && !treatment.varies_on(name));
    let kept: Vec<_> = kept.map(Vec::from).collect();
    headers.remove(Field::Vary);
    names.iter().for_each(|name| headers.append_member(Field::Vary, name));
    kept.iter().for_each(|name| headers.append_member(Field::Vary, name));
}
