//! Where the cache's fetches go: to the cluster's root if there is one, or else to the origin.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::cache::Backend;
use crate::cluster::Peers;
use crate::plan::{Hop, Request};
use crate::upstream::{Conditions, FetchError, Upload, Upstream, UpstreamResponse};

pub(super) struct RootOrOrigin {
    pub(super) peers: Arc<Peers>,
    pub(super) upstream: Arc<Upstream>,
}

impl Backend for RootOrOrigin {
    fn fetch<'a>(
        &'a self,
        request: &'a Request,
        conditions: Conditions<'a>,
        mut upload: Option<Upload>,
    ) -> BoxFuture<'a, Result<UpstreamResponse, FetchError>> {
        if request.plan().hop == Hop::Last {
            // With its box made first, this large future is built there, and not copied there.
            let place = Box::new_uninit();
            let fetch = Box::write(place, self.upstream.fetch(request, conditions, upload));
            return Box::<_>::into_pin(fetch) as BoxFuture<'a, _>;
        }
        Box::pin(async move {
            match self.peers.fetch_from_root(request, conditions, &mut upload).await {
                Some(result) => result,
                None => self.upstream.fetch(request, conditions, upload).await,
            }
        })
    }

    fn note_chosen(&self, request: &Request) {
        if let Some(cluster) = self.peers.cluster() {
            cluster.note_chosen(request.key().url, request.key().hash);
        }
    }
}
