//! The plan of a CONNECT request. A tunnel meets no route, rule or cache, so its plan is a small one.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Authority, Headers};

use super::{FromMember, Hop, Planner, ReceivedPlan, RoutePlan};
use crate::base::Failure;
use crate::config::AddressRules;

pub(crate) struct TunnelPlan {
    pub(crate) client: IpAddr,
    pub(crate) hop: Hop,
    route: Arc<RoutePlan>,
    received: Option<Arc<ReceivedPlan>>,
}

impl Planner {
    /// Checks what can be checked of a tunnel before DNS. A member that passes one on has checked its port.
    pub(crate) fn resolve_tunnel(
        &self,
        client: IpAddr,
        from_member: Option<FromMember>,
        server: &Authority,
        headers: &Headers,
    ) -> Result<TunnelPlan, Failure> {
        let access = &self.settings.access;
        let plan = match from_member {
            Some(FromMember { hop, client, plan }) => {
                let route = Arc::clone(&plan.route);
                TunnelPlan { client: client.address, hop, route, received: Some(plan) }
            }
            None => {
                access.check_tunnel_port(client, server.port)?;
                TunnelPlan {
                    client,
                    hop: Hop::Unplaced,
                    route: self.unrouted.get(),
                    received: None,
                }
            }
        };
        self.check_loop(headers)?;
        access.check_domain(&server.host)?;
        Ok(plan)
    }
}

impl TunnelPlan {
    pub(crate) fn address_rules(&self) -> AddressRules<'_> {
        AddressRules { client: self.client, allow_to: &self.route.allow_to }
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.route.options.offline
    }

    pub(crate) fn encode(&self) -> Cow<'_, str> {
        match &self.received {
            Some(received) => Cow::Borrowed(&received.text),
            None => Cow::Owned(self.route.encode()),
        }
    }
}
