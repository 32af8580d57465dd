//! What a rule makes of one request: its headers, its key, and its overrides of the RFC.

use std::sync::Arc;

use larder_http::{Field, FieldSet, Url};
use larder_mirror::{Actions, Digest};
use larder_rules::{FOREVER, FileClaim, Fingerprint, Overrides};

use larder_site::KeyParts;

use super::Message;

/// The headers that a registry is sent, besides credentials and those in the key. Registries take the base of
/// their links from others, such as `X-Outside-Url`, by which one client could choose where all download from.
const FOR_REGISTRIES: FieldSet = FieldSet::of(&[
    Field::Accept,
    Field::AcceptEncoding,
    Field::CacheControl,
    Field::Forwarded,
    // Its value is replaced on the way upstream.
    Field::Host,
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

/// A rule's actions, and what they come to for one URL. The usual case allocates nothing.
#[derive(Clone)]
pub(crate) struct AppliedRule {
    pub(crate) actions: Arc<Actions>,
    /// The URL without the parameters that the key leaves out, if it has any of those.
    pub(crate) key_url: Option<Box<Url>>,
    /// What the body must hash to.
    pub(crate) digest: Option<Box<Digest>>,
}

impl AppliedRule {
    /// Edits the message's headers and the `overrides` as the rule says. `claimed_digest` is one that the client
    /// gave, and that the URL does not show.
    pub(super) fn new(
        actions: Arc<Actions>,
        claimed_digest: Option<Digest>,
        key: &KeyParts,
        message: &mut Message,
        overrides: &mut Overrides,
    ) -> Self {
        remove_headers(&actions, message);
        let split = actions.split_query(&message.url);
        let signature = split.as_ref().map_or(&[][..], |split| &split.signature);
        let unkeyed = (!key.is_empty()).then(|| key.without_exempt(&message.headers)).flatten();
        let headers = unkeyed.as_ref().unwrap_or(&message.headers);
        let credentials = Fingerprint::of_credentials(headers.credentials(), signature);
        overrides.is_signed = !signature.is_empty();
        let key_url = split.map(|split| Box::new(split.key_url));
        overrides.claim = file_claim(&actions, claimed_digest.as_ref());
        override_lifetime(&actions, credentials, overrides);

        let digest_in_url =
            || (actions.verify_digest == Some(true)).then(|| Digest::in_url(&message.url))?;
        let digest = claimed_digest.or_else(digest_in_url).map(Box::new);
        // A digest is that of the plain bytes, and a key without `Accept-Encoding` must suit every client.
        let needs_identity =
            digest.is_some() || (actions.vary.is_some() && !actions.varies_on(b"Accept-Encoding"));
        if needs_identity && message.headers.only(Field::AcceptEncoding) != Some(b"identity") {
            message.headers.set(Field::AcceptEncoding, "identity");
        }
        Self { actions, key_url, digest }
    }

    /// Slices of a body could not be checked against its digest.
    pub(super) fn allows_slices(&self) -> bool {
        self.actions.no_slice != Some(true) && self.digest.is_none()
    }
}

fn remove_headers(actions: &Actions, message: &mut Message) {
    actions.strip_cookies_from(&mut message.headers);
    if actions.resource_type.is_some()
        && actions.bypass != Some(true)
        && message.is_read()
        && !message.headers.has_only(FOR_REGISTRIES)
    {
        message.headers.retain(|header| {
            header.is_in(FOR_REGISTRIES) || header.is_credential() || actions.varies_on(header.name)
        });
    }
}

fn file_claim(actions: &Actions, claimed_digest: Option<&Digest>) -> Option<FileClaim> {
    let fingerprint = |text: &str| Fingerprint::of(&[text.as_bytes()]);
    match claimed_digest {
        Some(digest) => Some(FileClaim::Digest(fingerprint(&digest.to_string()))),
        None => actions.link.as_ref().map(|link| FileClaim::Link(fingerprint(&link.index))),
    }
}

/// A rule's `ttl` covers a request with credentials only if the reply is kept as a private object.
fn override_lifetime(
    actions: &Actions,
    credentials: Option<Fingerprint>,
    overrides: &mut Overrides,
) {
    overrides.private_to = credentials.filter(|_| actions.recheck.is_some());
    if let Some(ttl) = actions.ttl.filter(|_| overrides.private_to == credentials) {
        overrides.force_ttl = Some(ttl);
        overrides.has_rule_ttl = true;
        overrides.is_mirrored = actions.resource_type.is_some();
        // What is kept for good cannot have changed, and what has no lifetime is revalidated anyway.
        overrides.ignore_no_cache |= ttl == FOREVER || ttl.is_zero();
    }
}
