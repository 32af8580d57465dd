//! How origins are reached under one set of settings. Each reload makes a new [`Egress`], so a request
//! never gets a connection that was made through another parent, to another address or on other roots.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::pool::Pool;
use super::tls::Connectors;
use crate::Settings;

pub(crate) struct Egress {
    pub(crate) pool: Pool,
    /// Built on first use, since reading the system's roots is slow.
    pub(super) tls: OnceLock<Connectors>,
}

/// Stays the same across reloads that change nothing about how origins are reached. A logged-in
/// connection is kept outside the pool, and is good for as long as its generation lasts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Generation(u64);

impl Generation {
    fn next() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Relaxed))
    }
}

impl Egress {
    pub(crate) fn new() -> Self {
        Self { pool: Pool::new(Generation::next()), tls: OnceLock::new() }
    }

    /// The egress for `new` settings, where this one is for the `old`. It may read the system's roots.
    pub(crate) fn after_reload(&self, old: &Settings, new: &Settings) -> Self {
        let tls = self.tls.get().and_then(|_| new.extra_roots.connectors().ok());
        let system_roots = |tls: Option<&Connectors>| tls.map(|tls| tls.system_roots);
        let is_same = old.parent == new.parent
            && old.parent_bypass == new.parent_bypass
            && old.resolve == new.resolve
            && old.extra_roots == new.extra_roots
            && system_roots(self.tls.get()) == system_roots(tls.as_ref());
        let generation = if is_same { self.pool.generation } else { Generation::next() };
        Self { pool: Pool::new(generation), tls: tls.map(OnceLock::from).unwrap_or_default() }
    }
}
