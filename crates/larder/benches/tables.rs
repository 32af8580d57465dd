//! What the `tables` placement costs Redis for each request, and so how many requests one server can
//! place. Run it with `cargo bench --bench tables`; it needs redis-server.
#![cfg(test)]
#![allow(dead_code, reason = "the tests use the rest of their helpers")]

#[path = "../tests/cluster/redis.rs"]
mod redis;
#[path = "../tests/cli/running.rs"]
mod running;

use std::rc::Rc;
use std::sync::Arc;

use larder_cluster::{InRedis, RedisClient, TableManager};
use larder_policy::internal::{Call, ShardLimits, shard_of, stable_hash};
use tokio::task::{JoinSet, LocalSet};

const OBJECTS: f64 = 1e6;
const CLIENTS: u64 = 64;
const REQUESTS: u64 = 3000 * CLIENTS;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    println!("nodes  calls per request  Redis CPU per request  requests a second for one server");
    for nodes in [4, 64] {
        let server = redis::Redis::start();
        let link = Arc::new(RedisClient::new(server.url().parse().unwrap()));
        link.connect().await.unwrap();
        let manager = Rc::new(InRedis::new(link, "bench"));
        let spent = || {
            let cpu =
                server.figure("cpu", "used_cpu_sys:") + server.figure("cpu", "used_cpu_user:");
            (cpu, server.figure("commandstats", "evalsha:calls="))
        };
        // The first round fills the tables.
        LocalSet::new().run_until(round(&manager, nodes, 0)).await;
        let before = spent();
        LocalSet::new().run_until(round(&manager, nodes, CLIENTS)).await;
        let (cpu, calls) =
            ((spent().0 - before.0) / REQUESTS as f64, (spent().1 - before.1) / REQUESTS as f64);
        println!("{nodes:>5}{calls:>19.2}{:>20.1} µs{:>34.0}", cpu * 1e6, 1.0 / cpu);
    }
}

/// Zipf requests for objects of 256 bytes to 256 KiB, on 128 MiB of nodes.
async fn round(manager: &Rc<InRedis>, nodes: u64, first_seed: u64) {
    let (mut clients, limits) =
        (JoinSet::new(), ShardLimits::new(128 << 20, ShardLimits::DEFAULT_TRANSFER_RATE));
    for seed in first_seed..first_seed + CLIENTS {
        let (manager, mut random) = (Rc::clone(manager), fastrand::Rng::with_seed(seed));
        let nodes: Vec<_> = (0..nodes).map(|node| stable_hash(&node.to_le_bytes())).collect();
        clients.spawn_local(async move {
            for _ in 0..REQUESTS / CLIENTS {
                let key = stable_hash(&(OBJECTS.powf(random.f64()) as u64).to_le_bytes());
                let apply = |call| manager.apply(shard_of(key), call, &limits, None);
                if apply(Call::Request { key, nodes: &nodes }).await.unwrap().is_new {
                    apply(Call::Record { key, size: 256 << (key % 11) }).await.unwrap();
                }
            }
        });
    }
    clients.join_all().await;
}
