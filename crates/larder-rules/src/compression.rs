//! Which replies larder may compress, and the head and validator of a reply that it has compressed.

use larder_http::credentials::is_credential;
use larder_http::syntax::{
    contains_ignoring_case, ends_with_ignoring_case, starts_with_ignoring_case, without_parameters,
};
use larder_http::{Field, FieldSet, Headers, ResponseHead};

use crate::codings::accepts_uncoded;
use crate::validators::opaque;
use crate::{Audience, Coding, RequestDirectives, Stored, is_coded, is_event_stream};

/// Media types that compress well, besides `text/*` and those with a suffix of [`TEXT_SUFFIXES`].
const COMPRESSIBLE_TYPES: &[&str] = &[
    "application/ecmascript",
    "application/graphql",
    "application/javascript",
    "application/json",
    "application/rtf",
    "application/toml",
    "application/vnd.ms-fontobject",
    "application/wasm",
    "application/x-javascript",
    "application/x-ndjson",
    "application/x-yaml",
    "application/xml",
    "application/yaml",
    "font/otf",
    "font/ttf",
    "image/vnd.microsoft.icon",
    "image/x-icon",
];
const TEXT_SUFFIXES: &[&str] = &["+json", "+xml", "+yaml"];

/// Fields that vouch for the origin's very bytes.
const PROOFS: &[&str] = &["Content-Digest", "Content-MD5", "Digest", "Repr-Digest", "Signature"];

/// Whether the reply is uncoded text that a proxy may compress (RFC 9110 section 7.7).
pub fn is_compressible(reply: &Headers) -> bool {
    let is_proof =
        |name: &[u8]| PROOFS.iter().any(|proof| name.eq_ignore_ascii_case(proof.as_bytes()));
    reply.get(Field::ContentType).map(without_parameters).is_some_and(is_text)
        && !is_coded(reply)
        && !is_event_stream(reply)
        && !forbids_transform(reply)
        // A trailer may be a digest too.
        && !reply.has(Field::Trailer)
        && !reply.iter().any(|header| is_proof(header.name))
}

fn is_text(media_type: &[u8]) -> bool {
    starts_with_ignoring_case(media_type, "text/")
        || TEXT_SUFFIXES.iter().any(|suffix| ends_with_ignoring_case(media_type, suffix))
        || COMPRESSIBLE_TYPES.iter().any(|known| media_type.eq_ignore_ascii_case(known.as_bytes()))
}

/// Whether a request or a reply says `no-transform`.
pub fn forbids_transform(message: &Headers) -> bool {
    has_directive(message, "no-transform")
}

/// Whether the reply's own head shows that it may be for one user.
pub fn looks_personal(reply: &Headers) -> bool {
    reply.has(Field::SetCookie)
        || has_directive(reply, "private")
        || has_directive(reply, "no-store")
}

/// A malformed field counts too, since each of these directives asks for more care.
fn has_directive(message: &Headers, name: &str) -> bool {
    message.all(Field::CacheControl).any(|line| contains_ignoring_case(line, name))
}

impl Stored {
    /// Whether larder's own compression makes up for the codings that the origin was not offered.
    pub(crate) fn can_be_compressed_for(
        &self,
        request: &Headers,
        directives: &RequestDirectives,
    ) -> bool {
        directives.overrides.compress
            && !directives.overrides.is_mirrored
            && self.is_for_everyone()
            && is_compressible(&self.head.headers)
            && (accepts_uncoded(request) || Coding::preferred_by(request).is_some())
            && self.variant.matches_in_any_coding(request, &self.head.headers)
    }

    /// Whether every user gets this same reply.
    pub fn is_for_everyone(&self) -> bool {
        // What rules put in the key does not count as a credential.
        let names_user =
            |name: &[u8]| is_credential(name) && Field::recognise(name) != Some(Field::LarderKey);
        self.audience == Audience::Anyone
            && !self.variant.fields().any(|(name, value)| value.is_some() && names_user(name))
    }
}

/// Adds `Accept-Encoding` to `Vary`.
pub fn vary_on_coding(reply: &mut Headers) {
    if !varies_on_coding(reply) {
        reply.append_member(Field::Vary, Field::AcceptEncoding.name());
    }
}

pub fn varies_on_coding(reply: &Headers) -> bool {
    reply.has_member(Field::Vary, Field::AcceptEncoding.name())
        || reply.has_member(Field::Vary, "*")
}

