//! Purges by tag and soft purges, across restarts, power cuts and compaction.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use larder_policy::Config;
use larder_proxy::Purge;
use larder_scenarios::*;
use larder_store::disk::{File, FileEntry, Files, Folder};

use crate::rig::*;

/// `/N` has the tags `nN`, `odd` or `even`, and `all`, unless N ends in 9.
fn site(length: usize) -> Origin {
    Origin::with(move |asked, _| {
        let number: usize = asked.target()[1..].parse().unwrap();
        let parity = ["even", "odd"][number % 2];
        let tags = if number % 10 == 9 { String::new() } else { format!("n{number} {parity} all") };
        serve_file(asked, &format!("{TAGGED}\nCache-Tag: {tags}"), &noise(length))
    })
}

fn tags(list: &str) -> Purge {
    Purge::Tags(list.split(' ').map(String::from).collect())
}

fn fill(rig: &Rig, origin: &Origin, numbers: std::ops::Range<usize>) {
    for number in numbers {
        rig.get(&origin.url(&format!("/{number}")), "");
        rig.disk().flush().unwrap();
    }
}

/// The numbers below `count` whose pages are stored and fresh.
fn fresh(rig: &Rig, origin: &Origin, count: usize) -> Vec<usize> {
    let get = |number| rig.get(&origin.url(&format!("/{number}")), "Cache-Control: only-if-cached");
    (0..count).filter(|&number| get(number).status() == 200).collect()
}

/// A drive that counts how often a pack is opened, which each read of a record does.
struct Counting {
    drive: Arc<Drive>,
    pack_opens: AtomicUsize,
}

impl Files for Counting {
    fn path(&self) -> &Path {
        self.drive.path()
    }
    fn list(&self) -> io::Result<Vec<FileEntry>> {
        self.drive.list()
    }
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.pack_opens.fetch_add(usize::from(name.starts_with("pack-")), SeqCst);
        self.drive.open(name)
    }
    fn edit(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.drive.edit(name)
    }
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.drive.create(name)
    }
    fn delete(&self, name: &str) -> io::Result<()> {
        self.drive.delete(name)
    }
    fn sync(&self) -> io::Result<()> {
        self.drive.sync()
    }
    fn unlock(&self) {}
}

#[test]
fn after_a_restart_a_purge_by_tag_reads_no_record() {
    let (origin, drive) = (site(100), Drive::new());
    let rig = Rig::on(&drive, 0, 16 * MIB);
    fill(&rig, &origin, 0..300);
    rig.disk().close();
    let counting = Arc::new(Counting { drive, pack_opens: AtomicUsize::new(0) });
    let rig = Rig::on(&counting, 0, 16 * MIB);
    assert_eq!(rig.purge(tags("even n3 n4 absent")), Some(151));
    assert_eq!(counting.pack_opens.load(SeqCst), 0);
    assert_eq!(fresh(&rig, &origin, 10), [1, 5, 7, 9]);
}

#[test]
fn records_that_the_saved_tags_lack_are_purged_too() {
    let origin = site(100);
    let harms: [fn(&Drive); 4] = [
        |_| {},
        |drive| drive.rot("tags", 40),
        |drive| drive.rot("tags", 11),
        |drive| drive.delete("tags").unwrap(),
    ];
    for harm in harms {
        let drive = Drive::new();
        let rig = Rig::on(&drive, 0, 16 * MIB);
        fill(&rig, &origin, 0..5);
        rig.disk().save_tags();
        fill(&rig, &origin, 5..10);
        drop(rig);
        harm(&drive);
        let rig = Rig::on(&drive, 0, 16 * MIB);
        assert_eq!(rig.purge(tags("even")), Some(5));
        assert_eq!(rig.purge(tags("n1 n7")), Some(2));
        assert_eq!(fresh(&rig, &origin, 10), [3, 5, 9]);
    }
}

#[test]
fn saved_tags_are_not_taken_for_those_of_a_later_record() {
    let origin = Origin::with(|_, nth| reply(200, &format!("{FRESH}\nCache-Tag: v{nth}"), ""));
    let drive = Drive::new();
    let rig = Rig::on(&drive, 0, 16 * MIB);
    fill(&rig, &origin, 0..1);
    rig.disk().save_tags();
    rig.purge(Purge::Everything);
    rig.disk().flush().unwrap();
    drop(rig);
    // With no pack left, the same URL's record could come to lie at the same place.
    let rig = Rig::on(&drive, 0, 16 * MIB);
    let tag = rig.get(&origin.url("/0"), "").header("Cache-Tag").unwrap();
    rig.disk().flush().unwrap();
    drop(rig);
    assert_eq!(Rig::on(&drive, 0, 16 * MIB).purge(tags(&tag)), Some(1));
}

