//! What the policies with a history are for, each on the workload that shows it.
#![cfg(test)]

use std::ops::Range;

use larder_policy::{Cache, Config};

struct Run(Cache<u32, ()>, fastrand::Rng);

impl Run {
    /// A cache of 1,000 objects of 100 bytes.
    fn new(policy: &str) -> Self {
        Self(Cache::new(Config::new(policy.parse().unwrap(), 100_000)), fastrand::Rng::with_seed(1))
    }

    fn request(&mut self, key: u32, size: u64) -> bool {
        let is_hit = self.0.get(&key).is_some();
        _ = is_hit || self.0.insert(key, (), size);
        is_hit
    }

    fn hit_ratio(&mut self, keys: impl IntoIterator<Item = u32>) -> f64 {
        let outcomes: Vec<_> = keys.into_iter().map(|key| self.request(key, 100)).collect();
        outcomes.iter().filter(|&&is_hit| is_hit).count() as f64 / outcomes.len() as f64
    }

    fn picks(&mut self, keys: Range<u32>, count: usize) -> f64 {
        let picked: Vec<_> = (0..count).map(|_| self.1.u32(keys.clone())).collect();
        self.hit_ratio(picked)
    }
}

#[test]
fn scan_does_not_flush_the_popular_objects() {
    for (policy, kept) in [
        ("lru", 0.0..=0.0),
        ("s3fifo", 0.95..=1.0),
        ("tinylfu", 0.95..=1.0),
        ("adaptive", 0.95..=1.0),
    ] {
        let mut run = Run::new(policy);
        run.picks(0..500, 20_000);
        run.hit_ratio(10_000..15_000);
        let ratio = run.hit_ratio(0..500);
        assert!(kept.contains(&ratio), "{policy}: {ratio}");
    }
}

#[test]
fn adaptive_has_a_new_working_set_within_a_few_cachefuls() {
    for policy in ["adaptive", "adaptive-requests", "adaptive-bytes"] {
        let mut run = Run::new(policy);
        run.picks(0..900, 200_000);
        run.picks(1000..1900, 3000);
        let ratio = run.picks(1000..1900, 1000);
        assert!(ratio > 0.9, "{policy}: {ratio}");
    }
}

#[test]
fn adaptive_stores_at_once_where_requests_come_in_bursts() {
    let mut run = Run::new("adaptive");
    let ratio = run.hit_ratio((0..20_000).flat_map(|key| [key; 4]));
    assert!(ratio > 0.745, "{ratio}");
}

#[test]
fn adaptive_refuses_a_large_stranger_until_it_proves_popular() {
    let mut run = Run::new("adaptive");
    run.picks(0..1000, 5000);
    assert!(!run.0.insert(5000, (), 50_000) && run.0.len() > 990);
    assert!((0..20).any(|_| run.request(5000, 50_000)));
}

#[test]
fn s3fifo_gives_a_returning_ghost_a_lasting_place() {
    let mut run = Run::new("s3fifo");
    run.hit_ratio(0..1500);
    assert!(!run.request(1200, 100));
    run.hit_ratio(2000..5000);
    assert_eq!([run.request(1200, 100), run.request(1499, 100)], [true, false]);
}

#[test]
fn sheltered_newcomers_do_not_evict_each_other_under_any_policy() {
    for policy in larder_policy::PolicyKind::all().filter(|policy| policy.name() != "none") {
        let config = Config::new(policy, 100_000).always_admit(true).protect_newcomers(true);
        let mut run = Run(Cache::new(config), fastrand::Rng::with_seed(1));
        run.picks(0..1000, 20_000);
        let batch = |run: &mut Run| (5000..5009).filter(|&key| run.request(key, 5000)).count();
        assert_eq!([batch(&mut run), batch(&mut run)], [0, 9], "{policy}");
        // One that takes more than the policy's half evicts from the shelter too.
        assert_eq!(
            [run.request(6000, 90_000), run.request(6000, 90_000)],
            [false, true],
            "{policy}"
        );
        for _ in 0..5000 {
            let (key, size) = (run.1.u32(0..300), run.1.u64(1..3000));
            if run.request(key, size) && run.1.bool() {
                run.0.remove(&key);
            }
            assert!(run.0.bytes() <= 100_000);
        }
    }
}
