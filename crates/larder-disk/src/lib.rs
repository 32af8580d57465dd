//! Records on disk, found by a key, within a bound on real bytes. It knows nothing of HTTP: a record
//! is a head, which is just bytes, and a body. `docs/disk.md` has the format.
//!
//! Nothing here does I/O on its caller's thread, unless its documentation says that it blocks.
//!
//! This crate is internal to larder, and may change in any release.

mod catalog;
mod disk;
mod extent;
mod extent_writer;
mod files;
mod format;
mod health;
mod load;
mod order;
mod order_format;
mod purge;
mod read;
mod record_tags;
mod sendfile;
mod space;
mod sync;
mod tag_index;
mod tags_file;
mod writer;

pub use disk::{Disk, Head, SMALLEST_SIZE, Usage, system_clock};
pub use extent::{Extent, Missing};
pub use extent_writer::{ExtentWriter, WriteError, WriteOptions};
pub use files::{File, FileEntry, Files, Folder, Stamp, lacks_descriptors};
pub use format::{Id, SLICE};
pub use purge::{Action, Candidates};
pub use read::{Contents, Record, RecordRef};
pub use sendfile::sendfile;
pub use tag_index::{Tag, TagIndex, TagSet};
