//! Cached objects, in memory and on disk, readable while they are still being written.
//!
//! This crate is internal to larder, and may change in any release.

mod body;
mod budget;
mod buffer;
mod compacting;
mod disk_fill;
mod fill;
mod hot;
mod index;
mod object;
mod recall;
mod room;
mod saved;
mod sealed;
mod sealing;
mod store;
mod stripes;
mod upkeep;
mod uses;

pub use body::Body;
pub use buffer::{Buffer, Stop};
pub use disk_fill::{DiskFill, Portion};
pub use fill::Fill;
pub use hot::ObjectRef;
pub use larder_disk as disk;
pub use object::{Identity, Key, Object, Provenance};
pub use recall::patience;
pub use saved::{stable_hash, stable_key};
pub use store::{Found, Store, Usage};
pub use stripes::Stripes;
pub use upkeep::Pick;
