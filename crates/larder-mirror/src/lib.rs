//! Rules by host and path, and the kinds of package mirror that are built on them. Nothing here does
//! I/O: URLs and bytes go in, and actions, other URLs and other bytes come out.
//!
//! This crate is internal to larder, and may change in any release.

mod actions;
pub mod bearer;
mod description;
mod digest;
mod download;
mod kinds;
mod links;
mod mirror;
mod mount;
mod namespace;
mod pattern;
mod plausible;
mod preset;
mod request;
mod rules;

pub use actions::{Actions, LinkClaim, ResourceType, SplitQuery, query_of};
pub use description::{Description, Login};
pub use digest::{Digest, Verifier};
pub use download::{Download, DownloadConfig};
pub use kinds::Kind;
pub use links::{Rewriter, Rewritten};
pub use mirror::Mirror;
pub use namespace::named_registry;
pub use pattern::PathPattern;
pub use plausible::{Expected, Opening};
pub use preset::Preset;
pub use request::{MirrorRequest, PlainFile, Target};
pub use rules::{MergedActions, Rule, Rules};
