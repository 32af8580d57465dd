//! What becomes of a new reply: it is stored in memory or on disk if it may be, and delivered either way.

use std::sync::Arc;

use larder_http::{Method, StatusCode};
use larder_rules::{Audience, Reason, Stored};
use larder_store::{Admission, DiskFill, Fill, Found, Identity, Object, Portion};

use super::cacheability::{cacheability, provenance};
use super::locks::Leader;
use super::{Cache, disk_fill, memory_fill, slices};
use crate::base::{Outcome, Source};
use crate::deliver::{ClientConditions, Head, Reply, Storable, StoredReply};
use crate::plan::{Hop, Request};
use crate::upstream::UpstreamResponse;

/// A new reply, and how it was asked for.
pub(super) struct Fetched {
    pub(super) response: UpstreamResponse,
    /// Why the request went upstream.
    pub(super) forwarded: Reason,
    pub(super) conditions: ClientConditions,
    /// The reply is a 206 for more than the client asked for.
    pub(super) is_widened: bool,
}

impl Fetched {
    pub(super) fn new(response: UpstreamResponse, forwarded: Reason) -> Self {
        Self {
            response,
            forwarded,
            conditions: ClientConditions::CheckedByOrigin,
            is_widened: false,
        }
    }
}

/// The stored object that a new reply may replace. It is not held, so that it can be evicted to make room.
struct Previous {
    /// `None` if the new reply is just another range of the same version.
    outdated: Option<Identity>,
    /// The object is a copy for the request's API keys alone.
    is_own_copy: bool,
}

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

impl Cache {
    /// `old` is the stale object that the lookup found, and that the origin did not confirm.
    pub(super) fn store_and_reply(
        self: &Arc<Self>,
        mut leader: Leader,
        fetched: Fetched,
        old: Option<Found>,
    ) -> Reply {
        let Fetched { mut response, forwarded, conditions, is_widened } = fetched;
        let fetch = Arc::clone(&leader.fetch);
        let request = &*fetch.request;
        let length = response.body.length();

        let stored = check_storable(&leader, &response, old.as_ref());
        let previous = old.map(|old| self.release(request, old, &stored, &response));
        let outdates_older = outdates_older(request, &stored, &response);
        let owner = stored.as_ref().ok().and_then(|stored| stored.audience.owner());
        let size = |stored| self.store.size_of(request.key(), stored, length.unwrap_or(0));
        let weight = stored.as_ref().ok().map(size);
        let storable = stored.as_ref().ok().zip(weight).filter(|_| length.is_some());
        let storable = storable.map(|(stored, size)| Storable::new(stored, size));

        let writer =
            stored.and_then(|it| self.begin_fill(&leader, it, &response, previous.as_ref()));
        // For a hit-for-miss URL, no older fetch is likely to store anything either.
        if writer.is_err()
            && outdates_older
            && request.method != Method::HEAD
            && !self.tables.hit_for_miss.contains(request)
        {
            leader.supersede_older(&response.head.headers, response.requested.instant, owner);
        }
        self.note_result(request, writer.as_ref().map(|it| &it.object().stored), &response);

        let outcome = Outcome::new(Source::Miss, Some(forwarded));
        let writer = match writer {
            Ok(writer) => writer,
            Err(reason) => {
                let is_error = response.head.status.is_server_error();
                let is_gone = |old: &Previous| outdates_older || (old.is_own_copy && !is_error);
                if let Some(identity) = previous.filter(is_gone).and_then(|old| old.outdated) {
                    self.store.remove_by_identity(request.key(), identity);
                }
                if is_widened {
                    slices::narrow(request, &mut response);
                }
                let weight = weight.filter(|_| reason != Reason::TooLarge);
                let reply = response.relay(request, Outcome { detail: Some(reason), ..outcome });
                return Reply { storable, weight, ..reply };
            }
        };

        if request.plan().hop == Hop::MustStore {
            self.backend.note_chosen(request);
        }
        let outcome =
            Outcome { upstream_status: Some(response.head.status), stored: true, ..outcome };
        let reply = StoredReply {
            head: Head::Own(response.head),
            body: &writer.object().body,
            reader: self.resumable_reader(request, Some(&fetch), writer.object()),
            conditions,
        };
        let reply = reply.select(request, outcome);
        let source = Some(Arc::clone(writer.object()));
        leader.predecessor = previous.and_then(|old| old.outdated);
        match writer {
            Writer::Memory(fill) => memory_fill::start(leader, fill, response.body),
            Writer::Disk(fill) => disk_fill::start(leader, fill, response.body),
        }
        Reply { storable, weight, address: response.address, source, ..reply }
    }

