//! The disk tier of a real process: killed, damaged, filled up and started again.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod crash;
mod damage;
mod directory;
mod full;
mod memory;
mod order;
mod rig;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod showing;
mod site;
