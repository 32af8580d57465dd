//! Warnings about rules that can never apply, for a start, a reload and `--check`.

use larder_mirror::Rule;
use larder_proxy::{Route, Settings};
use larder_site::{Conditions, Deployment, ServedSite};

use crate::problem::tell;

pub(super) fn tell_of(settings: &Settings) {
    let site =
        |route: &Route| ServedSite { host: route.host.clone(), prefix: route.prefix.clone() };
    let has_only_routes = settings.rules.mirrors.is_empty();
    let deployment = Deployment {
        sites: settings.routes.iter().filter(|_| has_only_routes).map(site).collect(),
        presets: settings.routes.iter().filter_map(|route| route.preset).collect(),
        common_preset: settings.routes.first().and_then(|first| {
            first.preset.filter(|_| settings.routes.iter().all(|it| it.preset == first.preset))
        }),
        may_see_https: settings.is_forward()
            || settings.identity.is_some()
            || !settings.trusted_proxies.is_empty(),
        takes_purges: !settings.access.purge_from.is_empty(),
    };
    let of_site_rules = larder_site::warnings(&settings.site_rules, &deployment);
    for warning in of_site_rules.into_iter().chain(of_first_match_rules(&settings.rules.written)) {
        tell(&format!("warning: {warning}"));
    }
}

fn of_first_match_rules(rules: &[Rule]) -> Vec<String> {
    /// Each rule is compared with this many at the top, so that a long list takes no long time.
    const COMPARED: usize = 500;
    let conditions = |rule: &Rule| Conditions::of_hosts_and_paths(&rule.hosts, &rule.paths);
    let all: Vec<_> = rules.iter().map(conditions).collect();
    let shadowed = |(at, own): (usize, &Conditions)| {
        let earlier = all[..at.min(COMPARED)].iter().position(|earlier| earlier.cover(own))?;
        let [name, earlier] = [at, earlier].map(|at| rules[at].actions.name.escape_debug());
        Some(format!(
            "the rule {name} can never apply: only the first [[rule]] that matches does, and {earlier} matches all of its requests"
        ))
    };
    all.iter().enumerate().filter_map(shadowed).collect()
}
