//! The tables of the configuration file: `[[route]]` and `[[rule]]`.

use std::ffi::OsString;
use std::sync::Arc;

use clap::{Args, Command, FromArgMatches};
use larder_mirror::{Actions, Rule};
use toml::de::DeTable;

use super::flags::{RouteKeys, RuleKeys};
use crate::config_file::{ConfigFile, flag_for};
use crate::problem::Problem;

#[derive(Default)]
pub(super) struct Tables {
    pub(super) routes: Vec<RouteKeys>,
    pub(super) rules: Vec<Rule>,
}

impl Tables {
    pub(super) const NAMES: &[&str] = &["route", "rule"];

    pub(super) fn read(file: &ConfigFile, top: &DeTable<'_>) -> Result<Self, Problem> {
        const ROUTE_HELP: &str = "a [[route]] takes host, prefix, origin, keep-host, ignore-no-cache and \
                                  no-slice; other keys go above the first one";
        const RULE_HELP: &str = "a [[rule]] takes name, host, path, ttl, bypass, ignore-query, follow-redirects, \
                                 no-slice, vary, verify-digest, recheck and strip-cookies; other keys go above the first one";
        let mut tables = Self::default();
        each(file, top, ("route", ROUTE_HELP), |keys, _| tables.add_route(keys))?;
        each(file, top, ("rule", RULE_HELP), |keys, table| tables.add_rule(keys, table))?;
        Ok(tables)
    }

    /// Refuses a table's key that stands among the flags of `serve`, and says where it belongs.
    pub(super) fn refuse_strays(
        file: &ConfigFile,
        top: &DeTable<'_>,
        serve: &Command,
    ) -> Result<(), Problem> {
        let tables =
            [("[[route]]", command::<RouteKeys>("")), ("[[rule]]", command::<RuleKeys>(""))];
        for key in top.keys().filter(|key| flag_for(serve, key.get_ref()).is_none()) {
            let homes = tables.iter().filter(|(_, keys)| flag_for(keys, key.get_ref()).is_some());
            let homes = homes.map(|(header, _)| *header).collect::<Vec<_>>().join(" or ");
            if !homes.is_empty() {
                let text = format!("'{}' belongs below a line that reads {homes}", key.get_ref());
                return Err(file.problem(key.span(), &text));
            }
        }
        Ok(())
    }

    fn add_route(&mut self, route: RouteKeys) -> Result<(), &'static str> {
        let place =
            |route: &RouteKeys| (route.host.clone(), route.prefix.trim_end_matches('/').to_owned());
        if route.origin.is_empty() {
            return Err("this route has no origin; add origin = \"http://HOST:PORT\"");
        } else if self.routes.iter().any(|earlier| place(earlier) == place(&route)) {
            return Err(
                "an earlier route has this host and prefix; for failover, give one route a list of origins",
            );
        }
        self.routes.push(route);
        Ok(())
    }

    fn add_rule(&mut self, keys: RuleKeys, table: &DeTable<'_>) -> Result<(), &'static str> {
        // An empty list is not the same as none.
        let has = |name: &str| table.keys().any(|key| key.get_ref().replace('_', "-") == name);
        let list = |name, values: Vec<String>| has(name).then(|| Arc::from(values));
        if (keys.host.is_empty() && (has("host") || has("hosts")))
            || (keys.path.is_empty() && (has("path") || has("paths")))
        {
            return Err(
                "this rule has an empty list to match; to match everything, leave the key out",
            );
        } else if keys.bypass == Some(true) && keys.ttl.is_some() {
            return Err("this rule bypasses the cache, so it can have no ttl");
        } else if self.rules.iter().any(|rule| rule.hosts.is_empty() && rule.paths.is_empty()) {
            return Err(
                "only the first rule that matches applies, and an earlier one matches everything; move this one up",
            );
        }
        let treatment = Actions {
            name: keys.name.unwrap_or(format!("number {}", self.rules.len() + 1)).into(),
            ttl: keys.ttl,
            bypass: keys.bypass,
            ignore_query: list("ignore-query", keys.ignore_query),
            follow_redirects: keys.follow_redirects,
            no_slice: keys.no_slice,
            vary: list("vary", keys.vary),
            verify_digest: keys.verify_digest,
            recheck: keys.recheck,
            strip_cookies: list("strip-cookies", keys.strip_cookies),
            ..Actions::default()
        };
        self.rules.push(Rule { hosts: keys.host, paths: keys.path, treatment });
        Ok(())
    }
}

fn each<Keys: Args + FromArgMatches>(
    file: &ConfigFile,
    top: &DeTable<'_>,
    (name, help): (&str, &'static str),
    mut add: impl FnMut(Keys, &DeTable<'_>) -> Result<(), &'static str>,
) -> Result<(), Problem> {
    let (Some(value), command) = (top.get(name), command::<Keys>(help)) else { return Ok(()) };
    let misspelt = || {
        file.problem(value.span(), &format!("begin each {name} with a line that reads [[{name}]]"))
    };
    for entry in value.get_ref().as_array().ok_or_else(misspelt)? {
        let table = entry.get_ref().as_table().ok_or_else(misspelt)?;
        let keys = parse(command.clone(), file.flags(table, &command, &[], |_| false)?)?;
        add(keys, table).map_err(|why| file.problem(entry.span(), why))?;
    }
    Ok(())
}

pub(super) fn command<T: Args>(help: &'static str) -> Command {
    T::augment_args(Command::new("serve")).no_binary_name(true).after_help(help)
}

pub(super) fn parse<T: FromArgMatches>(
    command: Command,
    flags: Vec<OsString>,
) -> Result<T, Problem> {
    let parsed =
        command.try_get_matches_from(flags).and_then(|matches| T::from_arg_matches(&matches));
    parsed.map_err(|error| Problem::Call(error.to_string()))
}
