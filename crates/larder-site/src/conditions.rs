//! A rule's conditions on the request.

use std::str::FromStr;

use ipnet::IpNet;
use larder_http::{HostPattern, Method, Scheme};
use larder_mirror::PathPattern;
use regex::bytes::Regex;

use crate::RequestView;
use crate::named_test::NamedTests;

/// With no tests, the conditions hold for every request.
#[derive(Clone, Default)]
pub struct Conditions {
    /// The `if` tests, all of which must hold. The cheapest come first.
    pub(crate) required: Vec<Test>,
    /// The `unless` tests, none of which may hold.
    pub(crate) excluded: Vec<Test>,
}

/// One condition. It holds if one item of its list does.
#[derive(Clone)]
pub(crate) enum Test {
    Fragment(bool),
    Method(Vec<Method>),
    Scheme(Vec<Scheme>),
    Client(Vec<IpNet>),
    Host(Vec<HostPattern>),
    Query(NamedTests),
    Path(Vec<PathGlob>),
    Header(NamedTests),
    Cookie(NamedTests),
    PathRegex(Vec<Regex>),
}

#[derive(Clone)]
pub(crate) struct PathGlob {
    pub(crate) text: String,
    pub(crate) pattern: PathPattern,
}

impl FromStr for PathGlob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('?') {
            return Err("a path has no query; use the condition query".into());
        } else if text.starts_with('^') {
            return Err("for a regular expression, use path-regex".into());
        }
        Ok(Self { text: text.into(), pattern: text.parse()? })
    }
}

/// A request, with the parts of its URL that many tests read.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub(crate) request: RequestView<'a>,
    pub(crate) path: &'a str,
    pub(crate) query: Option<&'a str>,
}

impl Conditions {
    /// The conditions of a first-match rule. An empty list matches everything.
    pub fn of_hosts_and_paths(hosts: &[HostPattern], paths: &[PathPattern]) -> Self {
        let glob = |it: &PathPattern| PathGlob { text: it.as_str().into(), pattern: it.clone() };
        let hosts = (!hosts.is_empty()).then(|| Test::Host(hosts.to_vec()));
        let paths = (!paths.is_empty()).then(|| Test::Path(paths.iter().map(glob).collect()));
        Self { required: hosts.into_iter().chain(paths).collect(), excluded: Vec::new() }
    }

    #[inline]
    pub(crate) fn hold_for(&self, subject: &Subject<'_>) -> bool {
        self.required.iter().all(|test| test.holds_for(subject))
            && !self.excluded.iter().any(|test| test.holds_for(subject))
    }

    /// The conditions on the URL alone, or `None` if there are no others.
    pub(crate) fn on_url_alone(&self) -> Option<Self> {
        let on_url = |tests: &[Test]| tests.iter().filter(|it| it.is_on_url()).cloned().collect();
        let has_others = !self.required.iter().chain(&self.excluded).all(Test::is_on_url);
        has_others
            .then(|| Self { required: on_url(&self.required), excluded: on_url(&self.excluded) })
    }

    /// The expressions of `if.path-regex`, whose groups are the rule's numbered variables.
    pub(crate) fn path_regexes(&self) -> &[Regex] {
        let regexes = self.required.iter().find_map(|test| match test {
            Test::PathRegex(regexes) => Some(&regexes[..]),
            _ => None,
        });
        regexes.unwrap_or_default()
    }
}

impl Test {
    fn holds_for(&self, Subject { request, path, query }: &Subject<'_>) -> bool {
        match self {
            Self::Fragment(is_fragment) => request.is_fragment == *is_fragment,
            Self::Method(methods) => methods.contains(request.method),
            Self::Scheme(schemes) => schemes.contains(&request.url.scheme()),
            Self::Client(networks) => networks.iter().any(|it| it.contains(&request.client)),
            Self::Host(hosts) => hosts.iter().any(|host| host.matches(request.url.host())),
            Self::Query(tests) => query.is_some_and(|query| tests.hold_for_query(query)),
            Self::Path(globs) => globs.iter().any(|glob| glob.pattern.matches_path(path)),
            Self::Header(tests) => tests.hold_for_headers(request.headers),
            Self::Cookie(tests) => tests.hold_for_cookies(request.headers),
            Self::PathRegex(regexes) => regexes.iter().any(|it| it.is_match(path.as_bytes())),
        }
    }

    /// Whether the test gives the same answer for all requests that have one cache key. A test of the
    /// query does not, since its parameter may be stripped.
    fn is_on_url(&self) -> bool {
        matches!(self, Self::Scheme(_) | Self::Host(_) | Self::Path(_) | Self::PathRegex(_))
    }

    /// A rank by the time that the test takes.
    pub(crate) fn cost(&self) -> u8 {
        match self {
            Self::Fragment(_) | Self::Method(_) | Self::Scheme(_) | Self::Client(_) => 0,
            Self::Host(_) | Self::Query(_) => 1,
            Self::Path(_) => 2,
            Self::Header(_) | Self::Cookie(_) | Self::PathRegex(_) => 3,
        }
    }
}
