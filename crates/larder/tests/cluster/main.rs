//! Clusters of real processes, on a real Redis. `.ci/run` installs that, and runs them.
#![cfg(test)]
#![cfg(unix)]

mod access;
mod differential;
mod edge;
mod faults;
mod late_servers;
mod leaving;
mod mirroring;
mod ordinary_requests;
mod placing;
mod purging;
mod purging_by_rule;
mod redis;
mod replays;
mod rig;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod site_rules;
mod using;
