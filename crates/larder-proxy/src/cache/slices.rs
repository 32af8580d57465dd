//! Large objects on disk, which are fetched and kept in slices. A range is widened to whole slices,
//! and an object with gaps is asked for its first gap. `gap_fill.rs` fetches any later gaps.

use std::ops::Range;
use std::sync::Arc;

use larder_http::syntax::ContentRange;
use larder_http::{Field, Method, ResponseHead, StatusCode};
use larder_rules::{Reason, Selection, is_not_modified, select, strong_validator};
use larder_store::disk::SLICE;
use larder_store::{DiskFill, Object, Portion};

use super::cacheability::{cacheability, provenance};
use super::locks::Leader;
use super::lookup::Miss;
use super::store::Fetched;
use super::{Cache, disk_fill};
use crate::base::{Outcome, Source};
use crate::deliver::{ClientConditions, FIELDS_OF_THE_BYTES, Head, Reply, StoredReply};
use crate::plan::{Hop, Request};
use crate::upstream::{Conditions, UpstreamResponse};

/// The bytes that a request needs of a whole object with this head.
pub(super) fn wanted_spans(
    request: &Request,
    head: &ResponseHead,
    length: Option<u64>,
) -> Vec<Range<u64>> {
    if request.method == Method::HEAD || is_not_modified(&request.headers, head) {
        return Vec::new();
    }
    match select(&request.headers, head, length) {
        Selection::Ranges(ranges) => ranges.iter().map(|range| range.start..range.end).collect(),
        Selection::Unsatisfiable(_) => Vec::new(),
        Selection::Whole | Selection::Absent => vec![Portion::whole(length).span],
    }
}

pub(super) fn range_field(span: &Range<u64>) -> String {
    format!("bytes={}-{}", span.start, span.end - 1)
}

pub(super) fn first_gap(request: &Request, object: &Object) -> Option<Range<u64>> {
    let extent = object.body.extent().filter(|extent| !extent.is_whole())?;
    let spans = wanted_spans(request, &object.stored.head, extent.length());
    spans.into_iter().find_map(|span| extent.gap(span))
}

impl Cache {
    /// Fetches slices in place of what the client asked for. If that is of no use, the leader is given back.
    pub(super) async fn fetch_slices(
        self: &Arc<Self>,
        leader: Leader,
        miss: &Miss,
    ) -> Result<Reply, Leader> {
        let request = Arc::clone(&leader.fetch.request);
        let is_worth_it = request.plan().may_slice
            && request.method == Method::GET
            && request.plan().hop != Hop::Relay
            && miss.candidate.is_none()
            && self.store.disk().is_some_and(|disk| disk.is_writable());
        let gap = miss.with_gaps.as_ref().and_then(|object| {
            Some((
                range_field(&first_gap(&request, object)?),
                Some(strong_validator(&object.stored.head.headers)?),
            ))
        });
        let widened = || {
            let range = larder_rules::widen(&request.headers, SLICE);
            Some((range.filter(|_| !self.tables.hit_for_miss.contains(&request))?, None))
        };
        let Some((range, version)) = gap.or_else(widened).filter(|_| is_worth_it) else {
            return Err(leader);
        };
        let mut response = match self
            .fetch_head(&request, Conditions::Range { range: &range, if_range: version }, None)
            .await
        {
            Ok(response) => response,
            Err(error) => return Ok(self.stale_or_error(&leader, miss, error.failure)),
        };
        let mut is_widened = false;
        match response.head.status.as_u16() {
            206 => {
                if let Some(fill) = self.begin_slices(&leader, miss, &mut response) {
                    return Ok(self.deliver_slices(leader, fill, response, miss.reason));
                }
                let has_it = select(&request.headers, &response.head, None) != Selection::Absent;
                if version.is_some() || !has_it {
                    return Err(leader);
                }
                is_widened = true;
            }
            // The origin may allow only the very range that a signature names.
            400 | 403 | 416 => return Err(leader),
            _ if larder_rules::invalidates_stored(response.head.status, request.directives()) => {
                if let Some(old) = &miss.with_gaps {
                    self.store.remove_object(old);
                }
            }
            _ => {}
        }
        let conditions = match version {
            Some(_) => ClientConditions::Unchecked,
            None => ClientConditions::CheckedByOrigin,
        };
        let fetched = Fetched { response, forwarded: miss.reason, conditions, is_widened };
        Ok(self.store_and_reply(leader, fetched, None))
    }

    /// Begins to store a 206 on disk, and gives `response` the head that the whole object would have. It gives
    /// that head too to a 206 that is all of a small object, which is then stored like any 200.
    fn begin_slices(
        &self,
        leader: &Leader,
        miss: &Miss,
        response: &mut UpstreamResponse,
    ) -> Option<DiskFill> {
        let request = &leader.fetch.request;
        let held = response.head.headers.only(Field::ContentRange).and_then(ContentRange::parse);
        let held = held.filter(|held| {
            response.body.length() == Some(held.length()) && !leader.is_cancelled()
        })?;
        let mut head =
            ResponseHead { status: StatusCode::OK, reason: None, ..response.head.clone() };
        head.headers.remove_all(FIELDS_OF_THE_BYTES.with(Field::ContentLength));
        let mut stored = cacheability(request, &head, response, Some(held.total?)).ok()?;
        if let Some(old) = &miss.with_gaps {
            stored.keep_codings_offered_for(&old.stored);
        }
        let ends = wanted_spans(request, &head, held.total).into_iter().map(|span| span.end);
        let portion = Portion {
            length: held.total,
            span: held.start..held.end,
            wanted_end: ends.max().unwrap_or(held.end),
        };
        let fill = self.store.begin_on_disk(request.key(), &stored, provenance(response), portion);
        let is_small_and_whole = held.total == Some(held.length()) && held.length() <= SLICE;
        if fill.is_some() || is_small_and_whole {
            response.head = head;
        }
        fill
    }

    fn deliver_slices(
        self: &Arc<Self>,
        leader: Leader,
        fill: DiskFill,
        response: UpstreamResponse,
        reason: Reason,
    ) -> Reply {
        let fetch = Arc::clone(&leader.fetch);
        let object = Arc::clone(fill.object());
        let request = &fetch.request;
        self.note_result(request, Ok(&object.stored), &response);
        let mut outcome = Outcome::new(Source::Miss, Some(reason));
        outcome.upstream_status = Some(StatusCode::PARTIAL_CONTENT);
        outcome.stored = true;
        let head = Head::Own(response.head);
        let reader = self.resumable_reader(request, Some(&fetch), &object);
        let stored = StoredReply {
            head,
            body: &object.body,
            reader,
            conditions: ClientConditions::Unchecked,
        };
        let reply = stored.select(request, outcome).of(&object);
        disk_fill::start(leader, fill, response.body);
        reply
    }
}

/// Cuts a 206 that is passed on, and not stored, back to the client's own range.
pub(super) fn narrow(request: &Request, response: &mut UpstreamResponse) {
    let held = response.head.headers.get(Field::ContentRange).and_then(ContentRange::parse);
    if let (Selection::Ranges(ranges), Some(held)) =
        (select(&request.headers, &response.head, None), held)
        && let [range] = ranges[..]
        && range != held
    {
        response.head.headers.remove_all(FIELDS_OF_THE_BYTES);
        response.head.headers.add(Field::ContentRange, range.to_string());
        response.body.narrow(range.start - held.start, range.length());
    }
}
