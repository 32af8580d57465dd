//! What `larder serve` says when it starts and when it stops.

use std::net::{Ipv4Addr, SocketAddr};

use larder_mirror::Rules;
use larder_proxy::{Proxy, Route, Totals};

use super::flags::{CacheFlags, Flags, RoleName};
use super::listeners::Listeners;
use crate::values::show_size;

pub(super) fn startup(proxy: &Proxy, listeners: &Listeners, flags: &Flags) -> String {
    let is_dispatcher = flags.cluster.role == Some(RoleName::Dispatcher);
    let flags = &flags.cache;
    let address = listeners.http;
    let settings = &proxy.settings;
    let rules = &proxy.settings.rules;
    let kind = match settings.routes.is_empty() {
        _ if proxy.is_forward() => "forward proxy",
        true => "package mirror",
        false => "reverse proxy",
    };
    let reachable = match address.ip().is_unspecified() {
        true => SocketAddr::new(Ipv4Addr::LOCALHOST.into(), address.port()),
        false => address,
    };
    let site = format!(
        "{}://{reachable}",
        if listeners.https == Some(address) { "https" } else { "http" }
    );
    let mut lines = vec![format!("larder is listening on {address} as a {kind}")];
    for mirror in &rules.mirrors {
        let private = if rules.private.contains(&mirror.name) { " (private)" } else { "" };
        lines.push(format!(
            "  mirror  {} -> {}{private}",
            rules.shortest_path(mirror),
            mirror.upstream
        ));
        lines.push(format!("          {}", rules.client_line(mirror, &site)));
    }
    lines.extend(rules.hosts.iter().map(|(kind, host)| format!("  mirror  {host}, as {kind}")));
    if let Some(interception) = &settings.interception {
        let hosts: Vec<_> = interception.hosts.iter().map(ToString::to_string).collect();
        lines.push(format!("  https   intercepted for {}", hosts.join(", ")));
    }
    lines
        .extend(proxy.settings.routes.iter().map(|route| format!("  route   {}", describe(route))));
    lines.extend(listeners.others.iter().map(|line| format!("  {:<8}{}", line.name, line.text)));
    if let Some(parent) = &proxy.settings.parent {
        lines.push(format!("  parent  {}", parent.authority));
    }
    if !is_dispatcher {
        lines.push(format!("  cache   {}", cache(proxy, flags)));
    }
    if proxy.is_forward() {
        lines.push(format!("  try     curl -i -x {site} http://example.com/"));
        lines.push(format!("  or      export http_proxy={site} https_proxy={site}"));
    } else {
        let first = rules.mirrors.first().filter(|_| settings.routes.is_empty());
        lines.push(format!("  try     curl -i {site}{}", first.map_or("/".into(), |it| it.path())));
    }
    lines.extend(credentials_warning(rules).map(String::from));
    if flags.offline && proxy.store.disk().is_none() {
        lines.push(
            "warning: the cache starts empty, so with --offline every request gets a 504; add --disk to replay a recording".into(),
        );
    }
    lines.join("\n")
}

pub(super) fn credentials_warning(rules: &Rules) -> Option<&'static str> {
    rules.may_misdirect_credentials().then_some(
        "warning: clients offer one mirror's password to the others too, so it could reach the wrong upstream; \
         if any mirror takes a password, name it with --mirror-private NAME",
    )
}

pub(super) fn cache(proxy: &Proxy, flags: &CacheFlags) -> String {
    let forced = flags
        .force_ttl
        .map(|ttl| format!(", keeping replies for {}", humantime::format_duration(ttl)));
    let disk =
        proxy.store.disk().map(|disk| format!(" and {} of disk", show_size(disk.capacity())));
    match proxy.store.is_off() {
        true => "off".into(),
        false => format!(
            "{} of memory{}, {}{}",
            show_size(proxy.store.capacity()),
            disk.unwrap_or_default(),
            flags.policy,
            forced.unwrap_or_default()
        ),
    }
}

fn describe(route: &Route) -> String {
    let host = route.host.as_ref().map(ToString::to_string).unwrap_or_default();
    let origins: Vec<_> = route.origins().map(|url| url.as_str().trim_end_matches('/')).collect();
    format!("{host}{} -> {}", route.prefix, origins.join(", then "))
}

pub(super) fn summary(totals: &Totals) -> String {
    let saved = show_size(totals.saved_bytes);
    let sent = show_size(totals.sent_bytes);
    let mut lines = vec![
        format!(
            "hit ratio              {:.4}  ({} of {} requests)",
            totals.hit_ratio(),
            totals.hits,
            totals.requests
        ),
        format!(
            "byte hit ratio         {:.4}  ({saved} saved of {sent} sent; {} fetched)",
            totals.byte_hit_ratio(),
            show_size(totals.origin_bytes)
        ),
        format!(
            "evictions per request  {:.4}  ({} in all)",
            totals.evictions_per_request(),
            totals.cache.evictions
        ),
    ];
    if totals.tunnels > 0 {
        let bytes = show_size(totals.tunnel_bytes);
        lines.push(format!(
            "tunnels                {}  ({bytes}, not cached and not counted above)",
            totals.tunnels
        ));
    }
    lines.join("\n")
}
