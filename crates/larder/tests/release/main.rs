//! What each release promised, held against this build. `docs/releases.md` has the promises.
//!
//! `records/` has a folder for each release, named for its commit and made by its own binary.
#![cfg(test)]
#![cfg(unix)]

mod binary;
#[allow(dead_code, reason = "the cluster's tests use the rest")]
#[path = "../cluster/rig.rs"]
mod cluster;
mod disk;
mod examples;
mod library;
mod record;
#[allow(dead_code, reason = "the cluster's tests use the rest")]
#[path = "../cluster/redis.rs"]
mod redis;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod survey;
mod upgrade;
