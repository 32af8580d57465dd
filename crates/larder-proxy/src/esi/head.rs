//! The head of an assembled page, which is made from its template's.

use larder_http::syntax::{contains_ignoring_case, ends_with_ignoring_case};
use larder_http::{Field, FieldSet, Header, Headers};

use crate::deliver::FIELDS_OF_THE_BYTES;

/// Removes what is true of the template's bytes alone.
pub(crate) fn describe_assembled(headers: &mut Headers) {
    const FIELDS: FieldSet = FIELDS_OF_THE_BYTES.union(FieldSet::of(&[
        Field::ContentEncoding,
        Field::ContentLength,
        Field::ETag,
        Field::LastModified,
        Field::SurrogateControl,
        Field::Trailer,
    ]));
    const NAMES: [&str; 3] = ["Accept-Ranges", "Digest", "Repr-Digest"];
    headers.retain(|header| !header.is_in(FIELDS) && !NAMES.iter().any(|it| is_named(header, it)));
}

/// The head leaves before the fragments are known, and any of them may be personal or short-lived. So no other cache
/// may share the page, and a browser must ask for it again.
pub(crate) fn keep_from_other_caches(headers: &mut Headers) {
    let says = |name| headers.all(Field::CacheControl).any(|it| contains_ignoring_case(it, name));
    let kept = ["no-store", "no-transform"].into_iter().filter(|name| says(name));
    let directives: Vec<_> = ["private", "no-cache"].into_iter().chain(kept).collect();
    const FIELDS: FieldSet = FieldSet::of(&[Field::Age, Field::CacheControl, Field::Expires]);
    // CDNs and nginx obey these in preference to `Cache-Control`.
    let is_targeted = |header: Header<'_>| {
        ends_with_ignoring_case(header.name, "-Cache-Control")
            || ["Edge-Control", "X-Accel-Expires"].iter().any(|name| is_named(header, name))
    };
    headers.retain(|header| !header.is_in(FIELDS) && !is_targeted(header));
    headers.add(Field::CacheControl, directives.join(", "));
}

fn is_named(header: Header<'_>, name: &str) -> bool {
    header.name.eq_ignore_ascii_case(name.as_bytes())
}
