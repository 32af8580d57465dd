//! Warnings about rules that are valid, and cannot do what their author meant.

use larder_http::claims::claim;
use larder_http::{HostPattern, Method, Scheme};

use crate::conditions::{PathGlob, Test};
use crate::overlap::covers_host;
use crate::redirect_loop::RedirectLoops;
use crate::{Effects, Lifetimes, Preset, SiteRule, SiteSettings};

/// The facts about the rest of the configuration that decide which requests can come.
#[derive(Default)]
pub struct Deployment {
    /// With none, a request may be for any host and path.
    pub sites: Vec<ServedSite>,
    pub presets: Vec<Preset>,
    /// The preset that every route has, if there is one.
    pub common_preset: Option<Preset>,
    pub may_see_https: bool,
    pub takes_purges: bool,
}

pub struct ServedSite {
    pub host: Option<HostPattern>,
    pub prefix: String,
}

/// Comparing each rule with each other takes quadratic time, so a longer list is not compared.
const MOST_RULES_COMPARED: usize = 2000;

pub fn warnings(rules: &[SiteRule], deployment: &Deployment) -> Vec<String> {
    let of_presets = deployment.presets.iter().flat_map(|preset| preset.rules());
    let all: Vec<_> = of_presets.chain(rules).collect();
    let mut warnings = Vec::new();
    let loops = RedirectLoops::new(rules, deployment);
    let own = all.iter().enumerate().filter(|(_, it)| it.preset.is_none() && !it.is_implied);
    for (at, rule) in own {
        let name = rule.name.escape_debug();
        let by_others =
            || (all.len() <= MOST_RULES_COMPARED).then(|| outdone(&all, at, deployment))?;
        if let Some(why) = never_matches(rule, &all, deployment).or_else(by_others) {
            warnings.push(format!("the rule {name} can never apply: {why}"));
        }
        warnings.extend(rule.warnings.iter().map(|text| format!("the rule {name} {text}")));
        if let Some(url) = loops.start_of_loop(rule) {
            warnings.push(format!(
                "the rule {name} redirects in a loop, as from {url}. Add a condition that its target does \
                 not meet, such as if.scheme = \"http\", if.host or unless.path"
            ));
        }
        if let Some(header) = header_keyed_by_client(&rule.effects) {
            warnings.push(format!(
                "the rule {name} puts the client's address in {header}, and so in the cache key: no two \
                 clients share a reply. If the reply does not depend on it, add unkeyed-headers = [\"{header}\"]"
            ));
        }
    }
    warnings
}

fn never_matches(rule: &SiteRule, all: &[&SiteRule], deployment: &Deployment) -> Option<String> {
    let effects = &rule.effects;
    let is_unused = |name: &&String| !all.iter().any(|other| *other.name == ***name);
    if rule.conditions.are_contradictory() {
        return Some("its unless conditions rule out every request that it is for".into());
    } else if effects.purge.is_some() && !deployment.takes_purges {
        return Some("purges need --purge-from".into());
    } else if let Some(skipped) = rule.skip.iter().find(is_unused) {
        return Some(format!("it skips {skipped}, and no route has that preset"));
    }
    // These actions need no route.
    let is_local = effects.deny || effects.answer.is_some() || effects.rewrites();
    let sites = if is_local { &[][..] } else { &deployment.sites };
    let why = rule.conditions.required.iter().find_map(|test| match test {
        Test::Scheme(schemes) if !schemes.contains(&Scheme::Http) && !deployment.may_see_https => {
            Some("no request comes by https without --tls-cert or --trusted-proxy")
        }
        Test::Path(globs) if globs.iter().all(is_never_normal) => {
            Some("paths are matched with escapes decoded, and without //, /./ or /../")
        }
        Test::Path(globs)
            if !globs.iter().any(|glob| is_served(sites, |it| has_path(it, glob))) =>
        {
            Some("no route serves its path")
        }
        Test::Host(hosts)
            if !hosts.iter().any(|host| is_served(sites, |it| has_host(it, host))) =>
        {
            Some("no route serves its host")
        }
        Test::Method(methods)
            if is_only_for_cache(effects)
                && !methods.iter().any(|it| *it == Method::GET || *it == Method::HEAD) =>
        {
            Some("requests with its method bypass the cache")
        }
        _ => None,
    });
    why.map(String::from)
}

fn is_served(sites: &[ServedSite], serves: impl Fn(&ServedSite) -> bool) -> bool {
    sites.is_empty() || sites.iter().any(serves)
}

