//! One rule: which URLs it is for, and how they are treated.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use globset::{GlobBuilder, GlobMatcher};
use larder_http::credentials::{is_credential_parameter, matches_name};
use larder_http::{Field, Headers, HostPattern, Url, loose_form};
use serde::{Deserialize, Serialize};

pub struct Rule {
    /// With none, any host; and likewise any path.
    pub hosts: Vec<HostPattern>,
    pub paths: Vec<PathPattern>,
    pub treatment: Actions,
}

impl Rule {
    /// `other_hosts` are further names for the URL's host.
    pub(crate) fn covers<'a>(
        &self,
        url: &Url,
        other_hosts: &(impl Iterator<Item = &'a str> + Clone),
        path: &LoosePath<'_>,
    ) -> bool {
        let is_host = |pattern: &HostPattern| {
            pattern.matches(url.host()) || other_hosts.clone().any(|host| pattern.matches(host))
        };
        (self.hosts.is_empty() || self.hosts.iter().any(is_host))
            && (self.paths.is_empty() || path.matches_any(&self.paths))
    }
}

/// A URL's path as patterns see it: in [`loose_form`], which is worked out at most once.
pub(crate) struct LoosePath<'a> {
    url: &'a Url,
    /// The start of the URL that patterns do not see.
    base: &'a str,
    text: OnceCell<Cow<'a, str>>,
}

impl<'a> LoosePath<'a> {
    pub(crate) fn of(url: &'a Url) -> Self {
        Self { url, base: url.origin(), text: OnceCell::new() }
    }

    /// The path from the final `/` of `base` on. `url` must begin with `base`.
    pub(crate) fn below(base: &'a Url, url: &'a Url) -> Self {
        let base = base.as_str();
        Self { url, base: base.strip_suffix('/').unwrap_or(base), text: OnceCell::new() }
    }

    pub(crate) fn matches_any(&self, patterns: &[PathPattern]) -> bool {
        patterns.iter().any(|pattern| pattern.0.is_match(self.text()))
    }

    fn text(&self) -> &str {
        self.text.get_or_init(|| {
            let url = self.url.without_query();
            let Cow::Owned(loose) = loose_form(url) else { return url[self.base.len()..].into() };
            // The loose form has the same slashes, since `%2F` stays escaped.
            let loose = String::from_utf8_lossy(&loose);
            let start = loose.match_indices('/').nth(self.base.matches('/').count());
            start.map_or("/", |(at, _)| &loose[at..]).to_owned().into()
        })
    }
}

/// `*` is any part of a segment, `**` any number of segments, and `{a,b}` a choice.
#[derive(Clone, Debug)]
pub struct PathPattern(GlobMatcher);

impl FromStr for PathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pattern = match text.as_bytes() {
            _ if text.contains('?') => return Err("a path has no query; see ignore-query".into()),
            [b'/', ..] | [b'*', b'*', ..] => text.to_owned(),
            _ if !text.contains('/') => format!("**/{text}"),
            _ => return Err("begin it with / or **/, as in /files/** or **/*.iso".into()),
        };
        let glob = GlobBuilder::new(&pattern).literal_separator(true).build();
        Ok(Self(glob.map_err(|error| error.kind().to_string())?.compile_matcher()))
    }
}

/// What is left out is as it would be without the rule. It travels between the members of a cluster.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Actions {
    pub name: Arc<str>,
    /// Whatever the reply's headers say.
    pub ttl: Option<Duration>,
    pub bypass: Option<bool>,
    /// Names, each of which may end in `*`.
    pub ignore_query: Option<Arc<[String]>>,
    pub follow_redirects: Option<bool>,
    pub no_slice: Option<bool>,
    /// In place of the reply's `Vary`.
    pub vary: Option<Arc<[String]>>,
    pub verify_digest: Option<bool>,
    /// For how long the origin's acceptance of a client's credentials holds.
    pub recheck: Option<Duration>,
    /// The origin is a container registry, and larder answers its challenges.
    pub gets_tokens: bool,
    /// Names of cookies that the origin is not sent, each of which may end in `*`.
    pub strip_cookies: Option<Arc<[String]>>,
    /// What a mirror's kind says that the URL is.
    pub nature: Option<ResourceType>,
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
    /// Until the index is seen to have the link, only a file that was fetched under this claim will do.
    pub is_checked: bool,
    /// Legacy records have no claim. One that is kept for good will do too, unless a client of the forward
    /// proxy could have stored it behind a password.
    pub accepts_legacy: bool,
}

impl Actions {
    /// With `base` for all that it leaves out.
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
            ..base
        }
    }

    /// The URL as the key has it, and the parameters that are left out. `None` if none are.
    pub fn split_query<'a>(&self, url: &'a Url) -> Option<(Url, Vec<&'a str>)> {
        let (ignored, query) = (self.ignore_query.as_ref()?, url.query()?);
        let is_ignored =
            |pair: &&str| ignored.iter().any(|pattern| matches_name(pattern, name_of(pair)));
        // Some origins read a `;` as `&`, which would hide a parameter in an ignored one.
        let (left_out, kept): (Vec<_>, Vec<_>) =
            query.split('&').partition(|pair| is_ignored(pair) && !pair.contains(';'));
        let target = [url.path(), if kept.is_empty() { "" } else { "?" }, &kept.join("&")].concat();
        (!left_out.is_empty()).then_some((url.with_target(&target).ok()?, left_out))
    }

    /// The parameters that the key leaves out, and that are credentials.
    pub fn signature<'a>(&self, url: &'a Url) -> Vec<&'a str> {
        let mut left_out = self.split_query(url).map(|(_, left_out)| left_out).unwrap_or_default();
        left_out.retain(|pair| is_credential_parameter(name_of(pair)));
        left_out
    }

    /// Whether its own `vary` puts this header in the key.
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

/// What comes before the `=` of a parameter or a cookie.
fn name_of(pair: &str) -> &str {
    pair.split('=').next().unwrap_or_default()
}
