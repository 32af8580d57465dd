//! What a rule does to the requests that it covers.

use std::str::Split;
use std::sync::Arc;
use std::time::Duration;

use larder_http::credentials::{is_credential_parameter, matches_name};
use larder_http::{Field, Headers, Url};
use serde::{Deserialize, Serialize};

/// A field that is `None` leaves the request as it would be without the rule. The members of a cluster send
/// these to each other, so the serialised names must not change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Actions {
    /// The rule's name, for logs and `explain`.
    pub name: Arc<str>,
    /// The reply's lifetime, whatever its headers say.
    pub ttl: Option<Duration>,
    pub bypass: Option<bool>,
    /// Query parameters that the cache key leaves out. Each name may end in `*`.
    pub ignore_query: Option<Arc<[String]>>,
    pub follow_redirects: Option<bool>,
    pub no_slice: Option<bool>,
    /// Header names to use in place of the reply's `Vary`.
    pub vary: Option<Arc<[String]>>,
    /// Whether to check the body against the digest that ends the URL's path.
    pub verify_digest: Option<bool>,
    /// For how long the origin's acceptance of a client's credentials holds.
    pub recheck: Option<Duration>,
    /// Whether larder answers the origin's bearer-token challenges itself.
    pub gets_tokens: bool,
    /// Cookies that the origin is not sent. Each name may end in `*`.
    pub strip_cookies: Option<Arc<[String]>>,
    /// What a mirror's kind says that the URL is.
    #[serde(rename = "nature")]
    pub resource_type: Option<ResourceType>,
    /// Set for a file that was asked for by a mirror's `_link` URL.
    pub link: Option<LinkClaim>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ResourceType {
    File,
    Index,
}

/// A `_link` URL's claim that an index links to the file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LinkClaim {
    pub index: String,
    /// Whether the index was seen to have the link. Until then, a stored file is served only if it was
    /// fetched under the same claim.
    pub is_checked: bool,
    /// Whether a permanent legacy record, which has no claim, may be served too. False if a client of the
    /// forward proxy could have stored that record behind a password.
    pub accepts_legacy: bool,
}

/// A URL whose query has parameters that the cache key leaves out.
pub struct SplitQuery<'a> {
    /// The URL without those parameters.
    pub key_url: Url,
    /// Those of the parameters that are credentials, each as `name=value`. There may be none.
    pub signature: Vec<&'a str>,
}

impl Actions {
    /// These actions, with each unset field taken from `base`.
    pub(crate) fn over(&self, base: Self) -> Self {
        Self {
            name: format!("{}, over {}", self.name, base.name).into(),
            ttl: self.ttl.or(base.ttl),
            bypass: self.bypass.or(base.bypass),
            ignore_query: self.ignore_query.clone().or(base.ignore_query),
            follow_redirects: self.follow_redirects.or(base.follow_redirects),
            no_slice: self.no_slice.or(base.no_slice),
            vary: self.vary.clone().or(base.vary),
            verify_digest: self.verify_digest.or(base.verify_digest),
            recheck: self.recheck.or(base.recheck),
            strip_cookies: self.strip_cookies.clone().or(base.strip_cookies),
            gets_tokens: base.gets_tokens,
            resource_type: base.resource_type,
            link: base.link,
        }
    }

    /// These actions on top of `base`, as site rules stack: a bypass stays, and ignored parameters add up.
    #[must_use]
    pub fn stacked_on(&self, base: &Self) -> Self {
        let lists = [&base.ignore_query, &self.ignore_query].into_iter().flatten();
        let ignored: Arc<[_]> = lists.flat_map(|names| names.iter().cloned()).collect();
        let stacked = self.over(base.clone());
        Self {
            bypass: base.bypass.filter(|&is_on| is_on).or(stacked.bypass),
            ignore_query: stacked.ignore_query.as_ref().map(|_| ignored),
            ..stacked
        }
    }

    /// `None` if the cache key has the whole URL.
    pub fn split_query<'a>(&self, url: &'a Url) -> Option<SplitQuery<'a>> {
        let pairs = self.query_pairs(url)?;
        if !pairs.clone().any(|pair| self.ignores(pair)) {
            return None;
        }
        let mut target = String::with_capacity(url.path_and_query().len());
        target.push_str(url.path());
        let mut separator = '?';
        let mut signature = Vec::new();
        for pair in pairs {
            if !self.ignores(pair) {
                target.push(separator);
                target.push_str(pair);
                separator = '&';
            } else if is_credential_parameter(name_of(pair)) {
                signature.push(pair);
            }
        }
        Some(SplitQuery { key_url: url.with_target(&target).ok()?, signature })
    }

    /// Whether the cache key leaves out a parameter that is a credential.
    pub(crate) fn has_signature(&self, url: &Url) -> bool {
        let is_signature = |pair| self.ignores(pair) && is_credential_parameter(name_of(pair));
        self.query_pairs(url).is_some_and(|mut pairs| pairs.any(is_signature))
    }

    /// `None` if the URL has no query, or the key leaves nothing out of any query.
    fn query_pairs<'a>(&self, url: &'a Url) -> Option<Split<'a, char>> {
        self.ignore_query.as_ref().filter(|names| !names.is_empty())?;
        Some(query_of(url)?.split('&'))
    }

    fn ignores(&self, pair: &str) -> bool {
        let name = name_of(pair);
        let patterns = self.ignore_query.as_deref().unwrap_or_default();
        // Some origins read a `;` as `&`, so an ignored parameter could hide another parameter.
        patterns.iter().any(|pattern| matches_name(pattern, name)) && !pair.contains(';')
    }

    /// Whether the rule's `vary` puts this header in the key.
    pub fn varies_on(&self, header: &[u8]) -> bool {
        self.vary
            .iter()
            .flat_map(|names| names.iter())
            .any(|name| header.eq_ignore_ascii_case(name.as_bytes()))
    }

    pub fn strip_cookies_from(&self, request: &mut Headers) {
        let Some(stripped) = self.strip_cookies.as_ref().filter(|_| request.has(Field::Cookie))
        else {
            return;
        };
        let is_kept = |cookie: &&[u8]| {
            let cookie = String::from_utf8_lossy(cookie);
            !cookie.is_empty()
                && !stripped.iter().any(|it| matches_name(it, name_of(&cookie).trim_end()))
        };
        let cookies = request.all(Field::Cookie).flat_map(|line| line.split(|&byte| byte == b';'));
        let kept =
            cookies.map(<[u8]>::trim_ascii).filter(is_kept).collect::<Vec<_>>().join(&b"; "[..]);
        request.remove(Field::Cookie);
        if !kept.is_empty() {
            request.add(Field::Cookie, kept);
        }
    }
}

/// As [`Url::query`], but with a vectorised search of the path alone, since every hit under a rule asks.
pub fn query_of(url: &Url) -> Option<&str> {
    let target = url.path_and_query();
    Some(&target[memchr::memchr(b'?', target.as_bytes())? + 1..])
}

/// What comes before the `=` of a parameter or a cookie.
fn name_of(pair: &str) -> &str {
    pair.split('=').next().unwrap_or_default()
}
