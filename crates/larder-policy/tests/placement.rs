//! Hashing and the three tables, step by step.
#![cfg(test)]

use larder_policy::internal::{Call, Heat, Node, ShardLimits, Tables, Verdict, rank, stable_hash};
use larder_policy::{Cache, Config};

fn owners(capacities: &[u64]) -> Vec<usize> {
    let node = |(id, &capacity): (u64, _)| Node { id: stable_hash(&id.to_le_bytes()), capacity };
    let nodes: Vec<_> = (0..).zip(capacities).map(node).collect();
    (0..20_000u32).map(|key| rank(stable_hash(&key.to_le_bytes()), &nodes)[0]).collect()
}

fn share(owners: &[usize], node: usize) -> f64 {
    owners.iter().filter(|&&owner| owner == node).count() as f64 / owners.len() as f64
}

#[test]
fn nodes_get_keys_in_proportion_to_their_capacity() {
    let owners = owners(&[1 << 20, 3 << 20, 4 << 20, 0]);
    for (node, fair) in [0.125, 0.375, 0.5, 0.0].into_iter().enumerate() {
        assert!((share(&owners, node) - fair).abs() < 0.01, "{node}");
    }
}

#[test]
fn new_node_takes_its_share_and_moves_no_other_key() {
    for count in [2, 5, 16] {
        let (before, after) = (owners(&vec![100; count - 1]), owners(&vec![100; count]));
        assert!(before.iter().zip(&after).all(|(old, new)| old == new || *new == count - 1));
        assert!((share(&after, count - 1) - 1.0 / count as f64).abs() < 0.01);
    }
}

#[test]
fn only_a_very_hot_key_is_spread_and_only_while_it_is_hot() {
    let (heat, mut turns) = (Heat::default(), [[0; 4]; 2]);
    for request in 0..20_000u64 {
        // Of eight nodes' load, key 0 is a half and key 1 a fiftieth.
        let key = [0, if request % 50 == 1 { 1 } else { 2 + request % 1000 }][request as usize % 2];
        let turn = heat.pick_replica(key, 8);
        turns.get_mut(key as usize).into_iter().for_each(|turns| turns[turn] += 1);
    }
    assert!(turns[0].iter().all(|&count| count > 2000) && turns[1] == [400, 0, 0, 0], "{turns:?}");
    (0..8).for_each(|_| heat.decay());
    assert!((0..10).all(|_| heat.pick_replica(0, 8) == 0));
}

#[test]
fn hash_is_the_same_in_every_release() {
    assert_eq!(stable_hash(b""), 0x2d06_8005_38d3_94c2);
}

struct Manager(Tables, ShardLimits);

impl Manager {
    fn new(bytes: u64, max_candidates: usize) -> Self {
        Self(
            Tables::default(),
            ShardLimits { bytes, entries: 100, max_candidates, transfer_rate: 100 },
        )
    }

    fn ask(&mut self, key: u64, size: u64, now: u64) -> Verdict {
        let verdict = self.0.apply(0, Call::Request { key, nodes: &[7, 8] }, &self.1, now);
        if verdict.is_new {
            self.0.apply(0, Call::Record { key, size }, &self.1, now);
        }
        verdict
    }

    /// The verdict on the last of these requests.
    fn asks<const N: usize>(&mut self, key: u64, size: u64, times: [u64; N]) -> Verdict {
        times.map(|now| self.ask(key, size, now))[N - 1].clone()
    }
}

#[test]
fn third_request_stores_on_the_node_with_the_fewest_entries() {
    let mut manager = Manager::new(1000, 4);
    let nodes = [1, 2, 3, 4].map(|now| manager.ask(1, 10, now).node);
    assert_eq!(nodes, [None, None, Some(7), Some(7)]);
    assert_eq!(manager.asks(2, 10, [5, 6, 7]).node, Some(8));
    let without_seven = manager.0.apply(0, Call::Request { key: 1, nodes: &[8] }, &manager.1, 8);
    assert_eq!((without_seven.node, manager.0.holders(0)), (Some(8), vec![8]));
}

#[test]
fn primary_table_drops_its_least_recently_used() {
    let mut manager = Manager::new(1000, 2);
    assert!([1, 2, 3].into_iter().all(|key| manager.ask(key, 10, key).is_new));
    assert_eq!([2, 1].map(|key| manager.ask(key, 10, 9).is_new), [false, true]);
}

#[test]
fn full_secondary_table_takes_only_a_better_average() {
    for (gap, is_promoted) in [(80, true), (120, false)] {
        let mut manager = Manager::new(1000, 1);
        // Its average is 100, and at 200 a request would leave it so.
        manager.asks(1, 10, [0, 100]);
        manager.asks(2, 10, [200 - gap, 200]);
        assert_eq!(manager.ask(1, 10, 201).is_new, is_promoted);
        assert_eq!(manager.ask(2, 10, 202).node.is_some(), is_promoted);
    }
}

#[test]
fn greatest_age_goes_so_small_and_idle_objects_go_first() {
    // Key 1 has an average of (10 + 30) / 2, and key 2 one of 1. By 60 these are 20 and 9.
    let victim = |size_of_2, now| {
        let mut manager = Manager::new(200, 4);
        manager.asks(1, 100, [0, 10, 40]);
        manager.asks(2, size_of_2, [41, 42, 43]);
        manager.asks(3, 100, [now - 2, now - 1, now]).evicted
    };
    assert_eq!(victim(100, 60), [(7, 1)]);
    // 20 × 2 against 9 × 5.
    assert_eq!(victim(25, 60), [(8, 2)]);
    // 20 × 2 against 9 × 3, but later 490 × 2 against 479 × 3.
    assert_eq!((victim(50, 60), victim(50, 1000)), (vec![(7, 1)], vec![(8, 2)]));
}

#[test]
fn settling_adopts_what_fits_and_releases_what_is_lost_and_idle() {
    let mut manager = Manager::new(100, 4);
    for (key, start) in [(1, 0), (2, 10), (3, 95)] {
        manager.asks(key, 10, [start, start + 1, start + 2]);
    }
    let held = [(2, 10), (4, 50), (5, 50)];
    let settle = Call::Settle { node: 7, held: &held, lost: &[1, 3], grace: 10 };
    assert_eq!(manager.0.apply(0, settle, &manager.1, 100).evicted, [(7, 2), (7, 5)]);
    assert_eq!(manager.0.listed(0, 7), [(3, 10), (4, 50)]);
}

#[test]
fn as_a_policy_it_stores_at_the_third_request_even_the_largest_object() {
    let mut cache = Cache::new(Config::new("tables".parse().unwrap(), 1000));
    assert_eq!([(); 3].map(|()| cache.insert("a", (), 10)), [false, false, true]);
    assert_eq!([(); 3].map(|()| cache.insert("b", (), 1000)), [false, false, true]);
    assert_eq!((cache.len(), cache.evictions()), (1, 1));
}
