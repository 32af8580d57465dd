//! Small types that every other folder uses.

mod ban;
mod clock;
pub(crate) mod detached;
mod failure;
mod outcome;
mod piece;
mod purge;
mod ttl_map;

pub(crate) use ban::without_site;
pub use ban::{Ban, Pattern};
pub use clock::Clock;
pub(crate) use clock::Moment;
pub use failure::Failure;
pub use outcome::{Outcome, Source};
pub use piece::Piece;
pub use purge::{Purge, Purged};
pub(crate) use ttl_map::TtlMap;
