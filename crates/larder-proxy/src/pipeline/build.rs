//! Making the owners, at the start and at each reload, and connecting them to each other.

use std::sync::Arc;

use larder_store::Store;

use super::Pipeline;
use super::backend::RootOrOrigin;
use crate::base::Clock;
use crate::cache::Cache;
use crate::cluster::Peers;
use crate::config::Settings;
use crate::mirror::Mirrors;
use crate::plan::Planner;
use crate::telemetry::Telemetry;
use crate::upstream::Upstream;

impl Pipeline {
    pub(crate) fn new(
        settings: &Arc<Settings>,
        name: &Arc<str>,
        store: &Arc<Store>,
        clock: &Arc<Clock>,
    ) -> Self {
        let telemetry = Arc::new(Telemetry::default());
        let planner = Arc::new(Planner::new(settings.clone(), name.clone(), store.clone()));
        let disk = store.configured_disk().cloned();
        let close_idle_files = move || {
            if let Some(disk) = &disk {
                disk.close_idle_files();
            }
        };
        let upstream = Upstream::new(
            settings,
            name.clone(),
            clock.clone(),
            telemetry.clone(),
            close_idle_files,
        );
        let upstream = Arc::new(upstream);
        let peers = Arc::new(Peers::new(planner.clone(), upstream.clone(), clock.clone()));
        let backend = RootOrOrigin { peers: peers.clone(), upstream: upstream.clone() };
        let cache =
            Cache::new(store.clone(), backend, settings.timeouts, clock.clone(), telemetry.clone());
        let mirrors = Mirrors::new(planner.clone(), clock.clone());
        Self { planner, mirrors, peers, cache: Arc::new(cache), upstream, telemetry }
    }

    /// Each owner decides what it keeps of its state.
    pub(crate) fn after_reload(&self, settings: &Arc<Settings>) -> Self {
        let planner = Arc::new(self.planner.after_reload(settings.clone()));
        let upstream = Arc::new(self.upstream.after_reload(settings));
        let peers = Arc::new(self.peers.after_reload(planner.clone(), upstream.clone()));
        let backend = RootOrOrigin { peers: peers.clone(), upstream: upstream.clone() };
        let cache = Arc::new(self.cache.after_reload(backend, settings.timeouts));
        let mirrors = self.mirrors.after_reload(planner.clone());
        Self { planner, mirrors, peers, cache, upstream, telemetry: self.telemetry.clone() }
    }
}
