//! Latency at a client while a million objects are purged or the cache is reconfigured, the time for a
//! purge by tag, and what the sizing advice costs. Run it on Linux with `cargo bench --bench upkeep`.
//! With `-- tags`, it runs the purges by tag alone.
#![cfg(test)]

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use larder_admin::{Admin, Advice};
use larder_http::{Headers, ResponseHead, StatusCode};
use larder_policy::{Config, PolicyKind};
use larder_proxy::{Purge, Settings};
use larder_rules::{Exchange, RequestDirectives, Stored};
use larder_scenarios::{Client, Larder, Origin, noise, reply};
use larder_store::disk::{Disk, Folder};
use larder_store::{Admission, Provenance, Store};

const OBJECTS: u64 = 1_000_000;
const MEMORY: u64 = 2 << 30;
const DISK: u64 = 4 << 30;
const OBJECTS_PER_TAG: u64 = 10;
const TAG_PURGES: u64 = 200;
const BETWEEN_REQUESTS: Duration = Duration::from_micros(200);

fn main() {
    tag_purges();
    if std::env::args().any(|argument| argument == "tags") {
        return;
    }
    let origin = Origin::always(reply(200, "Cache-Control: max-age=3600", noise(1024)));
    let larder =
        Larder::with(|setup| setup.store = Store::new(Config::new(PolicyKind::default(), MEMORY)));
    let reload = |policy: &str, memory| {
        larder.proxy.reload(Settings::default(), None);
        larder.store.reconfigure(Config::new(policy.parse().unwrap(), memory));
    };
    println!("\nduring                      seconds  requests   p99 ms   max ms");
    fill(&larder, |_| None);
    during("nothing", &larder, &origin, || std::thread::sleep(Duration::from_secs(2)));
    during("a reload to another policy", &larder, &origin, || reload("s3fifo", MEMORY));
    reload("adaptive", MEMORY);
    during("a purge by prefix", &larder, &origin, || {
        assert_eq!(
            larder.proxy.purge(&Purge::PathPrefix("http://any.test/bulk/".parse().unwrap())),
            OBJECTS
        )
    });
    fill(&larder, |_| None);
    during("a reload to a tenth the size", &larder, &origin, || {
        reload("adaptive", larder.store.usage().bytes / 10)
    });
    drop(larder);

    println!("\nadvice, on hits of 1 KiB    share of the proxy's CPU");
    for (name, memory) in [("the cache is roomy", 512 << 20), ("the cache is just enough", 3 << 20)]
    {
        println!("{name:<28}{:.1}%", 100.0 * advice_cost(&origin, memory));
    }
}

/// Each object has three tags: its own, one that it shares with nine others, and one that all have.
fn tag_purges() {
    let tags = |n| Some(format!("own-{n} ten-{} all", n % (OBJECTS / OBJECTS_PER_TAG)));
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let config = |size| Config::new(PolicyKind::default(), size);
    let with_disk = || {
        let disk = Disk::open(Folder::open(folder.path()).unwrap(), config(DISK), None).unwrap();
        Larder::with(|setup| setup.store = Store::with_disk(config(MEMORY), Some(disk)))
    };
    println!("a purge of 10 objects by tag   median ms   p99 ms   max ms");
    let larder = Larder::with(|setup| setup.store = Store::new(config(MEMORY)));
    fill(&larder, tags);
    time_tag_purges("in memory", &larder, 0, |purge| purge);
    drop(larder);

    let larder = with_disk();
    fill(&larder, tags);
    larder.disk().sync().unwrap();
    assert_eq!(larder.disk().usage().entries, OBJECTS);
    time_tag_purges("with a disk", &larder, 0, |purge| purge);
    let soften = |purge: Purge| purge.soft(larder.proxy.clock.time());
    time_tag_purges("soft, with a disk", &larder, TAG_PURGES, soften);
    larder.disk().close();
    drop(larder);

    let began = Instant::now();
    let larder = with_disk();
    while !larder.disk().usage().is_loaded {
        std::thread::sleep(Duration::from_millis(5));
    }
    let index = began.elapsed().as_secs_f64();
    larder.disk().flush().unwrap();
    let with_tags = began.elapsed().as_secs_f64();
    time_tag_purges("after a restart", &larder, 2 * TAG_PURGES, |purge| purge);
    println!("the restart took {index:.2} s for the index, and {with_tags:.2} s with the tags");
}

