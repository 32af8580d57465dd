//! The order of eviction outlasts a restart.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use larder_policy::{Config, PolicyKind};
use larder_scenarios::*;
use larder_store::Store;
use larder_store::disk::{Disk, Files, Head, Id, system_clock};

use crate::rig::*;

const BODY: usize = 1000;
const ENTRIES: u64 = 40;
/// The first to be written, so that they are the first to go if the order is lost.
const HOT: Range<usize> = 0..8;
const COLD: Range<usize> = 8..40;

fn config(policy: &str) -> Config {
    Config::new(policy.parse().unwrap(), 16 * MIB).max_entries(ENTRIES)
}

/// The policies that evict by use. `tables` evicts from its fullest shard, which in so small a cache
/// may hold hot objects alone.
fn policies() -> impl Iterator<Item = &'static str> {
    let names = PolicyKind::all().map(PolicyKind::name);
    names.filter(|name| !["none", "random", "largest", "tables"].contains(name))
}

struct Site {
    origin: Origin,
    drive: Arc<Drive>,
}

impl Site {
    fn new() -> Self {
        Self { origin: Origin::always(reply(200, FRESH, noise(BODY))), drive: Drive::new() }
    }

    fn start(&self, memory: u64, config: Config) -> Larder {
        let disk = Disk::open(self.drive.clone(), config, Some(system_clock())).unwrap();
        let memory = Config::new("lru".parse().unwrap(), memory);
        let larder = Larder::with(|setup| setup.store = Store::with_disk(memory, Some(disk)));
        larder.disk().flush().unwrap();
        larder
    }

    /// A larder whose disk is full, and has had hits on the hot objects.
    fn warmed(&self, memory: u64, config: Config) -> Larder {
        let larder = self.start(memory, config);
        self.get_all(&larder, HOT.start..COLD.end);
        (0..4).for_each(|_| self.get_all(&larder, HOT));
        larder
    }

    fn url(&self, number: usize) -> String {
        self.origin.url(&format!("/{number:03}"))
    }

    fn get_all(&self, larder: &Larder, numbers: Range<usize>) {
        numbers.for_each(|number| _ = larder.get(&self.url(number), "").is(200, noise(BODY)));
        larder.settle();
    }

    fn stored(&self, larder: &Larder, numbers: Range<usize>) -> usize {
        let objects = numbers.flat_map(|number| larder.store.objects(&self.url(number)));
        objects.filter(|object| object.is_on_disk).count()
    }

    /// How many hot objects outlast this many new ones.
    fn hot_after(&self, larder: &Larder, newcomers: usize) -> usize {
        let evictions = larder.disk().usage().evictions;
        self.get_all(larder, 100..100 + newcomers);
        assert_eq!(larder.disk().usage().evictions - evictions, newcomers as u64);
        self.stored(larder, HOT)
    }
}

#[test]
fn hot_objects_outlast_cold_ones_after_a_restart_whichever_tier_served_them() {
    for policy in policies() {
        for memory in [0, MIB] {
            let site = Site::new();
            site.warmed(memory, config(policy)).disk().close();
            // A run without requests keeps the order too.
            site.start(memory, config(policy)).disk().close();
            let larder = site.start(memory, config(policy));
            assert_eq!(site.hot_after(&larder, 16), HOT.len(), "{policy} with {memory}");
        }
    }
}

#[test]
fn hits_count_after_a_restart_and_not_only_recency() {
    for policy in ["adaptive", "lfu", "gdsf", "sieve", "s3fifo"] {
        for has_window in [false, true] {
            let site = Site::new();
            let config = config(policy).protect_newcomers(has_window);
            let larder = site.start(0, config);
            (0..10).for_each(|_| site.get_all(&larder, HOT));
            site.get_all(&larder, COLD);
            larder.disk().close();
            assert_eq!(site.hot_after(&site.start(0, config), 16), HOT.len(), "{policy}");
        }
    }
}

#[test]
fn loaded_objects_are_not_protected_as_newcomers() {
    let site = Site::new();
    let larder = site.start(0, config("lfu"));
    (0..3).for_each(|_| site.get_all(&larder, 0..39));
    site.get_all(&larder, 39..40);
    larder.disk().close();
    let larder = site.start(0, config("lfu").protect_newcomers(true));
    assert_eq!(site.hot_after(&larder, 1), HOT.len());
    assert_eq!(site.stored(&larder, 39..40), 0);
}

