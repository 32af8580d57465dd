//! A reverse proxy's routes: which origins serve which hosts and paths.

use std::time::{Duration, Instant};

use larder_http::{HostPattern, StatusCode, Url};
use larder_rules::Reason;
use parking_lot::Mutex;

use crate::Failure;

/// How long an origin that failed is tried last.
const PENALTY: Duration = Duration::from_secs(10);

pub struct Route {
    /// With none, any host.
    pub host: Option<HostPattern>,
    /// It matches whole segments: `/api` takes `/api/x`, but not `/apiary`.
    pub prefix: String,
    pub keep_host: bool,
    pub ignore_no_cache: bool,
    pub no_slice: bool,
    origins: Vec<Origin>,
}

pub(crate) struct Origin {
    pub(crate) url: Url,
    failed: Mutex<Option<Instant>>,
}

impl Route {
    /// A route for every request. The first of `origins` that works is used.
    pub fn new(origins: Vec<Url>) -> Self {
        let origins = origins.into_iter().map(|url| Origin { url, failed: Mutex::default() });
        let (prefix, origins) = ("/".into(), origins.collect());
        Self {
            host: None,
            prefix,
            keep_host: false,
            ignore_no_cache: false,
            no_slice: false,
            origins,
        }
    }

    pub fn origins(&self) -> impl Iterator<Item = &Url> + Clone {
        self.origins.iter().map(|origin| &origin.url)
    }

    /// Its part of the key. A reload or a restart keeps its objects for as long as it asks the same origin in the
    /// same way, whatever becomes of the other routes.
    pub(crate) fn scope(&self) -> u32 {
        let origin = self.origins().next().map_or("", Url::as_str);
        larder_store::stable_hash(&[origin.as_bytes(), &[self.keep_host.into()]].concat()) as u32
            | 1
    }

    /// The origins in the order to try them.
    pub(crate) fn candidates(&self, now: Instant) -> impl Iterator<Item = &Origin> {
        let has_failed =
            |origin: &Origin| origin.failed.lock().is_some_and(|at| now < at + PENALTY);
        let failed: Vec<_> = self.origins.iter().filter(|origin| has_failed(origin)).collect();
        let last = failed.clone();
        let others = move |origin: &&Origin| !failed.iter().any(|it| std::ptr::eq(*it, *origin));
        self.origins.iter().filter(others).chain(last)
    }

    /// Whether it is for this URL's host by name, and not as for any host.
    pub fn names(&self, url: &Url) -> bool {
        self.host.is_some() && self.rank(url).is_some()
    }

    /// How closely it matches, if it does.
    fn rank(&self, url: &Url) -> Option<(usize, usize)> {
        let host = self.host.as_ref().map_or(Some(0), |pattern| pattern.rank(url.host()))?;
        let prefix = self.prefix.trim_end_matches('/');
        let rest = url.path_and_query().strip_prefix(prefix)?;
        (rest.is_empty() || rest.starts_with(['/', '?'])).then_some((host, prefix.len()))
    }

    /// Whether it exposes only a part of its origins.
    fn is_confined(&self) -> bool {
        self.prefix != "/" || self.origins.iter().any(|origin| !origin.base().is_empty())
    }
}

impl Origin {
    /// The path that goes before every request's own.
    pub(crate) fn base(&self) -> &str {
        self.url.path_and_query().trim_end_matches('/')
    }

    pub(crate) fn note_failure(&self) {
        *self.failed.lock() = Some(Instant::now());
    }
}

/// The index of the route with the most exact host, and then the longest prefix.
pub(crate) fn choose(routes: &[Route], url: &Url) -> Result<usize, Failure> {
    let ranked = routes.iter().enumerate().filter_map(|(at, route)| Some((route.rank(url)?, at)));
    let Some((_, index)) = ranked.min_by_key(|&(rank, _)| std::cmp::Reverse(rank)) else {
        let text = format!("no route matches the host {} and this path", url.host());
        return Err(Failure::new(StatusCode::NOT_FOUND, Reason::NoRoute, text));
    };
    if routes[index].is_confined() && url.climbs() {
        return Err(Failure::bad_request("the path has a .. segment, which could leave its route"));
    }
    Ok(index)
}
