//! The HTTP caching RFCs as pure functions. A request, a stored reply and the time go in; a
//! decision and its [`Reason`] come out. Sections cited without an RFC number are in RFC 9111.
//!
//! This crate is internal to larder, and may change in any release.

mod audience;
mod conditional;
mod directives;
mod disk_format;
mod fingerprint;
mod invalidation;
mod range;
mod reason;
mod request;
mod reuse;
mod stored;
mod time;
mod validators;
mod vary;

pub use audience::{Audience, FileClaim, PrivateObject};
pub use conditional::{is_not_modified, not_modified_head};
pub use disk_format::{put_text, take_text};
pub use fingerprint::Fingerprint;
pub use invalidation::{invalidated_by, invalidates_stored};
pub use range::{Selection, select, widen};
pub use reason::Reason;
pub use request::{
    FOREVER, Overrides, RequestBody, RequestDirectives, bypass, is_idempotent, is_safe,
};
pub use reuse::Reuse;
pub use stored::{Exchange, Stored, is_event_stream, is_own_representation};
pub use time::Time;
pub use validators::{
    Validators, add_validators, has_dated_etag, is_same_version, strong_validator,
};
pub use vary::Variant;
