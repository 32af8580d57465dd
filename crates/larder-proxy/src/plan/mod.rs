//! How each request is to be handled.

pub(crate) mod request;
pub(crate) mod rule;
