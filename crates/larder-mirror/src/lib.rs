//! Rules by host and path, and the kinds of package mirror that are built on them. Nothing here does
//! I/O: URLs and bytes go in, and treatments, other URLs and other bytes come out.
//!
//! This crate is internal to larder, and may change in any release.

pub mod cargo;
mod digest;
mod kinds;
mod links;
mod mirror;
pub mod oci;
mod plausible;
mod rule;
mod rules;

pub use digest::{Digest, Verifier};
pub use kinds::Kind;
pub use links::Rewriter;
pub use mirror::{Mirror, MirrorRequest, Target};
pub use plausible::{Expected, Opening};
pub use rule::{Actions, LinkClaim, PathPattern, ResourceType, Rule};
pub use rules::Rules;
