//! Holds every policy against a naive model that scans a vector.
#![cfg(test)]

use std::cmp::Reverse;

use larder_policy::internal::{Ledger, Newcomer};
use larder_policy::{Cache, Config, PolicyKind};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const KEYS: u8 = 24;

#[derive(Clone, Debug)]
enum Call {
    Get(u8),
    Insert(u8, u64),
    Remove(u8),
}

struct Resident {
    key: u8,
    size: u64,
    inserted: usize,
    used: usize,
    uses: u64,
    visited: bool,
    priority: f64,
}

struct Model {
    policy: &'static str,
    max_bytes: u64,
    max_entries: usize,
    residents: Vec<Resident>,
    evictions: u64,
    rng: fastrand::Rng,
    /// SIEVE's hand is on the first resident inserted at or after this time.
    hand: usize,
    inflation: f64,
}

impl Model {
    fn position(&self, key: u8) -> Option<usize> {
        self.residents.iter().position(|resident| resident.key == key)
    }

    fn bytes(&self) -> u64 {
        self.residents.iter().map(|resident| resident.size).sum()
    }

    fn least<R: Ord>(&self, rank: impl Fn(&Resident) -> R) -> usize {
        (0..self.residents.len()).min_by_key(|&at| rank(&self.residents[at])).unwrap()
    }

    fn victim(&mut self) -> usize {
        match self.policy {
            "lru" => self.least(|r| r.used),
            "lfu" => self.least(|r| (r.uses, r.used)),
            "fifo" => self.least(|r| r.inserted),
            "largest" => self.least(|r| (Reverse(r.size), r.inserted)),
            "random" => self.rng.u32(..self.residents.len() as u32) as usize,
            "gdsf" => {
                let victim = self.least(|r| (r.priority.to_bits(), r.used));
                self.inflation = self.residents[victim].priority;
                victim
            }
            "sieve" => loop {
                let at = self.least(|r| (r.inserted < self.hand, r.inserted));
                self.hand = self.residents[at].inserted + 1;
                self.wrap_hand();
                if !std::mem::take(&mut self.residents[at].visited) {
                    break at;
                }
            },
            other => panic!("give {other} a model"),
        }
    }

    fn wrap_hand(&mut self) {
        if self.residents.iter().all(|resident| resident.inserted < self.hand) {
            self.hand = 0;
        }
    }

    fn get(&mut self, key: u8, now: usize) -> Option<usize> {
        let at = self.position(key)?;
        let resident = &mut self.residents[at];
        resident.used = now;
        resident.uses += 1;
        resident.visited = true;
        resident.priority = self.inflation + resident.uses as f64 / resident.size.max(1) as f64;
        Some(resident.inserted)
    }

    fn remove(&mut self, key: u8) -> Option<usize> {
        let removed = self.position(key).map(|at| self.residents.swap_remove(at).inserted);
        self.wrap_hand();
        removed
    }

    fn insert(&mut self, key: u8, size: u64, now: usize) -> bool {
        self.remove(key);
        let off = self.policy == "none" || self.max_bytes == 0 || self.max_entries == 0;
        if off || size > self.max_bytes {
            return false;
        }
        let priority = self.inflation + 1.0 / size.max(1) as f64;
        let higher = || self.residents.iter().filter(|resident| resident.priority > priority);
        let is_crowded_out = higher().map(|resident| resident.size).sum::<u64>() + size
            > self.max_bytes
            || higher().count() >= self.max_entries;
        if self.policy == "gdsf" && is_crowded_out {
            return false;
        }
        while self.bytes() + size > self.max_bytes || self.residents.len() >= self.max_entries {
            let victim = self.victim();
            self.residents.swap_remove(victim);
            self.evictions += 1;
        }
        let priority = self.inflation + 1.0 / size.max(1) as f64;
        self.residents.push(Resident {
            key,
            size,
            inserted: now,
            used: now,
            uses: 1,
            visited: false,
            priority,
        });
        true
    }
}

/// A model of these would be a second copy of them. `behaviour.rs` pins what they do.
fn has_history(policy: PolicyKind) -> bool {
    ["adaptive", "s3fifo", "tables", "tinylfu"].iter().any(|name| policy.name().starts_with(name))
}

