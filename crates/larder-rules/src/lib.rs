//! The HTTP caching RFCs as pure functions. A request, a stored reply and the time go in; a
//! decision and its [`Reason`] come out. Sections cited without an RFC number are in RFC 9111.
//!
//! This crate is internal to larder, and may change in any release.

mod audience;
mod conditional;
mod demands;
mod directives;
mod fingerprint;
mod invalidation;
mod range;
mod reason;
mod reuse;
mod saved;
mod storing;
mod time;
mod validators;
mod vary;

pub use audience::{Audience, FileClaim, Guard};
pub use conditional::{is_not_modified, not_modified_head};
pub use demands::{FOREVER, Overrides, RequestDirectives, bypass, is_idempotent, is_safe};
pub use fingerprint::Fingerprint;
pub use invalidation::{invalidated_by, retires_stored};
pub use range::{Selection, select, widen};
pub use reason::Reason;
pub use reuse::Reuse;
pub use saved::{put_text, take_text};
pub use storing::{Exchange, Stored, is_event_stream, is_own_representation};
pub use time::Time;
pub use validators::{
    Validators, add_validators, has_dated_etag, is_same_version, strong_validator,
};
pub use vary::Variant;
