//! A rule's conditions on the request.

use std::cell::OnceCell;
use std::str::FromStr;

use ipnet::IpNet;
use larder_http::{HostPattern, Method, Scheme};
use larder_mirror::PathPattern;
use regex::bytes::Regex;

use crate::RequestView;
use crate::inputs::Inputs;
use crate::named_test::NamedTests;
use crate::pairs::{self, Cookies};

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
    /// The second and the last byte of every matching path, where the pattern fixes them. They rule out most
    /// paths at once.
    second: Option<u8>,
    last: Option<u8>,
}

impl PathGlob {
    fn new(pattern: PathPattern) -> Self {
        let text = pattern.as_str();
        let is_literal = |byte: &u8| byte.is_ascii_alphanumeric();
        let second = text.strip_prefix('/').and_then(|rest| rest.bytes().next()).filter(is_literal);
        let last = text.bytes().last().filter(is_literal);
        Self { text: text.into(), second, last, pattern }
    }

    #[inline]
    fn matches(&self, path: &str) -> bool {
        let bytes = path.as_bytes();
        self.second.is_none_or(|second| bytes.get(1) == Some(&second))
            && self.last.is_none_or(|last| bytes.last() == Some(&last))
            && self.pattern.matches_path(path)
    }
}

impl FromStr for PathGlob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('?') {
            return Err("a path has no query; use the condition query".into());
        }
        text.parse().map(Self::new)
    }
}

/// A request, with the parts of its URL that many tests read.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a, 'b> {
    pub(crate) request: RequestView<'a>,
    pub(crate) path: &'b str,
    pub(crate) query: Option<&'a str>,
    /// Split on first use, once for all rules.
    pub(crate) cookies: &'b OnceCell<Cookies<'a>>,
}

impl Conditions {
    /// The conditions of a first-match rule. An empty list matches everything.
    pub fn of_hosts_and_paths(hosts: &[HostPattern], paths: &[PathPattern]) -> Self {
        let hosts = (!hosts.is_empty()).then(|| Test::Host(hosts.to_vec()));
        let paths = (!paths.is_empty())
            .then(|| Test::Path(paths.iter().cloned().map(PathGlob::new).collect()));
        Self { required: hosts.into_iter().chain(paths).collect(), excluded: Vec::new() }
    }

    #[inline]
    pub(crate) fn hold_for(&self, subject: &Subject<'_, '_>) -> bool {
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

    pub(crate) fn inputs(&self) -> Inputs {
        let mut inputs = Inputs::default();
        for test in self.required.iter().chain(&self.excluded) {
            match test {
                Test::Header(tests) => tests.names().for_each(|name| inputs.add_header(name)),
                Test::Cookie(_) => inputs.add_header("Cookie"),
                Test::Client(_) => inputs.has_others = true,
                _ => {}
            }
        }
        inputs
    }

    /// False only if the conditions hold for no path that begins with `prefix`.
    pub(crate) fn may_hold_under(&self, prefix: &str) -> bool {
        let overlaps = |start: &str| start.starts_with(prefix) || prefix.starts_with(start);
        prefix.contains('%')
            || self.required.iter().all(|test| match test {
                Test::Path(globs) => globs.iter().any(|glob| overlaps(glob.prefix())),
                Test::PathRegex(regexes) => {
                    regexes.iter().any(|it| overlaps(literal_start(it.as_str())))
                }
                _ => true,
            })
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

/// Text with which every match of the expression begins a path. It may be empty.
fn literal_start(regex: &str) -> &str {
    let Some(anchored) = regex.strip_prefix('^').filter(|it| !it.contains('|')) else { return "" };
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "/-_".contains(it);
    let (start, rest) =
        anchored.split_at(anchored.find(|it| !is_plain(it)).unwrap_or(anchored.len()));
    // A quantifier may make the last character optional.
    if rest.starts_with(['?', '*', '{']) { &start[..start.len().saturating_sub(1)] } else { start }
}

impl Test {
    #[inline(always)]
    fn holds_for(&self, Subject { request, path, query, cookies }: &Subject<'_, '_>) -> bool {
        match self {
            Self::Fragment(is_fragment) => request.is_fragment == *is_fragment,
            Self::Method(methods) => methods.contains(request.method),
            Self::Scheme(schemes) => schemes.contains(&request.url.scheme()),
            Self::Client(networks) => networks.iter().any(|it| it.contains(&request.client)),
            Self::Host(hosts) => hosts.iter().any(|host| host.matches(request.url.host())),
            Self::Query(tests) => query.is_some_and(|query| tests.hold_for_query(query)),
            Self::Path(globs) => globs.iter().any(|glob| glob.matches(path)),
            Self::Header(tests) => tests.hold_for_headers(request.headers),
            Self::Cookie(tests) => {
                tests.hold_for_cookies(cookies.get_or_init(|| pairs::all_cookies(request.headers)))
            }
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
