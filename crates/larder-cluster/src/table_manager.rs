//! The table manager's one interface, and its two back ends.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use larder_policy::internal::{Call, SHARDS, ShardLimits, Tables, Verdict};
use parking_lot::Mutex;

use crate::redis_client::LuaScript;
use crate::{RedisClient, RedisFailure};

static SCRIPT: LazyLock<LuaScript> = LazyLock::new(|| LuaScript::new(include_str!("tables.lua")));
/// The most entries that the script's `list` returns at a time. It must match `tables.lua`.
const PAGE: usize = 1000;

pub trait TableManager {
    /// `now` is in microseconds. With `None`, the manager's own clock is used, which all callers share.
    fn apply(
        &self,
        shard: usize,
        call: Call<'_>,
        limits: &ShardLimits,
        now: Option<u64>,
    ) -> impl Future<Output = Result<Verdict, RedisFailure>>;

    /// The keys and sizes that a shard has on a node, in order.
    fn listed(
        &self,
        shard: usize,
        node: u64,
    ) -> impl Future<Output = Result<Vec<(u64, u64)>, RedisFailure>>;

    /// The nodes that a shard has entries on, in order.
    fn holders(&self, shard: usize) -> impl Future<Output = Result<Vec<u64>, RedisFailure>>;
}

pub struct InProcess {
    tables: Mutex<Tables>,
    started: Instant,
}

impl Default for InProcess {
    fn default() -> Self {
        Self { tables: Mutex::default(), started: Instant::now() }
    }
}

impl TableManager for InProcess {
    async fn apply(
        &self,
        shard: usize,
        call: Call<'_>,
        limits: &ShardLimits,
        now: Option<u64>,
    ) -> Result<Verdict, RedisFailure> {
        let now = now.unwrap_or_else(|| self.started.elapsed().as_micros() as u64);
        Ok(self.tables.lock().apply(shard, call, limits, now))
    }

    async fn listed(&self, shard: usize, node: u64) -> Result<Vec<(u64, u64)>, RedisFailure> {
        Ok(self.tables.lock().listed(shard, node))
    }

    async fn holders(&self, shard: usize) -> Result<Vec<u64>, RedisFailure> {
        Ok(self.tables.lock().holders(shard))
    }
}

pub struct InRedis {
    client: Arc<RedisClient>,
    keys: [[String; 6]; SHARDS],
}

impl InRedis {
    pub fn new(client: Arc<RedisClient>, cluster: &str) -> Self {
        const NAMES: [&str; 6] = ["entries", "primary", "secondary", "caching", "placed", "counts"];
        // The braces keep a shard's keys on one server of a Redis Cluster.
        let keys = std::array::from_fn(|shard| {
            NAMES.map(|name| format!("larder:{{{cluster}:{shard}}}:{name}"))
        });
        Self { client, keys }
    }

    async fn run(&self, shard: usize, arguments: &[String]) -> Result<Vec<String>, RedisFailure> {
        self.client.run(&SCRIPT, &self.keys[shard % SHARDS], arguments).await
    }
}

/// Lua's numbers have 53 bits, so keys and nodes go as fixed-width hex, which sorts in the same order.
fn hex(number: u64) -> String {
    format!("{number:016x}")
}

fn unhex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

impl TableManager for InRedis {
    async fn apply(
        &self,
        shard: usize,
        call: Call<'_>,
        limits: &ShardLimits,
        now: Option<u64>,
    ) -> Result<Verdict, RedisFailure> {
        let (name, own) = match call {
            Call::Request { key, nodes } => {
                let (passed, in_turn) = nodes.split_at(shard * nodes.len() / SHARDS);
                (
                    "request",
                    vec![
                        hex(key),
                        in_turn.iter().chain(passed).map(|&node| hex(node) + " ").collect(),
                    ],
                )
            }
            Call::Record { key, size } => ("record", vec![hex(key), size.to_string()]),
            Call::Forget { key } => ("forget", vec![hex(key)]),
            Call::Settle { node, held, lost, grace } => {
                let held = held.iter().map(|&(key, size)| format!("{} {size} ", hex(key)));
                (
                    "settle",
                    vec![
                        hex(node),
                        lost.iter().map(|&key| hex(key) + " ").collect(),
                        held.collect(),
                        grace.to_string(),
                    ],
                )
            }
        };
        let mut arguments = vec![name.into(), now.map(|now| now.to_string()).unwrap_or_default()];
        let bounds = [
            limits.bytes,
            limits.entries as u64,
            limits.max_candidates as u64,
            limits.transfer_rate,
        ];
        arguments.extend(bounds.iter().map(u64::to_string).chain(own));
        let reply = self.run(shard, &arguments).await?;
        let (first, evicted) =
            reply.split_first().map_or(("", &[][..]), |(first, rest)| (first, rest));
        let evicted =
            evicted.chunks_exact(2).filter_map(|pair| unhex(&pair[0]).zip(unhex(&pair[1])));
        Ok(Verdict { node: unhex(first), is_new: first == "new", evicted: evicted.collect() })
    }

    async fn listed(&self, shard: usize, node: u64) -> Result<Vec<(u64, u64)>, RedisFailure> {
        let mut listed = Vec::<(u64, u64)>::new();
        loop {
            let after = listed.last().map(|&(key, _)| hex(key)).unwrap_or_default();
            let page = self.run(shard, &["list".into(), hex(node), after]).await?;
            let before = listed.len();
            listed.extend(
                page.chunks_exact(2).filter_map(|pair| unhex(&pair[0]).zip(pair[1].parse().ok())),
            );
            if listed.len() - before < PAGE {
                return Ok(listed);
            }
        }
    }

    async fn holders(&self, shard: usize) -> Result<Vec<u64>, RedisFailure> {
        let names = self.run(shard, &["holders".into()]).await?;
        let mut holders: Vec<_> = names.iter().filter_map(|name| unhex(name)).collect();
        holders.sort_unstable();
        Ok(holders)
    }
}