#[test]
fn the_order_outlasts_a_reload_and_a_restart_that_change_the_policy_and_the_size() {
    for policy in policies() {
        let site = Site::new();
        let larder = site.warmed(0, config("lru"));
        larder.disk().reconfigure(config("sieve").max_entries(30));
        larder.disk().close();
        let larder = site.start(0, config(policy).max_entries(20));
        assert_eq!(larder.disk().usage().entries, 20);
        assert_eq!(site.stored(&larder, HOT), HOT.len(), "{policy}");
    }
}

#[test]
fn a_power_cut_loses_only_the_changes_since_the_order_was_saved() {
    let mut site = Site::new();
    let larder = site.warmed(0, config("lru"));
    larder.disk().flush().unwrap();
    larder.disk().save_order();
    // These take the slots of cold objects, and must not take their rows.
    site.get_all(&larder, 50..58);
    larder.disk().flush().and_then(|()| larder.disk().sync()).unwrap();
    site.drive = site.drive.after_power_cut(&mut fastrand::Rng::with_seed(1), 0.0);
    let larder = site.start(0, config("lru"));
    assert_eq!(site.hot_after(&larder, 24), HOT.len());
    assert_eq!(site.stored(&larder, 50..58), 8);
}

#[test]
fn a_missing_or_damaged_order_costs_only_the_order() {
    let damages: [fn(&Drive); 4] = [
        |drive| drive.delete("order").unwrap(),
        |drive| drive.rot("order", 17),
        |drive| drive.edit("order").unwrap().truncate(100).unwrap(),
        |drive| drive.edit("order").unwrap().write_at(&noise(17 << 20), 0).unwrap(),
    ];
    for damage in damages {
        let site = Site::new();
        site.warmed(0, config("lru")).disk().close();
        damage(&site.drive);
        let larder = site.start(0, config("lru"));
        let usage = larder.disk().usage();
        assert_eq!([usage.entries, usage.errors, usage.damaged], [ENTRIES, 0, 0]);
        assert!(site.drive.bytes() < MIB);
        // What was written first goes first.
        assert_eq!(site.hot_after(&larder, 4), 4);
        site.get_all(&larder, 4..COLD.end);
        assert_eq!(site.origin.fetches(), 44);
    }
}

#[test]
fn the_order_is_written_only_when_it_has_changed() {
    let site = Site::new();
    site.warmed(0, config("lru")).disk().close();
    let stamp = || site.drive.open("order").unwrap().stamp().unwrap();
    let before = stamp();
    let larder = site.start(0, config("lru"));
    larder.disk().save_order();
    assert_eq!(stamp(), before);
    site.get_all(&larder, HOT);
    larder.disk().save_order();
    let after = stamp();
    assert_ne!(after, before);
    larder.disk().close();
    assert_eq!(stamp(), after);
}

#[test]
fn an_order_that_cannot_be_written_is_no_failure_and_is_saved_later() {
    let site = Site::new();
    let larder = site.warmed(0, config("lru"));
    larder.disk().flush().and_then(|()| larder.disk().sync()).unwrap();
    site.drive.set(Fault::Writes(ErrorKind::ReadOnlyFilesystem));
    larder.disk().save_order();
    site.drive.set(Fault::None);
    assert_eq!(larder.disk().usage().errors, 0);
    larder.disk().close();
    assert_eq!(site.hot_after(&site.start(0, config("lru")), 16), HOT.len());
}

#[test]
fn the_order_counts_within_the_size_and_saving_it_evicts_nothing() {
    let site = Site::new();
    let sized = |bytes| Config::new("lru".parse().unwrap(), bytes);
    let id = |number: u64| Id { key: number.wrapping_mul(0x9e37_79b9_7f4a_7c15), variant: 0 };
    let larder = site.start(0, sized(MIB));
    for number in 0..20_000 {
        larder.disk().put(id(number), &Head { bytes: "head".into(), ..Head::default() }, &[]);
        if number % 500 == 0 {
            larder.disk().flush().unwrap();
        }
    }
    larder.disk().close();
    let usage = larder.disk().usage();
    let order_length = || site.drive.open("order").unwrap().stamp().unwrap().length;
    assert!(usage.evictions > 0 && order_length() >= 20 * usage.entries, "{usage:?}");
    assert!(site.drive.bytes() <= usage.bytes + 8192 && site.drive.bytes() <= MIB);

    // As a full directory from a release that saved no order.
    let smaller = MIB - order_length() + 8192;
    site.drive.delete("order").unwrap();
    let larder = site.start(0, sized(smaller));
    larder.disk().touch([id(19_999)]);
    larder.disk().close();
    assert_eq!(larder.disk().usage().entries, usage.entries);
    assert!(order_length() < 20 * usage.entries && site.drive.bytes() <= smaller);
}
