//! The disk tier, through the proxy. The tests that kill a real process are with the binary's.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod dead_objects;
mod failing;
mod fixture;
mod order;
mod power_cut;
mod purging;
mod ranges;
mod rig;
mod tiers;
