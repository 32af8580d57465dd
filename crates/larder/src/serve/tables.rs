//! The tables of the configuration file: `[[route]]`, `[[rule]]` and `[rules.NAME]`.

use std::ffi::OsString;

use clap::{Arg, Args, Command, FromArgMatches};
use larder_mirror::Rule;
use larder_site::{SiteRule, parse};
use toml::de::{DeTable, DeValue};

use super::route_keys::RouteKeys;
use super::rule_keys::RuleKeys;
use crate::config_file::{ConfigFile, flag_for};
use crate::problem::Problem;

#[derive(Default)]
pub(super) struct Tables {
    pub(super) routes: Vec<RouteKeys>,
    pub(super) rules: Vec<Rule>,
    pub(super) site_rules: Vec<SiteRule>,
}

impl Tables {
    pub(super) const NAMES: &[&str] = &["route", "rule", parse::TABLE];

    pub(super) fn read(file: &ConfigFile, top: &DeTable<'_>) -> Result<Self, Problem> {
        let mut tables = Self::default();
        for_each_table(file, top, "route", |keys: RouteKeys, _| {
            keys.check(&tables.routes)?;
            tables.routes.push(keys);
            Ok(())
        })?;
        let mut number = 0;
        for_each_table(file, top, "rule", |keys: RuleKeys, table| {
            number += 1;
            let site_rule = keys.site_rule(number);
            if site_rule.is_none() || RuleKeys::has_first_match_action(table) {
                tables.rules.push(keys.into_rule(table, number, &tables.rules)?);
            } else {
                keys.into_rule(table, number, &[])?;
            }
            tables.site_rules.extend(site_rule);
            Ok(())
        })?;
        // Of site rules the last one wins, and of these the first one must.
        tables.site_rules.reverse();
        let written = parse::site_rules(top, &|name| file.read_beside(name));
        tables.site_rules.extend(written.map_err(|error| file.problem(error.span, &error.text))?);
        Ok(tables)
    }

    /// Refuses a key of a route or rule at the top level of the file, and says where the key belongs.
    pub(super) fn refuse_misplaced_keys(
        file: &ConfigFile,
        top: &DeTable<'_>,
        serve: &Command,
    ) -> Result<(), Problem> {
        let tables = [("[[route]]", command::<RouteKeys>()), ("[[rule]]", command::<RuleKeys>())];
        for key in top.keys().filter(|key| flag_for(serve, key.get_ref()).is_none()) {
            let homes = tables.iter().filter(|(_, keys)| flag_for(keys, key.get_ref()).is_some());
            let mut homes: Vec<_> = homes.map(|(header, _)| *header).collect();
            homes.extend(
                (homes.is_empty() && parse::is_key(key.get_ref())).then_some("[rules.NAME]"),
            );
            let homes = homes.join(" or ");
            if !homes.is_empty() {
                let text = format!("'{}' belongs below a line that reads {homes}", key.get_ref());
                return Err(file.problem(key.span(), &text));
            }
        }
        refuse_flags_in_tables(file, top, serve)
    }
}

/// In TOML, a line that is added at the end of the file belongs to the last table.
fn refuse_flags_in_tables(
    file: &ConfigFile,
    top: &DeTable<'_>,
    serve: &Command,
) -> Result<(), Problem> {
    let refuse = |value: &DeValue<'_>, header: &str, own_keys: &Command| {
        let is_misplaced = |key: &str| {
            flag_for(serve, key).is_some()
                && flag_for(own_keys, key).is_none()
                && !parse::is_key(key)
        };
        let mut keys = value.as_table().into_iter().flat_map(DeTable::keys);
        let Some(key) = keys.find(|key| is_misplaced(key.get_ref())) else { return Ok(()) };
        let text = format!(
            "'{}' is no key of this table: it belongs above the first {header}, at the top of the file",
            key.get_ref()
        );
        Err(file.problem(key.span(), &text))
    };
    let site_rules = top.get(parse::TABLE).and_then(|it| it.get_ref().as_table());
    for rule in site_rules.into_iter().flat_map(DeTable::values) {
        refuse(rule.get_ref(), "[rules.NAME]", &Command::new("rules"))?;
    }
    for (name, own_keys) in [("route", command::<RouteKeys>()), ("rule", command::<RuleKeys>())] {
        for table in top.get(name).and_then(|it| it.get_ref().as_array()).into_iter().flatten() {
            refuse(table.get_ref(), &format!("[[{name}]]"), &own_keys)?;
        }
    }
    Ok(())
}

/// Parses each `[[name]]` table, and passes it to `add`, whose error gets the table's line number.
fn for_each_table<Keys: Args + FromArgMatches>(
    file: &ConfigFile,
    top: &DeTable<'_>,
    name: &str,
    mut add: impl FnMut(Keys, &DeTable<'_>) -> Result<(), &'static str>,
) -> Result<(), Problem> {
    let Some(value) = top.get(name) else { return Ok(()) };
    let command = command::<Keys>().after_help(list_of_keys::<Keys>(name));
    let has_named_tables =
        value.get_ref().as_table().is_some_and(|it| it.values().any(|it| it.get_ref().is_table()));
    if name == "rule" && has_named_tables {
        return Err(file.problem(value.span(), "a site rule begins with [rules.NAME], with an s"));
    }
    let misspelt = || {
        file.problem(value.span(), &format!("begin each {name} with a line that reads [[{name}]]"))
    };
    for entry in value.get_ref().as_array().ok_or_else(misspelt)? {
        let table = entry.get_ref().as_table().ok_or_else(misspelt)?;
        let is_for_site_rules = |key: &str| flag_for(&command, key).is_none() && parse::is_key(key);
        if let Some(key) = table.keys().find(|key| is_for_site_rules(key.get_ref())) {
            let text = format!(
                "'{}' is a key of site rules, which begin with a line such as [rules.my-rule]",
                key.get_ref()
            );
            return Err(file.problem(key.span(), &text));
        }
        let keys = parse(command.clone(), file.flags(table, &command, &[], |_| false)?)?;
        add(keys, table).map_err(|why| file.problem(entry.span(), why))?;
    }
    Ok(())
}

/// The hint that follows an unknown key in a `[[name]]` table.
fn list_of_keys<Keys: Args>(name: &str) -> String {
    let command = command::<Keys>();
    let mut keys: Vec<_> = command.get_arguments().filter_map(Arg::get_long).collect();
    let last = keys.pop().unwrap_or_default();
    format!("a [[{name}]] takes {} and {last}; other keys go above the first one", keys.join(", "))
}

/// A parser for the flags or keys that `T` declares.
pub(super) fn command<T: Args>() -> Command {
    T::augment_args(Command::new("serve")).no_binary_name(true)
}

pub(super) fn parse<T: FromArgMatches>(
    command: Command,
    flags: Vec<OsString>,
) -> Result<T, Problem> {
    let parsed =
        command.try_get_matches_from(flags).and_then(|matches| T::from_arg_matches(&matches));
    parsed.map_err(|error| Problem::Usage(error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::{RouteKeys, list_of_keys};

    #[test]
    fn hint_lists_the_declared_keys_in_order() {
        assert_eq!(
            list_of_keys::<RouteKeys>("route"),
            "a [[route]] takes host, prefix, origin, keep-host, ignore-no-cache, no-slice, \
             strip-prefix, preset, default-ttl, grace, stale-if-error, compress and esi; \
             other keys go above the first one"
        );
    }
}
