//! Which trailers are passed on, in any version of HTTP and in both directions. Some servers merge
//! trailers into the head, where they would get round every check that the head has had.

use crate::claims::claim;
use crate::syntax::cgi_form;
use crate::{Field, FieldSet, Headers};

/// A trailer may not reframe, reroute or reauthenticate (RFC 9110 section 6.5.1).
const FORBIDDEN: FieldSet = FieldSet::HOP_BY_HOP.union(FieldSet::of(&[
    Field::Authorization,
    Field::ContentLength,
    Field::Cookie,
    Field::Host,
    Field::Trailer,
]));

pub fn remove_forbidden(trailers: &mut Headers) {
    trailers.retain(|trailer| !is_forbidden(trailer.name));
}

fn is_forbidden(name: &[u8]) -> bool {
    let name: Vec<u8> = cgi_form(name).collect();
    Field::recognise(&name).is_some_and(|field| FORBIDDEN.contains(field))
        || name.starts_with(b"x-forwarded-")
        || claim(&name).is_some()
}
