//! Records on disk, found by a key, within a bound on real bytes. It knows nothing of HTTP: a record
//! is a head, which is just bytes, and a body. `docs/disk.md` has the format.
//!
//! Nothing here does I/O on its caller's thread, unless it says that it blocks.
//!
//! This crate is internal to larder, and may change in any release.

mod catalog;
mod disk;
mod extent;
mod files;
mod format;
mod health;
mod loading;
mod reading;
mod room;
mod run;
mod sendfile;
mod syncing;
mod writer;

pub use disk::{Disk, SMALLEST_SIZE, Usage};
pub use extent::{Extent, Missing};
pub use files::{File, Files, Folder, Stamp, lacks_descriptors};
pub use format::{Id, SLICE};
pub use reading::{Contents, Record, Ticket};
pub use run::{Reach, Run, Unwritten};
pub use sendfile::sendfile;
