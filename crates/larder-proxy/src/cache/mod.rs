//! The cache.

pub(crate) mod collapse;
pub(crate) mod disk_fill;
pub(crate) mod gap_fill;
pub(crate) mod locks;
pub(crate) mod memory_fill;
pub(crate) mod pass;
pub(crate) mod private;
pub(crate) mod purge;
pub(crate) mod revalidate;
pub(crate) mod slices;
pub(crate) mod storing;
pub(crate) mod superseded;
