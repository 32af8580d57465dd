//! Replays a trace on a simulated cluster, with the real cluster's placement code. Clients pick nodes
//! at random, and each node dispatches its own clients' requests.

use larder_policy::internal::{
    Call, Handle, Heat, Ledger, Newcomer, Node, ShardLimits, Tables, rank, shard_of, stable_hash,
};
use larder_policy::{Config, PolicyKind};
use rayon::prelude::*;
use std::collections::HashMap;

use crate::replay::CacheSize;
use crate::results::{Entry, Field};
use crate::trace::Trace;
use crate::{Metric, Metrics, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    Hash,
    Tables,
    /// No cluster: each node caches for its own clients.
    Independent,
}

impl Placement {
    pub const ALL: [Self; 3] = [Self::Hash, Self::Tables, Self::Independent];

    pub fn name(self) -> &'static str {
        ["hash", "tables", "independent"][self as usize]
    }
}

pub struct Comparison {
    /// The eviction policies that the nodes run.
    pub policies: Vec<PolicyKind>,
    /// Each size is the capacity of all the nodes together.
    pub sizes: Vec<CacheSize>,
    pub nodes: Vec<u16>,
    pub seed: u64,
    pub transfer_rate: u64,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub placement: Placement,
    pub policy: PolicyKind,
    pub cache_bytes: u64,
    pub metrics: Metrics,
    pub written_bytes: u64,
    pub forwards: u64,
    /// The requests that each node answered.
    pub loads: Vec<u64>,
}

impl Outcome {
    pub fn origin_bytes(&self) -> u64 {
        self.metrics.bytes - self.metrics.hit_bytes
    }

    /// The busiest node's requests, over the mean.
    pub fn load_balance(&self) -> f64 {
        let busiest = self.loads.iter().max().copied().unwrap_or(0);
        busiest as f64 * self.loads.len() as f64 / self.metrics.requests.max(1) as f64
    }

    pub fn forwards_per_request(&self) -> f64 {
        self.forwards as f64 / self.metrics.requests.max(1) as f64
    }
}

impl Comparison {
    pub fn runs(&self) -> usize {
        self.policies.len() * self.sizes.len() * self.nodes.len() * Placement::ALL.len()
    }

    /// `progress` is called with the number of requests in each finished block.
    pub fn run(
        &self,
        trace: &Trace,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Vec<Outcome>, String> {
        let mut plans = Vec::new();
        for (size, &policy) in
            self.sizes.iter().flat_map(|size| self.policies.iter().map(move |p| (size, p)))
        {
            for &nodes in &self.nodes {
                plans.extend(Placement::ALL.map(|placement| Outcome {
                    placement,
                    policy,
                    cache_bytes: size.of(trace),
                    metrics: Metrics::default(),
                    written_bytes: 0,
                    forwards: 0,
                    loads: vec![0; nodes.max(1).into()],
                }));
            }
        }
        let outcomes = plans.into_par_iter().with_max_len(1).map(|plan| {
            let mut cluster = SimulatedCluster::new(plan, self);
            let run = |block: &[u32]| {
                for &object in block {
                    cluster.request(object, trace.sizes[object as usize]);
                }
                progress(block.len() as u64);
            };
            trace
                .spool
                .for_each_block(run)
                .map_err(|error| format!("cannot read a temporary file: {error}"))?;
            cluster.outcome.metrics.evictions =
                Some(cluster.ledgers.iter().map(Ledger::evictions).sum());
            Ok(cluster.outcome)
        });
        outcomes.collect()
    }
}

/// The node that answers a request.
enum Destination {
    /// The node stores the reply on a miss.
    Store(usize),
    /// The node passes the reply on without storing it.
    Pass(usize),
}

/// An object on one node.
#[derive(PartialEq, Eq, Hash)]
struct Replica {
    node: u64,
    key: u64,
}

struct SimulatedCluster {
    outcome: Outcome,
    nodes: Vec<Node>,
    /// A node's id is its index in `nodes` and `ledgers`.
    ids: Vec<u64>,
    /// One ledger for each node. An entry's value is the object's key.
    ledgers: Vec<Ledger<u64>>,
    held: HashMap<Replica, Handle>,
    heat: Heat,
    tables: Tables,
    limits: ShardLimits,
    turn: usize,
    random: fastrand::Rng,
}

impl SimulatedCluster {
    fn new(outcome: Outcome, comparison: &Comparison) -> Self {
        let ids: Vec<_> = (0..outcome.loads.len() as u64).collect();
        let capacity = outcome.cache_bytes / ids.len() as u64;
        let config = Config::new(outcome.policy, capacity).seed(comparison.seed);
        let config = config
            .transfer_rate(comparison.transfer_rate)
            .always_admit(outcome.placement == Placement::Tables);
        Self {
            nodes: ids.iter().map(|&id| Node { id, capacity }).collect(),
            ledgers: ids.iter().map(|_| Ledger::new(config)).collect(),
            held: HashMap::new(),
            heat: Heat::default(),
            tables: Tables::default(),
            limits: ShardLimits::new(outcome.cache_bytes, comparison.transfer_rate),
            turn: 0,
            random: fastrand::Rng::with_seed(comparison.seed),
            ids,
            outcome,
        }
    }