/// Whether coding a body again would give the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CodedBytes {
    /// The body was coded whole.
    Repeatable,
    /// The body is coded as it arrives, so its bytes depend on the origin's pauses.
    Streamed,
}

/// Makes `head` that of its body in `coding`.
pub fn describe_coded(head: &mut ResponseHead, coding: Coding, bytes: CodedBytes) {
    let headers = &mut head.headers;
    let tag = headers.get(Field::ETag).map(|tag| coded_tag(tag, coding, bytes));
    // A `Range` gets uncoded bytes unless `If-Range` names this coding, so ranges are not advertised.
    const REPLACED: FieldSet =
        FieldSet::of(&[Field::ContentEncoding, Field::ContentLength, Field::ETag]);
    headers.retain(|it| !it.is_in(REPLACED) && !it.name.eq_ignore_ascii_case(b"Accept-Ranges"));
    headers.add(Field::ContentEncoding, coding.name());
    if let Some(tag) = tag {
        headers.add(Field::ETag, tag);
    }
    vary_on_coding(headers);
}

const STRONG_MARK: &[u8] = b"-larder-";
/// A streamed body's tag is always weak, so the mark records whether the origin's tag was.
const WEAK_MARK: &[u8] = b"-larder-weak-";

/// The entity tag of a coding: `"v1"` becomes `"v1-larder-gzip"`.
fn coded_tag(tag: &[u8], coding: Coding, bytes: CodedBytes) -> Vec<u8> {
    let (prefix, mark, opaque): (&[u8], _, _) = match (tag.strip_prefix(b"W/"), bytes) {
        (Some(opaque), _) => (b"W/", WEAK_MARK, opaque),
        (None, CodedBytes::Streamed) => (b"W/", STRONG_MARK, tag),
        (None, CodedBytes::Repeatable) => (b"", STRONG_MARK, tag),
    };
    let (text, quote) = opaque.split_at(opaque.len() - usize::from(opaque.ends_with(b"\"")));
    [prefix, text, mark, coding.name().as_bytes(), quote].concat()
}

/// What an entity tag of larder's was made from.
#[derive(Debug, PartialEq, Eq)]
pub struct CodedTag {
    pub coding: Coding,
    /// The origin's own tag.
    pub original: Vec<u8>,
}

impl CodedTag {
    /// `None` for any other tag.
    pub fn parse(tag: &[u8]) -> Option<Self> {
        let opaque = opaque(tag);
        let (text, quote) = opaque.split_at(opaque.len() - usize::from(opaque.ends_with(b"\"")));
        Coding::ALL.into_iter().find_map(|coding| {
            let marked = text.strip_suffix(coding.name().as_bytes())?;
            let original = match marked.strip_suffix(WEAK_MARK) {
                Some(text) => [b"W/", text, quote].concat(),
                None => [marked.strip_suffix(STRONG_MARK)?, quote].concat(),
            };
            Some(Self { coding, original })
        })
    }

    /// The tag in the request's `If-None-Match` that names a coding of the version `original`.
    pub fn held_by<'a>(request: &'a Headers, original: &[u8]) -> Option<&'a [u8]> {
        let is_held = |tag: Self| {
            tag.coding.is_accepted_by(request) && opaque(&tag.original) == opaque(original)
        };
        request.members(Field::IfNoneMatch).find(|tag| Self::parse(tag).is_some_and(is_held))
    }
}

/// The request's conditions that may name a coding.
const TAG_LISTS: [Field; 2] = [Field::IfMatch, Field::IfNoneMatch];

pub fn has_coded_tags(request: &Headers) -> bool {
    TAG_LISTS.iter().any(|&field| request.members(field).any(|tag| CodedTag::parse(tag).is_some()))
}

/// Puts the origin's own tags in the place of larder's, which the origin does not know. `If-Range` is left to
/// fail, since the origin has no ranges of the coded bytes.
pub fn restore_original_tags(request: &mut Headers) {
    for field in TAG_LISTS {
        // A 304 would tell the client to use a coding that it does not accept.
        let is_usable =
            |tag: &CodedTag| field == Field::IfMatch || tag.coding.is_accepted_by(request);
        let restored = |tag: &[u8]| {
            CodedTag::parse(tag).filter(is_usable).map_or_else(|| tag.to_vec(), |it| it.original)
        };
        let mut tags: Vec<_> = request.members(field).map(restored).collect();
        tags.dedup();
        if !tags.is_empty() {
            request.set(field, tags.join(&b", "[..]));
        }
    }
}
