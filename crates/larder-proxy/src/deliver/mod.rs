//! A reply on its way to a client: its head, its body, and the cut that the client's conditions and ranges ask for.
//! Nothing here knows where a body comes from. Bodies that are not stored whole come as a stream, or through a reader.

mod content;
mod reply;
mod select;
mod site;
#[cfg(test)]
mod tests;

pub use content::Content;
pub(crate) use content::{BodyStream, StoredReader, broke_off};
pub(crate) use reply::Head;
pub use reply::{Reply, Storable};
pub(crate) use select::{ClientConditions, FIELDS_OF_THE_BYTES, StoredReply};
pub(crate) use site::apply_site_rules;
