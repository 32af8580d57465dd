//! Undoing a reply's content codings, since callers get the plain body.

use larder_http::syntax::ContentRange;
use larder_http::{Field, ResponseHead, StatusCode};
use larder_proxy::{Failure, content_codings, undo_coding};

use crate::payload::BufferedBody;

/// The codings to undo, in the order they were applied. A fragment cannot be decoded alone.
pub(crate) fn of(head: &ResponseHead) -> Result<Vec<String>, Failure> {
    let is_whole = head.may_have_body() && !is_fragment(head);
    if is_whole { content_codings(&head.headers) } else { Ok(Vec::new()) }
}

pub(crate) fn is_fragment(head: &ResponseHead) -> bool {
    let range = || head.headers.get(Field::ContentRange).and_then(ContentRange::parse);
    head.status == StatusCode::PARTIAL_CONTENT
        && range().is_none_or(|range| range.total != Some(range.length()))
}

pub(crate) fn undo(codings: &[String], mut body: BufferedBody) -> Result<BufferedBody, Failure> {
    for coding in codings.iter().rev() {
        if !body.bytes.is_empty() {
            let mut output = body.empty_like();
            undo_coding(coding, &body.bytes, |data| output.push(data))?;
            body = output;
        }
    }
    Ok(body)
}
