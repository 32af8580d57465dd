//! Each test reads like a bug report: what the origin does, what clients ask, what they must see.
#![cfg(test)]

mod access;
mod bad_input;
mod caching;
mod collapsing;
mod default_policy;
mod field_cases;
mod intermediary;
mod lifecycle;
mod logging;
mod overrides;
mod popular;
mod purge_rules;
mod ranges;
mod raw_targets;
mod reloaded_connections;
mod reverse;
mod small_uploads;
mod streaming;
mod tags;
mod trailers;
mod upstream;
