//! Rules by host and path.
#![cfg(test)]

mod credentials;
mod keys;
mod lifetimes;
mod redirects;

use std::time::Duration;

use larder_mirror::{Actions, Rule};
use larder_rules::FOREVER;
use larder_scenarios::*;

const TAG: &str = "ETag: \"1\"";
const NO_STORE: &str = "Cache-Control: no-store";

fn rule(actions: Actions) -> Rule {
    Rule { hosts: Vec::new(), paths: Vec::new(), actions }
}

/// A forward proxy with this rule for everything.
fn ruled(actions: Actions) -> Larder {
    Larder::with(|setup| setup.settings.rules.written.push(rule(actions)))
}

fn lasting(seconds: u64) -> Actions {
    Actions { ttl: Some(Duration::from_secs(seconds)), ..Actions::default() }
}

fn for_good() -> Actions {
    lasting(FOREVER.as_secs())
}

fn following(actions: Actions) -> Actions {
    Actions { follow_redirects: Some(true), ..actions }
}
