//! How each request is to be handled, decided once and before any I/O.
//!
//! [`Planner`] merges the flags, the route, the mirror's kind and the rules into a [`Plan`]. Later steps read
//! the plan and cannot change it. A subrequest, a redirect or a request from another member gets a new plan,
//! which this folder derives from the first.

mod client_address;
mod derive;
mod encoding;
mod lifetimes;
mod request;
mod resolve;
mod route;
mod rule;
mod site;
mod site_plan;
mod stored_as;
#[cfg(test)]
pub(crate) mod tests;
mod tunnel;

use std::sync::Arc;

use larder_mirror::MirrorRequest;
use larder_rules::{Reason, RequestDirectives};

pub(crate) use derive::Subrequest;
pub(crate) use encoding::{FromMember, ReceivedPlan};
pub(crate) use request::{Arrival, ClientInfo};
pub use request::{Message, Request};
pub(crate) use resolve::Planner;
pub(crate) use route::RoutePlan;
pub(crate) use rule::AppliedRule;
pub(crate) use site::{AppliedSite, RuleReply};
pub(crate) use tunnel::TunnelPlan;

#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) handler: Handler,
    /// The flags, and the route if there is one.
    pub(crate) route: Arc<RoutePlan>,
    pub(crate) routing: Routing,
    pub(crate) rule: Option<AppliedRule>,
    /// What is left for site rules to do once they have edited the request. It stays at this member.
    pub(crate) site: Option<AppliedSite>,
    /// The client's `Cache-Control`, with the operator's overrides of the RFC.
    pub(crate) directives: RequestDirectives,
    /// Why the cache has no part in the request.
    pub(crate) bypass: Option<Reason>,
    /// Whether the origin may be asked for other ranges than the client's.
    pub(crate) may_slice: bool,
    pub(crate) hop: Hop,
    /// The plan as another member sent it, if the request came from one.
    pub(crate) received: Option<Arc<ReceivedPlan>>,
}

/// The part of larder that takes the request first.
#[derive(Clone)]
pub(crate) enum Handler {
    Cache,
    /// The cache too. The request was for a mirror's file, and has been planned as one for the upstream's URL.
    MirroredFile(Box<MirrorRequest>),
    /// The mirror driver, which answers by way of subrequests.
    Mirror(Box<MirrorRequest>),
    /// The mirror driver too, for a container registry that the client has named itself.
    Registry,
    /// No part: a site rule has given the reply.
    Local(Box<RuleReply>),
}

/// Where a miss is fetched from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Routing {
    /// From the route's origins. With no route, from the URL, if the client may reach its address.
    Usual,
    /// From the URL, whose server the operator has named, so that its address needs no check.
    NamedServer,
    /// From the URL and not the route, if the client may reach its address. Redirects lead here.
    OffRoute,
}

/// How far a request has come in a cluster. It goes from `Unplaced` to one of the three kinds of node, and then
/// to `Last`, so it is forwarded twice at most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hop {
    /// At the member that the client asked, which has yet to choose a node.
    Unplaced,
    /// At a node, whose policy decides whether to store the reply.
    MayStore,
    /// At the node that the placement tables have chosen to store the reply.
    MustStore,
    /// At a node that stores the reply only for waiters, or in place of an older version.
    Relay,
    /// At a root, or at a larder that is in no cluster.
    Last,
}

impl Plan {
    /// Whether a miss goes to a route's origins, as in a reverse proxy.
    pub(crate) fn is_routed(&self) -> bool {
        self.routing == Routing::Usual && self.route.has_origins()
    }
}
