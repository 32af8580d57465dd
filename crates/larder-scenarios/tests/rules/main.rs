//! Rules by host and path.
#![cfg(test)]

mod credentials;
mod keys;
mod lifetimes;
mod redirects;

use std::time::Duration;

use larder_mirror::{Rule, Treatment};
use larder_rules::FOREVER;
use larder_scenarios::*;

const TAG: &str = "ETag: \"1\"";
const NO_STORE: &str = "Cache-Control: no-store";

fn rule(treatment: Treatment) -> Rule {
    Rule { hosts: Vec::new(), paths: Vec::new(), treatment }
}

/// A forward proxy with this rule for everything.
fn ruled(treatment: Treatment) -> Larder {
    Larder::with(|setup| setup.settings.rules.written.push(rule(treatment)))
}

fn lasting(seconds: u64) -> Treatment {
    Treatment { ttl: Some(Duration::from_secs(seconds)), ..Treatment::default() }
}

fn for_good() -> Treatment {
    lasting(FOREVER.as_secs())
}

fn following(treatment: Treatment) -> Treatment {
    Treatment { follow_redirects: Some(true), ..treatment }
}
