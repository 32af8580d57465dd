use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{BufRead, BufReader};
use std::time::{Duration, Instant};

use larder_admin::advice::{Advisor, Point};
use larder_policy::{Cache, Config, PolicyKind};
use larder_proxy::{Sample, Samples, Storable};
use larder_scenarios::*;

use crate::rig::Rig;

fn advise(requests: &[(u64, u64)], memory: u64) -> Advisor {
    let (mut advisor, mut totals, start) =
        (Advisor::new(Config::new(PolicyKind::default(), memory)), (0, 0), Instant::now());
    for some in requests.chunks(1000) {
        let sample = |(&(key, size), number)| {
            let (key, object) = (
                BuildHasherDefault::<DefaultHasher>::new().hash_one(key),
                Storable { size, lifetime: 1, has_validator: false, variant: 0 },
            );
            Sample {
                key,
                at: start + Duration::from_nanos(number),
                time: 0,
                bytes: size,
                asks_origin: false,
                object,
            }
        };
        let samples = Samples {
            sampled: some.iter().zip(totals.0..).map(sample).collect(),
            requests: some.len() as u64,
            bytes: some.iter().map(|(_, size)| size).sum(),
        };
        totals = (totals.0 + samples.requests, totals.1 + samples.bytes);
        advisor.feed(&samples, totals.0, totals.1);
        assert!(advisor.entries() <= 160_000);
    }
    advisor
}

/// The largest difference from a full simulation, in either ratio, at any size and policy.
fn worst_error(advisor: &Advisor, requests: &[(u64, u64)]) -> f64 {
    let error = |point: Point| {
        let (mut cache, mut hits, mut saved) =
            (Cache::new(Config::new(point.policy, point.cache_bytes)), 0, 0);
        for &(key, size) in requests {
            match cache.get(&key) {
                Some(()) => (hits, saved) = (hits + 1, saved + size),
                None => _ = cache.insert(key, (), size),
            }
        }
        let bytes: u64 = requests.iter().map(|(_, size)| size).sum();
        (point.hit_ratio - f64::from(hits) / requests.len() as f64)
            .abs()
            .max((point.byte_hit_ratio - saved as f64 / bytes as f64).abs())
    };
    advisor.points().into_iter().map(error).fold(0.0, f64::max)
}

#[test]
#[ignore = "needs the public traces"]
fn advice_on_real_traces_is_within_three_points() {
    for name in ["adaptsize-sample", "blog-2016", "elastic-apache", "nasa-19950801"] {
        let file = std::fs::File::open(format!(
            "{}/{name}.csv.gz",
            std::env::var("TRACES").expect("see .ci/run")
        ))
        .unwrap();
        let request = |line: String| {
            line.split(',').skip(1).map(|cell| cell.parse().unwrap()).collect::<Vec<u64>>()
        };
        let lines = BufReader::new(flate2::read::GzDecoder::new(file)).lines().skip(1);
        let requests: Vec<_> =
            lines.map(|line| request(line.unwrap())).map(|cells| (cells[0], cells[1])).collect();
        let unique: u64 =
            requests.iter().copied().collect::<std::collections::HashMap<_, _>>().values().sum();
        for memory in [unique / 100, unique / 10] {
            let advisor = advise(&requests, memory);
            let error = worst_error(&advisor, &requests);
            println!("{name} at {memory}: sampled {:.2}, worst error {error:.4}", advisor.share());
            assert!(error < 0.03, "{name} at {memory}: {error}");
        }
    }
}

#[test]
#[ignore = "takes a minute without optimisation"]
fn advice_on_a_sampled_zipf_workload_is_within_three_points() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut draw = || ((1.0 + random.f64() * (500_000f64.powf(0.1) - 1.0)).powi(10)) as u64;
    let size = |key| (1000.0 * (4.0 * fastrand::Rng::with_seed(key).f64()).exp()) as u64;
    let requests: Vec<_> = (0..600_000).map(|_| draw()).map(|key| (key, size(key))).collect();
    let advisor = advise(&requests, 200_000_000);
    let error = worst_error(&advisor, &requests);
    println!("sampled {:.2}, worst error {error:.4}", advisor.share());
    assert!(advisor.share() < 0.3 && error < 0.03, "{error}");
}