    /// Counts a hit on `old`, removes the copies on disk that `new` supersedes, and releases `old`.
    fn release(
        &self,
        request: &Request,
        old: Found,
        new: &Result<Stored, Reason>,
        UpstreamResponse { head, .. }: &UpstreamResponse,
    ) -> Previous {
        self.store.record_hit(&old, request.arrived.instant);
        if let Ok(new) = new {
            self.store.remove_superseded_from_disk(&old.object, new);
        }
        let is_current = head.status == StatusCode::PARTIAL_CONTENT
            && larder_rules::is_same_version(&old.object.stored.head.headers, &head.headers);
        Previous {
            outdated: (!is_current).then(|| old.object.identity()),
            is_own_copy: matches!(old.object.stored.audience, Audience::KeyHolder(_)),
        }
    }

    fn begin_fill(
        &self,
        leader: &Leader,
        stored: Stored,
        response: &UpstreamResponse,
        previous: Option<&Previous>,
    ) -> Result<Writer, Reason> {
        let request = &leader.fetch.request;
        let hop = request.plan().hop;
        // The policy may not refuse a reply that has waiters, since each would go to the origin. Nor may it refuse
        // a new version of a stored object, or a reply that the cluster chose this node for.
        let force_admission =
            previous.is_some() || leader.fetch.has_waiters() || hop == Hop::MustStore;
        if hop == Hop::Relay && !force_admission {
            return Err(Reason::NotAdmitted);
        }
        let key = request.key();
        let provenance = provenance(response);
        let length = response.body.length();
        let admission = if force_admission { Admission::Forced } else { Admission::ByPolicy };
        match self.store.begin_on_disk(key, &stored, provenance, Portion::whole(length)) {
            Some(fill) => Ok(Writer::Disk(fill)),
            None => {
                self.store.begin(key, stored, provenance, length, admission).map(Writer::Memory)
            }
        }
    }

    /// Remembers who was given a reply, and whether requests for its URL should wait for each other.
    pub(super) fn note_result(
        &self,
        request: &Request,
        stored: Result<&Stored, &Reason>,
        response: &UpstreamResponse,
    ) {
        if let Ok(stored) = stored {
            self.grant(request, stored);
        }
        self.tables.hit_for_miss.update(request, stored, response);
    }
}

fn check_storable(
    leader: &Leader,
    response: &UpstreamResponse,
    old: Option<&Found>,
) -> Result<Stored, Reason> {
    let request = &leader.fetch.request;
    if request.method == Method::HEAD {
        return Err(Reason::Method);
    } else if leader.is_cancelled() {
        return Err(Reason::Invalidated);
    } else if old.is_some_and(|old| !old.object.stored.head.status.is_server_error())
        && response.head.status.is_server_error()
    {
        // An error is no newer version of the page, which may yet be served stale.
        return Err(Reason::Status);
    }
    let stored = cacheability(request, &response.head, response, response.body.length())?;
    match leader.is_superseded(&stored, response.requested.instant) {
        true => Err(Reason::Superseded),
        false => Ok(stored),
    }
}

/// Whether the reply shows that earlier replies for its URL are out of date, even if it is not stored itself.
fn outdates_older(
    request: &Request,
    stored: &Result<Stored, Reason>,
    response: &UpstreamResponse,
) -> bool {
    match stored {
        Ok(_) => true,
        Err(Reason::Superseded | Reason::NotTheFile) => false,
        Err(_) => larder_rules::invalidates_stored(response.head.status, request.directives()),
    }
}
