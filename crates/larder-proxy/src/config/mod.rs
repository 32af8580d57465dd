//! The operator's settings, as a reload makes them.

pub(crate) mod access;
pub(crate) mod routes;
pub(crate) mod settings;
