//! The connection to Redis: one server, or a Redis Cluster.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, RedisError, RedisResult, Script, ServerErrorKind, TlsCertificates,
};

use crate::servers::{self, Place, Servers};

const CONNECT_PATIENCE: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(1);

/// One or more servers to try. It prints without its password.
#[derive(Clone)]
pub struct RedisAddress {
    text: String,
    seeds: Vec<ConnectionInfo>,
    /// In PEM, in place of the system's.
    pub roots: Option<Vec<u8>>,
}

impl FromStr for RedisAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "write redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS";
        // A password may have a comma in it, so a new URL is known by its scheme.
        let list = text.trim().replace(",redis", "\nredis").replace(",valkey", "\nvalkey");
        let seed = |url: &str| {
            let seed = url.into_connection_info().ok()?;
            let is_verified = !matches!(seed.addr(), ConnectionAddr::TcpTls { insecure: true, .. });
            host_and_port(&seed).is_some().then_some(seed).filter(|_| is_verified)
        };
        let seeds: Option<Vec<_>> = list.split('\n').map(seed).collect();
        Ok(Self { text: text.into(), seeds: seeds.ok_or(FORM)?, roots: None })
    }
}

impl PartialEq for RedisAddress {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for RedisAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places: Vec<_> = self.seeds.iter().map(|seed| seed.addr().to_string()).collect();
        f.write_str(&places.join(", "))
    }
}

fn host_and_port(seed: &ConnectionInfo) -> Option<Place> {
    match seed.addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            Some((host.clone(), *port))
        }
        _ => None,
    }
}

impl RedisAddress {
    /// What its hosts' names stand for now.
    pub async fn resolve(&self) -> Vec<SocketAddr> {
        resolve(self.seeds.iter().filter_map(host_and_port).collect()).await
    }

    fn certificates(&self, seed: &ConnectionInfo) -> Option<TlsCertificates> {
        let is_tls = matches!(seed.addr(), ConnectionAddr::TcpTls { .. });
        is_tls.then(|| TlsCertificates { client_tls: None, root_cert: self.roots.clone() })
    }
}

async fn resolve(places: Vec<Place>) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    for place in places {
        let found = tokio::time::timeout(CONNECT_PATIENCE, tokio::net::lookup_host(place)).await;
        addresses.extend(found.into_iter().flatten().flatten());
    }
    addresses
}

#[derive(Clone, Debug)]
pub struct RedisFault {
    pub text: String,
    /// The settings are wrong, and trying again will not help.
    pub is_lasting: bool,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }
    }
}

/// A Lua script.
pub(crate) struct Program {
    source: &'static str,
    script: Script,
}

impl Program {
    pub(crate) fn new(source: &'static str) -> Self {
        Self { source, script: Script::new(source) }
    }
}

pub struct Link {
    address: RedisAddress,
    connection: RwLock<Option<Connection>>,
    pub(crate) servers: Servers,
    /// The seed to try first. It moves on from one that has turned out to be a replica.
    first_seed: AtomicUsize,
    seed_in_use: AtomicUsize,
}

impl Link {
    pub fn new(address: RedisAddress) -> Self {
        Self {
            address,
            connection: RwLock::default(),
            servers: Servers::default(),
            first_seed: AtomicUsize::new(0),
            seed_in_use: AtomicUsize::new(0),
        }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connection.read().is_some()
    }

    /// Until the next [`Self::connect`], every call fails at once.
    pub(crate) fn disconnect(&self) {
        *self.connection.write() = None;
    }

    pub async fn connect(&self) -> Result<(), RedisFault> {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        self.servers.note(self.address.resolve().await);
        let (mut outcome, seeds) = (Ok(()), &self.address.seeds);
        let in_turn = seeds.iter().enumerate().cycle().skip(self.first_seed.load(Relaxed));
        for (place, seed) in in_turn.take(seeds.len()) {
            let connection = tokio::time::timeout(2 * CONNECT_PATIENCE, self.open(seed)).await;
            match connection.unwrap_or_else(|_| Err(timed_out())) {
                Ok(connection) => {
                    *self.connection.write() = Some(connection);
                    self.seed_in_use.store(place, Relaxed);
                    return Ok(());
                }
                Err(error) => outcome = Err(self.fault(&error)),
            }
        }
        outcome
    }

