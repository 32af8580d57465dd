//! Real package managers, installing through the real binary from registries on loopback.
//! `.ci/run` installs them, and runs these.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod apt;
mod cargo;
mod machine;
mod npm;
mod pip;
mod pip_private;
mod registry;
mod rig;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod skopeo;
mod skopeo_private;
