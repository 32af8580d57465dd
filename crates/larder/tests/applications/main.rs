//! Real web applications behind the real binary, on loopback. `.ci/run` installs them, and runs these.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod django;
mod mediawiki;
mod rig;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod symfony;
mod wordpress;