/// Each purge is timed until it is acknowledged, which is after the disk is synced.
fn time_tag_purges(name: &str, larder: &Larder, first_tag: u64, adapt: impl Fn(Purge) -> Purge) {
    let time = |tag| {
        let purge = adapt(Purge::Tags(vec![format!("ten-{tag}")]));
        let began = Instant::now();
        let purged = larder.runtime.block_on(larder.proxy.purge_everywhere(vec![purge]));
        assert_eq!((purged.count, purged.shortfall()), (OBJECTS_PER_TAG, None));
        began.elapsed().as_secs_f64() * 1000.0
    };
    let mut millis: Vec<_> = (first_tag..first_tag + TAG_PURGES).map(time).collect();
    millis.sort_by(f64::total_cmp);
    let [median, p99, max] =
        [50, 99, 100].map(|percent| millis[(millis.len() - 1) * percent / 100]);
    println!("{name:<28}{median:12.2}{p99:9.2}{max:9.2}");
}

/// `tags` gives the `Cache-Tag` of the object with each number.
fn fill(larder: &Larder, tags: impl Fn(u64) -> Option<String>) {
    let (request, directives) = (&Headers::default(), &RequestDirectives::default());
    for n in 0..OBJECTS {
        let tags = tags(n);
        let headers = [("Cache-Control", Some("max-age=3600")), ("Cache-Tag", tags.as_deref())];
        let headers = headers.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let reply = &ResponseHead::new(StatusCode::OK, headers.collect());
        let now = larder.proxy.clock.time();
        let stored = Stored::new(Exchange {
            directives,
            request,
            reply,
            length: Some(0),
            requested: now,
            received: now,
            serial: 0,
        });
        let url = format!("http://site.test/bulk/{n}");
        let key = larder.store.key(0, &url);
        let provenance = Provenance { address: None, requested_at: Instant::now() };
        let fill = larder.store.begin(key, stored.unwrap(), provenance, Some(0), Admission::Forced);
        fill.unwrap().finish(request, |_| true);
        // The disk drops what comes faster than it can write.
        if let Some(disk) = larder.store.disk().filter(|_| (n + 1).is_multiple_of(10_000)) {
            disk.flush().unwrap();
        }
    }
}

/// One request in ten is a miss. Each is timed from when it was due, and must succeed.
fn during(name: &str, larder: &Larder, origin: &Origin, work: impl FnOnce()) {
    let (is_over, began, mut client) = (AtomicBool::new(false), Instant::now(), larder.connect());
    let mut millis = std::thread::scope(|scope| {
        let timing = scope.spawn(|| {
            let turns = (0..).take_while(|&turn| {
                !is_over.load(SeqCst) || began + BETWEEN_REQUESTS * turn < Instant::now()
            });
            let time = |turn: u32| {
                let due = began + BETWEEN_REQUESTS * turn;
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let path = if turn.is_multiple_of(10) {
                    format!("/{}/{turn}", name.len())
                } else {
                    "/hot".into()
                };
                assert_eq!(
                    client.send(Client::head_of("GET", &origin.url(&path), "")).finish().body.len(),
                    1024
                );
                due.elapsed().as_secs_f64() * 1000.0
            };
            turns.map(time).collect::<Vec<_>>()
        });
        work();
        is_over.store(true, SeqCst);
        timing.join().unwrap()
    });
    millis.sort_by(f64::total_cmp);
    let (count, seconds) = (millis.len(), began.elapsed().as_secs_f64());
    println!(
        "{name:<28}{seconds:7.2}{count:10}{:9.2}{:9.2}",
        millis[count * 99 / 100],
        millis[count - 1]
    );
}

/// The admin thread's CPU over the worker's, once the sampling has settled.
fn advice_cost(origin: &Origin, memory: u64) -> f64 {
    let larder =
        Larder::with(|setup| setup.store = Store::new(Config::new(PolicyKind::default(), memory)));
    let _admin = Admin::start(Arc::clone(&larder.proxy), None, Advice::On).unwrap();
    let (mut clients, heads) = (
        [(); 16].map(|()| larder.connect()),
        (0..1000).map(|n| Client::head_of("GET", &origin.url(&format!("/{n}")), "")),
    );
    let heads: Vec<_> = heads.collect();
    let mut browse = |requests: usize| {
        for first in (0..requests).step_by(clients.len()) {
            clients
                .iter_mut()
                .zip(first..)
                .for_each(|(client, n)| _ = client.send(&heads[n % heads.len()]));
            clients.iter_mut().for_each(|client| drop(client.finish()));
        }
        ["larder-admin", "tokio-"].map(cpu_seconds)
    };
    let (before, after) = (browse(600_000), browse(300_000));
    (after[0] - before[0]) / (after[1] - before[1])
}

fn cpu_seconds(thread_name: &str) -> f64 {
    let read = |thread: &std::fs::DirEntry, file| {
        std::fs::read_to_string(thread.path().join(file)).unwrap_or_default()
    };
    let threads = std::fs::read_dir("/proc/self/task")
        .unwrap()
        .flatten()
        .filter(|thread| read(thread, "comm").starts_with(thread_name));
    threads
        .filter_map(|thread| read(&thread, "schedstat").split(' ').next()?.parse::<f64>().ok())
        .sum::<f64>()
        / 1e9
}
