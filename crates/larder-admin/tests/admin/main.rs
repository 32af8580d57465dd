#![cfg(test)]

mod advice;
mod counting;
mod explaining;
mod guarding;
mod purging;
mod reloading;
mod rig;
mod soft_purges;
