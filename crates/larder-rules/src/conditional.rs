//! Conditional requests: answering a client's conditions, and applying the origin's 304 (section
//! 4.3).

use larder_http::syntax::parse_date;
use larder_http::{Field, FieldSet, Headers, ResponseHead, StatusCode};

use crate::purging::replaces;
use crate::stored::date;
use crate::validators::opaque;
use crate::{Audience, Exchange, Reason, Stored};

/// Whether the client's own copy is current (section 4.3.2, RFC 9110 section 13.2.2).
pub fn is_not_modified(request: &Headers, reply: &ResponseHead) -> bool {
    let headers = &reply.headers;
    if !reply.status.is_success() {
        false
    } else if request.has(Field::IfNoneMatch) {
        let current = headers.get(Field::ETag).map(opaque);
        request.members(Field::IfNoneMatch).any(|tag| tag == b"*" || Some(opaque(tag)) == current)
    } else {
        request.only(Field::IfModifiedSince).and_then(parse_date).is_some_and(|since| {
            let modified = match headers.get(Field::LastModified) {
                Some(modified) => parse_date(modified),
                None => date(headers),
            };
            modified.is_some_and(|modified| modified <= since)
        })
    }
}

/// The 304 that stands for `reply` (RFC 9110 section 15.4.5).
pub fn not_modified_head(reply: &ResponseHead) -> ResponseHead {
    const BODY_FIELDS: FieldSet = BYTE_FIELDS.with(Field::ContentLanguage).with(Field::ContentType);
    let mut headers = reply.headers.clone();
    headers.remove_all(BODY_FIELDS);
    ResponseHead { status: StatusCode::NOT_MODIFIED, reason: None, headers, ..*reply }
}

/// Whether `If-Range` lets the range apply. It needs a strong validator (RFC 9110 section 13.1.5).
pub(crate) fn range_applies(request: &Headers, reply: &Headers) -> bool {
    let Some(condition) = request.get(Field::IfRange) else { return true };
    match parse_date(condition) {
        Some(wanted) => {
            let modified = reply.get(Field::LastModified).and_then(parse_date);
            modified == Some(wanted) && date(reply).is_some_and(|date| date > wanted)
        }
        None => !condition.starts_with(b"W/") && reply.get(Field::ETag) == Some(condition),
    }
}

impl Stored {
    /// The stored head, updated by a 304, or by a 200 to HEAD (sections 3.2 and 4.3.4). `None` if
    /// the update is about another version.
    pub fn merge(&self, update: &ResponseHead) -> Option<ResponseHead> {
        const KEPT: FieldSet = BYTE_FIELDS.with(Field::ETag);
        // Without an `ETag`, compare locations: if a redirect has changed, a 304 from its new
        // target says nothing about the old target.
        let name =
            if self.head.headers.has(Field::ETag) { Field::ETag } else { Field::ContentLocation };
        if let (Some(old), Some(new)) = (self.head.headers.get(name), update.headers.get(name))
            && opaque(old) != opaque(new)
        {
            return None;
        }
        let updates = || update.headers.iter().filter(|header| !header.is_in(KEPT));
        let mut merged = self.head.clone();
        merged.headers.retain(|old| !updates().any(|new| replaces(new, old)));
        updates().for_each(|header| merged.headers.push_line(header));
        // Servers make a 304 before they compress, so its `Vary` may lack a field that the body
        // still depends on.
        let is_own = |name: &[u8]| Field::recognise(name) == Some(Field::LarderKey);
        for (name, _) in self.variant.fields().filter(|(name, _)| !is_own(name)) {
            if !merged.headers.members(Field::Vary).any(|known| known.eq_ignore_ascii_case(name)) {
                merged.headers.append_member(Field::Vary, name);
            }
        }
        // The body is the same, and so still has its includes.
        if self.is_template {
            crate::mark_as_esi_template(&mut merged.headers);
        }
        Some(merged)
    }

    /// This object with the merged head, which is the reply of `exchange`. A private object stays
    /// private.
    pub fn refreshed(&self, exchange: Exchange<'_>) -> Result<Self, Reason> {
        let mut refreshed = Self::new(exchange)?;
        if self.audience != Audience::Anyone {
            refreshed.audience = self.audience.clone();
        }
        refreshed.claim = self.claim;
        refreshed.body_id = self.body_id;
        refreshed.keep_codings_offered_for(self);
        Ok(refreshed)
    }
}

/// Fields that describe the exact bytes of a body.
const BYTE_FIELDS: FieldSet = FieldSet::of(&[
    Field::ContentDigest,
    Field::ContentEncoding,
    Field::ContentLength,
    Field::ContentMd5,
    Field::ContentRange,
]);
