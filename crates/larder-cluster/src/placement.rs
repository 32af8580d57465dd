//! Which members a client's request goes to, in order.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use larder_policy::internal::{Call, SHARDS, ShardLimits, Verdict, rank, shard_of};
use larder_proxy::{Cacheability, Candidate, Hop, Placement};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::messages::Message;
use crate::roster::Roster;
use crate::{InRedis, Membership, Role, TableManager};

/// After a shard of the tables has failed, its keys are placed by hash for this long.
const SHARD_PENALTY: Duration = Duration::from_secs(2);
const MAX_DROPS_IN_FLIGHT: usize = 256;

/// The placement key. All spellings of a URL share it, so that a purge finds them on one node.
pub(crate) fn key_of(url: &str) -> u64 {
    larder_store::stable_key(url)
}

/// The state for placement by the tables.
pub(crate) struct TablePlacement {
    pub(crate) manager: InRedis,
    /// When each shard last failed, unless it has worked since.
    failed: [Mutex<Option<Instant>>; SHARDS],
    /// Rotates among the nodes for requests that no node is to store.
    turn: AtomicUsize,
    drops: Arc<Semaphore>,
}

impl TablePlacement {
    pub(crate) fn new(manager: InRedis) -> Self {
        let drops = Arc::new(Semaphore::new(MAX_DROPS_IN_FLIGHT));
        Self { manager, failed: Default::default(), turn: AtomicUsize::new(0), drops }
    }
}

impl Membership {
    pub(crate) async fn place(
        self: &Arc<Self>,
        url: &str,
        cacheability: Cacheability,
    ) -> Placement {
        let is_cacheable = cacheability == Cacheability::Cacheable;
        let roster = self.roster();
        let key = key_of(url);
        // A root does not forward to nodes, since their misses would only come back to a root.
        if self.config.role == Role::Root {
            let members = roster
                .roots_in_order()
                .into_iter()
                .map(|member| Candidate { member, hop: Hop::Last });
            return Placement { members: members.collect(), key: None };
        }
        if let Some(limits) = roster.tables.filter(|_| is_cacheable)
            && let Some(placement) = self.place_by_tables(&roster, key, &limits).await
        {
            return placement;
        }
        let mut indexes = rank(key, &roster.nodes);
        if is_cacheable && !indexes.is_empty() {
            let turn = self.heat.pick_replica(key, indexes.len());
            indexes[..=turn].rotate_right(1);
        }
        in_order(&roster, indexes, Hop::MayStore)
    }

    async fn place_by_tables(
        self: &Arc<Self>,
        roster: &Roster,
        key: u64,
        limits: &ShardLimits,
    ) -> Option<Placement> {
        let usable = roster.nodes.iter().zip(&roster.node_members);
        let usable = usable.filter(|(node, member)| node.capacity > 0 && !member.is_down());
        let nodes: Vec<_> = usable.map(|(node, _)| node.id).collect();
        nodes.first()?;
        let verdict = self.call_tables(key, Call::Request { key, nodes: &nodes }, limits).await?;
        let count = roster.nodes.len();
        let chosen = roster.nodes.iter().position(|node| Some(node.id) == verdict.node);
        let first = chosen.unwrap_or_else(|| self.tables.turn.fetch_add(1, Relaxed) % count);
        let mut placement = in_order(roster, (first..count).chain(0..first).collect(), Hop::Relay);
        if let (Some(_), Some(Candidate { hop, .. })) = (chosen, placement.members.first_mut()) {
            *hop = Hop::MustStore;
        }
        placement.key = (chosen.is_some() || verdict.is_new).then_some(key);
        Some(placement)
    }

    pub(crate) async fn learn(self: &Arc<Self>, key: u64, size: Option<u64>) {
        let roster = self.roster();
        let call = match size {
            Some(size) if roster.nodes.iter().all(|node| node.capacity < size) => return,
            Some(size) => Call::Record { key, size },
            None => Call::Forget { key },
        };
        if let Some(limits) = &roster.tables {
            self.call_tables(key, call, limits).await;
        }
    }

    /// Makes a call to the key's shard of the tables. `None` if Redis does not reply.
    async fn call_tables(
        self: &Arc<Self>,
        key: u64,
        call: Call<'_>,
        limits: &ShardLimits,
    ) -> Option<Verdict> {
        let shard = shard_of(key);
        let tables = &self.tables;
        if !self.client.is_connected()
            || tables.failed[shard].lock().is_some_and(|at| at.elapsed() < SHARD_PENALTY)
        {
            return None;
        }
        let verdict = tables.manager.apply(shard, call, limits, None).await;
        let verdict = verdict.inspect_err(|failure| {
            if tables.failed[shard].lock().replace(Instant::now()).is_none() {
                tracing::warn!(
                    "{}; shard {shard} of the tables gives way to hashing",
                    failure.text
                );
            }
        });
        let verdict = verdict.ok()?;
        *tables.failed[shard].lock() = None;
        self.send_evictions(&verdict);
        Some(verdict)
    }

    /// Tells nodes which keys the tables have evicted. If a message fails, or too many are in flight,
    /// the node finds out when it next reconciles.
    fn send_evictions(self: &Arc<Self>, verdict: &Verdict) {
        let mut by_node = HashMap::<u64, Vec<u64>>::new();
        for &(node, key) in &verdict.evicted {
            by_node.entry(node).or_default().push(key);
        }
        for (node, keys) in by_node {
            let member = self.roster().node(node).filter(|member| !member.is_down()).cloned();
            let permit = Arc::clone(&self.tables.drops).try_acquire_owned().ok();
            let Some((member, permit)) = member.zip(permit) else { continue };
            let me = Arc::clone(self);
            tokio::spawn(async move {
                let _ = me.send::<u64>(&member, &Message::Drop(keys), SHARD_PENALTY).await;
                drop(permit);
            });
        }
    }
}

/// The nodes at these indexes of the roster, except that nodes that are down go last.
fn in_order(roster: &Roster, indexes: Vec<usize>, hop: Hop) -> Placement {
    let members = indexes
        .into_iter()
        .map(|index| Candidate { member: Arc::clone(&roster.node_members[index]), hop });
    let (down, mut members): (Vec<_>, Vec<_>) = members.partition(|it| it.member.is_down());
    members.extend(down);
    Placement { members, key: None }
}
