//! A reverse proxy's routes: which origins serve which hosts and paths.

use std::cmp::Reverse;

use larder_http::{HostPattern, StatusCode, Url};
use larder_rules::Reason;
use larder_site::{Preset, SiteSettings};

use crate::base::Failure;

pub struct Route {
    /// `None` matches any host.
    pub host: Option<HostPattern>,
    /// Matches whole segments: `/api` takes `/api/x`, but not `/apiary`.
    pub prefix: String,
    /// Origins are sent the client's `Host`, and not their own name.
    pub keep_host: bool,
    pub ignore_no_cache: bool,
    pub no_slice: bool,
    /// Origins are sent paths without the prefix.
    pub strip_prefix: bool,
    pub preset: Option<Preset>,
    /// The route's own values of the flags for sites. They win over its preset's.
    pub site: SiteSettings,
    origins: Vec<Url>,
}

/// How closely a route matches a URL. The host counts before the path.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    host: usize,
    prefix_length: usize,
}

impl Route {
    /// A route for every request. The first of `origins` that works is used.
    pub fn new(origins: Vec<Url>) -> Self {
        Self {
            host: None,
            prefix: "/".into(),
            keep_host: false,
            ignore_no_cache: false,
            no_slice: false,
            strip_prefix: false,
            preset: None,
            site: SiteSettings::default(),
            origins,
        }
    }

    pub fn origins(&self) -> impl Iterator<Item = &Url> {
        self.origins.iter()
    }

    /// Whether the route matches the URL, and has a `host` of its own.
    pub fn names(&self, url: &Url) -> bool {
        self.host.is_some() && self.rank(url).is_some()
    }

    fn rank(&self, url: &Url) -> Option<Rank> {
        let host = self.host.as_ref().map_or(Some(0), |pattern| pattern.rank(url.host()))?;
        let prefix = self.prefix.trim_end_matches('/');
        let rest = url.path_and_query().strip_prefix(prefix)?;
        (rest.is_empty() || rest.starts_with(['/', '?']))
            .then_some(Rank { host, prefix_length: prefix.len() })
    }

    /// Whether the route exposes only some of its origins' paths.
    fn is_confined(&self) -> bool {
        let has_base_path = |origin: &Url| origin.path_and_query().bytes().any(|byte| byte != b'/');
        self.prefix != "/" || self.origins.iter().any(has_base_path)
    }
}

/// The index of the route with the most exact host, and then the longest prefix.
pub(crate) fn choose_route(routes: &[Route], url: &Url) -> Result<usize, Failure> {
    let ranked = routes.iter().enumerate().filter_map(|(at, route)| Some((route.rank(url)?, at)));
    let Some((_, index)) = ranked.min_by_key(|&(rank, _)| Reverse(rank)) else {
        let text = format!("no route matches the host {} and this path", url.host());
        return Err(Failure::new(StatusCode::NOT_FOUND, Reason::NoRoute, text));
    };
    if routes[index].is_confined() && url.has_parent_segment() {
        return Err(Failure::bad_request("the path has a .. segment, which could leave its route"));
    }
    Ok(index)
}
