//! How servers are reached under one set of settings. Each reload makes a new [`Egress`], so a request
//! never gets a connection that was made through another parent, to another address or on other roots.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use larder_http::Authority;

use super::pool::Pool;
use crate::config::{Bypass, Parent, Settings};
use crate::tls::{Connectors, ExtraRoots};
use crate::wire::Generation;

pub(super) struct Egress {
    pub(super) pool: Arc<Pool>,
    settings: EgressSettings,
    /// Built on first use, since reading the system's roots is slow.
    tls: OnceLock<Connectors>,
}

#[derive(PartialEq)]
struct EgressSettings {
    parent: Option<Parent>,
    parent_bypass: Vec<Bypass>,
    fixed_addresses: Vec<(String, IpAddr)>,
    extra_roots: ExtraRoots,
}

impl EgressSettings {
    fn of(settings: &Settings) -> Self {
        Self {
            parent: settings.parent.clone(),
            parent_bypass: settings.parent_bypass.clone(),
            fixed_addresses: settings.resolve.clone(),
            extra_roots: settings.extra_roots.clone(),
        }
    }
}

impl Egress {
    pub(super) fn new(settings: &Settings) -> Self {
        let pool = Arc::new(Pool::new(Generation::new()));
        Self { pool, settings: EgressSettings::of(settings), tls: OnceLock::new() }
    }

    /// It may read the system's roots.
    pub(super) fn after_reload(&self, settings: &Settings) -> Self {
        let settings = EgressSettings::of(settings);
        let tls = self.tls.get().and_then(|_| settings.extra_roots.connectors().ok());
        let system_roots = |tls: Option<&Connectors>| tls.map(|tls| tls.system_roots);
        let is_same =
            self.settings == settings && system_roots(self.tls.get()) == system_roots(tls.as_ref());
        let generation = if is_same { self.pool.generation } else { Generation::new() };
        let tls = tls.map(OnceLock::from).unwrap_or_default();
        Self { pool: Arc::new(Pool::new(generation)), settings, tls }
    }

    pub(super) fn has_parent(&self) -> bool {
        self.settings.parent.is_some()
    }

    pub(super) fn parent_for(&self, server: &Authority) -> Option<&Parent> {
        let is_bypassed = self.settings.parent_bypass.iter().any(|rule| rule.covers(server));
        self.settings.parent.as_ref().filter(|_| !is_bypassed)
    }

    /// The addresses that `--resolve` gives a host.
    pub(super) fn fixed_addresses(&self, host: &str) -> impl Iterator<Item = IpAddr> {
        let entries = self.settings.fixed_addresses.iter();
        entries.filter(move |(name, _)| name == host).map(|(_, address)| *address)
    }

    /// A failure is not remembered, since its cause may pass.
    pub(super) fn connectors(&self) -> Result<&Connectors, String> {
        if let Some(connectors) = self.tls.get() {
            return Ok(connectors);
        }
        let made = self.settings.extra_roots.connectors()?;
        Ok(self.tls.get_or_init(|| made))
    }
}
