//! Latency at a client while a million objects are purged or the cache is reconfigured, and what the
//! sizing advice costs. Run it on Linux with `cargo bench --bench upkeep`.
#![cfg(test)]

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use larder_admin::{Admin, Advice};
use larder_http::{Headers, ResponseHead, StatusCode};
use larder_policy::{Config, PolicyKind};
use larder_proxy::{Purge, Settings};
use larder_rules::{Exchange, RequestDirectives, Stored};
use larder_scenarios::{Client, FRESH, Larder, Origin, noise, reply};
use larder_store::{Admission, Provenance, Store};

const OBJECTS: u64 = 1_000_000;
const MEMORY: u64 = 2 << 30;
const BETWEEN_REQUESTS: Duration = Duration::from_micros(200);

fn main() {
    let origin = Origin::always(reply(200, "Cache-Control: max-age=3600", noise(1024)));
    let larder =
        Larder::with(|setup| setup.store = Store::new(Config::new(PolicyKind::default(), MEMORY)));
    let reload = |policy: &str, memory| {
        larder.proxy.reload(Settings::default(), None);
        larder.store.reconfigure(Config::new(policy.parse().unwrap(), memory));
    };
    println!("during                      seconds  requests   p99 ms   max ms");
    fill(&larder);
    during("nothing", &larder, &origin, || std::thread::sleep(Duration::from_secs(2)));
    during("a reload to another policy", &larder, &origin, || reload("s3fifo", MEMORY));
    reload("adaptive", MEMORY);
    during("a purge by prefix", &larder, &origin, || {
        assert_eq!(
            larder.proxy.purge(&Purge::PathPrefix("http://any.test/bulk/".parse().unwrap())),
            OBJECTS
        )
    });
    fill(&larder);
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

fn fill(larder: &Larder) {
    let (request, directives, now) =
        (&Headers::default(), &RequestDirectives::default(), larder.proxy.clock.time());
    let reply = &ResponseHead::new(StatusCode::OK, FRESH.split_once(": ").into_iter().collect());
    let stored = Stored::new(Exchange {
        directives,
        request,
        reply,
        length: Some(0),
        requested: now,
        received: now,
        serial: 0,
    })
    .unwrap();
    for url in (0..OBJECTS).map(|n| format!("http://site.test/bulk/{n}")) {
        let provenance = Provenance { address: None, requested_at: Instant::now() };
        larder
            .store
            .begin(
                larder.store.key(0, &url),
                stored.clone(),
                provenance,
                Some(0),
                Admission::Forced,
            )
            .unwrap()
            .finish(request, |_| true);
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
