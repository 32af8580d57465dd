//! The admin listener: metrics, explanations, purges, sizing advice and the dashboard.
//!
//! This crate is internal to larder, and may change in any release. The routes are the contract.

mod access;
pub mod advice;
mod api;
mod explain;
mod explain_request;
mod history;
mod prometheus;
mod purge;
mod server;
mod stats;
mod urls;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use larder_proxy::Proxy;
use parking_lot::{Mutex, RwLock};

pub use explain::explain_here;
pub use explain_request::{BadField, DescribedRequest, explain_request};
pub use server::serve;

use advice::Advisor;
use history::History;

pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 3129);
const TICK: Duration = Duration::from_millis(100);

/// Whether to estimate what other sizes and policies would do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Advice {
    On,
    Off,
}

pub struct Admin {
    proxy: Arc<Proxy>,
    token: RwLock<Option<String>>,
    started: Instant,
    history: Mutex<History>,
    advisor: Option<Mutex<Advisor>>,
}

impl Admin {
    /// Starts a thread that updates the history and the advice until the `Admin` is dropped.
    pub fn start(
        proxy: Arc<Proxy>,
        token: Option<String>,
        advice: Advice,
    ) -> std::io::Result<Arc<Self>> {
        let advisor =
            (advice == Advice::On).then(|| Mutex::new(Advisor::new(proxy.store.config())));
        let history = Mutex::new(History::new(proxy.totals()));
        let admin = Arc::new(Self {
            proxy,
            token: RwLock::new(token),
            started: Instant::now(),
            history,
            advisor,
        });
        admin.update_advice();
        let weak = Arc::downgrade(&admin);
        std::thread::Builder::new()
            .name("larder-admin".into())
            .spawn(move || update_loop(&weak))?;
        Ok(admin)
    }

    pub fn set_token(&self, token: Option<String>) {
        *self.token.write() = token;
    }

    fn update_advice(&self) {
        let Some(mut advisor) = self.advisor.as_ref().map(Mutex::lock) else { return };
        let config = self.proxy.store.config();
        let totals = self.proxy.totals();
        if !advisor.is_for(config) {
            *advisor = Advisor::new(config).after(totals.requests, totals.sent_bytes);
        }
        advisor.feed(&self.proxy.observer().take_samples(), totals.requests, totals.sent_bytes);
        self.proxy.store.set_overhead(advisor.bytes_to_charge());
        self.proxy.observer().sample_below(advisor.threshold());
    }
}

fn update_loop(admin: &Weak<Admin>) {
    while let Some(admin) = admin.upgrade() {
        admin.update_advice();
        admin.history.lock().advance(&admin.proxy);
        drop(admin);
        std::thread::sleep(TICK);
    }
}

fn show_size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string().replace(".0 ", " ")
}
