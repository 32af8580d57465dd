//! The keys of a `[[route]]` table, their checks, and the route that they describe.

use clap::Args;
use larder_http::{HostPattern, Url};
use larder_proxy::Route;

use super::flags::{Flags, Switch};
use crate::values;

/// Each field is a key. A switch that is left out takes the value of the flag of the same name.
#[derive(Args)]
pub(super) struct RouteKeys {
    #[arg(long)]
    host: Option<HostPattern>,
    #[arg(long, default_value = "/", value_parser = values::path_prefix)]
    prefix: String,
    #[arg(long, alias = "origins", value_parser = values::origin)]
    origin: Vec<Url>,
    #[arg(long)]
    keep_host: Option<bool>,
    #[arg(long)]
    ignore_no_cache: Option<bool>,
    #[arg(long, switch = ())]
    no_slice: bool,
}

impl RouteKeys {
    /// The route that `--origin` stands for, which matches every request.
    pub(super) fn catch_all(origin: Vec<Url>) -> Self {
        Self {
            host: None,
            prefix: "/".into(),
            origin,
            keep_host: None,
            ignore_no_cache: None,
            no_slice: false,
        }
    }

    /// `earlier` are the routes above this one in the file.
    pub(super) fn check(&self, earlier: &[Self]) -> Result<(), &'static str> {
        let matches_the_same = |other: &Self| {
            other.host == self.host
                && other.prefix.trim_end_matches('/') == self.prefix.trim_end_matches('/')
        };
        if self.origin.is_empty() {
            Err("this route has no origin; add origin = \"http://HOST:PORT\"")
        } else if earlier.iter().any(matches_the_same) {
            Err(
                "an earlier route has this host and prefix; for failover, give one route a list of origins",
            )
        } else {
            Ok(())
        }
    }

    pub(super) fn into_route(self, flags: &Flags) -> Route {
        let mut route = Route::new(self.origin);
        route.host = self.host;
        route.prefix = self.prefix;
        route.keep_host = self.keep_host.unwrap_or(flags.reverse.keep_host);
        route.ignore_no_cache = self.ignore_no_cache.unwrap_or(flags.cache.ignore_no_cache);
        route.no_slice = self.no_slice;
        route
    }
}
