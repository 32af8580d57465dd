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

use crate::redis_servers::{self, Endpoint, Servers};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(1);

/// One or more servers to try. `Display` leaves out the password.
#[derive(Clone)]
pub struct RedisAddress {
    text: String,
    seeds: Vec<ConnectionInfo>,
    /// Root certificates in PEM, to trust in place of the system's.
    pub roots: Option<Vec<u8>>,
}

impl FromStr for RedisAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "write redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS";
        // A password may have a comma in it, so split only at a comma that a scheme follows.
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
        let endpoints: Vec<_> = self.seeds.iter().map(|seed| seed.addr().to_string()).collect();
        f.write_str(&endpoints.join(", "))
    }
}

fn host_and_port(seed: &ConnectionInfo) -> Option<Endpoint> {
    match seed.addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            Some(Endpoint { host: host.clone(), port: *port })
        }
        _ => None,
    }
}

impl RedisAddress {
    /// Looks up the seeds' current addresses.
    pub async fn resolve(&self) -> Vec<SocketAddr> {
        resolve(self.seeds.iter().filter_map(host_and_port).collect()).await
    }

    fn certificates(&self, seed: &ConnectionInfo) -> Option<TlsCertificates> {
        let is_tls = matches!(seed.addr(), ConnectionAddr::TcpTls { .. });
        is_tls.then(|| TlsCertificates { client_tls: None, root_cert: self.roots.clone() })
    }
}

async fn resolve(endpoints: Vec<Endpoint>) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    for Endpoint { host, port } in endpoints {
        let found =
            tokio::time::timeout(CONNECT_TIMEOUT, tokio::net::lookup_host((host, port))).await;
        addresses.extend(found.into_iter().flatten().flatten());
    }
    addresses
}

#[derive(Clone, Debug)]
pub struct RedisFailure {
    pub text: String,
    /// The settings are wrong, and trying again will not help.
    pub is_permanent: bool,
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
pub(crate) struct LuaScript {
    source: &'static str,
    script: Script,
}

impl LuaScript {
    pub(crate) fn new(source: &'static str) -> Self {
        Self { source, script: Script::new(source) }
    }
}

/// A connection to Redis that can be dropped and made again.
pub struct RedisClient {
    address: RedisAddress,
    connection: RwLock<Option<Connection>>,
    pub(crate) servers: Servers,
    /// The seed to try first. It advances when the seed in use turns out to be a replica.
    first_seed: AtomicUsize,
    seed_in_use: AtomicUsize,
}

impl RedisClient {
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

    pub async fn connect(&self) -> Result<(), RedisFailure> {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        self.servers.note(self.address.resolve().await);
        let mut outcome = Ok(());
        let seeds = &self.address.seeds;
        let in_turn = seeds.iter().enumerate().cycle().skip(self.first_seed.load(Relaxed));
        for (index, seed) in in_turn.take(seeds.len()) {
            let connection = tokio::time::timeout(2 * CONNECT_TIMEOUT, self.open(seed)).await;
            match connection.unwrap_or_else(|_| Err(timed_out())) {
                Ok(connection) => {
                    *self.connection.write() = Some(connection);
                    self.seed_in_use.store(index, Relaxed);
                    return Ok(());
                }
                Err(error) => outcome = Err(self.describe_error(&error)),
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
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(COMMAND_TIMEOUT));
        let mut single = client.get_multiplexed_async_connection_with_config(&config).await?;
        let nodes: String = match redis::cmd("CLUSTER").arg("NODES").query_async(&mut single).await
        {
            Ok(nodes) => nodes,
            // The server has no cluster support, or does not let this user run the command.
            Err(error) if error.code().is_some_and(|code| code != "NOAUTH") => {
                return Ok(Connection::Single(single));
            }
            Err(error) => return Err(error),
        };
        self.servers.note(resolve(redis_servers::in_cluster_nodes(&nodes)).await);
        let builder = ClusterClientBuilder::new([seed.clone()])
            .connection_timeout(CONNECT_TIMEOUT)
            .response_timeout(COMMAND_TIMEOUT)
            .retries(3);
        let builder = certificates.into_iter().fold(builder, ClusterClientBuilder::certs);
        builder.build()?.get_async_connection().await.map(Connection::Cluster)
    }

    /// Asks the server that holds `key` for its replicas or cluster nodes, and adds them to `servers`.
    /// A failure leaves the list unchanged.
    pub(crate) async fn find_servers(&self, key: &str) {
        let connection = self.connection.read().clone();
        let query = async {
            match connection? {
                Connection::Single(mut single) => {
                    let command = redis::cmd("INFO").arg("replication").clone();
                    let info: String = command.query_async(&mut single).await.ok()?;
                    Some(redis_servers::in_replication_info(&info))
                }
                Connection::Cluster(mut cluster) => {
                    let holder =
                        SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
                    let command = redis::cmd("CLUSTER").arg("NODES").clone();
                    let nodes =
                        cluster.route_command(command, RoutingInfo::SingleNode(holder)).await;
                    Some(redis_servers::in_cluster_nodes(
                        &String::from_redis_value(nodes.ok()?).ok()?,
                    ))
                }
            }
        };
        if let Ok(Some(endpoints)) = tokio::time::timeout(COMMAND_TIMEOUT, query).await {
            self.servers.note(resolve(endpoints).await);
        }
    }

    /// One round trip, unless the server has yet to see the script.
    pub(crate) async fn run<T: FromRedisValue>(
        &self,
        script: &LuaScript,
        keys: &[String],
        arguments: &[String],
    ) -> Result<T, RedisFailure> {
        let connection = self.connection.read().clone();
        let attempt = async {
            let mut connection = connection.ok_or((ErrorKind::Io, "not connected"))?;
            let command = |name, script: &str| {
                let mut command = redis::cmd(name);
                command.arg(script).arg(keys.len()).arg(keys).arg(arguments);
                command
            };
            match connection.query(&command("EVALSHA", script.script.get_hash())).await {
                // SCRIPT LOAD would go to every server of a cluster, and fail if one is down.
                Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                    connection.query(&command("EVAL", script.source)).await
                }
                reply => reply,
            }
        };
        let reply = tokio::time::timeout(COMMAND_TIMEOUT, attempt).await;
        if matches!(&reply, Ok(Err(error)) if error.to_string().contains("read only replica")) {
            self.first_seed.store(self.seed_in_use.load(Relaxed) + 1, Relaxed);
        }
        reply.unwrap_or_else(|_| Err(timed_out())).map_err(|error| self.describe_error(&error))
    }

    fn describe_error(&self, error: &RedisError) -> RedisFailure {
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
        RedisFailure {
            text: match advice {
                Some(advice) => format!("{text}; {advice}"),
                None => text,
            },
            is_permanent: advice.is_some() || error.kind() == ErrorKind::InvalidClientConfig,
        }
    }
}

fn timed_out() -> RedisError {
    (ErrorKind::Io, "it does not answer").into()
}
