//! The adaptive policies against LRU, on many kinds of traffic and on every change from one kind to another.
#![cfg(test)]

use fastrand::Rng;
use larder_policy::{Cache, Config};

/// About 300 objects.
const CACHE_BYTES: u64 = 6_000_000;
const REQUESTS: u64 = 12_000;
const MOST_MISSES: f64 = 1.05;

/// Gives the object for the request at a time.
type Kind = fn(&mut Rng, u64) -> u64;

const KINDS: [(&str, Kind); 8] = [
    ("steady", |random, _| skewed(random, 5000)),
    ("drifting", |random, time| time / 10 + skewed(random, 1000)),
    ("newest first", |random, time| time / 5 + 2000 - skewed(random, 2000)),
    ("bursts", |random, time| (time + random.u64(..300)) / 6),
    ("loop too large", |_, time| time % 450),
    ("loop that is renewed", |_, time| time % 200 + 200 * ((time / 200 + time % 200) / 20)),
    ("day and night", |random, time| time / 2000 % 2 * 1000 + skewed(random, 1000)),
    ("crawled", |random, time| if random.bool() { 1000 + time } else { skewed(random, 1000) }),
];

/// A number below `count`. Small ones are much the likeliest, as in Zipf's law.
fn skewed(random: &mut Rng, count: u64) -> u64 {
    (count as f64).powf(random.f64()) as u64
}

struct Request {
    key: u64,
    size: u64,
}

/// Each kind in turn, for objects of its own, whose sizes range from 1 KB to 100 KB.
fn traffic(kinds: &[Kind]) -> Vec<Request> {
    let mut random = Rng::with_seed(1);
    let mut requests = Vec::new();
    for (phase, kind) in (0..).zip(kinds) {
        for time in 0..REQUESTS {
            let key = (phase << 32) + kind(&mut random, time);
            let size = 1000.0 * 100_f64.powf(Rng::with_seed(key).f64());
            requests.push(Request { key, size: size as u64 });
        }
    }
    requests
}

#[derive(Debug, Default)]
struct Misses {
    requests: f64,
    bytes: f64,
}

fn misses(policy: &str, traffic: &[Request]) -> Misses {
    let mut cache = Cache::new(Config::new(policy.parse().unwrap(), CACHE_BYTES));
    let mut misses = Misses::default();
    for &Request { key, size } in traffic {
        if cache.get(&key).is_none() {
            misses.requests += 1.0;
            misses.bytes += size as f64;
            cache.insert(key, (), size);
        }
    }
    misses
}

fn as_multiple_of_lru(policy: &str, traffic: &[Request]) -> Misses {
    let [ours, lru] = [policy, "lru"].map(|policy| misses(policy, traffic));
    Misses { requests: ours.requests / lru.requests, bytes: ours.bytes / lru.bytes }
}

#[test]
fn each_adaptive_policy_keeps_up_with_lru_on_its_own_measure() {
    for (name, kind) in KINDS {
        let traffic = traffic(&[kind]);
        let both = as_multiple_of_lru("adaptive", &traffic);
        let requests = as_multiple_of_lru("adaptive-requests", &traffic).requests;
        let bytes = as_multiple_of_lru("adaptive-bytes", &traffic).bytes;
        let multiples = [both.requests, both.bytes, requests, bytes];
        assert!(multiples.iter().all(|&it| it <= MOST_MISSES), "{name}: {multiples:?}");
    }
}

#[test]
fn adaptive_keeps_up_with_lru_when_one_kind_of_traffic_gives_way_to_another() {
    for (first_name, first) in KINDS {
        for (second_name, second) in KINDS {
            let multiple = as_multiple_of_lru("adaptive", &traffic(&[first, second]));
            assert!(
                multiple.requests.max(multiple.bytes) <= MOST_MISSES,
                "{first_name}, then {second_name}: {multiple:?}"
            );
        }
    }
}

#[test]
fn adaptive_is_well_ahead_of_lru_where_there_is_something_to_learn() {
    let learnable = ["steady", "loop too large", "crawled"];
    for name in learnable {
        let (_, kind) = KINDS.iter().find(|(it, _)| *it == name).unwrap();
        let multiple = as_multiple_of_lru("adaptive", &traffic(&[*kind]));
        assert!(multiple.requests < 0.9 && multiple.bytes < 1.0, "{name}: {multiple:?}");
    }
}

#[test]
fn same_requests_give_the_same_misses() {
    let traffic = traffic(&KINDS.map(|(_, kind)| kind));
    let [first, second] = [(); 2].map(|()| misses("adaptive", &traffic));
    assert_eq!([first.requests, first.bytes], [second.requests, second.bytes]);
}