#[test]
fn a_tagged_object_in_a_directory_of_format_1_is_purged() {
    let copy = tempfile::tempdir().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/disk/format-1");
    for file in fixture.read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let larder = Larder::with(|setup| {
        setup.disk(0, Folder::open(copy.path()).unwrap(), 16 * MIB);
        setup.settings.options.offline = true;
    });
    assert_eq!(larder.proxy.purge(&tags("news")), 2);
    assert_eq!(larder.get("http://site.test/page", "Accept: text/html").status(), 504);
    assert_eq!(larder.get("http://site.test/large", "").status(), 200);
}

#[test]
fn tags_follow_records_through_eviction_and_compaction_within_the_size() {
    let (origin, drive) = (site(3000), Drive::new());
    let rig = Rig::on(&drive, 0, 2 * MIB);
    for round in 0..8 {
        fill(&rig, &origin, round * 150..(round + 1) * 150);
        // The holes that this leaves make the packs worth compacting.
        rig.purge(tags("odd"));
        rig.disk().save_tags();
        assert!(drive.bytes() <= 2 * MIB);
    }
    rig.disk().reconfigure(Config::new("lru".parse().unwrap(), MIB));
    rig.disk().close();
    assert!(drive.bytes() <= MIB && rig.usage().evictions > 0);
    let rig = Rig::on(&drive, 0, MIB);
    let (untagged, tagged): (Vec<_>, Vec<_>) =
        fresh(&rig, &origin, 1200).into_iter().partition(|number| number % 10 == 9);
    assert!(tagged.len() > 100, "{tagged:?}");
    assert_eq!(rig.purge(tags("all")), Some(tagged.len() as u64));
    assert_eq!(fresh(&rig, &origin, 1200), untagged);
}

#[test]
fn a_soft_purge_outlasts_a_restart_and_a_304_renews_the_object() {
    for (memory, length) in [(0, 100), (0, 2 * SLICE), (8 * MIB, 100), (8 * MIB, 2 * SLICE)] {
        let (origin, drive) = (site(length), Drive::new());
        let rig = Rig::on(&drive, memory, 64 * MIB);
        fill(&rig, &origin, 0..4);
        assert_eq!(fresh(&rig, &origin, 4).len(), 4);
        let url = Purge::Url(origin.url("/1").parse().unwrap());
        for (purge, count) in [(tags("even"), 2), (url, 1), (tags("even"), 0)] {
            assert_eq!(rig.purge(purge.soft(rig.proxy.clock.time())), Some(count));
        }
        assert_eq!(fresh(&rig, &origin, 4), [3]);
        drop(rig);
        let rig = Rig::on(&drive, memory, 64 * MIB);
        assert_eq!(fresh(&rig, &origin, 4), [3]);
        let renewed = rig.get(&origin.url("/2"), "");
        assert!(renewed.is(200, noise(length)).cache_status().contains("fwd-status=304"));
        assert_eq!(fresh(&rig, &origin, 4), [2, 3]);
        assert_eq!(rig.purge(tags("even")), Some(2));
    }
}

#[test]
fn no_power_cut_undoes_a_soft_purge() {
    let (origin, drive) = (site(100), Drive::new());
    let rig = Rig::on(&drive, 0, 16 * MIB);
    fill(&rig, &origin, 0..6);
    rig.disk().sync().unwrap();
    assert_eq!(rig.purge(tags("even").soft(rig.proxy.clock.time())), Some(3));
    for (seed, chance) in [0.0, 0.3, 0.5, 0.7, 1.0].into_iter().enumerate() {
        let after = drive.after_power_cut(&mut fastrand::Rng::with_seed(seed as u64), chance);
        assert_eq!(fresh(&Rig::on(&after, 0, 16 * MIB), &origin, 6), [1, 3, 5]);
    }
}

#[test]
fn a_soft_purge_of_more_than_the_writer_s_queue_loses_no_object() {
    let (origin, drive) = (site(100_000), Drive::new());
    let rig = Rig::on(&drive, 0, 64 * MIB);
    fill(&rig, &origin, 0..120);
    assert_eq!(rig.purge(Purge::Everything.soft(rig.proxy.clock.time())), Some(120));
    assert_eq!((rig.usage().entries, fresh(&rig, &origin, 120)), (120, vec![]));
}

#[test]
fn filling_a_gap_does_not_undo_a_soft_purge() {
    let (origin, rig, body) = (Origin::scripted(), Rig::new(), noise(3 * SLICE));
    let url = origin.url("/file");
    let answer = |call: Call| {
        let reply = serve_file(&call.request, TAGGED, &body);
        call.answer(reply);
    };
    let mut client = rig.start("GET", &url, &range(SLICE, 2 * SLICE));
    answer(origin.call());
    client.finish();
    let mut client = rig.start("GET", &url, "");
    answer(origin.call());
    let last_gap = origin.call();
    eventually(|| {
        rig.get(&url, &format!("{}\nCache-Control: only-if-cached", range(0, 9))).status() == 206
    });
    let purge = Purge::Url(url.parse().unwrap()).soft(rig.proxy.clock.time());
    assert_eq!(rig.purge(purge), Some(1));
    answer(last_gap);
    client.finish().is(200, &body);
    assert_eq!(rig.get(&url, "Cache-Control: only-if-cached").status(), 504);
}
