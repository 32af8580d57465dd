//! The part of a plan that all requests on one route share. It is built when the settings are loaded.

use std::sync::{Arc, OnceLock};

use ipnet::IpNet;
use larder_http::Url;
use larder_store::Stripes;
use serde::{Deserialize, Serialize};

use super::encoding::as_strings;
use crate::config::{Options, Route, Settings};

/// The fields' names are a part of what members send each other, and so may never change.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RoutePlan {
    /// Empty for a request that has no route: a forward proxy's, or a mirror's.
    #[serde(with = "as_strings")]
    pub(crate) origins: Vec<Url>,
    pub(crate) keep_host: bool,
    pub(crate) no_slice: bool,
    /// The start of each path, which origins are not sent.
    pub(crate) stripped_prefix: Option<String>,
    /// The private networks that a forward proxy's clients may reach.
    #[serde(with = "as_strings")]
    pub(crate) allow_to: Vec<IpNet>,
    #[serde(flatten)]
    pub(crate) options: Options,
    /// The route's part of the cache key, or 0 with no route.
    #[serde(skip)]
    pub(crate) scope: u32,
}

impl RoutePlan {
    pub(super) fn unrouted(settings: &Settings) -> Self {
        Self {
            allow_to: settings.access.allow_to.clone(),
            options: settings.options.clone(),
            ..Self::default()
        }
    }

    pub(super) fn new(settings: &Settings, route: &Route) -> Self {
        let origins: Vec<_> = route.origins().cloned().collect();
        let mut plan = Self {
            origins,
            keep_host: route.keep_host,
            no_slice: route.no_slice,
            stripped_prefix: Some(route.prefix.trim_end_matches('/').to_owned())
                .filter(|prefix| route.strip_prefix && !prefix.is_empty()),
            ..Self::unrouted(settings)
        };
        plan.options.ignore_no_cache = route.ignore_no_cache;
        plan.options.apply(route.site);
        plan.scope = plan.scope_of_origins();
        plan
    }

    pub(super) fn has_origins(&self) -> bool {
        self.scope != 0
    }

    /// A route keeps its objects over a reload or a restart as long as it asks the same first origin in
    /// the same way, whatever becomes of the other routes. The result is never 0.
    pub(super) fn scope_of_origins(&self) -> u32 {
        let origin = self.origins.first().map_or("", Url::as_str);
        let prefix = self.stripped_prefix.as_deref().unwrap_or_default();
        let identity = [origin.as_bytes(), &[self.keep_host.into()], prefix.as_bytes()].concat();
        larder_store::stable_hash(&identity) as u32 | 1
    }
}

/// A route's plan, with a copy for each thread, so that hits on one route do not all write to one reference count.
pub(super) struct PerThreadPlan {
    pub(super) original: RoutePlan,
    copies: Stripes<OnceLock<Arc<RoutePlan>>>,
}

impl PerThreadPlan {
    pub(super) fn new(original: RoutePlan) -> Self {
        Self { original, copies: Stripes::default() }
    }

    pub(super) fn get(&self) -> Arc<RoutePlan> {
        Arc::clone(self.copies.local().get_or_init(|| Arc::new(self.original.clone())))
    }
}
