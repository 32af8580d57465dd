//! A cache without bodies or sockets: the proxy's own ledger and policies, fed numbered objects.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use larder_policy::internal::{Handle, Ledger, Newcomer};
use larder_policy::{Config, PolicyKind};

use crate::metrics::Recorder;
use crate::{LatencyModel, Metrics};

/// A policy that the lab can compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LabPolicy {
    Real(PolicyKind),
    /// Belady's algorithm must know the future requests, so it cannot run in the proxy.
    Belady,
}

impl LabPolicy {
    pub fn all() -> impl Iterator<Item = Self> {
        PolicyKind::all().map(Self::Real).chain([Self::Belady])
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Real(policy) => policy.name(),
            Self::Belady => "belady",
        }
    }
}

impl FromStr for LabPolicy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name.trim().parse() {
            Ok(policy) => Ok(Self::Real(policy)),
            Err(_) if name.trim().eq_ignore_ascii_case("belady") => Ok(Self::Belady),
            Err(error) => Err(format!("{error}, belady")),
        }
    }
}

impl fmt::Display for LabPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The policy and size of a cache under test.
#[derive(Clone, Copy)]
pub(crate) struct CacheSpec {
    pub(crate) policy: LabPolicy,
    pub(crate) capacity: u64,
}

/// For each request, the index of the next request for the same object.
pub(crate) fn next_accesses(mut requests: Vec<u32>, objects: usize) -> Arc<[u32]> {
    let mut next = vec![u32::MAX; objects];
    for (number, request) in requests.iter_mut().enumerate().rev() {
        *request = std::mem::replace(&mut next[*request as usize], number as u32);
    }
    requests.into()
}

#[derive(Clone, Copy)]
struct Object {
    size: u64,
    /// Once the object is evicted, its handle no longer finds it.
    handle: Option<Handle>,
}

pub(crate) struct Simulation {
    ledger: Ledger<()>,
    objects: Vec<Object>,
    recorder: Recorder,
    model: LatencyModel,
}

impl Simulation {
    /// `next_accesses` is called only for Belady. `sizes` is indexed by object number.
    pub(crate) fn new(
        CacheSpec { policy, capacity }: CacheSpec,
        tune: impl FnOnce(Config) -> Config,
        sizes: &[u64],
        model: LatencyModel,
        next_accesses: impl FnOnce() -> Arc<[u32]>,
    ) -> Self {
        let ledger = match policy {
            LabPolicy::Real(policy) => Ledger::new(tune(Config::new(policy, capacity))),
            LabPolicy::Belady => Ledger::clairvoyant(capacity, next_accesses()),
        };
        let objects = sizes.iter().map(|&size| Object { size, handle: None }).collect();
        Self { ledger, objects, recorder: Recorder::new(), model }
    }

    pub(crate) fn run(&mut self, requests: &[u32]) {
        let LatencyModel { proxy_round_trip, origin_round_trip, bandwidth } = self.model;
        let hit_micros = proxy_round_trip.as_secs_f64() * 1e6;
        let per_byte = 1e6 / bandwidth as f64;
        let miss_micros = hit_micros + origin_round_trip.as_secs_f64() * 1e6;
        let hits_before = self.recorder.hits();
        for batch in requests.chunks(32) {
            // Touch the batch's objects first, so that the processor loads them from memory in
            // parallel.
            std::hint::black_box(
                batch.iter().fold(0, |all, &number| all ^ self.objects[number as usize].size),
            );
            for &number in batch {
                let object = &mut self.objects[number as usize];
                let resident = object.handle.filter(|&handle| self.ledger.get(handle).is_some());
                if let Some(handle) = resident {
                    self.recorder.count_hit(object.size);
                    self.ledger.hit(handle);
                } else {
                    self.recorder.count_miss(object.size);
                    object.handle = self.ledger.miss(
                        (),
                        Newcomer { key: number.into(), size: object.size },
                        |_, ()| {},
                    );
                    self.recorder.record_latency(miss_micros + object.size as f64 * per_byte, 1);
                }
            }
        }
        self.recorder.record_latency(hit_micros, self.recorder.hits() - hits_before);
    }

    pub(crate) fn metrics(&self) -> Metrics {
        self.recorder.metrics(Some(self.ledger.evictions()))
    }
}
