//! The steps of a request, from its plan to its reply. Each step calls the folder that does the work.
//!
//! ```text
//! front/ -> plan/ -> admit -> hit ------------------------------------------> for_client -> front/
//!                              '-> handle -> place -> cache/ -> upstream/ ------^
//!                                    |         |
//!                                 mirror/   cluster/
//! ```
//!
//! A front end has the [`Planner`] plan the request. It then calls [`Pipeline::admit`], [`Pipeline::hit`], and
//! on a miss [`Pipeline::handle`]. Last, it sends the [`Reply`].

mod backend;
mod build;
mod compress;
mod esi;
mod preview;
mod purge;
mod tunnel;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use larder_http::{Field, FieldSet};

use crate::base::{Failure, Source};
use crate::cache::Cache;
use crate::cluster::{Cluster, Dispatch, Dispatched, Peers};
use crate::deliver::{Reply, apply_site_rules};
use crate::esi::keep_from_other_caches;
use crate::mirror::{Mirrors, Subrequests, adapt_headers};
use crate::plan::{Handler, Hop, Planner, Request};
use crate::telemetry::Telemetry;
use crate::upstream::{Upload, Upstream, buffer_small_upload};

pub use preview::{Forwarding, Handling, Preview};

/// The owners of all state, under one set of settings.
pub(crate) struct Pipeline {
    pub(crate) planner: Arc<Planner>,
    pub(crate) mirrors: Mirrors,
    pub(crate) peers: Arc<Peers>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) telemetry: Arc<Telemetry>,
}

impl Pipeline {
    /// Step 1. Makes the checks that a plan cannot, because they depend on more than the settings.
    pub(crate) fn admit(&self, mut request: Request) -> Result<Request, Failure> {
        // A mirror's URL is larder's own. It is the subrequests' URLs that are fetched, and checked.
        if !matches!(request.plan().handler, Handler::Mirror(_) | Handler::Local(_)) {
            self.upstream.check_literal_address(&request)?;
        }
        // NTLM and Negotiate log a connection in, which must then stay out of the pool.
        if request.plan().bypass.is_some() && request.headers.logs_connection_in() {
            request.session.get_or_insert_default().pin();
        }
        Ok(request)
    }

    /// Step 2. The reply, if memory or a rule has one. A hit runs nothing more, and awaits nothing.
    pub(crate) fn hit(&self, request: &Request) -> Option<Reply> {
        let plan = request.plan();
        let is_for_cache = matches!(plan.handler, Handler::Cache | Handler::MirroredFile(_));
        if !is_for_cache || plan.bypass.is_some() || plan.hop == Hop::Unplaced {
            return reply_by_rule(request);
        }
        let mut reply = self.cache.hit(request)?;
        if esi::needs_assembly(request, &reply) {
            return None;
        } else if plan.route.options.compress {
            reply = self.compress_hit(request, reply)?;
        }
        self.telemetry.observer.observe(request, &reply);
        for_client(request, &mut reply);
        Some(reply)
    }

    /// Step 3. Answers any other request. A mirror turns the request into subrequests, each of which goes
    /// through steps 1 and 4.
    pub(crate) async fn handle(
        self: &Arc<Self>,
        mut request: Arc<Request>,
        mut upload: Option<Upload>,
    ) -> Reply {
        if let Some(upload) = &mut upload {
            Box::pin(buffer_small_upload(&mut request, upload)).await;
        }
        let mut reply = self.answer(&request, upload).await;
        if request.plan().site.is_some() && !request.is_read() {
            Box::pin(self.invalidate_through_rules(&request, reply.head())).await;
        }
        if request.plan().route.options.compress {
            reply = Box::pin(self.compress(&request, reply)).await;
        }
        let is_assembled = esi::needs_assembly(&request, &reply);
        if is_assembled {
            reply = Box::pin(self.assemble(&request, reply)).await;
        }
        for_client(&request, &mut reply);
        // Not even a site rule may make an assembled page shareable.
        if is_assembled && request.plan().site.is_some() && reply.outcome.source != Source::Local {
            keep_from_other_caches(&mut reply.head.edit().headers);
        }
        reply
    }

    /// The reply of the request's handler. An ESI fragment needs no more than this.
    async fn answer(&self, request: &Arc<Request>, upload: Option<Upload>) -> Reply {
        match &request.plan().handler {
            Handler::Cache | Handler::MirroredFile(_) => self.place(request, upload).await,
            Handler::Mirror(mirrored) => {
                Box::pin(self.mirrors.handle(mirrored, Request::clone(request), upload, self)).await
            }
            Handler::Registry => {
                Box::pin(self.mirrors.handle_for_host(Request::clone(request), upload, self)).await
            }
            Handler::Local(local) => Reply::by_rule(local, request.arrived.time),
        }
    }

    /// Step 4. Gives the request to the cache that is to answer it: this larder's, or in a cluster a node's.
    /// `cache/miss.rs` has the steps from there on.
    async fn place(&self, request: &Arc<Request>, upload: Option<Upload>) -> Reply {
        let reply = match self.peers.cluster().filter(|_| request.plan().hop == Hop::Unplaced) {
            None => self.cache.handle(Arc::clone(request), upload).await,
            Some(cluster) => Box::pin(self.place_in_cluster(cluster, request, upload)).await,
        };
        self.telemetry.observer.observe(request, &reply);
        reply
    }

    async fn place_in_cluster(
        &self,
        cluster: &Arc<dyn Cluster>,
        request: &Request,
        mut upload: Option<Upload>,
    ) -> Reply {
        let dispatch = Dispatch::begin(&self.peers, cluster, request).await;
        let mut reply = match dispatch.send(&mut upload).await {
            Dispatched::Replied(reply) => *reply,
            Dispatched::Here(placed) => self.cache.handle(placed, upload).await,
        };
        dispatch.finish(&mut reply).await;
        reply
    }

    /// Whether a request may be dropped when its client leaves. A mirror's download always goes on.
    pub(crate) fn may_abandon(&self, request: &Request) -> bool {
        !matches!(request.plan().handler, Handler::MirroredFile(_))
            && self.cache.may_abandon(request)
    }
}

fn reply_by_rule(request: &Request) -> Option<Reply> {
    let Handler::Local(local) = &request.plan().handler else { return None };
    let mut reply = Reply::by_rule(local, request.arrived.time);
    for_client(request, &mut reply);
    Some(reply)
}

/// Step 5. Changes a reply for its client, hit or miss. This runs once, on the member that the client asked, and
/// never for a subrequest. So no cache stores what is changed here.
fn for_client(request: &Request, reply: &mut Reply) {
    // A slow client must not keep an evicted object in memory.
    reply.source = None;
    let plan = request.plan();
    if plan.received.is_some() {
        return;
    }
    if plan.directives.overrides.esi {
        reply.head.remove(FieldSet::of(&[Field::SurrogateControl]));
    }
    if let Handler::Mirror(mirrored) | Handler::MirroredFile(mirrored) = &plan.handler {
        adapt_headers(reply, mirrored);
    }
    if plan.site.is_some() {
        apply_site_rules(request, reply);
    }
}

impl Subrequests for Pipeline {
    fn send(
        &self,
        request: Request,
        upload: Option<Upload>,
    ) -> BoxFuture<'_, Result<Reply, Failure>> {
        Box::pin(async move { Ok(self.place(&Arc::new(self.admit(request)?), upload).await) })
    }
}
