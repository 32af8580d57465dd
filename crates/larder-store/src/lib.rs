//! Cached objects, in memory and on disk, readable while they are still being written.
//!
//! This crate is internal to larder, and may change in any release.

mod admission;
mod body;
mod budget;
mod buffer;
mod compact;
mod disk_fill;
mod disk_format;
mod disk_lookup;
mod fill;
mod hit_buffer;
mod hot;
mod index;
mod maintenance;
mod memfd;
mod object;
mod purge;
mod seal;
mod segment;
mod store;
mod stripes;

pub use body::Body;
pub use buffer::{Buffer, FilePosition, Stop};
pub use disk_fill::{DiskFill, Portion};
pub use disk_format::{stable_hash, stable_key};
pub use disk_lookup::DiskTimeouts;
pub use fill::Fill;
pub use hot::ObjectRef;
pub use larder_disk as disk;
pub use maintenance::ListedObject;
pub use object::{Identity, Key, Object, Provenance};
pub use purge::{Candidates, ObjectFilter, PurgeMode, tags_of};
pub use store::{Admission, Found, Store, Usage};
pub use stripes::Stripes;
