//! The flags that change how a single request is handled.
//!
//! Each request's plan holds them, and is the only place where the request path can read them. The plan
//! goes with the request to other members of a cluster, so a field that is added here travels too.

use std::time::Duration;

use larder_site::{ArrivalRule, EsiMode, KeyParts, Lifetimes, NameSet, SiteSettings};
use serde::{Deserialize, Serialize};

/// The fields' names are a part of what members send each other, and so may never change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    /// The lifetime of every reply, whatever its headers say.
    pub force_ttl: Option<Duration>,
    /// Answer from the cache alone, however stale the stored reply is.
    pub offline: bool,
    /// Clients cannot make the cache go to the origin. A route has its own value.
    pub ignore_no_cache: bool,
    /// A forward proxy tells origins the client's address.
    pub forward_client_address: bool,
    /// The lifetime of a reply that states none.
    pub default_ttl: Option<Duration>,
    /// The longest lifetime that an origin may state.
    pub max_ttl: Option<Duration>,
    /// For how long a stale reply is served at once, while it is refreshed.
    pub grace: Option<Duration>,
    /// For how long a stale reply is served if the origin fails.
    pub stale_if_error: Option<Duration>,
    /// Compress text, as each client accepts.
    pub compress: bool,
    /// With `compress`, compress replies that may be personal too.
    pub compress_personal: bool,
    /// Assemble replies that have Edge Side Includes.
    pub esi: bool,
    /// With `esi`, every HTML reply is taken to have includes.
    pub esi_always: bool,
    /// The reply headers in which the application lists an object's tags. Clients are not sent them.
    pub tag_headers: Vec<String>,
    /// The parts of site rules that act on the origin's reply.
    pub reply_rules: Vec<ArrivalRule>,
    /// What site rules add to the cache key.
    pub key: KeyParts,
    /// The request headers that site rules have set or removed. larder does not write these itself.
    pub edited_headers: NameSet,
    /// Some site rule denies or bypasses. A redirect within the site is then left to the client, whose next request
    /// meets that rule.
    pub has_guards: bool,
}

impl Options {
    pub(crate) fn lifetimes(&self) -> Lifetimes {
        let Self { default_ttl, max_ttl, grace, stale_if_error, .. } = *self;
        Lifetimes { default_ttl, max_ttl, grace, stale_if_error }
    }

    /// Takes each value that a route or a rule has set.
    pub(crate) fn apply(&mut self, site: SiteSettings) {
        let SiteSettings { lifetimes, ignore_no_cache, compress, compress_personal, esi } = site;
        Lifetimes {
            default_ttl: self.default_ttl,
            max_ttl: self.max_ttl,
            grace: self.grace,
            stale_if_error: self.stale_if_error,
        } = lifetimes.over(self.lifetimes());
        self.ignore_no_cache = ignore_no_cache.unwrap_or(self.ignore_no_cache);
        self.compress = compress.unwrap_or(self.compress);
        self.compress_personal = compress_personal.unwrap_or(self.compress_personal);
        if let Some(mode) = esi {
            self.esi = mode != EsiMode::Off;
            self.esi_always = mode == EsiMode::Always;
        }
    }

    /// Merges the options that another member has sent (`self`) with this member's `own`. Those that a
    /// route or a rule can set are the sender's alone.
    pub(crate) fn merged_with(&self, own: &Self) -> Self {
        Self {
            force_ttl: self.force_ttl.or(own.force_ttl),
            offline: self.offline || own.offline,
            ignore_no_cache: self.ignore_no_cache || own.ignore_no_cache,
            forward_client_address: self.forward_client_address || own.forward_client_address,
            ..self.clone()
        }
    }
}
