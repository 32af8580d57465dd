//! The table manager in Redis decides exactly as the one in this process does.

use std::sync::Arc;

use larder_cluster::{InProcess, InRedis, RedisClient, TableManager};
use larder_policy::internal::{Call, ShardLimits, stable_hash};

use crate::redis::Redis;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn both_back_ends_make_the_same_decisions() {
    let redis = Redis::start();
    let link = Arc::new(RedisClient::new(redis.url().parse().unwrap()));
    link.connect().await.unwrap();
    let (mut stored, mut evicted) = (0, 0);
    for seed in 0..8 {
        let (ours, theirs) =
            (InProcess::default(), InRedis::new(Arc::clone(&link), &seed.to_string()));
        let (mut random, shard) = (fastrand::Rng::with_seed(seed), seed as usize * 2);
        let all_nodes = [1, 2, 3, 4].map(|node| stable_hash(&[node]));
        // Half of the runs have many equal sizes and times, and so ties to break.
        let (mut now, coarse) = (1_800_000_000_000_000, seed % 2);
        let size =
            |key: u64| if coarse == 1 { key % 3 * 500 } else { (key >> 8) % (2 << (key % 20)) };
        let mut limits =
            ShardLimits { bytes: 0, entries: 60, max_candidates: 0, transfer_rate: seed * 999 };
        for step in 0..4000 {
            if step % 500 == 0 {
                (limits.bytes, limits.max_candidates) =
                    (random.u64(1..40) << (16 - 6 * coarse), random.usize(1..40));
            }
            now += random.u64(..if coarse == 1 { 2 } else { 1 << 24 });
            let mut key = || stable_hash(&((random.f64().powi(3) * 300.0) as u32).to_le_bytes());
            let (key, lost, held) =
                (key(), [key(), key()], [key(), key()].map(|key| (key, size(key) + 1)));
            let nodes = &all_nodes[usize::from(step / 700 % 2 == 1)..];
            let mut call = match random.u8(..50) {
                0 => Call::Forget { key },
                1 => Call::Record { key, size: size(key) },
                2 | 3 => Call::Settle {
                    node: nodes[random.usize(..3)],
                    held: &held,
                    lost: &lost,
                    grace: 5,
                },
                _ => Call::Request { key, nodes },
            };
            loop {
                let verdict = ours.apply(shard, call, &limits, Some(now)).await.unwrap();
                assert_eq!(
                    theirs.apply(shard, call, &limits, Some(now)).await.unwrap(),
                    verdict,
                    "seed {seed}, step {step}: {call:?}"
                );
                (stored, evicted) =
                    (stored + usize::from(verdict.node.is_some()), evicted + verdict.evicted.len());
                if !verdict.is_new {
                    break;
                }
                call = Call::Record { key, size: size(key) };
            }
        }
        assert_eq!(ours.holders(shard).await.unwrap(), theirs.holders(shard).await.unwrap());
        for node in all_nodes {
            assert_eq!(
                ours.listed(shard, node).await.unwrap(),
                theirs.listed(shard, node).await.unwrap()
            );
        }
        let many: Vec<_> = (0..2500).map(|key| (key, 1)).collect();
        let roomy = ShardLimits { bytes: 1 << 40, entries: 9999, ..limits };
        theirs
            .apply(shard, Call::Settle { node: 9, held: &many, lost: &[], grace: 0 }, &roomy, None)
            .await
            .unwrap();
        assert!(theirs.listed(shard, 9).await.unwrap() == many, "a list of several pages");
    }
    assert!(
        stored > 5000 && evicted > 2000,
        "{stored} stored and {evicted} evicted are too few to tell"
    );
}
