//! Small types that every layer uses.

pub(crate) mod clock;
pub(crate) mod detached;
pub(crate) mod failure;
pub(crate) mod outcome;
pub(crate) mod ttl_map;
