//! The cache: which stored reply answers a request, which fetches are shared, and what is stored.
//!
//! The caching RFCs' decisions are in `larder-rules`, and the objects in `larder-store`. This folder puts them in
//! order. A hit runs only `lookup`. A miss goes through `miss`, `fetch`, `store` and a fill. Replies come from a
//! [`Backend`], so the cache knows nothing of routes or sockets. Of a cluster it knows only whether the plan's
//! `Hop` asks it to store a reply.

mod cacheability;
mod coded_copies;
mod collapse;
mod disk_fill;
mod fetch;
mod gap_fill;
mod hit_for_miss;
mod locks;
mod lookup;
mod memory_fill;
mod miss;
mod pass;
mod private;
mod purge;
mod revalidate;
mod slices;
mod stale;
mod store;
mod superseded;
mod tag_purges;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use larder_http::raw_bytes::percent_encoded;
use larder_rules::Reason;
use larder_store::Store;

use crate::base::{Clock, Failure};
use crate::config::Timeouts;
use crate::deliver::Reply;
use crate::plan::Request;
use crate::telemetry::Telemetry;
use crate::upstream::{Conditions, FetchError, Upload, UpstreamResponse};
use coded_copies::CopiesUnderWay;
pub(crate) use coded_copies::{CodedCopy, LONGEST_CODED};
use hit_for_miss::HitForMiss;
use locks::CacheLocks;
use private::Grants;
use stale::SilentOrigins;
use tag_purges::TagPurges;

/// Where the cache gets replies from.
pub(crate) trait Backend: Send + Sync {
    /// Sends a request on, and waits for the head of the reply.
    fn fetch<'a>(
        &'a self,
        request: &'a Request,
        conditions: Conditions<'a>,
        upload: Option<Upload>,
    ) -> BoxFuture<'a, Result<UpstreamResponse, FetchError>>;

    /// The cache has begun to store the reply to a request that came by [`Hop::MustStore`](crate::plan::Hop::MustStore).
    fn note_chosen(&self, request: &Request);
}

/// The cache under one set of settings.
pub(crate) struct Cache {
    backend: Box<dyn Backend>,
    timeouts: Timeouts,
    // These outlive a reload.
    store: Arc<Store>,
    tables: Arc<Tables>,
    clock: Arc<Clock>,
    telemetry: Arc<Telemetry>,
}

/// What the cache remembers besides its objects.
#[derive(Default)]
struct Tables {
    locks: CacheLocks,
    copies_under_way: CopiesUnderWay,
    hit_for_miss: HitForMiss,
    grants: Grants,
    tag_purges: TagPurges,
    silent_origins: SilentOrigins,
}

impl Cache {
    pub(crate) fn new(
        store: Arc<Store>,
        backend: impl Backend + 'static,
        timeouts: Timeouts,
        clock: Arc<Clock>,
        telemetry: Arc<Telemetry>,
    ) -> Self {
        Self {
            backend: Box::new(backend),
            timeouts,
            store,
            tables: Arc::default(),
            clock,
            telemetry,
        }
    }

    pub(crate) fn after_reload(&self, backend: impl Backend + 'static, timeouts: Timeouts) -> Self {
        Self {
            backend: Box::new(backend),
            timeouts,
            store: Arc::clone(&self.store),
            tables: Arc::clone(&self.tables),
            clock: Arc::clone(&self.clock),
            telemetry: Arc::clone(&self.telemetry),
        }
    }

    /// Answers a request from the store, from another request's fetch, or from the backend.
    pub(crate) async fn handle(
        self: &Arc<Self>,
        request: Arc<Request>,
        upload: Option<Upload>,
    ) -> Reply {
        match request.plan().bypass {
            Some(reason) => self.pass(request, upload, reason).await,
            None => miss::run(self, request).await,
        }
    }

    /// Whether a request's fetch can end when its client leaves. Otherwise other clients may be waiting for the
    /// reply, or come for it later.
    pub(crate) fn may_abandon(&self, request: &Request) -> bool {
        request.plan().bypass.is_some() || self.tables.hit_for_miss.contains(request)
    }

    pub(crate) fn urls_being_fetched(&self) -> Vec<String> {
        self.tables.locks.urls().iter().map(|url| percent_encoded(url).into_owned()).collect()
    }

    /// `forwarded` is why the request went upstream, if it got that far.
    fn fail(&self, failure: &Failure, forwarded: Option<Reason>) -> Reply {
        Reply::failure(failure, forwarded, self.clock.time())
    }
}
