//! `/api/stats`: the counters as JSON.

use larder_proxy::{Counter, Counts, FrontEnd, LATENCY_BOUNDS, Source, UpstreamError};
use larder_rules::Reason;
use serde_json::{Map, Value, json};

use crate::Admin;

pub(crate) type Buckets = [u64; LATENCY_BOUNDS.len() + 1];

/// The histogram over all outcomes.
pub(crate) fn latencies(counts: &Counts) -> Buckets {
    std::array::from_fn(|bucket| {
        Source::ALL.iter().map(|&source| counts.latency(source).buckets[bucket]).sum()
    })
}

/// A percentile in milliseconds, interpolated linearly within its bucket. `None` without requests.
pub(crate) fn percentile(buckets: &Buckets, share: f64) -> Option<f64> {
    let mut wanted = share * buckets.iter().sum::<u64>() as f64;
    let mut low = 0.0;
    for (&count, high) in buckets.iter().zip(LATENCY_BOUNDS.map(|micros| micros as f64 / 1000.0)) {
        if count > 0 && wanted <= count as f64 {
            return Some(low + (high - low) * wanted / count as f64);
        }
        wanted -= count as f64;
        low = high;
    }
    (wanted > 0.0).then_some(low)
}

/// The reasons that have occurred, the commonest first.
fn reasons(count: impl Fn(Reason) -> u64) -> Map<String, Value> {
    let mut counts: Vec<_> = Reason::ALL
        .iter()
        .map(|&reason| (reason.name(), count(reason)))
        .filter(|(_, count)| *count > 0)
        .collect();
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    counts.into_iter().map(|(name, count)| (name.into(), count.into())).collect()
}

pub(crate) fn json(admin: &Admin) -> Value {
    let proxy = admin.proxy.current();
    let totals = admin.proxy.totals();
    let latencies = latencies(&totals.counts);
    let requests = |front, source| totals.counts.get(Counter::Requests(front, source));
    let bytes = |front, source| totals.counts.get(Counter::SentBytes(front, source));
    let misses = |reason| totals.counts.get(Counter::Misses(reason));
    let not_stored = |reason| totals.counts.get(Counter::NotStored(reason));
    let errors = |kind| totals.counts.get(Counter::UpstreamErrors(kind));
    let by_outcome = |value: &dyn Fn(Source) -> Value| {
        Map::from_iter(Source::ALL.map(|source| (source.name().into(), value(source))))
    };
    let front_end = |front| {
        by_outcome(
            &|source| json!({ "requests": requests(front, source), "bytes": bytes(front, source) }),
        )
    };
    let hosts = proxy.observer().top_hosts(10).map(
        |(host, counts)| json!({ "host": host, "requests": counts.requests, "hits": counts.hits }),
    );
    json!({
        "requests": totals.requests,
        "hits": totals.hits,
        "hit_ratio": totals.hit_ratio(),
        "byte_hit_ratio": totals.byte_hit_ratio(),
        "evictions": totals.cache.evictions,
        "entries": totals.cache.entries,
        "bytes": totals.cache.bytes,
        "capacity_bytes": proxy.store.capacity(),
        "disk": proxy.store.configured_disk().map(|disk| disk.usage()).map(|disk| json!({
            "entries": disk.entries,
            "bytes": disk.bytes,
            "capacity_bytes": disk.capacity,
            "evictions": disk.evictions,
            "hits": disk.hits,
            "errors": disk.errors,
            "damaged": disk.damaged,
            "is_loaded": disk.is_loaded,
        })),
        "policy": proxy.store.config().policy().name(),
        "mode": if proxy.is_forward() { "forward" } else { "reverse" },
        "cluster": proxy.cluster().map(|cluster| cluster.status()),
        "uptime_seconds": admin.started.elapsed().as_secs(),
        "sent_bytes": totals.sent_bytes,
        "saved_bytes": totals.saved_bytes,
        "origin_requests": totals.origin_requests,
        "origin_bytes": totals.origin_bytes,
        "latency_ms": { "median": percentile(&latencies, 0.5), "p99": percentile(&latencies, 0.99) },
        "outcomes": by_outcome(&|source| FrontEnd::ALL.map(|front| requests(front, source)).iter().sum::<u64>().into()),
        "front_ends": Map::from_iter(FrontEnd::ALL.map(|front| (front.name().into(), front_end(front).into()))),
        "misses": reasons(misses),
        "not_stored": reasons(not_stored),
        "meanings": Map::from_iter(Reason::ALL.iter().filter(|&&r| misses(r) + not_stored(r) > 0).map(|r| (r.name().into(), r.meaning().into()))),
        "upstream_errors": Map::from_iter(UpstreamError::ALL.map(|kind| (kind.name().into(), errors(kind).into()))),
        "top_hosts": hosts.collect::<Vec<_>>(),
    })
}
