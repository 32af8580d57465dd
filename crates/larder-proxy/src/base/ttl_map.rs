//! Small facts that are remembered for a while. Each table is bounded, and forgets what expires first.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use larder_rules::{Fingerprint, Time};
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Memos {
    /// When an origin last accepted some credentials for some object.
    pub(crate) grants: TtlMap<Time, 100_000>,
    /// The upstream that each of the mirrors' clients' credentials went to first.
    pub(crate) first_upstreams: TtlMap<Fingerprint, 200_000>,
    /// Pairs of such a credential and another upstream, which has asked for it and accepted it.
    pub(crate) further_upstreams: TtlMap<(), 100_000>,
    /// Mirrors of which the operator has lately been told that they remove credentials.
    pub(crate) warned_mirrors: TtlMap<(), 256>,
    /// Registries' bearer tokens.
    pub(crate) tokens: TtlMap<Arc<str>, 256>,
    /// Links that a mirror's index has had.
    pub(crate) links: TtlMap<(), 50_000>,
    /// Repositories that need credentials.
    pub(crate) private: TtlMap<(), 4096>,
    /// Origins that have lately kept a client waiting while the cache had a reply.
    pub(crate) silent: TtlMap<(), 256>,
    /// Cargo mirrors' `dl`, for `explain` and `purge`.
    pub(crate) templates: TtlMap<Arc<str>, 256>,
}

/// Each value is with when it expires.
pub(crate) struct TtlMap<T, const MOST: usize>(Mutex<HashMap<Fingerprint, (T, Time)>>);

impl<T, const MOST: usize> Default for TtlMap<T, MOST> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone, const MOST: usize> TtlMap<T, MOST> {
    pub(crate) fn get(&self, name: Fingerprint, now: Time) -> Option<T> {
        self.0.lock().get(&name).filter(|(_, end)| now < *end).map(|(value, _)| value.clone())
    }

    pub(crate) fn put(&self, name: Fingerprint, value: T, now: Time, life: Duration) {
        Self::insert(&mut self.0.lock(), name, value, now, life);
    }

    /// Gives the value that it has for `name`, or else `value`, and keeps that for another `life`.
    pub(crate) fn renew_or_put(&self, name: Fingerprint, value: T, now: Time, life: Duration) -> T {
        let mut table = self.0.lock();
        let value = table.remove(&name).map_or(value, |(known, _)| known);
        Self::insert(&mut table, name, value.clone(), now, life);
        value
    }

    fn insert(
        table: &mut HashMap<Fingerprint, (T, Time)>,
        name: Fingerprint,
        value: T,
        now: Time,
        life: Duration,
    ) {
        if table.len() >= MOST {
            let mut ends: Vec<_> = table.values().map(|(_, end)| *end).collect();
            let middle = *ends.select_nth_unstable(MOST / 2).1;
            table.retain(|_, (_, end)| *end > middle.max(now));
        }
        table.insert(name, (value, now + life));
    }

    pub(crate) fn forget(&self, name: Fingerprint) {
        self.0.lock().remove(&name);
    }
}
