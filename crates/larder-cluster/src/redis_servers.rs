//! Where Redis listens. Whoever can read any of its servers has the members' secrets, so no client
//! may reach a Redis server through the proxy, even a server that was added after start-up.

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use crate::Membership;
use crate::heartbeat::{self, INTERVAL};

const MAX_SERVERS: usize = 4096;
const RESOLVE_EVERY: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub(crate) struct Endpoint {
    /// A name or an address.
    pub(crate) host: String,
    pub(crate) port: u16,
}

/// A deny list, with the most recently seen server last. Entries never expire, since a server that
/// has left may still have the data. It is not a map: a search compares the address with every entry.
#[derive(Default)]
pub(crate) struct Servers(RwLock<Vec<SocketAddr>>);

impl Servers {
    /// Whether a connection to this address would arrive at a Redis server.
    pub(crate) fn is_reached_by(&self, address: SocketAddr) -> bool {
        self.0.read().iter().any(|&server| larder_proxy::reaches(address, server))
    }

    pub(crate) fn note(&self, mut found: Vec<SocketAddr>) {
        // A server on this machine may listen on all of its addresses.
        for server in found.iter_mut().filter(|server| larder_proxy::is_local(server.ip())) {
            server.set_ip(Ipv6Addr::UNSPECIFIED.into());
        }
        found.sort_unstable();
        found.dedup();
        let mut servers = self.0.write();
        servers.retain(|known| found.binary_search(known).is_err());
        servers.extend(found);
        let excess = servers.len().saturating_sub(MAX_SERVERS);
        servers.drain(..excess);
    }
}

/// Each server's port and bus port, from lines that begin `ID HOST:PORT@BUS,NAME`.
pub(crate) fn in_cluster_nodes(text: &str) -> Vec<Endpoint> {
    let endpoints = |line: &str| {
        let (host, ports) = line.split([' ', ',']).nth(1)?.rsplit_once(':')?;
        let ports = ports.split('@').filter_map(|port| port.parse().ok());
        Some(ports.map(|port| Endpoint { host: host.to_owned(), port }).collect::<Vec<_>>())
    };
    text.lines()
        .filter_map(endpoints)
        .flatten()
        .filter(|endpoint| !endpoint.host.is_empty())
        .collect()
}

/// The replicas in `INFO replication`, from lines such as `slave0:ip=HOST,port=PORT,state=online`.
pub(crate) fn in_replication_info(text: &str) -> Vec<Endpoint> {
    let endpoint = |line: &str| {
        let (host, rest) = line.split_once(":ip=")?.1.split_once(",port=")?;
        Some(Endpoint { host: host.to_owned(), port: rest.split(',').next()?.parse().ok()? })
    };
    text.lines().filter_map(endpoint).collect()
}

impl Membership {
    /// Asks the server that holds the secrets, since it is the first to know of a new replica.
    pub(crate) async fn find_servers(&self) {
        self.client.find_servers(&heartbeat::key(&self.config.name, "members")).await;
    }

    pub(crate) async fn server_discovery_loop(self: Arc<Self>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            self.find_servers().await;
        }
    }

    /// This runs as a task of its own, so that a slow resolver delays nothing else.
    pub(crate) async fn seed_resolution_loop(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RESOLVE_EVERY).await;
            self.client.servers.note(self.config.redis.resolve().await);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Endpoint, in_cluster_nodes, in_replication_info};

    #[test]
    fn addresses_are_read_in_each_form_that_redis_gives() {
        let nodes = "a 10.0.0.1:1@2 master\nb ::1:3@4,name,tls-port=0 slave\nc :0@0 noaddr\n";
        let endpoints = [("10.0.0.1", 1), ("10.0.0.1", 2), ("::1", 3), ("::1", 4)];
        assert_eq!(
            in_cluster_nodes(nodes),
            endpoints.map(|(host, port)| Endpoint { host: host.into(), port })
        );
        let info = "role:master\r\nslave0:ip=::1,port=5,state=online\r\n";
        assert_eq!(in_replication_info(info), [Endpoint { host: "::1".into(), port: 5 }]);
    }
}