fn has_path(site: &ServedSite, glob: &PathGlob) -> bool {
    let served = site.prefix.trim_end_matches('/');
    // A prefix is written with escapes, and a pattern without.
    served.contains('%') || glob.prefix().starts_with(served) || served.starts_with(glob.prefix())
}

fn has_host(site: &ServedSite, host: &HostPattern) -> bool {
    site.host.as_ref().is_none_or(|served| covers_host(served, host) || covers_host(host, served))
}

fn is_never_normal(glob: &PathGlob) -> bool {
    let is_decoded = |after: &str| {
        let byte = after.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
        byte.is_some_and(|byte| !b"/?#&=;+%".contains(&byte))
    };
    ["//", "/./", "/../"].iter().any(|odd| glob.text.contains(odd))
        || glob.text.split('%').skip(1).any(is_decoded)
}

/// Why other rules leave the rule at this position nothing to do, if they do.
fn outdone(all: &[&SiteRule], at: usize, deployment: &Deployment) -> Option<String> {
    let rule = all[at];
    let is_ever_skipped = |name: &str| all.iter().any(|it| it.skip.iter().any(|it| it == name));
    let covering = all.iter().enumerate().filter(|&(other_at, other)| {
        other_at != at && other.conditions.cover(&rule.conditions) && !is_ever_skipped(&other.name)
    });
    let is_on_every_route =
        |it: &SiteRule| it.preset.is_none() || it.preset == deployment.common_preset;
    covering.filter(|(_, other)| is_on_every_route(other)).find_map(|(other_at, other)| {
        let name = other.name.escape_debug();
        let is_later = other_at > at;
        if other.skip.iter().any(|skipped| **skipped == *rule.name) {
            Some(format!("{name} skips it for all of its requests"))
        } else if other.effects.deny && !rule.effects.deny && rule.effects.on_delivery.is_empty() {
            Some(format!("{name} denies all of its requests"))
        } else if other.effects.bypasses()
            // It does no harm to repeat a preset's bypass.
            && !(other.preset.is_some() && rule.bypasses())
            && is_only_for_cache(&rule.effects)
            && rule.skip.is_empty()
        {
            Some(format!("{name} has all of its requests bypass the cache"))
        } else if is_later && is_replaced(rule, &other.effects) {
            Some(format!("the later rule {name} sets the same for all of its requests, and wins"))
        } else {
            None
        }
    })
}

/// Whether the effects matter only to a request that uses the cache.
fn is_only_for_cache(effects: &Effects) -> bool {
    let settings = SiteSettings { lifetimes: Lifetimes::default(), ..effects.settings };
    let is_for_bypass_too = effects.deny
        || effects.answer.is_some()
        || effects.purge.is_some()
        || effects.rewrites()
        || effects.actions.as_ref().is_some_and(|actions| actions.ttl.is_none())
        || settings != SiteSettings::default()
        || !effects.request_headers.is_empty()
        || !effects.tag_headers.is_empty()
        || !effects.on_delivery.is_empty()
        || effects.on_arrival.iter().any(|rule| !rule.ignored_headers.is_empty());
    !is_for_bypass_too
}

/// Whether the rule has only single values, and `later` has another for each.
fn is_replaced(rule: &SiteRule, later: &Effects) -> bool {
    let ours = &rule.effects;
    let adds_up = ours.deny
        || ours.actions.is_some()
        || ours.sort_query.is_some()
        || !(rule.skip.is_empty()
            && ours.tag_headers.is_empty()
            && ours.request_headers.is_empty())
        || !(ours.on_arrival.is_empty() && ours.on_delivery.is_empty())
        || !(ours.cookies.is_empty() && ours.query.is_empty() && ours.key_parts().is_empty())
        || !ours.unkeyed_headers.is_empty();
    !adds_up
        && later.settings.over(ours.settings) == later.settings
        && (ours.answer.is_none() || later.answer.is_some())
        && (ours.purge.is_none() || later.purge.is_some())
        && (ours.rewrite_host.is_none() || later.rewrite_host.is_some())
        && (ours.rewrite_path.is_none() || later.rewrite_path.is_some())
}

fn header_keyed_by_client(effects: &Effects) -> Option<&str> {
    let keyed = effects.key_parts().headers;
    let mut added = effects.request_headers.iter().filter_map(|edit| edit.added.as_ref());
    let header = added.find(|header| {
        let name = header.name.as_bytes();
        header.value.has_client_address() && keyed.contains(name) && claim(name).is_none()
    });
    header.filter(|_| !effects.bypasses()).map(|header| header.name.as_str())
}
