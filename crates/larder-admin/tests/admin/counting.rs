use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use larder_scenarios::*;

use crate::rig::{LOCAL, Rig};

#[test]
fn counters_match_a_counting_origin_exactly() {
    let origin_bytes = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&origin_bytes);
    let origin = Origin::with(move |asked, _| {
        let number: usize = asked.target()[1..].parse().unwrap();
        counted.fetch_add(number * 100, SeqCst);
        reply(
            if number == 7 { 503 } else { 200 },
            if number < 8 { "Cache-Control: private" } else { FRESH },
            noise(number * 100),
        )
    });
    let rig = Rig::new(Larder::reverse_with(&origin, |setup| setup.memory(40_000)), None);
    let mut random = fastrand::Rng::with_seed(1);
    let replies: Vec<_> =
        (0..400).map(|_| rig.get(&format!("/{}", random.u8(1..30)), "")).collect();
    let with = |status: &str| {
        replies.iter().filter(|reply| reply.cache_status().contains(status)).collect::<Vec<_>>()
    };
    let bytes =
        |replies: Vec<&Message>| replies.iter().map(|reply| reply.body.len()).sum::<usize>();
    let errors = replies.iter().filter(|reply| reply.status() == 503).count();

    let stats = rig.api("stats");
    let expected = [
        ("/requests", 400),
        ("/hits", 400 - origin.fetches()),
        ("/origin_requests", origin.fetches()),
        ("/origin_bytes", origin_bytes.load(SeqCst)),
        ("/sent_bytes", bytes(with(""))),
        ("/saved_bytes", bytes(with("hit"))),
        ("/front_ends/http/miss/bytes", origin_bytes.load(SeqCst)),
        ("/misses/uri-miss", origin.fetches()),
        ("/not_stored/private", with("private").len()),
        ("/upstream_errors/5xx", errors),
        ("/top_hosts/0/hits", with("hit").len()),
        ("/evictions", with("stored").len() - stats["entries"].as_u64().unwrap() as usize),
    ];
    expected.iter().for_each(|(path, value)| {
        assert!(
            *value > 0 && stats.pointer(path) == Some(&(*value).into()),
            "{path} is not {value}: {stats}"
        )
    });
    assert_eq!(stats["hit_ratio"], with("hit").len() as f64 / 400.0);
    assert!(
        (30_000..=40_000).contains(&stats["bytes"].as_u64().unwrap())
            && stats["latency_ms"]["p99"].is_f64()
    );

    let metrics = rig.admin.get("/metrics", LOCAL).text();
    let samples = [
        ("requests_total{front_end=\"http\",outcome=\"miss\"}", origin.fetches()),
        ("sent_bytes_total{front_end=\"http\",outcome=\"hit\"}", bytes(with("hit"))),
        ("not_stored_total{reason=\"private\"}", with("private").len()),
        ("request_duration_seconds_bucket{outcome=\"hit\",le=\"+Inf\"}", with("hit").len()),
        ("origin_bytes_total", origin_bytes.load(SeqCst)),
    ];
    samples.iter().for_each(|(name, value)| {
        assert!(metrics.contains(&format!("\nlarder_{name} {value}\n")), "{name}")
    });
    assert!(metrics.lines().all(|line| line.starts_with("larder_") || line.starts_with("# ")));
}

#[test]
fn upstream_errors_are_counted_by_kind() {
    let cut = [head(200, "Content-Length: 9\nConnection: close"), b"half".to_vec()].concat();
    let (origins, silent, dead) =
        ([Vec::new(), cut].map(Origin::always), Origin::scripted(), DeadPort::refusing());
    let rig = Rig::new(
        Larder::with(|setup| setup.settings.timeouts.origin = std::time::Duration::from_secs(1)),
        None,
    );
    [origins[0].url("/"), origins[1].url("/"), silent.url("/"), dead.url("/")]
        .iter()
        .for_each(|url| drop(rig.get(url, "")));
    assert_eq!(
        rig.api("stats")["upstream_errors"],
        serde_json::json!({"connect": 1, "timeout": 1, "bad-reply": 1, "cut-body": 1, "5xx": 0})
    );
}

#[test]
fn flood_of_hosts_adds_no_series_and_hides_no_busy_host() {
    let origin = Origin::always(reply(200, FRESH, ""));
    let rig = Rig::reverse(&origin);
    let (before, mut client) =
        (rig.admin.get("/metrics", LOCAL).text().lines().count(), rig.connect());
    for n in 0..2000 {
        let host = if n % 10 == 0 { "busy.test".into() } else { format!("h{n}.test") };
        client.send(Client::head_of("GET", "/", &format!("Host: {host}"))).finish();
    }
    assert_eq!(rig.admin.get("/metrics", LOCAL).text().lines().count(), before);
    assert_eq!(
        rig.api("stats")["top_hosts"][0],
        serde_json::json!({"host": "busy.test", "requests": 200, "hits": 199})
    );
    assert!(rig.proxy.observer().top_hosts(usize::MAX).len() <= 256);
}
