//! The power is cut by copying the drive without some or all of the writes that were not synced.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use larder_proxy::Purge;
use larder_scenarios::*;

use crate::rig::*;

const ONLY_CACHED: &str = "Cache-Control: only-if-cached";

fn body_of(name: usize, version: usize) -> Vec<u8> {
    noise([300, 9000, 15_000, 300_000][name % 4] + 100 * name + version)
}

#[test]
fn after_a_power_cut_each_object_is_whole_or_a_miss_and_purges_stay_done() {
    let version = Arc::new(AtomicUsize::new(0));
    let theirs = Arc::clone(&version);
    let origin = Origin::with(move |asked, _| {
        let (name, version) = (asked.target()[1..].parse().unwrap(), theirs.load(SeqCst));
        reply(
            200,
            &format!("Cache-Control: max-age=999\nX-Version: {version}\nCache-Tag: t{name}"),
            body_of(name, version),
        )
    });
    let url = |name: usize| origin.url(&format!("/{name}"));
    let (mut random, mut drive) = (fastrand::Rng::with_seed(7), Drive::new());
    // For each name, the first version that may still be served.
    let (mut oldest, mut survivors) = (HashMap::new(), 0);
    for round in 0..24 {
        let rig = Rig::on(&drive, 0, 2 * MIB);
        for name in 0..48 {
            let got = rig.get(&url(name), ONLY_CACHED);
            if got.status() != 504 {
                let version = got.header("X-Version").unwrap().parse().unwrap();
                got.is(200, body_of(name, version));
                assert!(
                    version >= *oldest.get(&name).unwrap_or(&0),
                    "round {round}: /{name} is back"
                );
                survivors += 1;
            }
        }
        for _ in 0..random.usize(10..60) {
            let (name, now) = (random.usize(..48), version.fetch_add(1, SeqCst) + 1);
            match random.u8(..16) {
                kind @ 0..2 => {
                    let purges = [
                        Purge::Url(url(name).parse().unwrap()),
                        Purge::Tags(vec![format!("t{name}")]),
                    ];
                    rig.purge(purges[kind as usize].clone()).unwrap();
                    oldest.insert(name, now);
                }
                2 => rig.disk().sync().unwrap(),
                3..8 => rig.disk().flush().unwrap(),
                _ => _ = rig.get(&url(name), "Cache-Control: no-cache").is(200, body_of(name, now)),
            }
        }
        drive = drive.after_power_cut(&mut random, [0.0, 0.5, 0.9, 0.999][round % 4]);
    }
    assert!(survivors > 200, "{survivors}");
}

#[test]
fn what_was_synced_outlasts_a_power_cut() {
    let (origin, drive) = (
        Origin::with(|asked, _| reply(200, FRESH, body_of(asked.target().len(), 0))),
        Drive::new(),
    );
    let (rig, paths) = (Rig::on(&drive, 0, 8 * MIB), ["/", "/a", "/ab", "/abc"]);
    paths.iter().for_each(|path| _ = rig.get(&origin.url(path), ""));
    // Unaided: nothing here asks for a sync.
    eventually(|| {
        let after =
            Rig::on(&drive.after_power_cut(&mut fastrand::Rng::with_seed(0), 0.0), 0, 8 * MIB);
        paths
            .iter()
            .all(|path| after.get(&origin.url(path), ONLY_CACHED).body == body_of(path.len(), 0))
    });
}

#[test]
fn what_a_failed_sync_missed_is_synced_by_the_next() {
    let (origin, drive) = (Origin::always(reply(200, FRESH, "page")), Drive::new());
    let rig = Rig::on(&drive, 0, 2 * MIB);
    eventually(|| rig.get(&origin.url("/"), "").cache_status() == "hit");
    rig.disk().flush().unwrap();
    drive.set(Fault::Everything(std::io::ErrorKind::Other));
    let _ = rig.disk().sync();
    drive.set(Fault::None);
    eventually(|| {
        rig.disk().sync().unwrap();
        let after = drive.after_power_cut(&mut fastrand::Rng::with_seed(1), 0.0);
        Rig::on(&after, 0, 2 * MIB).get(&origin.url("/"), ONLY_CACHED).body == b"page"
    });
}
