//! The keys of a `[[rule]]` table, their checks, and the rule that they describe.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use larder_http::HostPattern;
use larder_mirror::{Actions, PathPattern, Rule};
use larder_site::{Conditions, SiteRule, SiteSettings};
use toml::de::DeTable;

use super::site_keys::SiteKeys;
use super::tables::command;
use crate::config_file::flag_for;
use crate::values;

/// Each field is a key. A new key needs a field here and a line in [`Self::into_rule`].
#[derive(Args)]
pub(super) struct RuleKeys {
    #[arg(long)]
    name: Option<String>,
    #[arg(long, alias = "hosts")]
    host: Vec<HostPattern>,
    #[arg(long, alias = "paths")]
    path: Vec<PathPattern>,
    #[arg(long, value_parser = values::lifetime)]
    ttl: Option<Duration>,
    #[arg(long)]
    bypass: Option<bool>,
    #[arg(long, value_parser = values::parameter_name)]
    ignore_query: Vec<String>,
    #[arg(long)]
    follow_redirects: Option<bool>,
    #[arg(long)]
    no_slice: Option<bool>,
    #[arg(long, value_delimiter = ',', value_parser = values::header_name)]
    vary: Vec<String>,
    #[arg(long)]
    verify_digest: Option<bool>,
    #[arg(long, value_parser = values::duration)]
    recheck: Option<Duration>,
    #[arg(long, value_parser = values::cookie_name)]
    strip_cookies: Vec<String>,
    #[command(flatten)]
    site: SiteKeys,
}

impl RuleKeys {
    /// The site rule that the flags for sites come to, if the table has any of those. `number` counts from 1.
    pub(super) fn site_rule(&self, number: usize) -> Option<SiteRule> {
        let settings = Some(self.site.settings()).filter(|it| *it != SiteSettings::default())?;
        let conditions = Conditions::of_hosts_and_paths(&self.host, &self.path);
        Some(SiteRule::of_settings(self.name(number), conditions, settings))
    }

    /// Whether the table has an action other than the flags for sites. One that has none takes no part in the first
    /// match, so that it cannot turn a later rule's `bypass` off.
    pub(super) fn has_first_match_action(table: &DeTable<'_>) -> bool {
        let site = command::<SiteKeys>();
        let is_condition = |key: &str| matches!(key, "name" | "host" | "hosts" | "path" | "paths");
        table
            .keys()
            .any(|key| flag_for(&site, key.get_ref()).is_none() && !is_condition(key.get_ref()))
    }

    fn name(&self, number: usize) -> Arc<str> {
        self.name.clone().unwrap_or(format!("number {number}")).into()
    }

    /// `table` is the TOML that the keys were parsed from, and `earlier` are the rules above it.
    pub(super) fn into_rule(
        self,
        table: &DeTable<'_>,
        number: usize,
        earlier: &[Rule],
    ) -> Result<Rule, &'static str> {
        self.check(table, earlier)?;
        let list = |key, values: Vec<String>| has_key(table, key).then(|| Arc::from(values));
        let actions = Actions {
            name: self.name(number),
            ttl: self.ttl,
            bypass: self.bypass,
            ignore_query: list("ignore-query", self.ignore_query),
            follow_redirects: self.follow_redirects,
            no_slice: self.no_slice,
            vary: list("vary", self.vary),
            verify_digest: self.verify_digest,
            recheck: self.recheck,
            strip_cookies: list("strip-cookies", self.strip_cookies),
            ..Actions::default()
        };
        Ok(Rule { hosts: self.host, paths: self.path, actions })
    }

    fn check(&self, table: &DeTable<'_>, earlier: &[Rule]) -> Result<(), &'static str> {
        let has = |key| has_key(table, key);
        if (self.host.is_empty() && (has("host") || has("hosts")))
            || (self.path.is_empty() && (has("path") || has("paths")))
        {
            Err("this rule has an empty list to match; to match everything, leave the key out")
        } else if self.bypass == Some(true) && self.ttl.is_some() {
            Err("this rule bypasses the cache, so it can have no ttl")
        } else if earlier.iter().any(|rule| rule.hosts.is_empty() && rule.paths.is_empty()) {
            Err(
                "only the first rule that matches applies, and an earlier one matches everything; move this one up",
            )
        } else {
            Ok(())
        }
    }
}

/// Tells an empty list from a key that is left out, which clap cannot.
fn has_key(table: &DeTable<'_>, name: &str) -> bool {
    table.keys().any(|key| key.get_ref().replace('_', "-") == name)
}
