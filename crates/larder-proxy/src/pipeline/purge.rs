//! A purge from start to end: on every member of a cluster, or here and on the disk.

use std::sync::Arc;

use super::Pipeline;
use crate::base::{Purge, Purged, detached};

impl Pipeline {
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
