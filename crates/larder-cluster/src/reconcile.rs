//! Every few seconds a node compares what it holds with what the caching table says that it holds.
//! That one step repairs the table after evictions, purges, restarts and an emptied Redis.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_policy::internal::{Call, SHARDS, ShardLimits, shard_of};
use parking_lot::Mutex;

use crate::placement::key_of;
use crate::roster::{Roster, id_of};
use crate::{Membership, RedisFailure, Role, TableManager};

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
/// The pause after a round is this many times as long as the round, within fixed bounds.
const PAUSE_FACTOR: u32 = 50;
/// In microseconds. A key that was requested this recently may be on its way to the node.
const GRACE: u64 = 1_000_000;
const KEYS_PER_CALL: usize = 256;

/// Maps each local object's placement key to its hash in the store. Each round rebuilds the map.
#[derive(Default)]
pub(crate) struct StoreKeys(Mutex<HashMap<u64, u64>>);

impl StoreKeys {
    pub(crate) fn note(&self, key: u64, hash: u64) {
        self.0.lock().insert(key, hash);
    }
}

impl Membership {
    pub(crate) fn drop_keys(&self, keys: &[u64]) -> u64 {
        let hash_of = |key| self.store_keys.0.lock().remove(key);
        keys.iter().map(|key| self.proxy.store.evict_url(*key, hash_of(key))).sum()
    }

    pub(crate) async fn reconcile_loop(self: Arc<Self>) {
        if self.config.role != Role::Node {
            return;
        }
        loop {
            let began = Instant::now();
            let roster = self.roster();
            match roster.tables {
                // The heartbeat reports a failure of Redis, and the next round tries again.
                Some(limits) if self.client.is_connected() => {
                    drop(self.reconcile(&roster, &limits).await)
                }
                Some(_) => {}
                None => self.store_keys.0.lock().clear(),
            }
            let pause =
                (began.elapsed() * PAUSE_FACTOR).clamp(SHORTEST_PAUSE, 150 * SHORTEST_PAUSE);
            tokio::time::sleep(pause).await;
        }
    }

    async fn reconcile(
        self: &Arc<Self>,
        roster: &Roster,
        limits: &ShardLimits,
    ) -> Result<(), RedisFailure> {
        let manager = &self.tables.manager;
        let me = id_of(self.config.address);
        let myself = Arc::clone(self);
        // List the fetches before the store. An object is stored before its fetch ends, so it is in
        // at least one of the two lists.
        let being_fetched: HashSet<_> =
            self.proxy.urls_being_fetched().iter().map(|url| key_of(url)).collect();
        let Ok(holdings) = tokio::task::spawn_blocking(move || myself.holdings()).await else {
            return Ok(());
        };
        for (shard, mut held) in holdings.into_iter().enumerate() {
            let mut lost = Vec::new();
            for (key, size) in manager.listed(shard, me).await? {
                match held.get(&key) {
                    Some(&actual) if actual == size => drop(held.remove(&key)),
                    None if !being_fetched.contains(&key) => lost.push(key),
                    _ => {}
                }
            }
            self.release(shard, me, &lost, limits).await?;
            for held in Vec::from_iter(held).chunks(KEYS_PER_CALL) {
                let call = Call::Settle { node: me, held, lost: &[], grace: GRACE };
                let refused = manager.apply(shard, call, limits, None).await?.evicted;
                self.drop_keys(&refused.into_iter().map(|(_, key)| key).collect::<Vec<_>>());
            }
            // The first node removes the entries of nodes that have left.
            if roster.nodes.first().is_some_and(|node| node.id == me) {
                for gone in manager.holders(shard).await? {
                    if self.roster().node(gone).is_none() {
                        let keys: Vec<_> = manager
                            .listed(shard, gone)
                            .await?
                            .iter()
                            .map(|&(key, _)| key)
                            .collect();
                        self.release(shard, gone, &keys, limits).await?;
                    }
                }
            }
        }
        Ok(())
    }

    async fn release(
        &self,
        shard: usize,
        node: u64,
        keys: &[u64],
        limits: &ShardLimits,
    ) -> Result<(), RedisFailure> {
        for lost in keys.chunks(KEYS_PER_CALL) {
            let call = Call::Settle { node, held: &[], lost, grace: GRACE };
            self.tables.manager.apply(shard, call, limits, None).await?;
        }
        Ok(())
    }

    /// For each shard, the keys stored on this node, each with the total size of its variants.
    fn holdings(&self) -> [HashMap<u64, u64>; SHARDS] {
        let mut holdings: [HashMap<u64, u64>; SHARDS] = Default::default();
        self.store_keys.0.lock().clear();
        self.proxy.store.for_each_object(|object| {
            let key = key_of(object.key().url);
            self.store_keys.note(key, object.key().hash);
            *holdings[shard_of(key)].entry(key).or_default() += object.size();
        });
        let on_disk = self.proxy.store.disk().map(|disk| disk.size_by_key()).unwrap_or_default();
        on_disk.into_iter().for_each(|(key, size)| _ = holdings[shard_of(key)].insert(key, size));
        holdings
    }
}
