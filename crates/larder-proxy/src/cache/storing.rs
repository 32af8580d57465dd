//! What becomes of a new reply: it is stored in memory or on disk if it may be, and delivered either way.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use larder_http::{Method, StatusCode};
use larder_rules::{Audience, Reason, Stored};
use larder_store::{DiskFill, Fill, Found, Object, Portion};

use crate::cache::locks::Lead;
use crate::cache::{disk_fill, memory_fill, slices};
use crate::deliver::ranges::Presentation;
use crate::deliver::reply::Head;
use crate::pipeline::{judge, provenance};
use crate::upstream::UpstreamResponse;
use crate::{Content, Hop, Outcome, Proxy, Reply, Request, Source, Storable};

enum Writer {
    Memory(Fill),
    Disk(DiskFill),
}

impl Writer {
    fn object(&self) -> &Arc<Object> {
        match self {
            Self::Memory(fill) => fill.object(),
            Self::Disk(fill) => fill.object(),
        }
    }
}

impl Proxy {
    fn begin(
        &self,
        request: &Request,
        stored: Stored,
        answer: &UpstreamResponse,
        insists: bool,
    ) -> Result<Writer, Reason> {
        let (key, provenance, length) = (request.key(), provenance(answer), answer.body.length());
        if request.hop == Hop::Passing && !insists {
            return Err(Reason::NotAdmitted);
        }
        match self.store.begin_on_disk(key, &stored, provenance, Portion::whole(length)) {
            Some(fill) => Ok(Writer::Disk(fill)),
            None => self.store.begin(key, stored, provenance, length, insists).map(Writer::Memory),
        }
    }

    pub(crate) fn keep(
        self: &Arc<Self>,
        mut lead: Lead,
        answer: UpstreamResponse,
        forwarded: Reason,
        old: Option<Found>,
        conditions_judged: bool,
    ) -> Reply {
        let (flight, status) = (Arc::clone(&lead.flight), answer.head.status);
        let (request, length) = (&flight.request, answer.body.length());
        let stored = match request.method {
            Method::HEAD => Err(Reason::Method),
            _ if !lead.is_wanted() => Err(Reason::Invalidated),
            // An error is no newer version of a page that may yet stand in for the origin.
            _ if old.is_some() && status.is_server_error() => Err(Reason::Status),
            _ => judge(request, &answer.head, &answer, length),
        };
        let asked = answer.requested.instant;
        let stored = stored.and_then(|stored| match lead.is_overtaken(&stored, asked) {
            true => Err(Reason::Superseded),
            false => Ok(stored),
        });
        let owner = stored.as_ref().ok().and_then(|stored| stored.audience.owner());
        let outdates_older = match &stored {
            Ok(_) => true,
            Err(Reason::Superseded | Reason::NotTheFile) => false,
            Err(_) => larder_rules::retires_stored(status, &request.demands),
        };
        let is_own_copy = old
            .as_ref()
            .is_some_and(|it| matches!(it.object.stored.audience, Audience::KeyHolder(_)));
        let had_old = old.is_some();
        // Held on to, the old object could not be evicted to make room for the new one.
        let predecessor = old.and_then(|old| {
            self.store.used(&old, request.arrived.instant);
            stored.iter().for_each(|new| self.store.note_successor(&old.object, new));
            // Another range of the same version does not outdate it.
            let is_current = status == StatusCode::PARTIAL_CONTENT
                && larder_rules::is_same_version(
                    &old.object.stored.head.headers,
                    &answer.head.headers,
                );
            (!is_current).then(|| old.object.identity())
        });
        let size = |stored| self.store.size_of(request.key(), stored, length.unwrap_or(0));
        let weight = stored.as_ref().ok().map(size);
        let storable = stored.as_ref().ok().zip(weight).filter(|_| length.is_some());
        let storable = storable.map(|(stored, size)| Storable::new(stored, size));
        // To refuse it would send each waiter to the origin, or lose a page that had earned its place.
        let insists = had_old || flight.is_awaited.load(Relaxed) || request.hop == Hop::Chosen;
        let fill = stored.and_then(|stored| self.begin(request, stored, &answer, insists));
        // For a URL that is never shared, no older fetch is likely to store anything either.
        if fill.is_err()
            && outdates_older
            && request.method != Method::HEAD
            && !self.flights.was_unshared(request)
        {
            lead.overtake(&answer.head.headers, asked, owner);
        }
        self.note_sharing(request, fill.as_ref().map(|fill| &fill.object().stored), &answer);
        let mut outcome = Outcome::new(Source::Miss, Some(forwarded));
        let fill = match fill {
            Ok(fill) => fill,
            Err(reason) => {
                if let Some(old) = predecessor
                    .filter(|_| outdates_older || (is_own_copy && !status.is_server_error()))
                {
                    self.store.remove_by_identity(request.key(), old);
                }
                return Reply {
                    storable,
                    weight: weight.filter(|_| reason != Reason::TooLarge),
                    ..relay(request, answer, Outcome { detail: Some(reason), ..outcome })
                };
            }
        };
        if let Some(cluster) = self.cluster().filter(|_| request.hop == Hop::Chosen) {
            cluster.note_chosen(request.key().url, request.key().hash);
        }
        (outcome.upstream_status, outcome.stored) = (Some(status), true);
        let (body, sequel) =
            (&fill.object().body, self.sequel(request, Some(&flight), fill.object()));
        let head = Head::Own(answer.head);
        let reply = Presentation { head, body, sequel, conditions_judged }.reply(request, outcome);
        lead.predecessor = predecessor;
        match fill {
            Writer::Memory(fill) => memory_fill::start(lead, fill, answer.body),
            Writer::Disk(fill) => disk_fill::start(lead, fill, answer.body),
        }
        Reply { storable, weight, address: answer.address, ..reply }
    }
}

/// Delivers a reply straight from the origin, at the client's pace.
pub(crate) fn relay(request: &Request, mut answer: UpstreamResponse, outcome: Outcome) -> Reply {
    if answer.is_widened {
        slices::narrow(request, &mut answer);
    }
    let UpstreamResponse { head, mut body, address, .. } = answer;
    let content = match body.take_switched() {
        Some(wire) => Content::switched(wire),
        None if request.method == Method::HEAD || !head.may_have_body() => Content::absent(),
        None => Content::upstream(body),
    };
    Reply { address, ..Reply::new(Head::Own(head), content, outcome) }
}
