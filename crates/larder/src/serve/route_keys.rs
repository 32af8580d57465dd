//! The keys of a `[[route]]` table, their checks, and the route that they describe.

use clap::Args;
use larder_http::{HostPattern, Url};
use larder_proxy::Route;
use larder_site::Preset;

use super::flags::{Flags, Switch};
use super::site_keys::SiteKeys;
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
    #[arg(long, switch = ())]
    strip_prefix: bool,
    #[arg(long, value_parser = preset_or_none)]
    preset: Option<ChosenPreset>,
    #[command(flatten)]
    site: SiteKeys,
}

/// A preset, or none for a route that is not to have the flag's.
#[derive(Clone, Copy)]
struct ChosenPreset(Option<Preset>);

fn preset_or_none(text: &str) -> Result<ChosenPreset, String> {
    (text != "none").then(|| text.parse()).transpose().map(ChosenPreset)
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
            strip_prefix: false,
            preset: None,
            site: SiteKeys::default(),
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
        } else if self.strip_prefix && self.prefix.trim_end_matches('/').is_empty() {
            Err("strip-prefix needs a prefix, such as prefix = \"/api\"")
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
        route.strip_prefix = self.strip_prefix;
        route.preset = self.preset.map_or(flags.site.preset.first().copied(), |chosen| chosen.0);
        let needs_host = route.preset.is_some_and(Preset::keeps_host);
        route.keep_host = self.keep_host.unwrap_or(flags.reverse.keep_host || needs_host);
        route.site = self.site.settings().over(SiteKeys::of_flags(flags).settings());
        route.site.ignore_no_cache = self.ignore_no_cache;
        route.ignore_no_cache = self.ignore_no_cache.unwrap_or(flags.cache.ignore_no_cache);
        route.no_slice = self.no_slice;
        route
    }
}
