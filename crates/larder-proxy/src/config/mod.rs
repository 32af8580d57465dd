//! The operator's settings. They are plain data, and never change: a reload makes new ones.

mod access;
mod options;
mod routes;
mod settings;

pub use access::{Access, Domain};
pub(crate) use access::{AddressRules, is_within, less_public};
pub use options::Options;
pub use routes::Route;
pub(crate) use routes::choose_route;
pub use settings::{Bypass, Parent, Settings, Timeouts};
