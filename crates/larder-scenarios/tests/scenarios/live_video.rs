//! The default policy is safe on traffic whose popularity passes within seconds.

use larder_policy::Config;
use larder_scenarios::*;
use larder_store::Store;

const SEGMENTS: usize = 800;
const VIEWERS: usize = 12;
const PAGES: usize = 100;

/// Origin fetches for one live stream beside some steady pages, with room for about 160 objects.
fn fetches(policy: &str) -> usize {
    let origin = Origin::always(reply(200, FRESH, noise(50_000)));
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.store = Store::new(Config::new(policy.parse().unwrap(), 8 << 20));
    });
    let mut client = larder.connect();
    let mut get = |path: String| {
        assert_eq!(client.send(Client::head_of("GET", &path, "")).finish().body.len(), 50_000);
    };
    let mut random = fastrand::Rng::with_seed(1);
    for segment in 0..SEGMENTS {
        (0..VIEWERS).for_each(|_| get(format!("/live/{segment}.ts")));
        (0..2).for_each(|_| get(format!("/pages/{}", random.usize(..PAGES))));
    }
    origin.fetches()
}

#[test]
fn live_stream_takes_no_more_origin_fetches_than_under_lru() {
    let [adaptive, lru] = ["adaptive", "lru"].map(fetches);
    println!("{adaptive} origin fetches, and {lru} under LRU");
    assert!(lru > SEGMENTS + PAGES, "the cache must be too small for everything");
    assert!(adaptive <= lru, "{adaptive} fetches, against {lru}");
}
