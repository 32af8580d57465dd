//! The single values that flags, routes and rules all set. The later one wins.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A duration of zero turns an earlier one off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lifetimes {
    pub default_ttl: Option<Duration>,
    pub max_ttl: Option<Duration>,
    pub grace: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl Lifetimes {
    /// These values, with each that is unset taken from `base`.
    #[must_use]
    pub fn over(self, base: Self) -> Self {
        Self {
            default_ttl: self.default_ttl.or(base.default_ttl),
            max_ttl: self.max_ttl.or(base.max_ttl),
            grace: self.grace.or(base.grace),
            stale_if_error: self.stale_if_error.or(base.stale_if_error),
        }
    }

    /// For how long after its expiry a reply may be served.
    pub fn longest_staleness(&self) -> Duration {
        self.grace.max(self.stale_if_error).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EsiMode {
    Off,
    /// For replies whose `Surrogate-Control` asks for it.
    On,
    /// For every HTML reply too.
    Always,
}

impl std::str::FromStr for EsiMode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "false" => Ok(Self::Off),
            "true" => Ok(Self::On),
            "always" => Ok(Self::Always),
            _ => Err("write true, false or \"always\"".into()),
        }
    }
}

/// The flags that a route or a rule can set too.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SiteSettings {
    pub lifetimes: Lifetimes,
    pub ignore_no_cache: Option<bool>,
    pub compress: Option<bool>,
    pub compress_personal: Option<bool>,
    pub esi: Option<EsiMode>,
}

impl SiteSettings {
    /// These values, with each that is unset taken from `base`.
    #[must_use]
    pub fn over(self, base: Self) -> Self {
        Self {
            lifetimes: self.lifetimes.over(base.lifetimes),
            ignore_no_cache: self.ignore_no_cache.or(base.ignore_no_cache),
            compress: self.compress.or(base.compress),
            compress_personal: self.compress_personal.or(base.compress_personal),
            esi: self.esi.or(base.esi),
        }
    }
}
