//! Counters, samples and the access log.

pub(crate) mod access_log;
pub(crate) mod counters;
pub(crate) mod metric;
pub(crate) mod observer;
