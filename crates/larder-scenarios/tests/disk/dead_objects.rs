//! An object that has expired, and can be neither revalidated nor served stale, is evicted first.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use larder_policy::internal::Clock;
use larder_policy::{Config, PolicyKind};
use larder_proxy::Settings;
use larder_scenarios::*;
use larder_store::Store;
use larder_store::disk::{Disk, system_clock};

use crate::rig::*;

const BODY: usize = 200_000;
/// Room for 20 bodies, in memory or on disk.
const SIZE: u64 = 4 * MIB + 100_000;

/// A path is `/KIND/NUMBER`.
fn origin() -> Origin {
    Origin::with(|asked, _| {
        let headers = match asked.target().split('/').nth(1).unwrap() {
            _ if asked.header("X-Lasting").is_some() => "Cache-Control: s-maxage=9000",
            "brief" => "Cache-Control: s-maxage=10",
            "tagged" => "Cache-Control: s-maxage=10\nETag: \"1\"",
            "plain" => "Cache-Control: max-age=10",
            "graceful" => "Cache-Control: max-age=10, stale-if-error=600",
            _ => "Cache-Control: s-maxage=9000",
        };
        reply(200, headers, noise(BODY))
    })
}

fn get_all(larder: &Larder, origin: &Origin, kind: &str, numbers: Range<usize>) {
    for number in numbers {
        larder.get(&origin.url(&format!("/{kind}/{number}")), "").is(200, noise(BODY));
    }
    larder.settle();
}

/// How many of the first ten are stored, in either tier.
fn stored(larder: &Larder, origin: &Origin, kind: &str) -> usize {
    let objects = |number| larder.store.objects(&origin.url(&format!("/{kind}/{number}")));
    (0..10).filter(|&number| !objects(number).is_empty()).count()
}

/// Fills the cache with ten lasting objects, and then ten more popular ones of this kind.
fn fill(larder: &Larder, origin: &Origin, kind: &str) {
    get_all(larder, origin, "lasting", 0..10);
    (0..3).for_each(|_| get_all(larder, origin, kind, 0..10));
    assert_eq!(stored(larder, origin, "lasting") + stored(larder, origin, kind), 20);
}

fn policies() -> impl Iterator<Item = PolicyKind> {
    PolicyKind::all().filter(|policy| policy.name() != "none")
}

#[test]
fn memory_evicts_dead_objects_first_under_every_policy_and_only_for_room() {
    let origin = origin();
    for policy in policies() {
        let larder = Larder::forward();
        // `tables` refuses a first request even when there is room.
        larder.store.reconfigure(Config::new(policy, SIZE).always_admit(policy.name() == "tables"));
        fill(&larder, &origin, "brief");
        larder.skip(60);
        get_all(&larder, &origin, "new", 0..4);
        assert!(stored(&larder, &origin, "brief") >= 5, "{policy}");
        get_all(&larder, &origin, "new", 4..9);
        let kept = ["lasting", "new"].map(|kind| stored(&larder, &origin, kind));
        assert_eq!(kept, [10, 9], "{policy}");
        let gone = 10 - stored(&larder, &origin, "brief");
        assert_eq!(larder.store.usage().evictions, gone as u64, "{policy}");
    }
}

#[test]
fn the_disk_evicts_dead_objects_first_under_every_policy() {
    let origin = origin();
    for policy in policies() {
        let rig = Rig::on(&Drive::new(), 0, SIZE + 100_000);
        rig.disk().reconfigure(Config::new(policy, SIZE + 100_000));
        fill(&rig, &origin, "brief");
        rig.skip(60);
        get_all(&rig, &origin, "new", 0..8);
        let kept = ["lasting", "new"].map(|kind| stored(&rig, &origin, kind));
        assert_eq!(kept, [10, 8], "{policy}");
        assert!(rig.usage().evictions >= 7, "{policy}");
    }
}

/// Whether eight newcomers evict any lasting object, which LRU would choose, a minute later.
fn evicts_by_policy(larder: &Larder, origin: &Origin) -> bool {
    larder.skip(60);
    get_all(larder, origin, "new", 0..8);
    stored(larder, origin, "lasting") < 10
}

#[test]
fn an_expired_object_that_can_be_revalidated_or_served_stale_keeps_its_place() {
    let origin = origin();
    for kind in ["tagged", "plain", "graceful"] {
        let larder = Larder::with(|setup| setup.memory(SIZE));
        fill(&larder, &origin, kind);
        assert!(evicts_by_policy(&larder, &origin), "{kind}");
        assert_eq!(stored(&larder, &origin, kind), 10, "{kind}");
    }
}

