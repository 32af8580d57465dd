//! A hit with no socket: how it scales from one thread to two, and with the number of objects. It
//! takes all that a front end would do but the system calls, with metrics and advice on.
//! Run it with `cargo bench --bench hits`.
#![cfg(test)]

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_admin::{Admin, Advice};
use larder_http::h1::parse_request;
use larder_http::{FieldSet, Headers, ResponseHead, StatusCode};
use larder_policy::{Config, PolicyKind};
use larder_proxy::{Completion, FrontEnd, Message, Proxy, Settings, Source};
use larder_rules::{Exchange, RequestDirectives, Stored};
use larder_store::{Admission, Provenance, Store};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: usize = 9;
const ROUND: Duration = Duration::from_millis(300);

struct Cache {
    proxy: Arc<Proxy>,
    objects: usize,
    _admin: Arc<Admin>,
}

fn main() {
    let ([large, twin], huge) = ([(); 2].map(|()| Cache::with(100_000)), Cache::with(1_000_000));
    println!("hot keys   hits a second, one thread   two threads   two, with a cache each");
    for keys in [1, 1000, 100_000] {
        let [one, two, apart] = medians([&[&large], &[&large, &large], &[&large, &twin]], keys);
        println!("{keys:<11}{:>25.0}{:>13.2}x{:>24.2}x", one.0, two.1, apart.1);
    }
    println!("\nhot keys   ns a hit, among 100,000 objects   among a million");
    for keys in [1000, 100_000] {
        let [among_few, among_many] = medians([&[&large], &[&huge]], keys);
        println!("{keys:<11}{:>31.0}{:>17.2}x", 1e9 / among_few.0, 1.0 / among_many.1);
    }
}

/// Each case has a thread for each of its caches. Gives its rate, and that against the first case's in the same round.
fn medians<const N: usize>(cases: [&[&Cache]; N], keys: usize) -> [(f64, f64); N] {
    let rate = |caches: &[&Cache]| {
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                caches.iter().map(|cache| scope.spawn(|| cache.rate(keys))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum::<f64>()
        })
    };
    let rounds = [(); ROUNDS].map(|()| cases.map(rate));
    let median =
        |mut values: [f64; ROUNDS]| *values.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    std::array::from_fn(|at| {
        (median(rounds.map(|it| it[at])), median(rounds.map(|it| it[at] / it[0])))
    })
}

fn url(number: usize) -> String {
    format!("http://site.test/objects/{number}")
}

impl Cache {
    fn with(objects: usize) -> Self {
        let store = Store::new(Config::new(PolicyKind::default(), 4 << 30));
        let proxy = Proxy::new(Settings::default(), Arc::clone(&store), None);
        let (request, directives, now) =
            (&Headers::default(), &RequestDirectives::default(), proxy.clock.time());
        let headers =
            [("Cache-Control", "max-age=3600"), ("Content-Type", "text/html"), ("ETag", "\"1\"")];
        let (reply, length) =
            (&ResponseHead::new(StatusCode::OK, headers.into_iter().collect()), Some(100));
        let stored = Stored::new(Exchange {
            directives,
            request,
            reply,
            length,
            requested: now,
            received: now,
            serial: 0,
        })
        .unwrap();
        for url in (0..objects).map(url) {
            let provenance = Provenance { address: None, requested_at: Instant::now() };
            let mut fill = store
                .begin(store.key(0, &url), stored.clone(), provenance, length, Admission::Forced)
                .unwrap();
            fill.append(&[0; 100]).unwrap();
            fill.finish(request, |_| true);
        }
        Self { _admin: Admin::start(Arc::clone(&proxy), None, Advice::On).unwrap(), proxy, objects }
    }

    /// Hits a second on this thread, for keys that are spread over the cache, in random order.
    fn rate(&self, keys: usize) -> f64 {
        let head = |key| {
            format!(
                "GET {} HTTP/1.1\r\nHost: site.test\r\nAccept: */*\r\n\r\n",
                url(key * (self.objects / keys))
            )
        };
        let heads: Vec<_> = (0..keys.max(10_000)).map(|_| head(fastrand::usize(..keys))).collect();
        let (start, mut hits, mut out) = (Instant::now(), 0, Vec::new());
        for some in heads.chunks(100).cycle().take_while(|_| start.elapsed() < ROUND) {
            some.iter().for_each(|head| self.hit(head, &mut out));
            hits += some.len();
        }
        hits as f64 / start.elapsed().as_secs_f64()
    }

    fn hit(&self, head: &str, out: &mut Vec<u8>) {
        let began = Instant::now();
        let head = parse_request(head.as_bytes()).unwrap().unwrap().head;
        let message = Message::get(head.target.parse().unwrap(), head.headers);
        let request = self.proxy.admit([127, 0, 0, 1].into(), message);
        let reply = self.proxy.hit(&request.unwrap()).unwrap();
        let (status, outcome) = (reply.head().status, reply.outcome);
        assert_eq!(outcome.source, Source::Hit);
        out.clear();
        reply.head().headers.write(FieldSet::NONE, out);
        outcome.write(status, out);
        let body_bytes = reply.content.slices().unwrap().map(|it| black_box(it).len() as u64).sum();
        self.proxy.record(
            None,
            &Completion { front_end: FrontEnd::Http, status, outcome, body_bytes, began },
        );
    }
}
