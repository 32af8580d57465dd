//! What a rule makes of one request: its key, its credentials, and its terms with the cache.

use std::sync::Arc;

use larder_http::{Field, FieldSet, Method, ResponseHead, StatusCode, Url};
use larder_mirror::{Actions, Digest, Expected, LinkClaim, Opening};
use larder_rules::{FOREVER, FileClaim, Fingerprint, Overrides, Reason};
use larder_store::Object;

use crate::plan::request::Heading;
use crate::{Failure, Proxy, Request, Route};

/// The headers that a registry is sent, besides credentials and those in the key. Registries take the base of
/// their links from others, such as `X-Outside-Url`, by which one client could choose where all download from.
const FOR_REGISTRIES: FieldSet = FieldSet::of(&[
    Field::Accept,
    Field::AcceptEncoding,
    Field::CacheControl,
    Field::Forwarded,
    Field::IfMatch,
    Field::IfModifiedSince,
    Field::IfNoneMatch,
    Field::IfRange,
    Field::IfUnmodifiedSince,
    Field::Pragma,
    Field::Range,
    Field::UserAgent,
    Field::Via,
    Field::XForwardedFor,
]);

pub(crate) struct Ruling {
    pub(crate) treatment: Actions,
    /// The URL without the parameters that the key leaves out, if it has any.
    pub(crate) key_url: Option<Url>,
    /// Fingerprint of the request's credentials, in its headers and among those parameters.
    credentials: Option<Fingerprint>,
    /// Whether any is among those parameters.
    is_signed: bool,
    pub(crate) digest: Option<Digest>,
    claim: Option<FileClaim>,
}

impl Ruling {
    pub(crate) fn amend(&self, mode: &mut Overrides) {
        mode.guarded_for = self.credentials.filter(|_| self.treatment.recheck.is_some());
        mode.is_signed = self.is_signed;
        mode.claim = self.claim;
        if let Some(ttl) = self.treatment.ttl.filter(|_| mode.guarded_for == self.credentials) {
            (mode.force_ttl, mode.is_ruled) = (Some(ttl), true);
            mode.is_mirrored = self.treatment.resource_type.is_some();
            // What is kept for good cannot have changed, and what has no lifetime is checked anyway.
            mode.ignore_no_cache |= ttl == FOREVER || ttl.is_zero();
        }
    }

    /// Slices of a body could not be checked against its digest.
    pub(crate) fn allows_slices(&self) -> bool {
        self.treatment.no_slice != Some(true) && self.digest.is_none()
    }

    /// What a 200 from `url` must look like to be kept. A digest in the URL is a better check, but one that
    /// the client claims could be that of a sign-in page.
    pub(crate) fn expected(&self, url: &Url) -> Option<Expected> {
        let has_own_digest =
            self.digest.is_some() && !matches!(self.claim, Some(FileClaim::Digest(_)));
        Expected::of(url, &self.treatment).filter(|_| !has_own_digest)
    }

    /// Why the reply to a request for `url` may not be stored, whatever its own terms.
    pub(crate) fn refusal(
        &self,
        url: &Url,
        reply: &ResponseHead,
        opening: Opening<'_>,
    ) -> Option<Reason> {
        if self.digest.is_some() && reply.status == StatusCode::PARTIAL_CONTENT {
            Some(Reason::Fragment)
        } else if self.may_depend_on_ignored_query(url, reply) {
            Some(Reason::IgnoredQuery)
        } else {
            // A body that has a digest is judged by its bytes, at its end.
            let is_too_early =
                self.digest.is_some() && opening.bytes.is_empty() && opening.length != Some(0);
            let expected =
                self.expected(url).filter(|_| reply.status.is_success() && !is_too_early)?;
            (!expected.is_met_by(&reply.headers, opening)).then_some(Reason::NotTheFile)
        }
    }

    /// Sites redirect to add such a parameter or to shed it. Under the one key, that is a loop.
    fn may_depend_on_ignored_query(&self, url: &Url, reply: &ResponseHead) -> bool {
        if self.key_url.is_none() {
            return self.leads_to_ignored_query(url, reply);
        }
        let redirects =
            reply.status.is_redirection() || reply.headers.named(b"Refresh").next().is_some();
        let is_error = reply.status.as_u16() >= 400 && self.treatment.resource_type.is_none();
        // A download's redirect chooses a server, and a signed link's is for that client's own copy.
        let was_redirected = self.treatment.follow_redirects == Some(true)
            && reply.headers.has(Field::ContentLocation)
            && self.treatment.resource_type.is_none()
            && !self.is_signed
            && Expected::of(url, &self.treatment) != Some(Expected::Archive);
        reply.status != StatusCode::NOT_MODIFIED && (redirects || is_error || was_redirected)
    }

    fn leads_to_ignored_query(&self, url: &Url, reply: &ResponseHead) -> bool {
        let target = reply.redirect().and_then(|link| url.join(link));
        target.is_some_and(|target| self.treatment.split_query(&target).is_some())
    }