#[test]
fn an_object_is_dead_once_its_stale_if_error_has_passed() {
    let origin = origin();
    let larder = Larder::with(|setup| setup.memory(SIZE));
    fill(&larder, &origin, "graceful");
    larder.skip(600);
    assert!(!evicts_by_policy(&larder, &origin));
}

#[test]
fn a_replaced_object_gets_its_new_time_in_each_tier() {
    let origin = origin();
    let in_memory = Larder::with(|setup| setup.memory(SIZE + 300_000));
    let on_disk = Rig::on(&Drive::new(), 0, SIZE + 400_000);
    for larder in [&in_memory, &on_disk.larder] {
        fill(larder, &origin, "brief");
        for number in 0..10 {
            let url = origin.url(&format!("/brief/{number}"));
            larder.get(&url, "Cache-Control: no-cache\nX-Lasting: 1");
        }
        assert!(evicts_by_policy(larder, &origin));
        assert_eq!(stored(larder, &origin, "brief"), 10);
    }
}

#[test]
fn an_object_with_a_forced_lifetime_never_dies() {
    let origin = origin();
    let larder = Larder::with(|setup| {
        setup.memory(SIZE);
        setup.settings.options.force_ttl = Some(Duration::from_secs(10));
    });
    get_all(&larder, &origin, "lasting", 0..10);
    get_all(&larder, &origin, "graceful", 0..10);
    larder.skip(6000);
    assert!(evicts_by_policy(&larder, &origin));
    assert_eq!(stored(&larder, &origin, "graceful"), 10);
}

#[test]
fn no_object_is_dead_while_larder_is_offline() {
    let origin = origin();
    for offline in [false, true] {
        let larder = Larder::with(|setup| setup.memory(SIZE));
        fill(&larder, &origin, "brief");
        larder.skip(60);
        let mut settings = Settings::default();
        settings.options.offline = offline;
        larder.proxy.reload(settings, None);
        larder.store.reconfigure(Config::new("lru".parse().unwrap(), SIZE / 2));
        assert_eq!(stored(&larder, &origin, "brief"), if offline { 10 } else { 0 });
    }
}

#[test]
fn the_disk_knows_its_dead_objects_after_a_restart() {
    let origin = origin();
    let drive = Drive::new();
    let rig = Rig::on(&drive, 0, SIZE + 100_000);
    fill(&rig, &origin, "brief");
    rig.disk().close();
    let rig = Rig::on(&drive, 0, SIZE + 100_000);
    assert!(!evicts_by_policy(&rig, &origin));
    assert!(stored(&rig, &origin, "brief") < 4);
}

#[test]
fn an_object_that_was_replaced_after_the_order_was_saved_does_not_die_at_its_old_time() {
    let origin = origin();
    let drive = Drive::new();
    let rig = Rig::on(&drive, 0, SIZE + 400_000);
    fill(&rig, &origin, "brief");
    rig.disk().flush().unwrap();
    rig.disk().save_order();
    for number in 0..10 {
        rig.get(&origin.url(&format!("/brief/{number}")), "Cache-Control: no-cache\nX-Lasting: 1");
    }
    rig.disk().flush().unwrap();
    drop(rig);
    let rig = Rig::on(&drive, 0, SIZE + 400_000);
    assert!(evicts_by_policy(&rig, &origin));
    assert_eq!(stored(&rig, &origin, "brief"), 10);
}

#[test]
fn a_start_with_less_room_drops_dead_objects_first_unless_it_is_offline() {
    let origin = origin();
    let later: Clock = Arc::new(|| system_clock()() + 1000);
    for (clock, kept) in [(Some(later), "lasting"), (None, "brief")] {
        let drive = Drive::new();
        let rig = Rig::on(&drive, 0, SIZE + 100_000);
        fill(&rig, &origin, "brief");
        rig.disk().close();
        let lru = |size| Config::new("lru".parse().unwrap(), size);
        let disk = Disk::open(drive, lru(SIZE).max_entries(10), clock).unwrap();
        disk.flush().unwrap();
        let larder = Larder::with(|setup| setup.store = Store::with_disk(lru(0), Some(disk)));
        assert_eq!(stored(&larder, &origin, kept), 10, "{kept}");
    }
}
