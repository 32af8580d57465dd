//! Cuts a stored reply to what one request wants of it: all of it, a 304, or ranges.

use std::sync::Arc;

use bytes::Bytes;
use larder_http::syntax::ContentRange;
use larder_http::{Field, FieldSet, Method, ResponseHead, StatusCode};
use larder_rules::{Selection, is_not_modified, not_modified_head, select};
use larder_store::Body;

use super::content::{BodyRef, Part};
use super::{Content, Head, Reply, StoredReader};
use crate::base::Outcome;
use crate::plan::Request;

/// Fields that are true only of the very bytes that the origin sent, and not of a range or a rewriting of them.
pub(crate) const FIELDS_OF_THE_BYTES: FieldSet =
    FieldSet::of(&[Field::ContentDigest, Field::ContentMd5, Field::ContentRange]);

/// A reply that is stored, or is being stored.
pub(crate) struct StoredReply<'a> {
    pub(crate) head: Head,
    pub(crate) body: &'a Arc<Body>,
    /// For a body on disk, or one of unknown length that is still arriving.
    pub(crate) reader: Option<Box<dyn StoredReader>>,
    pub(crate) conditions: ClientConditions,
}

/// The state of the client's `If-None-Match` and `If-Modified-Since`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClientConditions {
    Unchecked,
    /// The origin has seen them, and its answer stands.
    CheckedByOrigin,
}

impl StoredReply<'_> {
    pub(crate) fn select(self, request: &Request, outcome: Outcome) -> Reply {
        let Self { head, body, conditions, .. } = &self;
        if *conditions == ClientConditions::Unchecked
            && is_not_modified(&request.headers, head.get())
        {
            let head = not_modified_head(&head.to_own());
            return Reply::new(Head::Own(head), Content::absent(), outcome);
        }
        if request.headers.has(Field::Range) && request.method == Method::GET {
            match select(&request.headers, head.get(), body.length()) {
                Selection::Ranges(ranges) => {
                    let mut head = head.to_own();
                    let content = make_partial(&mut head, body, &ranges);
                    return Reply::new(Head::Own(head), content.with_reader(self.reader), outcome);
                }
                Selection::Unsatisfiable(total) => {
                    let head = unsatisfiable(head.to_own(), total);
                    return Reply::new(Head::Own(head), Content::text(String::new()), outcome);
                }
                Selection::Whole | Selection::Absent => {}
            }
        }
        self.whole(outcome)
    }

    #[inline(always)]
    pub(crate) fn whole(self, outcome: Outcome) -> Reply {
        let Self { head, body, reader, .. } = self;
        let content = match &head {
            Head::Stored { object, .. } if object.is_local() => {
                Content::whole(BodyRef::Object(object.clone()))
            }
            _ => Content::whole(BodyRef::Body(Arc::clone(body))),
        };
        Reply::new(head, content.with_reader(reader), outcome)
    }
}

/// Turns `head` into that of a 206, and returns the content to go with it.
fn make_partial(head: &mut ResponseHead, body: &Arc<Body>, ranges: &[ContentRange]) -> Content {
    let held = head.headers.get(Field::ContentRange).and_then(ContentRange::parse);
    let held = held.filter(|_| head.status == StatusCode::PARTIAL_CONTENT);
    let offset = held.map_or(0, |held| held.start);
    let span = |range: &ContentRange| range.start - offset..range.end - offset;
    head.status = StatusCode::PARTIAL_CONTENT;
    head.reason = None;
    if let [range] = ranges {
        if held != Some(*range) {
            head.headers.remove_all(FIELDS_OF_THE_BYTES);
            head.headers.add(Field::ContentRange, range.to_string());
        }
        return Content::span(body, span(range));
    }
    let boundary = format!("{:032x}", fastrand::u128(..));
    let media_type = head.headers.get(Field::ContentType).map(String::from_utf8_lossy);
    let media_type =
        media_type.map(|value| format!("Content-Type: {value}\r\n")).unwrap_or_default();
    let part = |range| {
        let text = format!("\r\n--{boundary}\r\n{media_type}Content-Range: {range}\r\n\r\n");
        Part { text: Bytes::from(text), span: span(range) }
    };
    let closing = Part { text: Bytes::from(format!("\r\n--{boundary}--\r\n")), span: 0..0 };
    let content = Content::parts(body, ranges.iter().map(part).chain([closing]).collect());
    head.headers.remove_all(FIELDS_OF_THE_BYTES);
    head.headers.set(Field::ContentType, format!("multipart/byteranges; boundary={boundary}"));
    content
}

fn unsatisfiable(mut head: ResponseHead, total: u64) -> ResponseHead {
    // The lifetime goes too, so that no cache downstream stores the 416 in the object's place.
    const NOT_OF_AN_ERROR: FieldSet = FIELDS_OF_THE_BYTES.union(FieldSet::of(&[
        Field::CacheControl,
        Field::CdnCacheControl,
        Field::ContentEncoding,
        Field::ContentType,
        Field::Expires,
    ]));
    head.status = StatusCode::RANGE_NOT_SATISFIABLE;
    head.reason = None;
    head.headers.remove_all(NOT_OF_AN_ERROR);
    head.headers.add(Field::ContentRange, format!("bytes */{total}"));
    head
}
