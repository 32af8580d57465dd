//! Large objects on disk, which are fetched and kept in slices. A range is widened to whole slices,
//! and an object with gaps is asked for its first gap. `mending.rs` sees to any later ones.

use std::ops::Range;
use std::sync::Arc;

use larder_http::syntax::ContentRange;
use larder_http::{Field, Method, ResponseHead, StatusCode};
use larder_rules::{Reason, Selection, is_not_modified, select, strong_validator};
use larder_store::disk::SLICE;
use larder_store::{DiskFill, Object, Portion};

use crate::cache::disk_fill;
use crate::cache::locks::Lead;
use crate::deliver::ranges::{OF_THE_CUT, Presentation};
use crate::deliver::reply::Head;
use crate::pipeline::{Miss, judge, provenance};
use crate::upstream::{Conditions, UpstreamResponse};
use crate::{Hop, Outcome, Proxy, Reply, Request, Source};

/// This much of a body is checked before its head is sent, so that damage there is just a miss.
const CHECKED_AHEAD: u64 = 16 << 20;

/// The bytes that a request needs of a whole object with this head.
pub(crate) fn wanted_spans(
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

pub(crate) fn range_field(span: &Range<u64>) -> String {
    format!("bytes={}-{}", span.start, span.end - 1)
}

fn first_gap(request: &Request, object: &Object) -> Option<Range<u64>> {
    let extent = object.body.extent().filter(|extent| !extent.is_whole())?;
    let spans = wanted_spans(request, &object.stored.head, extent.length());
    spans.into_iter().find_map(|span| extent.gap(span))
}

impl Proxy {
    /// As `look_up`, for a request that memory has missed for this `reason`.
    pub(crate) async fn look_on_disk(
        self: &Arc<Self>,
        request: &Request,
        reason: Reason,
    ) -> Result<Reply, Miss> {
        let found = self.store.recall(request.key(), &request.headers, &request.demands).await;
        let found =
            found.map_err(|why| Miss::plain(if why == Reason::UriMiss { reason } else { why }))?;
        if first_gap(request, &found.object).is_some() {
            if found.object.stored.is_anothers(&request.demands) {
                return Err(Miss::plain(Reason::Authorization));
            }
            return Err(Miss {
                with_gaps: Some(Arc::clone(&found.object)),
                ..Miss::plain(Reason::Partial)
            });
        } else if let Some(extent) = found.object.body.extent()
            && let Some(span) =
                wanted_spans(request, &found.object.stored.head, extent.length()).first()
        {
            let ahead = span.start..span.end.min(span.start + CHECKED_AHEAD);
            let checked = extent.check(ahead, larder_store::patience(&request.demands).1).await;
            checked.map_err(|_| Miss::plain(Reason::UriMiss))?;
        }
        self.use_found(request, found, self.clock.time())
    }

    /// Fetches slices in place of what the client asked for. If that is no use, the lead comes back.
    pub(crate) async fn fetch_slices(
        self: &Arc<Self>,
        lead: Lead,
        miss: &Miss,
    ) -> Result<Reply, Lead> {
        let request = Arc::clone(&lead.flight.request);
        let is_worth_it = request.is_sliced
            && request.method == Method::GET
            && request.hop != Hop::Passing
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
            Some((range.filter(|_| !self.flights.was_unshared(&request))?, None))
        };
        let Some((range, version)) = gap.or_else(widened).filter(|_| is_worth_it) else {
            return Err(lead);
        };
        let mut answer = match self.ask(&request, Conditions::Range(&range, version), None).await {
            Ok(answer) => answer,
            Err(error) => return Ok(self.recover(&lead, miss, error.failure)),
        };
        match answer.head.status.as_u16() {
            206 => {
                if let Some((fill, head)) = self.begin_slices(&lead, &mut answer) {
                    return Ok(self.deliver_slices(
                        lead,
                        fill,
                        UpstreamResponse { head, ..answer },
                        miss.reason,
                    ));
                }
                let has_it = select(&request.headers, &answer.head, None) != Selection::Absent;
                if version.is_some() || !has_it {
                    return Err(lead);
                }
                answer.is_widened = true;
            }
            // It may allow only the very range that a signature names.
            400 | 403 | 416 => return Err(lead),
            _ if larder_rules::retires_stored(answer.head.status, &request.demands) => {
                miss.with_gaps.iter().for_each(|old| self.store.forget(old));
            }
            _ => {}
        }
        Ok(self.keep(lead, answer, miss.reason, None, version.is_none()))
    }

    /// With the head that the whole object would have. A small one's `answer` becomes a 200 instead.
    fn begin_slices(
        &self,
        lead: &Lead,
        answer: &mut UpstreamResponse,
    ) -> Option<(DiskFill, ResponseHead)> {
        let request = &lead.flight.request;
        let held = answer.head.headers.only(Field::ContentRange).and_then(ContentRange::parse);
        let held =
            held.filter(|held| answer.body.length() == Some(held.length()) && lead.is_wanted())?;
        let mut head = ResponseHead { status: StatusCode::OK, reason: None, ..answer.head.clone() };
        head.headers.remove_all(OF_THE_CUT.with(Field::ContentLength));
        let stored = judge(request, &head, answer, Some(held.total?)).ok()?;
        let ends = wanted_spans(request, &head, held.total).into_iter().map(|span| span.end);
        let portion = Portion {
            length: held.total,
            span: held.start..held.end,
            wanted_end: ends.max().unwrap_or(held.end),
        };
        let Some(fill) =
            self.store.begin_on_disk(request.key(), &stored, provenance(answer), portion)
        else {
            if held.total == Some(held.length()) && held.length() <= SLICE {
                answer.head = head;
            }
            return None;
        };
        Some((fill, head))
    }

    fn deliver_slices(
        self: &Arc<Self>,
        lead: Lead,
        fill: DiskFill,
        answer: UpstreamResponse,
        reason: Reason,
    ) -> Reply {
        let (flight, object) = (Arc::clone(&lead.flight), Arc::clone(fill.object()));
        let request = &flight.request;
        self.note_sharing(request, Ok(&object.stored), &answer);
        let mut outcome = Outcome::new(Source::Miss, Some(reason));
        (outcome.upstream_status, outcome.stored) = (Some(StatusCode::PARTIAL_CONTENT), true);
        let (head, sequel) = (Head::Own(answer.head), self.sequel(request, Some(&flight), &object));
        let presentation =
            Presentation { head, body: &object.body, sequel, conditions_judged: false };
        let reply = presentation.reply(request, outcome).of(&object);
        disk_fill::start(lead, fill, answer.body);
        reply
    }
}

/// Cuts a 206 that is passed on, and not stored, back to the client's own range.
pub(crate) fn narrow(request: &Request, answer: &mut UpstreamResponse) {
    let held = answer.head.headers.get(Field::ContentRange).and_then(ContentRange::parse);
    if let (Selection::Ranges(ranges), Some(held)) =
        (select(&request.headers, &answer.head, None), held)
        && let [range] = ranges[..]
        && range != held
    {
        answer.head.headers.remove_all(OF_THE_CUT);
        answer.head.headers.add(Field::ContentRange, range.to_string());
        answer.body.narrow(range.start - held.start, range.length());
    }
}
