//! A request from start to end. Each step names the folder that does the work.
//!
//! ```text
//! front/ -> admit -> hit? -> handle -> mirror/ -> place -> cache/ -> backend -> upstream/ -> origin
//!           plan/    cache/                       cluster/           cluster/
//! ```
//!
//! The front end calls [`Pipeline::admit`], then [`Pipeline::hit`], and on a miss [`Pipeline::handle`].
//! It then sends the [`Reply`].

mod backend;
mod build;
mod purge;
mod tunnel;

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::base::Failure;
use crate::cache::Cache;
use crate::cluster::{Dispatch, Dispatched, Peers};
use crate::deliver::Reply;
use crate::mirror::{Mirrors, Subrequests, adapt_headers};
use crate::plan::{Handler, Hop, Planner, Request};
use crate::telemetry::Telemetry;
use crate::upstream::{Upload, Upstream, buffer_small_upload};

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
    /// Step 1. Takes a request that the [`Planner`] has planned, and makes the checks that a plan cannot.
    pub(crate) fn admit(&self, mut request: Request) -> Result<Request, Failure> {
        self.upstream.check_literal_address(&request)?;
        // NTLM and Negotiate log a connection in, which must then stay out of the pool.
        if request.plan().bypass.is_some() && request.headers.logs_connection_in() {
            request.session.get_or_insert_default().pin();
        }
        Ok(request)
    }

    /// Step 2. The reply, if memory has one. A hit runs nothing more, and awaits nothing.
    pub(crate) fn hit(&self, request: &Request) -> Option<Reply> {
        let plan = request.plan();
        let is_for_cache = matches!(plan.handler, Handler::Cache | Handler::MirroredFile(_));
        if !is_for_cache || plan.bypass.is_some() || plan.hop == Hop::Unplaced {
            return None;
        }
        let mut reply = self.cache.hit(request)?;
        self.finish(request, &mut reply);
        Some(reply)
    }

    /// Step 3. Answers any other request. A mirror turns the request into subrequests, each of which
    /// goes through steps 1, 4 and 5.
    pub(crate) async fn handle(
        &self,
        mut request: Arc<Request>,
        mut upload: Option<Upload>,
    ) -> Reply {
        if let Some(upload) = &mut upload {
            Box::pin(buffer_small_upload(&mut request, upload)).await;
        }
        match &request.plan().handler {
            Handler::Cache | Handler::MirroredFile(_) => self.place(request, upload).await,
            Handler::Mirror(mirrored) => {
                Box::pin(self.mirrors.handle(mirrored, Request::clone(&request), upload, self))
                    .await
            }
            Handler::Registry => {
                Box::pin(self.mirrors.handle_for_host(Request::clone(&request), upload, self)).await
            }
        }
    }

    /// Step 4. Gives the request to the cache that is to answer it: this larder's, or in a cluster a node's.
    /// `cache/miss.rs` has the steps from there on.
    async fn place(&self, request: Arc<Request>, mut upload: Option<Upload>) -> Reply {
        let mut reply = match self.peers.cluster().filter(|_| request.plan().hop == Hop::Unplaced) {
            None => self.cache.handle(Arc::clone(&request), upload).await,
            Some(cluster) => {
                Box::pin(async {
                    let dispatch = Dispatch::begin(&self.peers, cluster, &request).await;
                    let mut reply = match dispatch.send(&mut upload).await {
                        Dispatched::Replied(reply) => *reply,
                        Dispatched::Here(placed) => self.cache.handle(placed, upload.take()).await,
                    };
                    dispatch.finish(&mut reply).await;
                    reply
                })
                .await
            }
        };
        self.finish(&request, &mut reply);
        reply
    }

    /// Step 5. What every reply from a cache goes through, hit or miss.
    fn finish(&self, request: &Request, reply: &mut Reply) {
        self.telemetry.observer.observe(request, reply);
        if let Handler::MirroredFile(mirrored) = &request.plan().handler {
            adapt_headers(reply, mirrored);
        }
    }
}

impl Subrequests for Pipeline {
    fn send(
        &self,
        request: Request,
        upload: Option<Upload>,
    ) -> BoxFuture<'_, Result<Reply, Failure>> {
        Box::pin(async move { Ok(self.place(Arc::new(self.admit(request)?), upload).await) })
    }
}
