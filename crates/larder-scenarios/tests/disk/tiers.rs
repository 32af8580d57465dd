use larder_policy::{Config, PolicyKind};
use larder_scenarios::*;

use crate::rig::*;

/// Each path is the length of its body, and then anything.
fn sized_origin() -> Origin {
    Origin::with(|asked, _| {
        let body = noise(asked.target().split('/').nth(1).unwrap().parse().unwrap());
        if asked.target().ends_with("chunked") {
            chunked(FRESH, &body)
        } else {
            reply(200, FRESH, body)
        }
    })
}

#[test]
fn bodies_of_every_size_and_framing_outlast_a_restart() {
    let (origin, drive) = (sized_origin(), Drive::new());
    let lengths =
        [0, 1, 131_071, 131_072, 131_073, SLICE - 1, SLICE, SLICE + 1, 2 * SLICE, 3_000_000];
    let each = |check: &dyn Fn(&str, Vec<u8>)| {
        for (length, framing) in lengths.iter().flat_map(|it| [(it, "plain"), (it, "chunked")]) {
            check(&origin.url(&format!("/{length}/{framing}")), noise(*length));
        }
    };
    let rig = Rig::on(&drive, 0, 64 * MIB);
    each(&|url, body| {
        rig.get(url, "").is(200, &body).cache("fwd=uri-miss; stored");
        rig.get(url, "").is(200, &body).hit();
    });
    rig.disk().close();
    let rig = Rig::on(&drive, 4 * MIB, 64 * MIB);
    (0..2).for_each(|_| each(&|url, body| _ = rig.get(url, "").is(200, body).hit()));
}

#[test]
fn hot_objects_are_served_from_memory_and_stay_on_disk() {
    let (origin, drive) = (sized_origin(), Drive::new());
    let rig = Rig::on(&drive, 8 * MIB, 4 * MIB);
    let hot = [origin.url("/1000/hot"), origin.url("/500000/hot")];
    for turn in 0..60 {
        hot.iter().for_each(|url| _ = rig.get(url, ""));
        rig.get(&origin.url(&format!("/200000/{turn}")), "");
    }
    assert!(rig.usage().evictions > 30 && rig.usage().hits <= 1, "{:?}", rig.usage());
    drive.set(Fault::Hang);
    hot.iter().for_each(|url| _ = rig.get(url, "").hit());
    drive.set(Fault::None);
    rig.disk().close();
    let rig = Rig::on(&drive, 0, 4 * MIB);
    hot.iter().for_each(|url| _ = rig.get(url, "").hit());
}

#[test]
fn every_policy_always_admits_and_keeps_within_the_size() {
    let origin = sized_origin();
    for (seed, policy) in PolicyKind::all().filter(|it| it.name() != "none").enumerate() {
        let (drive, mut random) = (Drive::new(), fastrand::Rng::with_seed(seed as u64));
        let rig = Rig::on(&drive, 0, 2 * MIB);
        rig.disk().reconfigure(Config::new(policy, 2 * MIB));
        let mut client = rig.connect();
        for turn in 0..150 {
            let length =
                if turn % 15 == 0 { random.usize(..500_000) } else { random.usize(..16_000) };
            let request = Client::head_of("GET", &origin.url(&format!("/{length}/{turn}")), "");
            client.send(&request).finish().is(200, noise(length)).cache("fwd=uri-miss; stored");
            assert!(drive.bytes() <= 2 * MIB, "{policy}");
        }
        let usage = rig.usage();
        assert!(
            usage.evictions > 0 && usage.bytes > MIB && usage.errors == 0,
            "{policy}: {usage:?}"
        );
    }
}

#[test]
fn compacting_keeps_the_live_records_whole() {
    let (origin, drive) = (sized_origin(), Drive::new());
    let rig = Rig::on(&drive, 0, MIB);
    let (mut client, url) = (rig.connect(), |n: usize| origin.url(&format!("/{}/", 4000 + n)));
    for turn in 0..900 {
        // Every tenth stays in use, so no pack ever empties by itself.
        for n in [turn, turn % 30 * 10].into_iter().filter(|&n| n <= turn) {
            client.send(Client::head_of("GET", &url(n), "")).finish().is(200, noise(4000 + n));
        }
        assert!(drive.bytes() <= MIB);
    }
    rig.disk().close();
    let rig = Rig::on(&drive, 0, MIB);
    (20..30).for_each(|n| _ = rig.get(&url(n * 10), "").is(200, noise(4000 + n * 10)).hit());
    assert!(rig.usage().entries > 130, "{:?}", rig.usage());
}

#[test]
fn a_body_larger_than_the_disk_passes_through_to_every_reader() {
    let (body, drive) = (noise(6_000_000), Drive::new());
    let (origin, rig) = (Origin::always(chunked(FRESH, &body)), Rig::on(&drive, 0, 2 * MIB));
    let mut readers = [0; 3].map(|_| rig.start("GET", &origin.url("/"), ""));
    readers.iter_mut().for_each(|reader| _ = reader.finish().is(200, &body));
    eventually(|| drive.bytes() <= 8192);
    let origin = Origin::always(reply(200, FRESH, &body));
    rig.get(&origin.url("/"), "").is(200, &body).cache("fwd=uri-miss; detail=too-large");
}

#[test]
fn a_new_version_replaces_the_old_in_both_tiers_whatever_their_sizes() {
    let lengths = [10, 400_000, 20, 2_000_000, 300_000];
    let origin = Origin::with(move |_, earlier| match lengths.get(earlier) {
        Some(&length) => reply(200, FRESH, noise(length)),
        None => reply(200, "Cache-Control: no-store", "gone"),
    });
    let rig = Rig::with(16 * MIB, 64 * MIB, |_| {});
    for length in lengths {
        rig.get(&origin.url("/"), "Cache-Control: no-cache").is(200, noise(length));
        (0..2).for_each(|_| _ = rig.get(&origin.url("/"), "").is(200, noise(length)).hit());
        assert_eq!(rig.usage().entries, 1);
    }
    rig.get(&origin.url("/"), "Cache-Control: no-cache").is(200, "gone");
    assert_eq!((rig.usage().entries, rig.store.usage().entries), (0, 0));
}

#[test]
fn a_write_invalidates_the_disk_too() {
    let (origin, rig) = (sized_origin(), Rig::new());
    rig.get(&origin.url("/5/"), "");
    rig.send("POST", &origin.url("/5/"), "", "x");
    rig.get(&origin.url("/5/"), "").cache("fwd=uri-miss; stored");
}

#[test]
fn a_smaller_size_shortens_the_index_too() {
    let drive = Drive::new();
    let rig = Rig::on(&drive, 0, 64 * MIB);
    let id =
        |n: u64| larder_store::disk::Id { key: n.wrapping_mul(0x9e37_79b9_7f4a_7c15), variant: 0 };
    let head = larder_store::disk::Head { bytes: "head".into(), ..Default::default() };
    (0..40_000).for_each(|n| rig.disk().put(id(n), &head, &[&[0; 100]]));
    rig.disk().flush().unwrap();
    rig.disk().reconfigure(Config::new("lru".parse().unwrap(), MIB));
    rig.disk().close();
    assert!(drive.bytes() <= MIB && rig.usage().entries > 3000, "{:?}", rig.usage());
    let again = Rig::on(&drive, 0, MIB);
    assert_eq!(again.usage().entries, rig.usage().entries);
    assert_eq!(again.disk().read_blocking(id(39_999).key).len(), 1);
}
