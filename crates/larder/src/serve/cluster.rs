//! From the cluster's flags to a membership.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use larder_cluster::{Config, Membership, RedisAddress, Role};
use larder_proxy::Proxy;

use super::flags::{ClusterFlags, Flags, PlacementName, RoleName};
use crate::problem::{Problem, tell};

/// The address in `--cluster`. Without that flag, the other cluster flags are an error.
pub(super) fn redis(flags: &ClusterFlags) -> Result<Option<RedisAddress>, Problem> {
    let given = [
        ("role", flags.role.is_some()),
        ("placement", flags.placement.is_some()),
        ("advertise", flags.advertise.is_some()),
        ("cluster-ca", flags.cluster_ca.is_some()),
        ("require-root", flags.require_root),
    ];
    match (&flags.cluster, given.iter().find(|(_, is_given)| *is_given)) {
        (Some(url), _) => crate::cluster::redis_address(url, flags.cluster_ca.as_deref()).map(Some),
        (None, Some((name, _))) => Err(Problem::Usage(format!(
            "--{name} is for a cluster: add --cluster redis://HOST:PORT"
        ))),
        (None, None) => Ok(None),
    }
}

pub(super) struct Joined {
    pub(super) membership: Arc<Membership>,
    /// A line for the start-up message.
    pub(super) description: String,
}

/// The first of `listeners` is the HTTP listener. Returns `None` without `--cluster`.
pub(super) async fn join(
    proxy: &Arc<Proxy>,
    all_flags: &Flags,
    listeners: Vec<SocketAddr>,
) -> Result<Option<Joined>, Problem> {
    let flags = &all_flags.cluster;
    let Some((redis, &http)) = redis(flags)?.zip(listeners.first()) else { return Ok(None) };
    let address = match flags.advertise {
        Some(address) => address,
        None => own_address(http, &redis).await?,
    };
    let role = match flags.role.unwrap_or(RoleName::Node) {
        RoleName::Dispatcher => Role::Dispatcher,
        RoleName::Node => Role::Node,
        RoleName::Root => Role::Root,
    };
    let description = format!("{} at {address}, by Redis at {redis}", role.name());
    let config = Config {
        redis,
        name: flags.cluster_name.clone(),
        role,
        wants_tables: flags.placement == Some(PlacementName::Tables),
        transfer_rate: all_flags.cache.transfer_rate,
        needs_root: flags.require_root,
        address,
        listeners,
        explain: larder_admin::explain_here,
    };
    let membership = Membership::join(proxy, config).await.map_err(Problem::Failure)?;
    if let Some(why) = membership.redis_error() {
        tell(&format!(
            "warning: {why}. Until Redis answers, this member is alone and serves uncached"
        ));
    }
    Ok(Some(Joined { membership, description }))
}

/// The address to advertise: the listener's own, or for a wildcard listener the address from which
/// this machine reaches Redis.
async fn own_address(http: SocketAddr, redis: &RedisAddress) -> Result<SocketAddr, Problem> {
    let servers = redis.resolve().await;
    if !http.ip().is_unspecified() {
        if http.ip().is_loopback()
            && servers.iter().any(|server| !larder_proxy::is_local(server.ip()))
        {
            tell(&format!(
                "warning: members on other machines cannot reach {http}; choose another --listen"
            ));
        }
        return Ok(http);
    }
    let from = |server: &SocketAddr| {
        // Connecting a UDP socket sends nothing, and picks the route.
        let socket = UdpSocket::bind((http.ip(), 0)).ok()?;
        socket.connect(server).and_then(|()| socket.local_addr()).ok()
    };
    let own = servers.iter().find_map(from).ok_or_else(|| {
        Problem::Failure(format!("cannot find a route to Redis at {redis}, and so this member's address: give it with --advertise"))
    })?;
    let address = SocketAddr::new(own.ip().to_canonical(), http.port());
    if address.ip().is_loopback() {
        tell(&format!(
            "warning: this member goes by {address}; for members on other machines, give --advertise"
        ));
    }
    Ok(address)
}
