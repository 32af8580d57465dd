//! Every documented item of `larder-policy` at this release, with its signature and its meaning.
#![allow(deprecated, reason = "a deprecated item still works")]

use std::collections::HashSet;
use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};

use larder_policy::{Cache, Config, PolicyKind, UnknownPolicy};

/// Each policy's name, and then its aliases.
const POLICIES: [&[&str]; 14] = [
    &["adaptive"],
    &["adaptive-requests"],
    &["adaptive-bytes"],
    &["lru"],
    &["lfu"],
    &["fifo"],
    &["random", "rand", "rr"],
    &["largest", "maxs", "size"],
    &["sieve"],
    &["s3fifo", "s3-fifo"],
    &["tinylfu", "w-tinylfu"],
    &["gdsf"],
    &["tables"],
    &["none"],
];

fn config(policy: &str, max_bytes: u64) -> Config {
    Config::new(policy.parse().unwrap(), max_bytes)
}

#[test]
fn the_manuals_example() -> Result<(), UnknownPolicy> {
    let mut cache = Cache::new(Config::new("lru".parse()?, 100));
    cache.insert("a", "first", 60);
    cache.insert("b", "second", 60);
    assert_eq!(cache.get("a"), None);
    assert_eq!(cache.get("b"), Some(&"second"));
    Ok(())
}

/// These two compile only while the types keep their traits, and ask no more of keys and values.
const _: fn() = || {
    fn is_plain<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static>() {}
    fn is_config<T: Copy + Debug>() {}
    fn is_kind<T: Copy + Default + Eq + Hash + Debug + Display>() {}
    fn is_error<T: Error + Clone + Eq>() {}
    fn is_shareable<T: Send + Sync>() {}
    is_plain::<(Config, PolicyKind, UnknownPolicy)>();
    is_config::<Config>();
    is_kind::<PolicyKind>();
    is_error::<UnknownPolicy>();
    is_shareable::<Cache<String, Vec<u8>>>();
};

fn round_trip<K: Hash + Eq, V>(key: K, same_key: &K, value: V) -> Option<V> {
    let mut cache: Cache<K, V> = Cache::new(config("lru", 1));
    let is_stored: bool = cache.insert(key, value, 1_u64);
    assert!(is_stored && cache.get(same_key).is_some() && cache.peek(same_key).is_some());
    cache.remove(same_key)
}

#[test]
fn a_cache_counts_and_looks_up_by_borrowed_keys() {
    assert_eq!(round_trip(1, &1, 'v'), Some('v'));
    let mut cache = Cache::<String, u8>::new(config("lru", 30));
    assert!(cache.is_empty());
    for (key, value) in [("a", 1), ("b", 2), ("c", 3)] {
        assert!(cache.insert(key.to_owned(), value, 10));
    }
    // A `get` is a use, and a `peek` is not.
    assert_eq!(cache.get::<str>("a"), Some(&1));
    assert_eq!(Cache::peek::<str>(&cache, "b"), Some(&2));
    cache.insert("d".into(), 4, 10);
    assert_eq!((cache.peek("a"), cache.peek("b")), (Some(&1), None));

    assert_eq!(cache.remove::<str>("c"), Some(3));
    let figures: (usize, u64, u64) = (cache.len(), cache.bytes(), cache.evictions());
    assert_eq!(figures, (2, 20, 1));

    // The earlier value goes even though the new one does not fit.
    assert!(!cache.insert("a".into(), 5, 31));
    assert_eq!(cache.peek("a"), None);
}

#[test]
fn a_config_bounds_bytes_and_entries() {
    let two_entries = config("fifo", 100).max_entries(2_u64).transfer_rate(1024_u64);
    let bounds: (u64, u64) = two_entries.bounds();
    assert_eq!((two_entries.policy().name(), bounds), ("fifo", (100, 2)));
    let mut cache = Cache::new(two_entries);
    for key in 0..3 {
        cache.insert(key, (), 1);
    }
    assert_eq!((cache.len(), cache.peek(&0)), (2, None));
    assert!(!Cache::new(config("lru", 0)).insert(0, (), 1));
}

#[test]
fn always_admit_overrules_a_policys_refusal() {
    assert!(!Cache::new(config("tables", 100)).insert(0, (), 1));
    assert!(Cache::new(config("tables", 100).always_admit(true)).insert(0, (), 1));
}

#[test]
fn the_same_seed_gives_the_same_evictions() {
    let survivors = |seed: u64| {
        let mut cache = Cache::new(config("random", 10).seed(seed));
        for key in 0..100 {
            cache.insert(key, (), 1);
        }
        (0..100).filter(|key| cache.peek(key).is_some()).collect::<Vec<_>>()
    };
    assert_eq!(survivors(1), survivors(1));
    assert_ne!(survivors(1), survivors(2));
}

#[test]
fn policies_parse_from_their_names_and_aliases() {
    let listed = PolicyKind::all();
    let all: HashSet<PolicyKind> = listed.clone().collect();
    assert_eq!(listed.count(), all.len());
    for names in POLICIES {
        let kind: PolicyKind = names[0].parse().unwrap();
        let name: &'static str = kind.name();
        let aliases: &'static [&'static str] = kind.aliases();
        let summary: &'static str = kind.summary();
        assert!(all.contains(&kind) && !summary.is_empty());
        assert_eq!((name, kind.to_string().as_str()), (names[0], names[0]));
        assert!(names[1..].iter().all(|alias| aliases.contains(alias)));
        assert!(names.iter().all(|name| name.to_uppercase().parse() == Ok(kind)));
    }
    assert_eq!(PolicyKind::default().name(), "adaptive");
    let error: UnknownPolicy = "no-such-policy".parse::<PolicyKind>().unwrap_err();
    assert!(error.to_string().contains("no-such-policy"));
}
