//! The validators of a reply that can be trusted to tell its versions apart (RFC 9110 section 8.8).

use larder_http::syntax::parse_date;
use larder_http::{Field, FieldSet, Headers};

use crate::stored::date;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Validators<'a> {
    etag: Option<&'a [u8]>,
    last_modified: Option<&'a [u8]>,
}

impl<'a> Validators<'a> {
    /// A file that was sent in the second of its last change may change again within that second,
    /// and keep its `Last-Modified` (RFC 9110 section 8.8.2.2). It would keep nginx's `ETag` too,
    /// which is that date and the length. Such validators are left out.
    pub fn of(reply: &'a Headers) -> Self {
        let etag = reply.get(Field::ETag);
        let last_modified = reply.get(Field::LastModified);
        let is_too_recent = |modified: &u64| date(reply).is_some_and(|sent| sent <= *modified);
        match last_modified.and_then(parse_date).filter(is_too_recent) {
            None => Self { etag, last_modified },
            Some(second) => {
                Self { etag: etag.filter(|tag| !has_time(tag, second, 1)), last_modified: None }
            }
        }
    }

    pub fn is_empty(self) -> bool {
        self.etag.is_none() && self.last_modified.is_none()
    }

    /// The validator that identifies the version best.
    pub fn version(self) -> Option<&'a [u8]> {
        self.etag.map(opaque).or(self.last_modified)
    }

    /// The `ETag`, if it is strong.
    pub fn strong_etag(self) -> Option<&'a [u8]> {
        self.etag.filter(|tag| tag.len() > 2 && !tag.starts_with(b"W/"))
    }
}

/// Whether the `ETag` is made from the file's time, as most web servers' is, and not from its bytes.
pub fn has_dated_etag(reply: &Headers) -> bool {
    let modified = reply.get(Field::LastModified).and_then(parse_date);
    reply.get(Field::ETag).zip(modified).is_some_and(|(tag, second)| {
        [1, 1_000, 1_000_000, 1_000_000_000].into_iter().any(|ticks| has_time(tag, second, ticks))
    })
}

/// Whether a decimal or hexadecimal number in `tag` is a time within `second`.
fn has_time(tag: &[u8], second: u64, ticks_per_second: u64) -> bool {
    let words = tag.split(|byte| !byte.is_ascii_hexdigit()).flat_map(str::from_utf8);
    let numbers = words.flat_map(|word| [10, 16].map(|radix| u64::from_str_radix(word, radix)));
    numbers.flatten().any(|ticks| ticks / ticks_per_second == second)
}

/// The value for `If-Range`, if the reply has a strong validator.
pub fn strong_validator(reply: &Headers) -> Option<&[u8]> {
    let validators = Validators::of(reply);
    match reply.has(Field::ETag) {
        true => validators.strong_etag(),
        false => validators.last_modified.filter(|it| parse_date(it).and(date(reply)).is_some()),
    }
}

/// Replaces the client's conditions in `request` with the stored reply's validators.
pub fn add_validators(request: &mut Headers, stored: &Headers) {
    request.remove_all(FieldSet::of(&[Field::IfNoneMatch, Field::IfModifiedSince]));
    let validators = Validators::of(stored);
    if let Some(tag) = validators.etag {
        request.add(Field::IfNoneMatch, tag);
    }
    if let Some(modified) = validators.last_modified {
        request.add(Field::IfModifiedSince, modified);
    }
}

/// Whether a `later` head names the version of an `earlier` one, by a validator that both have.
pub fn is_same_version(earlier: &Headers, later: &Headers) -> bool {
    let validators = Validators::of(earlier);
    match (validators.etag, later.get(Field::ETag)) {
        (Some(one), Some(other)) => opaque(one) == opaque(other),
        _ => validators.last_modified.is_some_and(|it| later.get(Field::LastModified) == Some(it)),
    }
}

/// An entity tag as weak comparison sees it.
pub(crate) fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}
