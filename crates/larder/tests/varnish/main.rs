//! The same requests to real Varnish and to larder, on loopback. `.ci/run` installs Varnish, and runs these.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod esi;
mod rig;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod tags;
