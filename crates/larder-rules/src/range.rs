//! Which bytes of a stored reply a request wants (RFC 9110 section 14).

use larder_http::syntax::{ContentRange, members, number, split_once};
use larder_http::{Field, Headers, ResponseHead, StatusCode};

use crate::conditional::range_applies;

/// A request for more ranges gets the whole object, as RFC 9110 section 14.2 allows.
const MAX_RANGES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    /// One or more ranges, all within the stored bytes.
    Ranges(Vec<ContentRange>),
    /// Every range begins past the end of an object of this length.
    Unsatisfiable(u64),
    /// The stored reply is a fragment that lacks some of the bytes.
    Absent,
}

/// `length` is the length of a 200's body, if known. A 206 has its own `Content-Range`.
pub fn select(request: &Headers, reply: &ResponseHead, length: Option<u64>) -> Selection {
    let requested = request.only(Field::Range).filter(|_| range_applies(request, &reply.headers));
    if reply.status == StatusCode::PARTIAL_CONTENT {
        let held = reply.headers.get(Field::ContentRange).and_then(ContentRange::parse);
        let ranges = requested.zip(held).and_then(|(requested, held)| {
            let within = |range: &ContentRange| held.start <= range.start && range.end <= held.end;
            resolve(requested, held.total).filter(|all| !all.is_empty() && all.iter().all(within))
        });
        return ranges.map_or(Selection::Absent, Selection::Ranges);
    }
    let length = length.filter(|&length| length > 0 && reply.status == StatusCode::OK);
    let Some((requested, length)) = requested.zip(length) else { return Selection::Whole };
    match resolve(requested, Some(length)) {
        None => Selection::Whole,
        Some(ranges) if ranges.is_empty() => Selection::Unsatisfiable(length),
        Some(ranges) => Selection::Ranges(ranges),
    }
}

/// A `Range` for the whole slices that hold the request's one range.
pub fn widen(request: &Headers, slice: u64) -> Option<String> {
    let (unit, list) = split_once(request.only(Field::Range)?, b'=')?;
    let start_of = |offset: u64| offset - offset % slice;
    (unit.eq_ignore_ascii_case(b"bytes") && members(list).count() == 1).then_some(())?;
    Some(match split_once(members(list).next()?, b'-')? {
        // The slice boundary is unknown until the length is, so ask for enough to cover it.
        (b"", suffix) => {
            format!("bytes=-{}", number(suffix).filter(|&n| n > 0)?.checked_add(slice - 1)?)
        }
        (first, b"") => format!("bytes={}-", start_of(number(first)?)),
        (first, last) => {
            let (first, last) = Some((number(first)?, number(last)?)).filter(|(a, b)| a <= b)?;
            format!("bytes={}-{}", start_of(first), start_of(last) + (slice - 1))
        }
    })
}

/// The satisfiable ranges, or `None` if the field is to be ignored.
fn resolve(field: &[u8], total: Option<u64>) -> Option<Vec<ContentRange>> {
    let (unit, list) = split_once(field, b'=')?;
    if !unit.eq_ignore_ascii_case(b"bytes") || !(1..=MAX_RANGES).contains(&members(list).count()) {
        return None;
    }
    let mut ranges = Vec::new();
    for member in members(list) {
        let (start, end) = match split_once(member, b'-')? {
            (b"", suffix) => (total?.saturating_sub(number(suffix)?), total?),
            (first, b"") => (number(first)?, total?),
            (first, last) => {
                let first = number(first)?;
                let last = number(last)?;
                let end = (first <= last).then(|| last.saturating_add(1))?;
                (first, end.min(total.unwrap_or(end)))
            }
        };
        if start < end {
            ranges.push(ContentRange { start, end, total });
        }
    }
    // Overlapping ranges would make a small request draw a huge reply.
    let sum = ranges.iter().try_fold(0u64, |sum, range| sum.checked_add(range.length()))?;
    total.is_none_or(|total| sum <= total).then_some(ranges)
}