    async fn open(&self, seed: &ConnectionInfo) -> RedisResult<Connection> {
        let certificates = self.address.certificates(seed);
        let client = match certificates.clone() {
            Some(certificates) => Client::build_with_tls(seed.clone(), certificates)?,
            None => Client::open(seed.clone())?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let mut single = client.get_multiplexed_async_connection_with_config(&config).await?;
        let nodes: String = match redis::cmd("CLUSTER").arg("NODES").query_async(&mut single).await
        {
            Ok(nodes) => nodes,
            // It has no cluster support, or does not let this user ask.
            Err(error) if error.code().is_some_and(|code| code != "NOAUTH") => {
                return Ok(Connection::Single(single));
            }
            Err(error) => return Err(error),
        };
        self.servers.note(resolve(servers::in_cluster_nodes(&nodes)).await);
        let builder = ClusterClientBuilder::new([seed.clone()])
            .connection_timeout(CONNECT_PATIENCE)
            .response_timeout(PATIENCE)
            .retries(3);
        let builder = certificates.into_iter().fold(builder, ClusterClientBuilder::certs);
        builder.build()?.get_async_connection().await.map(Connection::Cluster)
    }

    /// Notes the other servers that the one with `key` knows of. If it does not say, the list stays.
    pub(crate) async fn find_servers(&self, key: &str) {
        let connection = self.connection.read().clone();
        let asked = async {
            match connection? {
                Connection::Single(mut single) => {
                    let command = redis::cmd("INFO").arg("replication").clone();
                    let info: String = command.query_async(&mut single).await.ok()?;
                    Some(servers::in_replication_info(&info))
                }
                Connection::Cluster(mut cluster) => {
                    let holder =
                        SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
                    let command = redis::cmd("CLUSTER").arg("NODES").clone();
                    let nodes =
                        cluster.route_command(command, RoutingInfo::SingleNode(holder)).await;
                    Some(servers::in_cluster_nodes(&String::from_redis_value(nodes.ok()?).ok()?))
                }
            }
        };
        if let Ok(Some(places)) = tokio::time::timeout(PATIENCE, asked).await {
            self.servers.note(resolve(places).await);
        }
    }

    /// One round trip, unless the server has yet to see the script.
    pub(crate) async fn run<T: FromRedisValue>(
        &self,
        program: &Program,
        keys: &[String],
        arguments: &[String],
    ) -> Result<T, RedisFault> {
        let connection = self.connection.read().clone();
        let attempt = async {
            let mut connection = connection.ok_or((ErrorKind::Io, "not connected"))?;
            let command = |name, script: &str| {
                let mut command = redis::cmd(name);
                command.arg(script).arg(keys.len()).arg(keys).arg(arguments);
                command
            };
            match connection.query(&command("EVALSHA", program.script.get_hash())).await {
                // SCRIPT LOAD would go to every server of a cluster, and fail if one is down.
                Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                    connection.query(&command("EVAL", program.source)).await
                }
                answer => answer,
            }
        };
        let answer = tokio::time::timeout(PATIENCE, attempt).await;
        if matches!(&answer, Ok(Err(error)) if error.to_string().contains("read only replica")) {
            self.first_seed.store(self.seed_in_use.load(Relaxed) + 1, Relaxed);
        }
        answer.unwrap_or_else(|_| Err(timed_out())).map_err(|error| self.fault(&error))
    }

    fn fault(&self, error: &RedisError) -> RedisFault {
        let cause = error.to_string();
        let advice = if error.kind() == ErrorKind::AuthenticationFailed || cause.contains("NOAUTH")
        {
            Some("put the right password in --cluster redis://:PASSWORD@HOST:PORT")
        } else if cause.contains("certificate") {
            Some("name the certificate of its CA with --cluster-ca")
        } else if error.code() == Some("NOPERM") {
            Some("its user needs scripts, and the keys that begin with larder:")
        } else {
            None
        };
        let text = format!("cannot use Redis at {}: {}", self.address, cause.trim_end_matches('.'));
        RedisFault {
            text: advice.iter().fold(text, |text, advice| format!("{text}; {advice}")),
            is_lasting: advice.is_some() || error.kind() == ErrorKind::InvalidClientConfig,
        }
    }
}

fn timed_out() -> RedisError {
    (ErrorKind::Io, "it does not answer").into()
}
