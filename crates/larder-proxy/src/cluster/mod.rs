//! Requests between the members of a cluster: choosing a node, signing what is sent, and checking what comes.
//! Who the members are, and which is to store what, is the business of whatever implements [`Cluster`].

mod client;
mod dispatch;
mod member;
mod membership;
mod replays;
mod signatures;
mod status;
#[cfg(test)]
mod tests;
mod verify;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use larder_rules::Reason;

pub(crate) use dispatch::{Dispatch, Dispatched};
pub use member::Member;
pub use membership::{Cacheability, Candidate, Cluster, Explanation, Placement};
pub use signatures::Secret;
pub(crate) use verify::{PeerRequest, Refusal, Verified};

use crate::base::Clock;
use crate::plan::Planner;
use crate::upstream::Upstream;
use replays::SpentNonces;
use verify::ReceivedPlans;

/// This larder's dealings with other members, under one set of settings.
pub struct Peers {
    planner: Arc<Planner>,
    upstream: Arc<Upstream>,
    received_plans: ReceivedPlans,
    // These outlive a reload.
    cluster: Arc<OnceLock<Arc<dyn Cluster>>>,
    spent_nonces: Arc<SpentNonces>,
    clock: Arc<Clock>,
}

impl Peers {
    pub(crate) fn new(planner: Arc<Planner>, upstream: Arc<Upstream>, clock: Arc<Clock>) -> Self {
        Self {
            planner,
            upstream,
            received_plans: ReceivedPlans::default(),
            cluster: Arc::default(),
            spent_nonces: Arc::default(),
            clock,
        }
    }

    pub(crate) fn after_reload(&self, planner: Arc<Planner>, upstream: Arc<Upstream>) -> Self {
        Self {
            cluster: Arc::clone(&self.cluster),
            spent_nonces: Arc::clone(&self.spent_nonces),
            ..Self::new(planner, upstream, Arc::clone(&self.clock))
        }
    }

    /// Makes this larder a member, for good. Call it before serving.
    pub fn join(&self, cluster: Arc<dyn Cluster>) {
        let joined = Arc::clone(self.cluster.get_or_init(|| cluster));
        self.upstream.own_addresses.set_cluster(move |address| joined.owns(address));
    }

    pub fn cluster(&self) -> Option<&Arc<dyn Cluster>> {
        self.cluster.get()
    }

    /// A member without its lease may have missed a purge, and so must bypass its cache.
    pub(crate) fn reason_to_bypass(&self) -> Option<Reason> {
        self.cluster().filter(|cluster| !cluster.has_lease(Instant::now())).map(|_| Reason::CutOff)
    }
}
