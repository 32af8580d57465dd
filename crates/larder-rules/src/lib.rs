//! The HTTP caching RFCs as pure functions. A request, a stored reply and the time go in; a
//! decision and its [`Reason`] come out. Sections cited without an RFC number are in RFC 9111.
//!
//! This crate is internal to larder, and may change in any release.

mod audience;
mod codings;
mod compression;
mod conditional;
mod directives;
mod disk_format;
mod fingerprint;
mod invalidation;
mod purging;
mod range;
mod reason;
mod request;
mod reuse;
mod stored;
mod surrogate;
mod time;
mod validators;
mod vary;

pub use audience::{Audience, FileClaim, PrivateObject};
pub use codings::{Coding, is_coded};
pub use compression::{
    CodedBytes, CodedTag, describe_coded, forbids_transform, has_coded_tags, is_compressible,
    looks_personal, restore_original_tags, varies_on_coding, vary_on_coding,
};
pub use conditional::{is_not_modified, not_modified_head};
pub use disk_format::{put_text, take_text};
pub use fingerprint::Fingerprint;
pub use invalidation::{invalidated_by, invalidates_stored};
pub use purging::{hide_tag_headers, split_tags};
pub use range::{Selection, select, widen};
pub use reason::Reason;
pub use request::{
    FOREVER, Overrides, RequestBody, RequestDirectives, bypass, bypass_by_form, is_idempotent,
    is_safe,
};
pub use reuse::Reuse;
pub use stored::{Exchange, Stored, is_event_stream, is_own_representation};
pub use surrogate::{ESI_CAPABILITY, SURROGATE_CAPABILITY, is_esi_template, mark_as_esi_template};
pub use time::Time;
pub use validators::{
    Validators, add_validators, has_dated_etag, is_same_version, strong_validator,
};
pub use vary::Variant;
