//! The reasons in `Cache-Status`, and what it says of the commonest requests.

use larder_scenarios::Client;

use super::{Facts, site};
use crate::binary::Binary;

struct Case {
    name: &'static str,
    method: &'static str,
    path: &'static str,
    headers: &'static str,
}

const fn get(name: &'static str, path: &'static str, headers: &'static str) -> Case {
    Case { name, method: "GET", path, headers }
}

/// In order: each finds the cache as those before it left it.
const CASES: &[Case] = &[
    get("a first request", "/page", ""),
    get("a second request", "/page", ""),
    get("a reload", "/page", "Cache-Control: no-cache"),
    get("a request with no-store", "/page", "Cache-Control: no-store"),
    get("a request with credentials", "/page", "Authorization: Basic ann"),
    get("a first variant", "/varied", "Accept-Language: en"),
    get("a second variant", "/varied", "Accept-Language: fr"),
    get("a private reply", "/private", ""),
    get("a reply with no-store", "/no-store", ""),
    get("a reply with no lifetime", "/no-lifetime", ""),
    get("a reply with no-cache", "/checked", ""),
    get("a revalidation", "/checked", ""),
    get("only-if-cached", "/absent", "Cache-Control: only-if-cached"),
    get("a broken reply", "/broken", ""),
    Case { name: "a write", method: "DELETE", path: "/absent", headers: "" },
];

/// Sends every case through a larder whose parent is the site.
pub(super) fn exercise(larder: &Client) -> Facts {
    let mut facts = Facts::new();
    for Case { name, method, path, headers } in CASES {
        let reply = larder.start(method, &format!("http://site.test{path}"), headers).finish();
        facts.insert(format!("{name}: status {}", reply.status()));
        for parameter in reply.header("Cache-Status").unwrap().split("; ") {
            let parameter = if parameter.starts_with("ttl=") { "ttl=N" } else { parameter };
            facts.insert(format!("{name}: {parameter}"));
        }
    }
    facts
}

pub(super) fn survey(binary: &Binary) -> Facts {
    let site = site::start();
    let larder = binary.serve(&format!("--parent {}", site.url("")));
    let mut facts = exercise(&larder);
    // This metric has a series for every reason, even one that no request has had.
    let metrics = larder.admin().get("/metrics", "Host: localhost").text();
    let series = metrics.lines().filter_map(|line| line.strip_prefix("larder_misses_total{"));
    facts.extend(series.filter_map(|labels| Some(format!("reason {}", labels.split('"').nth(1)?))));
    facts
}