    /// Whether an object that fits a request for `url` is of no use under this rule. It may have been stored
    /// under another rule, or none.
    pub(crate) fn rejects(&self, url: &Url, Object { stored, body, .. }: &Object) -> bool {
        let head = &stored.head;
        if let Some(LinkClaim { is_checked: false, accepts_legacy, .. }) = self.treatment.link {
            let is_vouched_for = stored.claim == self.claim
                || (accepts_legacy && stored.is_legacy && stored.is_permanent());
            if !is_vouched_for {
                return true;
            }
        }
        if let Some(link) = head.redirect().filter(|_| self.treatment.ignore_query.is_some()) {
            // A redirect to the key itself was made for a request with an ignored parameter.
            let is_loop = url.join(link).as_ref() == Some(self.key_url.as_ref().unwrap_or(url));
            return is_loop || self.leads_to_ignored_query(url, head);
        }
        /// No sign-in page is as long.
        const LONGEST_PAGE: u64 = 1 << 20;
        let was_checked = stored.is_permanent() && !stored.is_legacy;
        if was_checked || self.treatment.ttl != Some(FOREVER) || body.length() > Some(LONGEST_PAGE)
        {
            return false;
        }
        let bytes = body.buffer().and_then(|buffer| buffer.slices(0, Opening::BYTES as u64).next());
        let opening = Opening { bytes: bytes.unwrap_or_default(), length: body.length() };
        self.refusal(url, head, opening) == Some(Reason::NotTheFile)
    }
}

impl Proxy {
    /// Under the operator's rules, and those of the kind that its host is said to be.
    pub(crate) fn treatment_of(&self, url: &Url, route: Option<&Route>) -> Option<Actions> {
        let rules = &self.settings.rules;
        let origins = route.into_iter().flat_map(Route::origins).map(Url::host);
        rules.actions(url, origins, rules.host_preset(url)).map(|it| Actions::clone(&it))
    }

    /// `claimed_digest` is one that the client gave, and that the URL does not show.
    pub(crate) fn apply_rule(
        &self,
        request: &mut Request,
        treatment: Actions,
        claimed_digest: Option<Digest>,
    ) {
        treatment.strip_cookies_from(&mut request.headers);
        if treatment.resource_type.is_some() && treatment.bypass != Some(true) && request.is_read()
        {
            request.headers.retain(|header| {
                header.is_in(FOR_REGISTRIES)
                    || header.is_credential()
                    || treatment.varies_on(header.name)
            });
        }
        let (key_url, signature) = match treatment.split_query(&request.url) {
            Some(split) => (Some(split.key_url), split.signature),
            None => (None, Vec::new()),
        };
        let credentials = Fingerprint::of_credentials(request.headers.credentials(), &signature);
        let is_signed = !signature.is_empty();
        let claim = match (&claimed_digest, &treatment.link) {
            (Some(digest), _) => {
                Some(FileClaim::Digest(Fingerprint::of(&[digest.to_string().as_bytes()])))
            }
            (None, link) => {
                link.as_ref().map(|link| FileClaim::Link(Fingerprint::of(&[link.index.as_bytes()])))
            }
        };
        let own_digest =
            || Digest::in_url(&request.url).filter(|_| treatment.verify_digest == Some(true));
        let digest = claimed_digest.or_else(own_digest);
        if digest.is_some()
            || (treatment.vary.is_some() && !treatment.varies_on(b"Accept-Encoding"))
        {
            request.headers.set(Field::AcceptEncoding, "identity");
        }
        let ruling = Ruling { treatment, key_url, credentials, is_signed, digest, claim };
        request.ruling = Some(Arc::new(ruling));
        request.hash = self.store.key(0, request.key_url().as_str()).hash;
    }

    /// The request for a URL that the origin has pointed to. On another host, it has no credentials,
    /// and goes only where its client could.
    pub(crate) fn detour(&self, request: &Request, url: Url) -> Result<Request, Failure> {
        let mut next = request.clone();
        if url.origin() != request.url.origin() {
            let origins = request.route(self).into_iter().flat_map(Route::origins);
            let is_own = (request.heading == Heading::Own && url.host() == request.url.host())
                || origins.into_iter().any(|origin| origin.origin() == url.origin());
            next.heading = if is_own { Heading::Own } else { Heading::Elsewhere };
            next.headers.remove_credentials();
            next.session = None;
        }
        next.url = url;
        self.check_destination(&next).map(|()| next)
    }
}

impl Request {
    /// The same without credentials, if it has any.
    pub(crate) fn without_credentials(&self) -> Option<Self> {
        let mut anonymous = self.headers.has_credentials().then(|| self.clone())?;
        anonymous.headers.remove_credentials();
        Some(anonymous)
    }

    /// The URLs, as keys have them, whose stored replies are wrong now that this request has had `reply`.
    pub(crate) fn invalidated_by(&self, reply: &ResponseHead) -> Vec<Url> {
        let mut urls = larder_rules::invalidated_by(&self.method, self.key_url(), reply);
        if let Some(ruling) = &self.ruling {
            let keys: Vec<_> = urls
                .iter()
                .filter_map(|url| Some(ruling.treatment.split_query(url)?.key_url))
                .collect();
            urls.extend(keys);
        }
        urls
    }

    pub(crate) fn has_digest(&self) -> bool {
        self.ruling.as_ref().is_some_and(|ruling| ruling.digest.is_some())
    }

    pub(crate) fn is_read(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD)
    }
}
