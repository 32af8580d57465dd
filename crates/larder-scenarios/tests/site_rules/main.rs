//! Site rules, and the flags for sites.
#![cfg(test)]

mod conditions;
mod headers;
mod keys;
mod lifetimes;
mod replies;
mod rewrites;
mod stacking;

use larder_proxy::{Route, Settings};
use larder_scenarios::*;

fn ruled(origin: &Origin, rules: &str) -> Larder {
    Larder::reverse_with(origin, |setup| setup.rules(rules))
}

fn reload(larder: &Larder, origin: &Origin, rules: &str) {
    let settings = Settings {
        routes: vec![Route::new(vec![origin.url("").parse().unwrap()])],
        site_rules: larder_site::parse::rules_in(rules).unwrap(),
        ..Settings::default()
    };
    larder.proxy.reload(settings, None);
}

/// An origin whose pages have these headers, and show the target and the header `shown` that they were asked with.
fn echo(headers: &'static str, shown: &'static str) -> Origin {
    Origin::with(move |asked, _| {
        let body = format!("{} {}", asked.target(), asked.header(shown).unwrap_or_default());
        reply(200, headers, body.trim())
    })
}
