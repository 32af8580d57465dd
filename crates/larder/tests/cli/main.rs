//! The binary, run as users run it. Tests marked `ignore` need outside programs: `.ci/run` installs
//! those and runs them.
#![cfg(test)]
#![cfg(unix)]

mod admin;
mod config;
mod credentials;
mod docs;
mod fetch;
mod first_use;
mod generated_clients;
mod installing;
mod lab;
mod mirrors;
mod nginx;
mod public_suite;
mod real_clients;
mod real_traces;
mod rules;
#[allow(dead_code, reason = "the other tests use the rest")]
mod running;
mod serve;
mod site_rules;
mod strangers;
