//! The default policy in the real proxy, where objects also expire and change.

use larder_policy::Config;
use larder_scenarios::*;
use larder_store::Store;

fn larder(origin: &Origin, policy: &str, memory: u64) -> Larder {
    Larder::reverse_with(origin, |setup| {
        setup.store = Store::new(Config::new(policy.parse().unwrap(), memory));
    })
}

fn get(client: &mut Peer, path: &str) -> Message {
    client.send(Client::head_of("GET", path, "")).finish()
}

/// One of 1,000 pages, of which the first are much the most popular.
fn popular_page(random: &mut fastrand::Rng) -> String {
    format!("/pages/{}", 1000_f64.powf(random.f64()) as u32)
}

#[test]
fn live_stream_takes_no_more_origin_fetches_than_under_lru() {
    const SEGMENTS: usize = 800;
    const VIEWERS: usize = 12;
    const PAGES: usize = 100;
    let [adaptive, lru] = ["adaptive", "lru"].map(|policy| {
        let origin = Origin::always(reply(200, FRESH, noise(50_000)));
        let larder = larder(&origin, policy, 8 << 20);
        let mut client = larder.connect();
        let mut random = fastrand::Rng::with_seed(1);
        for segment in 0..SEGMENTS {
            let pages = [(); 2].map(|()| format!("/pages/{}", random.usize(..PAGES)));
            for path in vec![format!("/live/{segment}.ts"); VIEWERS].iter().chain(&pages) {
                assert_eq!(get(&mut client, path).body.len(), 50_000);
            }
        }
        origin.fetches()
    });
    println!("{adaptive} origin fetches, and {lru} under LRU");
    assert!(lru > SEGMENTS + PAGES, "the cache must be too small for everything");
    assert!(adaptive <= lru, "{adaptive} fetches, against {lru}");
}

#[test]
fn page_that_always_changes_does_not_cost_the_lead_over_lru() {
    let [adaptive, lru] = ["adaptive", "lru"].map(|policy| {
        let origin = Origin::with(|asked, earlier| match asked.target() {
            "/ticker" => {
                reply(200, &format!("Cache-Control: no-cache\nETag: \"{earlier}\""), noise(8000))
            }
            _ => reply(200, FRESH, noise(8000)),
        });
        let larder = larder(&origin, policy, 1 << 20);
        let mut client = larder.connect();
        let mut random = fastrand::Rng::with_seed(1);
        const ROUNDS: usize = 1000;
        for _ in 0..ROUNDS {
            (0..5).for_each(|_| drop(get(&mut client, &popular_page(&mut random))));
            get(&mut client, "/ticker");
        }
        origin.fetches() - ROUNDS
    });
    println!("{adaptive} fetches of the other pages, and {lru} under LRU");
    assert!(adaptive * 100 < lru * 90, "{adaptive} fetches, against {lru}");
}

#[test]
fn popular_page_that_died_is_still_popular_when_it_has_been_fetched_again() {
    let origin = Origin::with(|asked, _| {
        let lifetime = if asked.target() == "/front" { 10 } else { 9000 };
        reply(200, &format!("Cache-Control: s-maxage={lifetime}"), noise(8000))
    });
    let larder = larder(&origin, "adaptive", 1 << 20);
    let mut client = larder.connect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut browse = |client: &mut Peer, requests: usize| {
        (0..requests).for_each(|_| drop(get(client, &popular_page(&mut random))));
    };
    for _ in 0..100 {
        browse(&mut client, 30);
        get(&mut client, "/front");
    }
    larder.skip(20);
    assert!(get(&mut client, "/front").cache_status().contains("stored"));
    browse(&mut client, 200);
    get(&mut client, "/front").hit();
}
