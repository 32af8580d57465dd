//! Cuts a stored reply to what one request wants of it: all, a 304, or ranges.

use std::sync::Arc;

use bytes::Bytes;
use larder_http::syntax::ContentRange;
use larder_http::{Field, FieldSet, Method, ResponseHead, StatusCode};
use larder_rules::{Selection, is_not_modified, not_modified_head, select};
use larder_store::Body;

use crate::cache::gap_fill::ResumableReader;
use crate::deliver::content::Holder;
use crate::deliver::reply::Head;
use crate::{Content, Outcome, Reply, Request};

pub(crate) struct Presentation<'a> {
    pub(crate) head: Head,
    pub(crate) body: &'a Arc<Body>,
    /// For a body on disk, or one of unknown length that is still arriving.
    pub(crate) sequel: Option<Box<ResumableReader>>,
    /// The origin has seen the client's conditions, and its word on them stands.
    pub(crate) conditions_judged: bool,
}

impl Presentation<'_> {
    pub(crate) fn reply(self, request: &Request, outcome: Outcome) -> Reply {
        let Self { head, body, sequel, conditions_judged } = self;
        let own = |(head, content)| Reply::new(Head::Own(head), content, outcome);
        if !conditions_judged && is_not_modified(&request.headers, head.get()) {
            return own((not_modified_head(&head.to_own()), Content::absent()));
        }
        if request.headers.has(Field::Range) && request.method == Method::GET {
            match select(&request.headers, head.get(), body.length()) {
                Selection::Ranges(ranges) => {
                    let (head, content) = partial(head.to_own(), body, &ranges);
                    return own((head, content.with(sequel)));
                }
                Selection::Unsatisfiable(total) => return own(unsatisfiable(head.to_own(), total)),
                Selection::Whole | Selection::Absent => {}
            }
        }
        let content = match &head {
            Head::Stored(object, _) if object.is_local() => {
                Content::whole(Holder::Object(object.clone()))
            }
            _ => Content::whole(Holder::Body(Arc::clone(body))),
        };
        Reply::new(head, content.with(sequel), outcome)
    }
}

/// Fields that are true of the bytes that the origin sent, and of no other cut.
pub(crate) const OF_THE_CUT: FieldSet =
    FieldSet::of(&[Field::ContentDigest, Field::ContentMd5, Field::ContentRange]);

fn partial(
    mut head: ResponseHead,
    body: &Arc<Body>,
    ranges: &[ContentRange],
) -> (ResponseHead, Content) {
    let held = head.headers.get(Field::ContentRange).and_then(ContentRange::parse);
    let held = held.filter(|_| head.status == StatusCode::PARTIAL_CONTENT);
    let offset = held.map_or(0, |held| held.start);
    let span = |range: &ContentRange| range.start - offset..range.end - offset;
    (head.status, head.reason) = (StatusCode::PARTIAL_CONTENT, None);
    if let [range] = ranges {
        if held != Some(*range) {
            head.headers.remove_all(OF_THE_CUT);
            head.headers.add(Field::ContentRange, range.to_string());
        }
        return (head, Content::span(body, span(range)));
    }
    let boundary = format!("{:032x}", fastrand::u128(..));
    let media_type = head.headers.get(Field::ContentType).map(String::from_utf8_lossy);
    let media_type =
        media_type.map(|value| format!("Content-Type: {value}\r\n")).unwrap_or_default();
    let part = |range| {
        let text = format!("\r\n--{boundary}\r\n{media_type}Content-Range: {range}\r\n\r\n");
        (Bytes::from(text), span(range))
    };
    let closing = (Bytes::from(format!("\r\n--{boundary}--\r\n")), 0..0);
    let content = Content::parts(body, ranges.iter().map(part).chain([closing]).collect());
    head.headers.remove_all(OF_THE_CUT);
    head.headers.set(Field::ContentType, format!("multipart/byteranges; boundary={boundary}"));
    (head, content)
}

fn unsatisfiable(mut head: ResponseHead, total: u64) -> (ResponseHead, Content) {
    // Without its lifetime, so that no cache further on keeps the 416 for the object.
    const NOT_OF_AN_ERROR: FieldSet = OF_THE_CUT.union(FieldSet::of(&[
        Field::CacheControl,
        Field::CdnCacheControl,
        Field::ContentEncoding,
        Field::ContentType,
        Field::Expires,
    ]));
    (head.status, head.reason) = (StatusCode::RANGE_NOT_SATISFIABLE, None);
    head.headers.remove_all(NOT_OF_AN_ERROR);
    head.headers.add(Field::ContentRange, format!("bytes */{total}"));
    (head, Content::text(String::new()))
}
