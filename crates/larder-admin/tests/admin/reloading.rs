use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use larder_policy::{Config, PolicyKind};
use larder_proxy::{Route, Settings};
use larder_scenarios::*;

use crate::rig::Rig;

fn routes(places: &[(&str, &Origin)]) -> Settings {
    let route = |&(prefix, origin): &(&str, &Origin)| {
        let mut route = Route::new(vec![origin.url("").parse().unwrap()]);
        route.prefix = prefix.into();
        route
    };
    Settings { routes: places.iter().map(route).collect(), ..Settings::default() }
}

#[test]
fn open_connection_gets_new_routes_and_never_another_origins_objects() {
    let [one, two] = ["one", "two"].map(|name| Origin::always(reply(200, FRESH, name)));
    let larder = Larder::reverse(&one);
    let mut client = larder.connect();
    let mut get = |path| client.send(Client::head_of("GET", path, "")).finish();
    ["/a", "/b"].map(&mut get).iter().for_each(|reply| _ = reply.is(200, "one"));
    larder.proxy.reload(routes(&[("/b", &two), ("/", &one)]), None);
    get("/a").is(200, "one").hit();
    get("/b").is(200, "two");
    larder.proxy.reload(routes(&[("/", &two)]), None);
    get("/a").is(200, "two");
    get("/b").is(200, "two").hit();
}

#[test]
fn forced_objects_end_with_force_ttl_but_serve_offline() {
    let origin = Origin::always(reply(200, "Cache-Control: private", "page"));
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.options.force_ttl = Some(Duration::from_secs(999))
    });
    larder.get("/", "");
    larder.proxy.reload(
        Settings {
            options: larder_proxy::Options { offline: true, ..Default::default() },
            ..routes(&[("/", &origin)])
        },
        None,
    );
    larder.get("/", "").hit();
    larder.proxy.reload(routes(&[("/", &origin)]), None);
    larder.get("/", "").cache("fwd=uri-miss; detail=private");
}

#[test]
fn new_size_and_policy_keep_the_objects_that_fit() {
    let origin = Origin::always(reply(200, FRESH, noise(10_000)));
    let larder = Larder::reverse(&origin);
    let hits = |pages: std::ops::Range<u32>| {
        pages.filter(|n| larder.get(&format!("/{n}"), "").cache_status() == "hit").count()
    };
    hits(0..300);
    larder.store.reconfigure(Config::new("lru".parse().unwrap(), 250_000));
    assert!(larder.totals().cache.bytes <= 250_000 && hits(280..300) == 20);
    for policy in PolicyKind::all().filter(|policy| policy.name() != "none") {
        larder.store.reconfigure(Config::new(policy, 500_000));
        assert_eq!(hits(280..300), 20, "{policy}");
    }
    larder.store.reconfigure(Config::new(PolicyKind::default(), 500_000).max_entries(5));
    assert_eq!(larder.totals().cache.entries, 5);
    larder.store.reconfigure(Config::new(PolicyKind::default(), 0));
    assert_eq!((hits(280..300), larder.totals().cache.bytes), (0, 0));
    larder.store.reconfigure(Config::new(PolicyKind::default(), 500_000));
    assert_eq!([hits(0..9), hits(0..9)], [0, 9]);
}

#[test]
fn reloads_and_purges_under_load_fail_no_request() {
    let origin = Origin::with(|asked, _| {
        reply(200, &format!("{FRESH}\nCache-Tag: all"), asked.target().repeat(500))
    });
    let (rig, is_over) = (
        Rig::new(Larder::reverse_with(&origin, |setup| setup.threads = 3), None),
        AtomicBool::new(false),
    );
    let browse = |seed| {
        let (mut random, mut client) = (fastrand::Rng::with_seed(seed), rig.connect());
        for path in (0..1500).map(|_| format!("/{}", random.u16(..300))) {
            client.send(Client::head_of("GET", &path, "")).finish().is(200, path.repeat(500));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for (turn, policy) in
                PolicyKind::all().cycle().enumerate().take_while(|_| !is_over.load(SeqCst))
            {
                rig.proxy.reload(routes(&[("/", &origin)]), None);
                rig.store.reconfigure(Config::new(policy, 100_000 << (turn % 4)));
                let (field, value) =
                    [("prefix", "/1"), ("tag", "all"), ("url", "site.test/7")][turn % 3];
                rig.purge(field, value);
            }
        });
        let results =
            [0, 1, 2].map(|seed| scope.spawn(move || browse(seed))).map(|client| client.join());
        is_over.store(true, SeqCst);
        assert!(results.iter().all(Result::is_ok));
    });
    assert!(rig.totals().hits > 0);
}
