//! Replies on their way to a client.

pub(crate) mod content;
pub(crate) mod ranges;
pub(crate) mod reply;
