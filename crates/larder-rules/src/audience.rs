//! Who may be given a stored reply. RFC 9111 asks only about `Authorization` (section 3.5). larder also
//! holds back a reply that shows other signs of being made for one user.

use larder_http::syntax::{contains_ignoring_case, split_once};
use larder_http::{Field, Headers};

use crate::directives::ReplyDirectives;
use crate::{Exchange, FOREVER, Fingerprint, Reason, RequestDirectives, Stored};

/// A reply this long is taken for a download. No page that is made for one user is as long.
const SHORTEST_DOWNLOAD: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Every request that the reply's own directives allow.
    Anyone,
    /// Requests with the API keys that fetched the reply. Holds the keys' fingerprint.
    KeyHolder(Fingerprint),
    /// A private object: for clients whose credentials the origin has recently accepted for it.
    Private(Box<PrivateObject>),
}

/// What decides whether a client may be authorized for a private object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrivateObject {
    /// Fingerprint of the credentials that fetched the object. Each owner has a separate copy.
    /// Unknown in legacy records.
    pub owner: Option<Fingerprint>,
    /// Distinguishes this body from every other at the URL. A client is authorized for one serial.
    pub serial: u64,
    /// Whether the origin can confirm that another user would get the same bytes. It cannot for
    /// pages and indexes, since sites give one `ETag` to content that differs by user.
    pub is_file: bool,
}

/// What a mirror's client said about the file that it asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileClaim {
    /// The file has this digest.
    Digest(Fingerprint),
    /// This index links to the file.
    Link(Fingerprint),
}

impl Audience {
    /// Fingerprint of the credentials that this copy belongs to.
    pub fn owner(&self) -> Option<Fingerprint> {
        match self {
            Self::Anyone => None,
            Self::KeyHolder(keys) => Some(*keys),
            Self::Private(private) => private.owner,
        }
    }

    pub fn private(&self) -> Option<&PrivateObject> {
        if let Self::Private(private) = self { Some(private) } else { None }
    }
}

impl Stored {
    /// The audience for this new reply, or why the reply may not be stored. Every other field of
    /// `self` must be set.
    pub(crate) fn choose_audience(
        &self,
        exchange: &Exchange<'_>,
        reply_directives: &ReplyDirectives,
    ) -> Result<Audience, Reason> {
        let Exchange { directives, reply, serial, .. } = *exchange;
        // Neither a scraper nor a package manager will send a form back.
        let is_for_browsers = !directives.overrides.is_mirrored
            && (directives.overrides.has_rule_ttl || !self.forced);
        if is_for_browsers && begins_session(&reply.headers, reply_directives) {
            return Err(Reason::SessionCookie);
        } else if let Some(owner) = directives.overrides.private_to {
            let private =
                PrivateObject { owner: Some(owner), serial, is_file: self.is_file(exchange) };
            return Ok(Audience::Private(Box::new(private)));
        }
        self.check_standard_credentials(directives)?;
        Ok(match directives.api_keys {
            Some(keys) if !self.is_for_any_credentials() => Audience::KeyHolder(keys),
            _ => Audience::Anyone,
        })
    }

    /// Whether the request is in the audience. For a private object, the caller must also have the
    /// origin's authorization.
    pub(crate) fn check_audience(
        &self,
        request: &Headers,
        directives: &RequestDirectives,
    ) -> Result<(), Reason> {
        let is_admitted = match &self.audience {
            Audience::Anyone => true,
            Audience::KeyHolder(keys) => directives.api_keys == Some(*keys),
            Audience::Private(private) => directives
                .overrides
                .private_to
                .is_some_and(|user| private.is_file || private.owner == Some(user)),
        };
        if !is_admitted {
            return Err(Reason::Authorization);
        } else if directives.overrides.offline {
            return Ok(());
        } else if self.forced && directives.overrides.force_ttl.is_none() {
            // `--force-ttl` has been turned off since the reply was stored.
            return Err(Reason::UriMiss);
        }
        let is_public_file = self.is_permanent() && directives.forced_ttl() == Some(FOREVER);
        let varies_on_keys = || {
            directives.api_keys.is_none()
                || request.api_keys().all(|it| self.variant.varies_on(it.name))
        };
        match self.audience {
            Audience::Private(_) => Ok(()),
            Audience::Anyone if is_public_file || !directives.is_personal() => Ok(()),
            _ if directives.authorization && !self.public => Err(Reason::Authorization),
            // What an anonymous client was shown, a login page perhaps, is not this user's page.
            Audience::Anyone if self.forced => Err(Reason::UriMiss),
            Audience::Anyone if !self.is_for_any_credentials() && !varies_on_keys() => {
                Err(Reason::Authorization)
            }
            Audience::Anyone if directives.overrides.is_signed && !self.has_stated_lifetime => {
                Err(Reason::Authorization)
            }
            _ => self.check_standard_credentials(directives),
        }
    }

    /// Whether this is a private object that was fetched with credentials other than the request's.
    pub fn is_private_to_another(&self, directives: &RequestDirectives) -> bool {
        self.audience
            .private()
            .is_some_and(|private| private.owner != directives.overrides.private_to)
    }

    /// A request with `Authorization` or `Cookie` shares a reply only if the origin gave the reply
    /// a lifetime. A 304 is not enough: WordPress gives a stranger a 304 for the administrator's
    /// feed.
    fn check_standard_credentials(&self, directives: &RequestDirectives) -> Result<(), Reason> {
        let is_covered = |field: Field| {
            self.has_stated_lifetime || self.variant.varies_on(field.name().as_bytes())
        };
        if directives.authorization && !(self.public && is_covered(Field::Authorization)) {
            Err(Reason::Authorization)
        } else if directives.cookie && !is_covered(Field::Cookie) {
            Err(Reason::Cookie)
        } else {
            Ok(())
        }
    }

    fn is_for_any_credentials(&self) -> bool {
        self.public && self.has_stated_lifetime
    }

    fn is_file(&self, Exchange { directives, request, reply, length, .. }: &Exchange<'_>) -> bool {
        let is_document = reply.headers.get(Field::ContentType).is_some_and(|media_type| {
            ["html", "json", "xml"].iter().any(|word| contains_ignoring_case(media_type, word))
        });
        let is_signed_link = directives.overrides.is_signed && !request.has_credentials();
        let is_download = is_signed_link || *length >= Some(SHORTEST_DOWNLOAD);
        self.is_permanent() || (self.lifetime_millis > 0 && is_download && !is_document)
    }
}

/// Whether the page is likely to hold a token that belongs with the cookie that it sets. Other
/// clients would get the token without the cookie.
fn begins_session(reply: &Headers, reply_directives: &ReplyDirectives) -> bool {
    let is_csrf_token = |cookie: &[u8]| {
        let name = split_once(cookie, b'=').map_or(cookie, |(name, _)| name);
        ["csrf", "xsrf", "antiforgery", "requestverificationtoken"]
            .iter()
            .any(|word| contains_ignoring_case(name, word))
    };
    // Login forms are such pages. Only a rule's `ttl` would store them.
    let forbids_reuse =
        reply_directives.no_cache || reply_directives.no_store || reply_directives.private;
    reply.has(Field::SetCookie)
        && ((forbids_reuse && reply.has_media_type("text/html"))
            || reply.has_member(Field::Vary, "cookie")
            || reply.all(Field::SetCookie).any(is_csrf_token))
}
