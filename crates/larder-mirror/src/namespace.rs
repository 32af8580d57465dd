//! The query parameter `ns`. containerd asks one mirror for every registry's images, and names the
//! registry there.

use larder_http::Url;

use crate::actions::query_of;

pub(crate) const PARAMETER: &str = "ns";

/// The registry that the URL's `ns` names.
pub fn named_registry(url: &Url) -> Option<String> {
    // Servers differ in which of several values they take, so the joined values name no known registry.
    let pairs = query_of(url)?.split('&').filter_map(|pair| pair.split_once('='));
    let values = pairs.filter(|(key, _)| key.eq_ignore_ascii_case(PARAMETER));
    let names: Vec<_> = values.map(|(_, name)| name).collect();
    (!names.is_empty()).then(|| names.join(",").replace("%3A", ":"))
}

/// Whether the registry of this name is the server of `url`.
pub(crate) fn is_served_at(name: &str, url: &Url) -> bool {
    let host = url.host_and_port();
    // Some registries are known by their domain, and have their API on a host within that domain.
    let domain = host.split_once('.').filter(|(label, _)| label.starts_with("registry"));
    host == name || domain.is_some_and(|(_, domain)| domain == name)
}
