//! Starting and stopping every listener.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use larder_admin::{Admin, Advice, DEFAULT_ADDRESS};
use larder_cluster::Membership;
use larder_proxy::{Proxy, serve_http, serve_https};
use larder_rpc::sunrpc::{self, Registration};
use larder_rpc::{Limits, Service, thrift};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::cluster::{self, Joined};
use super::flags::{AdminFlags, Flags, HttpsFlags, RpcFlags};
use crate::problem::{Problem, tell};

pub(super) struct Listeners {
    pub(super) http: SocketAddr,
    /// The TLS listener. It equals `http` if `--listen` itself speaks TLS.
    pub(super) https: Option<SocketAddr>,
    /// A start-up line for each of the other listeners, and for the cluster.
    pub(super) others: Vec<StartupLine>,
    pub(super) admin: Option<Arc<Admin>>,
    stop: watch::Sender<()>,
    serving: JoinSet<usize>,
    registration: Option<Registration>,
    membership: Option<Arc<Membership>>,
    bound: Vec<SocketAddr>,
    /// The accept loops, which are spawned only once the cluster is joined.
    waiting: Vec<Pin<Box<dyn Future<Output = usize> + Send>>>,
}

pub(super) struct StartupLine {
    pub(super) name: &'static str,
    pub(super) text: String,
}

struct Bound {
    listener: TcpListener,
    /// With the actual port, if port 0 was asked for.
    address: SocketAddr,
}

impl Listeners {
    pub(super) async fn start(proxy: &Arc<Proxy>, flags: &Flags) -> Result<Self, Problem> {
        let Bound { listener, address: http } = bind(flags.listen, "--listen")?;
        let stop = watch::Sender::new(());
        let serving = JoinSet::new();
        let mut listeners = Self {
            http,
            https: None,
            others: Vec::new(),
            admin: None,
            stop,
            serving,
            registration: None,
            membership: None,
            bound: vec![http],
            waiting: Vec::new(),
        };
        listeners.start_rpc(proxy, &flags.rpc).await?;
        listeners.start_admin(proxy, &flags.admin)?;
        listeners.start_http(proxy, listener, &flags.https)?;
        if let Some(Joined { membership, description }) =
            cluster::join(proxy, flags, listeners.bound.clone()).await?
        {
            listeners.membership = Some(membership);
            listeners.describe("cluster", description);
        }
        for work in listeners.waiting.drain(..) {
            listeners.serving.spawn(work);
        }
        Ok(listeners)
    }

    fn start_http(
        &mut self,
        proxy: &Arc<Proxy>,
        listener: TcpListener,
        flags: &HttpsFlags,
    ) -> Result<(), Problem> {
        let (plain, secure) = match flags.tls_listen {
            Some(address) => (Some(listener), Some(bind(address, "--tls-listen")?)),
            None if flags.tls_cert.is_empty() => (Some(listener), None),
            None => (None, Some(Bound { listener, address: self.http })),
        };
        if let Some(listener) = plain {
            self.waiting.push(Box::pin(serve_http(Arc::clone(proxy), listener, self.stopped())));
        }
        if let Some(Bound { listener, address }) = secure {
            self.https = Some(address);
            self.describe("tls", address.to_string());
            self.add(address, serve_https(Arc::clone(proxy), listener, self.stopped()));
        }
        Ok(())
    }

    fn start_admin(&mut self, proxy: &Arc<Proxy>, flags: &AdminFlags) -> Result<(), Problem> {
        let Bound { listener, address } = match flags.admin.map(|chosen| chosen.0) {
            Some(None) => return Ok(()),
            Some(Some(address)) if address != DEFAULT_ADDRESS => bind(address, "--admin")?,
            _ => match bind(DEFAULT_ADDRESS, "--admin") {
                Ok(bound) => bound,
                Err(Problem::Usage(why) | Problem::Failure(why)) => {
                    tell(&format!("warning: running without the dashboard: {why}"));
                    return Ok(());
                }
            },
        };
        proxy.note_listener(address);
        let advice = if flags.no_advice { Advice::Off } else { Advice::On };
        let admin = Admin::start(Arc::clone(proxy), flags.admin_token.clone(), advice);
        let admin =
            admin.map_err(|error| Problem::Failure(format!("cannot start a thread: {error}")))?;
        self.describe("admin", format!("http://{address}/"));
        self.add(address, larder_admin::serve(Arc::clone(&admin), listener, self.stopped()));
        self.admin = Some(admin);
        Ok(())
    }

    async fn start_rpc(&mut self, proxy: &Arc<Proxy>, flags: &RpcFlags) -> Result<(), Problem> {
        let memory = flags.rpc_memory.unwrap_or((4 * flags.rpc_max_body).max(1 << 30));
        let limits = Limits { max_body: flags.rpc_max_body, memory, timeout: flags.rpc_timeout };
        let service = Service::new(Arc::clone(proxy), limits);
        if let Some(address) = flags.thrift {
            let Bound { listener, address } = bind(address, "--thrift")?;
            self.describe("thrift", address.to_string());
            self.add(address, thrift::serve(Arc::clone(&service), listener, self.stopped()));
        }
        if let Some(address) = flags.sunrpc {
            let sockets = sunrpc::Sockets::bind(address)
                .map_err(|e| cannot_listen(address, "--sunrpc", &e))?;
            if flags.rpcbind {
                match Registration::new(&sockets).await {
                    Ok(registration) => self.registration = Some(registration),
                    Err(why) => tell(&format!(
                        "warning: not registered with rpcbind, so clients need the port: {why}"
                    )),
                }
            }
            let udp =
                sockets.udp_address().map(|udp| format!(", and {udp} by UDP")).unwrap_or_default();
            self.describe("sunrpc", format!("{} by TCP{udp}", sockets.tcp_address()));
            self.add(sockets.tcp_address(), sunrpc::serve(service, sockets, self.stopped()));
        }
        Ok(())
    }

    fn describe(&mut self, name: &'static str, text: String) {
        self.others.push(StartupLine { name, text });
    }

    fn add(&mut self, address: SocketAddr, work: impl Future<Output = usize> + Send + 'static) {
        self.bound.push(address);
        self.waiting.push(Box::pin(work));
    }

    fn stopped(&self) -> impl Future<Output = ()> + use<> {
        let mut stop = self.stop.subscribe();
        async move { _ = stop.changed().await }
    }

    /// Leaves the cluster, and stops accepting connections.
    pub(super) async fn stop(&mut self) {
        if let Some(membership) = &self.membership {
            membership.leave().await;
        }
        self.stop.send_replace(());
        if let Some(registration) = self.registration.take()
            && let Err(why) = registration.withdraw().await
        {
            tell(&format!("warning: cannot unregister from rpcbind: {why}"));
        }
    }

    /// Waits for the open connections, and returns the number that did not end in time.
    pub(super) async fn drained(self) -> usize {
        self.serving.join_all().await.into_iter().sum()
    }
}

fn bind(address: SocketAddr, flag: &str) -> Result<Bound, Problem> {
    let failed = |error| cannot_listen(address, flag, &error);
    let listener = larder_proxy::listen(address).map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    Ok(Bound { listener, address })
}

fn cannot_listen(address: SocketAddr, flag: &str, error: &io::Error) -> Problem {
    Problem::Failure(format!(
        "cannot listen on {address}: {error}. Choose another address with {flag}"
    ))
}
