//! The flags for sites, as keys of a `[[route]]` or a `[[rule]]` table.

use std::time::Duration;

use clap::Args;
use larder_site::{EsiMode, Lifetimes, SiteSettings};

use super::flags::Flags;
use crate::values;

#[derive(Args, Default)]
pub(super) struct SiteKeys {
    #[arg(long, value_parser = values::duration_or_off)]
    default_ttl: Option<Duration>,
    #[arg(long, value_parser = values::duration_or_off)]
    grace: Option<Duration>,
    #[arg(long, value_parser = values::duration_or_off)]
    stale_if_error: Option<Duration>,
    #[arg(long)]
    compress: Option<bool>,
    #[arg(long)]
    esi: Option<EsiMode>,
}

impl SiteKeys {
    /// The flags that are given. A preset's values stand for the others.
    pub(super) fn of_flags(Flags { site, .. }: &Flags) -> Self {
        Self {
            default_ttl: site.default_ttl,
            grace: site.grace,
            stale_if_error: site.stale_if_error,
            compress: site.compress.then_some(true),
            esi: None,
        }
    }

    pub(super) fn settings(&self) -> SiteSettings {
        let Self { default_ttl, grace, stale_if_error, compress, esi } = *self;
        let lifetimes = Lifetimes { default_ttl, grace, stale_if_error, max_ttl: None };
        SiteSettings { lifetimes, compress, esi, ..SiteSettings::default() }
    }
}
