//! A request's cache directives (section 5.2.1), and the operator's overrides.

use std::time::Duration;

use larder_http::{Field, FieldSet, Headers, Method};

use crate::directives::{Role, each_directive, set_seconds};
use crate::{FileClaim, Fingerprint, Reason};

/// The lifetime of a file that never changes: the largest that HTTP has (section 1.2.2).
pub const FOREVER: Duration = Duration::from_secs(1 << 31);

/// The operator's departures from the RFC's defaults.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    pub force_ttl: Option<Duration>,
    pub offline: bool,
    /// Clients cannot make the cache go to the origin.
    pub ignore_no_cache: bool,
    /// The cache works for the origin, and so obeys `CDN-Cache-Control`.
    pub cdn: bool,
    /// larder compresses text itself.
    pub compress: bool,
    /// larder tells the origin that it assembles Edge Side Includes.
    pub esi: bool,
    /// `force_ttl` comes from a rule, so the stored reply is served stale if the origin fails.
    pub has_rule_ttl: bool,
    /// The rule is a mirror kind's, so the headers that could alter the reply have been removed.
    pub is_mirrored: bool,
    /// Fingerprint of the request's credentials, if a rule lets the reply be stored as a private
    /// object.
    pub private_to: Option<Fingerprint>,
    /// A credential is among the query parameters that the key leaves out.
    pub is_signed: bool,
    pub claim: Option<FileClaim>,
    /// The lifetime of a reply that states none. Like the next three times, it is in seconds, and 0 is off.
    pub default_ttl: u32,
    /// `default_ttl` is for the reply's status by name, and so holds for any status.
    pub is_default_for_status: bool,
    /// The longest lifetime that a reply may state.
    pub max_ttl: u32,
    /// For how long a stale reply is served while it is revalidated.
    pub grace: u32,
    /// For how long a stale reply is served if the origin fails.
    pub stale_if_error: u32,
}

impl Overrides {
    pub(crate) fn max_lifetime_millis(&self) -> i64 {
        if self.max_ttl == 0 { i64::MAX } else { crate::time::millis(self.max_ttl) }
    }

    pub(crate) fn role(&self) -> Role {
        if self.cdn { Role::Cdn } else { Role::Proxy }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RequestDirectives {
    pub overrides: Overrides,
    pub only_if_cached: bool,
    pub(crate) no_cache: bool,
    pub(crate) no_store: bool,
    pub(crate) max_age: Option<u32>,
    pub(crate) max_stale: Option<u32>,
    pub(crate) min_fresh: Option<u32>,
    pub(crate) stale_if_error: Option<u32>,
    pub(crate) authorization: bool,
    pub(crate) cookie: bool,
    /// Fingerprint of the credentials in headers other than `Authorization` and `Cookie`.
    pub(crate) api_keys: Option<Fingerprint>,
}

impl RequestDirectives {
    #[inline]
    pub fn new(headers: &Headers, overrides: Overrides) -> Self {
        let mut directives = Self {
            overrides,
            authorization: headers.has(Field::Authorization),
            cookie: headers.has(Field::Cookie),
            api_keys: Fingerprint::of_credentials(headers.api_keys(), &[]),
            ..Self::default()
        };
        if headers.has(Field::CacheControl) {
            each_directive(headers, |name, argument| directives.apply(name, argument));
        } else {
            directives.no_cache = headers.has_member(Field::Pragma, "no-cache");
        }
        if overrides.ignore_no_cache || overrides.offline {
            directives.no_cache = false;
            directives.no_store = false;
            directives.max_age = None;
            directives.min_fresh = None;
        }
        directives
    }

    fn apply(&mut self, name: &[u8], argument: Option<&[u8]>) {
        match name {
            b"no-cache" => self.no_cache = true,
            b"no-store" => self.no_store = true,
            b"only-if-cached" => self.only_if_cached = true,
            b"max-age" => set_seconds(&mut self.max_age, argument),
            b"min-fresh" => set_seconds(&mut self.min_fresh, argument),
            b"max-stale" if argument.is_none() => self.max_stale = Some(u32::MAX),
            b"max-stale" => set_seconds(&mut self.max_stale, argument),
            b"stale-if-error" => set_seconds(&mut self.stale_if_error, argument),
            _ => {}
        }
    }

    /// Whether the reply may be made for this one user.
    pub fn is_personal(&self) -> bool {
        self.authorization
            || self.cookie
            || self.api_keys.is_some()
            || self.overrides.private_to.is_some()
    }

    /// The lifetime that `--force-ttl` or a rule gives a reply to this request.
    pub fn forced_ttl(&self) -> Option<Duration> {
        let is_logged_in = self.authorization || self.cookie;
        self.overrides.force_ttl.filter(|_| self.overrides.private_to.is_some() || !is_logged_in)
    }

    /// Whether the request cannot share a fetch that began before it arrived.
    pub fn needs_own_fetch(&self) -> bool {
        self.no_cache || self.max_age == Some(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestBody {
    Absent,
    Present,
}

/// Why the request cannot be answered from the cache, whatever is in it.
pub fn bypass(
    method: &Method,
    headers: &Headers,
    body: RequestBody,
    directives: &RequestDirectives,
) -> Option<Reason> {
    bypass_by_form(method, headers, body).or(directives.no_store.then_some(Reason::RequestNoStore))
}

/// As [`bypass`], for the reasons that no setting can change.
pub fn bypass_by_form(method: &Method, headers: &Headers, body: RequestBody) -> Option<Reason> {
    // Frameworks answer such a GET as the method that it names.
    const OVERRIDES: FieldSet =
        FieldSet::of(&[Field::XHttpMethod, Field::XHttpMethodOverride, Field::XMethodOverride]);
    const PRECONDITIONS: FieldSet = FieldSet::of(&[Field::IfMatch, Field::IfUnmodifiedSince]);
    if !matches!(*method, Method::GET | Method::HEAD) || headers.has_any(OVERRIDES) {
        Some(Reason::Method)
    } else if headers.has(Field::Upgrade) {
        Some(Reason::Upgrade)
    } else if body == RequestBody::Present {
        Some(Reason::RequestBody)
    } else {
        headers.has_any(PRECONDITIONS).then_some(Reason::Precondition)
    }
}

/// The methods that IANA's registry lists as changing nothing.
pub fn is_safe(method: &Method) -> bool {
    method.is_safe() || matches!(method.as_str(), "PROPFIND" | "QUERY" | "REPORT" | "SEARCH")
}

pub fn is_idempotent(method: &Method) -> bool {
    is_safe(method) || method.is_idempotent()
}