fn call() -> impl Strategy<Value = Call> {
    let size = prop_oneof![8 => 0..40u64, 1 => 0..400u64, 1 => Just(u64::MAX)];
    prop_oneof![
        6 => (0..KEYS).prop_map(Call::Get),
        4 => (0..KEYS, size).prop_map(|(key, size)| Call::Insert(key, size)),
        1 => (0..KEYS).prop_map(Call::Remove),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_policy_keeps_its_bounds_and_loses_only_what_it_evicts(
        max_bytes in 1..300u64,
        max_entries in prop_oneof![1..12u64, Just(1000)],
        always_admit: bool,
        calls in prop::collection::vec(call(), 1..300),
    ) {
        for policy in PolicyKind::all().filter(|policy| policy.name() != "none") {
            let config = Config::new(policy, max_bytes).max_entries(max_entries);
            let mut cache = Cache::new(config.always_admit(always_admit));
            for call in &calls {
                match *call {
                    Call::Get(key) => _ = cache.get(&key),
                    Call::Remove(key) => _ = cache.remove(&key),
                    Call::Insert(key, size) => {
                        cache.remove(&key);
                        let (entries, evictions) = (cache.len() as u64, cache.evictions());
                        let has_room = size <= max_bytes - cache.bytes() && entries < max_entries;
                        let stored = cache.insert(key, size, size);
                        let evicted = cache.evictions() - evictions;
                        let is_choosy = policy.name() == "tables";
                        prop_assert!(stored || !(has_room && !is_choosy || always_admit && size <= max_bytes), "{}", policy);
                        prop_assert!(evicted == 0 || stored && !has_room, "{}", policy);
                        prop_assert_eq!(cache.len() as u64 + evicted, entries + u64::from(stored));
                    }
                }
                let held: u64 = (0..KEYS).filter_map(|key| cache.peek(&key)).sum();
                prop_assert!(held == cache.bytes() && held <= max_bytes && cache.len() as u64 <= max_entries);
            }
        }
    }

    #[test]
    fn policy_without_history_matches_its_model(
        max_bytes in prop_oneof![1 => Just(0), 12 => 1..300u64],
        max_entries in prop_oneof![0..12usize, Just(1000)],
        seed: u64,
        calls in prop::collection::vec(call(), 1..300),
    ) {
        for policy in PolicyKind::all().filter(|policy| !has_history(*policy)) {
            let config = Config::new(policy, max_bytes).max_entries(max_entries as u64).seed(seed);
            let mut cache = Cache::new(config);
            let mut model = Model {
                policy: policy.name(),
                max_bytes,
                max_entries,
                residents: Vec::new(),
                evictions: 0,
                rng: fastrand::Rng::with_seed(seed),
                hand: 0,
                inflation: 0.0,
            };
            for (now, call) in calls.iter().enumerate() {
                match *call {
                    Call::Get(key) => prop_assert_eq!(cache.get(&key).copied(), model.get(key, now)),
                    Call::Remove(key) => prop_assert_eq!(cache.remove(&key), model.remove(key)),
                    Call::Insert(key, size) => {
                        prop_assert_eq!(cache.insert(key, now, size), model.insert(key, size, now));
                    }
                }
                for resident in &model.residents {
                    prop_assert_eq!(cache.peek(&resident.key), Some(&resident.inserted), "{}", policy);
                }
                prop_assert_eq!(
                    (cache.len(), cache.bytes(), cache.evictions()),
                    (model.residents.len(), model.bytes(), model.evictions)
                );
            }
        }
    }
}

fn config(policy: &str, max_bytes: u64) -> Config {
    Config::new(policy.parse().unwrap(), max_bytes)
}

#[test]
fn random_picks_each_resident_about_equally() {
    let mut evicted = [0; 4];
    for seed in 0..2000 {
        let mut cache = Cache::new(config("random", 4).seed(seed));
        (0..5).for_each(|key: usize| assert!(cache.insert(key, (), 1)));
        evicted[(0..4).find(|key| cache.peek(key).is_none()).unwrap()] += 1;
    }
    assert!(evicted.iter().all(|times| (420..580).contains(times)), "{evicted:?}");
}

#[test]
fn names_parse_in_any_case_and_by_alias() {
    for (text, name) in [("LRU", "lru"), ("Rand", "random"), ("rr", "random"), ("MAXS", "largest")]
    {
        assert_eq!(text.parse::<PolicyKind>().unwrap().name(), name);
    }
    let error = "lur".parse::<PolicyKind>().unwrap_err().to_string();
    assert!(error.contains("\"lur\"") && error.contains("lru, lfu"), "{error}");
}

#[test]
fn a_handle_does_not_reach_the_next_tenant_of_its_slot() {
    let mut ledger = Ledger::new(config("lru", 10));
    let gone = ledger.insert("old", Newcomer { key: 0, size: 10 }, |_, _| ()).unwrap();
    let tenant = ledger.insert("new", Newcomer { key: 0, size: 10 }, |_, _| ()).unwrap();
    assert_eq!((ledger.remove(gone), ledger.get(tenant)), (None, Some(&"new")));
}

#[test]
fn replacing_keeps_the_standing_and_updates_the_size() {
    for (policy, victim) in [("fifo", "a2"), ("largest", "b")] {
        let mut ledger = Ledger::new(config(policy, 10));
        let a = ledger.insert("a", Newcomer { key: 0, size: 5 }, |_, _| ()).unwrap();
        ledger.insert("b", Newcomer { key: 0, size: 4 }, |_, _| ());
        assert_eq!(ledger.replace(a, "too big", 7), None);
        assert_eq!((ledger.replace(a, "a2", 1), ledger.bytes()), (Some("a"), 5));
        assert_eq!(ledger.evict().unwrap().value, victim);
    }
}

#[test]
fn ledger_is_usable_in_the_middle_of_a_change_of_policy() {
    let storing = || PolicyKind::all().filter(|policy| policy.name() != "none");
    for (from, to) in storing().flat_map(|from| storing().map(move |to| (from, to))) {
        let (mut ledger, mut random) = (
            Ledger::new(Config::new(from, 100).always_admit(from.name() == "tables")),
            fastrand::Rng::with_seed(1),
        );
        let mut handles = Vec::new();
        for key in 0..200 {
            handles.extend(ledger.miss(key, Newcomer { key, size: 2 }, |_, _| ()));
            ledger.hit(handles[random.usize(..handles.len())]);
            ledger.replace(handles[random.usize(..handles.len())], key, 1);
            if key == 100 {
                ledger.reconfigure(
                    Config::new(to, 90).always_admit(to.name() == "tables"),
                    |_, _| (),
                );
            } else if key % 3 == 0 {
                ledger.migrate_entry(|&key| key);
            }
        }
        let entries = ledger.entries();
        assert!(ledger.bytes() <= 90 && entries > 40, "{from} to {to}");
        assert_eq!(std::iter::from_fn(|| ledger.evict()).count(), entries, "{from} to {to}");
    }
}
