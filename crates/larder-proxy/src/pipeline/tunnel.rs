//! A CONNECT request from start to end. Its tunnel is intercepted, or opened by another member, or opened here.

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Authority, Headers, StatusCode};
use larder_rules::Reason;
use rustls::ServerConfig;

use super::Pipeline;
use crate::base::Failure;
use crate::plan::FromMember;
use crate::upstream::FarEnd;

impl Pipeline {
    /// If a tunnel to this server is to be intercepted, the TLS to show the client, or why the client gets none.
    pub(crate) fn intercept(
        &self,
        client: IpAddr,
        server: &Authority,
        headers: &Headers,
    ) -> Option<Result<Arc<ServerConfig>, Failure>> {
        let interception = self.planner.settings.interception.as_ref()?;
        interception.hosts.iter().any(|pattern| pattern.matches(&server.host)).then(|| {
            self.planner.resolve_tunnel(client, None, server, headers)?;
            let config =
                interception.authority.config_for(server.bare_host().trim_end_matches('.'));
            config.map_err(|why| {
                Failure::bad_gateway(format!("no certificate can be minted for {server}: {why}"))
            })
        })
    }

    pub(crate) async fn open_tunnel(
        &self,
        client: IpAddr,
        from_member: Option<FromMember>,
        server: &Authority,
        headers: &Headers,
    ) -> Result<FarEnd, Failure> {
        let plan = self.planner.resolve_tunnel(client, from_member, server, headers)?;
        self.upstream.check_literal_host(plan.address_rules(), &server.host, server.port)?;
        if plan.is_offline() {
            let text = format!("no tunnel to {server}: larder is offline");
            return Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, Reason::Offline, text));
        }
        match self.peers.open_tunnel(&plan, server, headers).await {
            Some(result) => result.map(FarEnd::from),
            None => self.upstream.open_tunnel(server, headers, plan.address_rules()).await,
        }
    }
}
