//! The presets and the example sites, in the real binary, in front of a mock origin.
#![cfg(test)]

mod examples;
mod purges;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod site;
mod visitors;
