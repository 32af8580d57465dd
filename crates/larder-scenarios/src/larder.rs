use std::net::{SocketAddr, TcpStream};
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use larder_policy::Config;
use larder_proxy::{AccessLog, Proxy, Route, Settings, Totals};
use larder_store::Store;
use larder_store::disk::{Disk, Files};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use crate::message::format_head;
use crate::{Message, Origin, Peer};

/// Makes requests to whatever listens at an address. A target is a whole URL for a forward proxy,
/// and a path for a reverse one.
#[derive(Clone, Copy)]
pub struct Client {
    pub address: SocketAddr,
}

impl Client {
    pub fn connect(&self) -> Peer {
        Peer::new(TcpStream::connect(self.address).unwrap(), |socket| Box::new(socket))
    }

    /// Sends these bytes on a new connection.
    pub fn raw(&self, bytes: impl AsRef<[u8]>) -> Peer {
        let mut peer = self.connect();
        peer.send(bytes);
        peer
    }

    /// A request's head, with `Host: site.test` unless another is given.
    pub fn head_of(method: &str, target: &str, headers: &str) -> Vec<u8> {
        let host = if headers.lines().any(|line| line.starts_with("Host:")) {
            ""
        } else {
            "Host: site.test"
        };
        format_head(&format!("{method} {target} HTTP/1.1"), &format!("{host}\n{headers}"))
    }

    /// Sends a head on a new connection, and leaves the rest to the test.
    pub fn start(&self, method: &str, target: &str, headers: &str) -> Peer {
        self.raw(Self::head_of(method, target, headers))
    }

    #[track_caller]
    pub fn get(&self, target: &str, headers: &str) -> Message {
        self.start("GET", target, headers).finish()
    }

    #[track_caller]
    pub fn send(
        &self,
        method: &str,
        target: &str,
        headers: &str,
        body: impl AsRef<[u8]>,
    ) -> Message {
        let headers = format!("{headers}\nContent-Length: {}", body.as_ref().len());
        self.raw([&Self::head_of(method, target, &headers), body.as_ref()].concat()).finish()
    }
}

pub struct Setup {
    pub settings: Settings,
    pub store: Arc<Store>,
    pub log: Option<AccessLog>,
    pub threads: usize,
}

impl Setup {
    pub fn memory(&mut self, bytes: u64) {
        self.store = Store::new(Config::new("lru".parse().unwrap(), bytes));
    }

    pub fn disk(&mut self, memory: u64, files: Arc<dyn Files>, size: u64) {
        let config = |bytes| Config::new("lru".parse().unwrap(), bytes);
        self.store = Store::with_disk(
            config(memory),
            Some(
                Disk::open(files, config(size), Some(larder_store::disk::system_clock())).unwrap(),
            ),
        );
    }

    /// Sets the site rules, from the text of a configuration file.
    pub fn rules(&mut self, text: &str) {
        self.settings.site_rules = larder_site::parse::rules_in(text).unwrap();
    }

    /// Adds a route for everything to these origins. The caller may narrow its host or prefix.
    pub fn route(&mut self, origins: &[String]) -> &mut Route {
        self.settings
            .routes
            .push(Route::new(origins.iter().map(|url| url.parse().unwrap()).collect()));
        self.settings.routes.last_mut().unwrap()
    }
}

/// A proxy in this process, which is also a [`Client`] of itself.
pub struct Larder {
    pub proxy: Arc<Proxy>,
    pub store: Arc<Store>,
    pub runtime: Runtime,
    client: Client,
    stop: Arc<Notify>,
    serving: Option<tokio::task::JoinHandle<usize>>,
}

impl Larder {
    pub fn forward() -> Self {
        Self::with(|_| {})
    }

    pub fn reverse(origin: &Origin) -> Self {
        Self::reverse_with(origin, |_| {})
    }

    pub fn reverse_with(origin: &Origin, change: impl FnOnce(&mut Setup)) -> Self {
        Self::with(|setup| {
            setup.route(&[origin.url("")]);
            change(setup);
        })
    }

    pub fn with(change: impl FnOnce(&mut Setup)) -> Self {
        let store = Store::new(Config::new("lru".parse().unwrap(), 256 << 20));
        let mut setup = Setup { settings: Settings::default(), store, log: None, threads: 1 };
        change(&mut setup);
        let Setup { settings, store, log, threads } = setup;
        let runtime =
            Builder::new_multi_thread().worker_threads(threads).enable_all().build().unwrap();
        let listener = runtime
            .block_on(async { larder_proxy::listen("127.0.0.1:0".parse().unwrap()) })
            .unwrap();
        let client = Client { address: listener.local_addr().unwrap() };
        let proxy = Proxy::new(settings, Arc::clone(&store), log.map(Arc::new));
        let stop = Arc::new(Notify::new());
        let stopped = Arc::clone(&stop).notified_owned();
        let serving =
            Some(runtime.spawn(larder_proxy::serve_http(Arc::clone(&proxy), listener, stopped)));
        Self { proxy, store, runtime, client, stop, serving }
    }

    pub fn disk(&self) -> &Arc<Disk> {
        self.store.configured_disk().unwrap()
    }

    /// Moves the cache's clock on.
    pub fn skip(&self, seconds: u64) {
        self.proxy.clock.skip(Duration::from_secs(seconds));
    }

    /// Returns once larder has handled everything sent to it. Loopback delivers at once, and one
    /// worker thread runs its tasks in order, so earlier work is done after a few more round trips.
    pub fn settle(&self) {
        for _ in 0..3 {
            self.connect().stop_sending().expect_closed();
        }
    }

    pub fn totals(&self) -> Totals {
        self.settle();
        self.proxy.totals()
    }

    pub fn begin_drain(&self) {
        self.stop.notify_one();
    }

    /// Waits for the drain to end, and gives the number of connections that were still open at the
    /// timeout.
    pub fn drained(&mut self) -> usize {
        self.runtime.block_on(self.serving.take().unwrap()).unwrap()
    }
}

impl Drop for Larder {
    fn drop(&mut self) {
        if let Some(disk) = self.store.configured_disk() {
            disk.abandon();
        }
    }
}

impl Deref for Larder {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
