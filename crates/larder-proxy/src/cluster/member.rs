//! Another member, and what this one has lately seen of its health.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_http::Url;
use parking_lot::Mutex;

use super::Secret;
use super::replays::Nonces;

/// How long a member that failed is tried last.
const PENALTY: Duration = Duration::from_secs(2);

/// One larder process, as the others reach it.
pub struct Member {
    pub address: SocketAddr,
    pub is_me: bool,
    pub(super) url: Url,
    pub(super) secret: Secret,
    pub(super) nonces: Nonces,
    pub(super) health: Mutex<Health>,
}

#[derive(Default)]
pub(super) struct Health {
    failed: Option<Instant>,
    /// When the member last answered, or was last sent a ping.
    pub(super) checked: Option<Instant>,
    /// When a ping last timed out. A refused ping does not count: that member is shutting down, and will
    /// still finish the requests that it has.
    pub(super) silent: Option<Instant>,
}

impl Member {
    /// This process itself. `None` if no request could name the address.
    pub fn me(address: SocketAddr, secret: Secret) -> Option<Arc<Self>> {
        Self::new(address, secret).map(|member| Arc::new(Self { is_me: true, ..member }))
    }

    /// The same for another process.
    pub fn other(address: SocketAddr, secret: Secret) -> Option<Arc<Self>> {
        Self::new(address, secret).map(Arc::new)
    }

    fn new(address: SocketAddr, secret: Secret) -> Option<Self> {
        let url = format!("http://{address}/").parse().ok()?;
        let nonces = Nonces::new()?;
        Some(Self { address, is_me: false, url, secret, nonces, health: Mutex::default() })
    }

    /// Takes the epoch that the member has announced. Until it announces one, it is sent legacy signatures.
    pub fn note_epoch(&self, epoch: u64) {
        self.nonces.note_epoch(epoch);
    }

    /// Whether the member has just failed to answer.
    pub fn is_down(&self) -> bool {
        self.health.lock().failed.is_some_and(|at| at.elapsed() < PENALTY)
    }

    pub(super) fn note_answer(&self) {
        let mut health = self.health.lock();
        health.failed = None;
        health.checked = Some(Instant::now());
    }

    pub(super) fn note_failure(&self) {
        self.health.lock().failed = Some(Instant::now());
    }
}