    fn request(&mut self, object: u32, size: u64) {
        let key = stable_hash(&object.to_le_bytes());
        let count = self.nodes.len();
        let asked = self.random.usize(..count);
        let destination = match self.outcome.placement {
            Placement::Independent => Destination::Store(asked),
            Placement::Hash => {
                Destination::Store(rank(key, &self.nodes)[self.heat.pick_replica(key, count)])
            }
            Placement::Tables => self.place_by_tables(key, size),
        };
        let (Destination::Store(node) | Destination::Pass(node)) = destination;
        let resident = self.held.get(&Replica { node: node as u64, key }).copied();
        let Outcome { metrics, loads, forwards, .. } = &mut self.outcome;
        loads[node] += 1;
        *forwards += u64::from(node != asked);
        if let Some(handle) = resident {
            metrics.count_hit(size);
            self.ledgers[node].hit(handle);
        } else {
            metrics.count_miss(size);
            if matches!(destination, Destination::Store(_)) {
                self.store(node, key, size);
            }
        }
    }

    fn place_by_tables(&mut self, key: u64, size: u64) -> Destination {
        let shard = shard_of(key);
        let now = self.outcome.metrics.requests;
        let verdict =
            self.tables.apply(shard, Call::Request { key, nodes: &self.ids }, &self.limits, now);
        for (node, key) in verdict.evicted {
            if let Some(handle) = self.held.remove(&Replica { node, key }) {
                self.ledgers[node as usize].remove(handle);
                self.ledgers[node as usize].count_evictions(1);
            }
        }
        if verdict.is_new && size <= self.ledgers[0].max_bytes() {
            self.tables.apply(shard, Call::Record { key, size }, &self.limits, now);
        }
        self.turn += usize::from(verdict.node.is_none());
        verdict.node.map_or(Destination::Pass(self.turn % self.ids.len()), |node| {
            Destination::Store(node as usize)
        })
    }

    fn store(&mut self, place: usize, key: u64, size: u64) {
        let node = place as u64;
        let now = self.outcome.metrics.requests;
        let stored = self.ledgers[place].miss(key, Newcomer { key, size }, |_, lost| {
            self.held.remove(&Replica { node, key: lost });
            // The tables learn of the eviction at once. A real node takes a few seconds to report it.
            let settle = Call::Settle { node, held: &[], lost: &[lost], grace: 0 };
            self.tables.apply(shard_of(lost), settle, &self.limits, now);
        });
        if let Some(handle) = stored {
            self.held.insert(Replica { node, key }, handle);
            self.outcome.written_bytes = self.outcome.written_bytes.saturating_add(size);
        }
    }
}

pub fn table(outcomes: &[Outcome]) -> Table {
    let row = |outcome: &Outcome| {
        let measure = |metric: Metric| Field::measure(metric, metric.of(&outcome.metrics));
        let row = [
            Field::new("placement", Entry::Text(outcome.placement.name().into())),
            Field::new("policy", Entry::Text(outcome.policy.name().into())),
            Field::new("nodes", Entry::Count(outcome.loads.len() as u64)),
            Field::new("cache_bytes", Entry::Size(outcome.cache_bytes)),
            Field::new("requests", Entry::Count(outcome.metrics.requests)),
            measure(Metric::HitRatio),
            measure(Metric::ByteHitRatio),
            measure(Metric::EvictionsPerRequest),
            Field::new("origin_bytes", Entry::Size(outcome.origin_bytes())),
            Field::new("written_bytes", Entry::Size(outcome.written_bytes)),
            Field::new("load_balance", Entry::Factor(outcome.load_balance())),
            Field::new("forwards_per_request", Entry::Factor(outcome.forwards_per_request())),
        ];
        row.into()
    };
    Table(outcomes.iter().map(row).collect())
}
