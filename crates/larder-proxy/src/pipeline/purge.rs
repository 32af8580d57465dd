//! A purge from start to end: on every member of a cluster, or here and on the disk.

use std::sync::Arc;

use larder_http::ResponseHead;

use super::Pipeline;
use crate::base::{Purge, Purged, detached};
use crate::plan::Request;

impl Pipeline {
    /// A write keeps its whole query, and its `Location` names a page as clients do. Site rules may store those pages
    /// under other URLs, which only this member can work out.
    pub(super) async fn invalidate_through_rules(&self, request: &Request, reply: &ResponseHead) {
        let urls = self.planner.invalidated_through_rules(request, reply);
        match self.peers.cluster().cloned() {
            _ if urls.is_empty() => {}
            Some(cluster) => {
                detached::REMOVALS.finish(async move { cluster.invalidate(urls).await }).await;
            }
            None => urls.into_iter().for_each(|url| _ = self.cache.purge(&Purge::Url(url))),
        }
    }

    /// The purge is finished even if its caller leaves.
    pub(crate) async fn purge_everywhere(&self, purges: Vec<Purge>) -> Purged {
        let cluster = self.peers.cluster().cloned();
        let cache = Arc::clone(&self.cache);
        let purge = async move {
            match cluster {
                Some(cluster) => cluster.purge(purges).await,
                None => {
                    let count = cache.purge_all(purges).await;
                    let unrecorded = cache.commit_to_disk().await.err();
                    Purged { count, unrecorded, ..Purged::default() }
                }
            }
        };
        detached::REMOVALS.finish(purge).await
    }
}
