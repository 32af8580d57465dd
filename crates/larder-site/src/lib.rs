//! The language in which a site is described: rules that stack, and the presets that are written in
//! it. Nothing here does I/O.
//!
//! This crate is internal to larder, and may change in any release.

pub mod esi;
mod purge;

pub use purge::PurgeRequest;