#[test]
fn live_traffic_becomes_curves_and_a_sentence() {
    let origin = Origin::with(|asked, _| {
        reply(200, if asked.target() == "/private" { "" } else { FRESH }, noise(10_000))
    });
    let rig = Rig::new(Larder::reverse_with(&origin, |setup| setup.memory(400_000)), None);
    assert!(rig.api("advice")["advice"][0].as_str().unwrap().contains("too little traffic"));
    let mut client = rig.connect();
    let mut browse = |rounds: usize| {
        for path in (0..50)
            .map(|n| format!("/{n}"))
            .chain(vec!["/private".into(); 10])
            .cycle()
            .take(60 * rounds)
        {
            client.send(Client::head_of("GET", &path, "")).finish();
        }
    };
    browse(15);
    rig.skip(60);
    browse(15);
    // Of 30 rounds, two miss for being cold or stale, and a sixth of each can never be stored.
    let (advice, most) = (rig.api("advice"), 28.0 / 30.0 * 5.0 / 6.0);
    let own: Vec<_> = advice["curves"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|point| point["policy"] == "lru")
        .collect();
    assert_eq!(
        own.iter()
            .map(|point| point["cache_bytes"].as_u64().unwrap() / 100_000)
            .collect::<Vec<_>>(),
        [1, 2, 4, 8, 16, 32]
    );
    for (point, expected) in own.iter().zip([0.0, 0.0, 0.0, most, most, most]) {
        assert!(
            ["hit_ratio", "byte_hit_ratio"]
                .iter()
                .all(|ratio| (point[ratio].as_f64().unwrap() - expected).abs() < 1e-9),
            "{point}"
        );
    }
    let sentences = advice["advice"].to_string();
    assert!(
        sentences.contains("Twice the memory (781.2 KiB) would lift hits from 0% to 78%")
            && sentences.contains("--policy "),
        "{sentences}"
    );

    rig.store.reconfigure(Config::new(PolicyKind::default(), 100 << 20));
    rig.api("advice");
    browse(21);
    assert!(
        rig.api("advice")["advice"][0].as_str().unwrap().starts_with("More memory would not help")
    );
}

#[test]
fn body_of_unknown_length_that_outgrows_the_cache_is_counted_and_sampled() {
    let origin = Origin::always(
        [head(200, &format!("{FRESH}\n{CHUNKED}")), chunk(noise(100_000)), chunk("")].concat(),
    );
    let rig = Rig::new(Larder::reverse_with(&origin, |setup| setup.memory(64_000)), None);
    (0..4).for_each(|_| _ = rig.get("/", "").is(200, noise(100_000)));
    let (refusals, curves) = (&rig.api("stats")["not_stored"], &rig.api("advice")["curves"]);
    assert_eq!(
        refusals.as_object().unwrap().values().filter_map(serde_json::Value::as_u64).sum::<u64>(),
        4
    );
    assert_eq!([&curves[2]["hit_ratio"], &curves[3]["hit_ratio"]], [0.0, 0.75]);
}

#[test]
fn only_shadows_that_are_large_for_their_cache_are_charged_to_it() {
    let distinct = |count: u64| (0..count).map(|key| (key, 1000)).collect::<Vec<_>>();
    assert_eq!(advise(&distinct(100), 16 << 20).bytes_to_charge(), 0);
    assert!(advise(&distinct(6000), 16 << 20).bytes_to_charge() > 4 << 20);
    let then_large = (6000..6400).map(|key| (key, 4 << 20)).flat_map(|request| [request; 3]);
    let shifted = advise(&[distinct(6000), then_large.collect()].concat(), 16 << 20);
    assert!(shifted.bytes_to_charge() > 4 << 20, "{} entries are left", shifted.entries());
    assert_eq!(advise(&distinct(6000), 1 << 30).bytes_to_charge(), 0);
}
