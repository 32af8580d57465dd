//! `/metrics`, in Prometheus's text format. The proxy's counters describe themselves, so only the
//! latency histogram and the figures of the store and the cluster are named here.

use std::fmt::{Display, Write};

use larder_proxy::{Counts, LATENCY_BOUNDS, Label, Source};

use crate::Admin;

pub(crate) fn render(admin: &Admin) -> String {
    let proxy = &admin.proxy;
    let totals = proxy.totals();
    let mut out = Writer::default();
    out.declared_counters(&totals.counts);
    out.counter("hits_total", "Requests answered without the origin.", totals.hits);
    out.counter("evictions_total", "Objects evicted to make room.", totals.cache.evictions);
    out.gauge("cache_entries", "Objects in the cache.", totals.cache.entries);
    out.gauge("cache_bytes", "Memory that the cache uses.", totals.cache.bytes);
    out.gauge("cache_capacity_bytes", "Memory that the cache may use.", proxy.store.capacity());
    if let Some(disk) = proxy.store.configured_disk().map(|disk| disk.usage()) {
        out.gauge("disk_entries", "Objects on disk.", disk.entries);
        out.gauge("disk_bytes", "Space that the disk tier uses.", disk.bytes);
        out.gauge("disk_capacity_bytes", "Space that the disk tier may use.", disk.capacity);
        out.counter("disk_hits_total", "Uses of objects that were found on disk.", disk.hits);
        out.counter("disk_evictions_total", "Objects evicted from disk.", disk.evictions);
        out.counter(
            "disk_errors_total",
            "Reads and writes that failed or were too slow.",
            disk.errors,
        );
        out.counter(
            "disk_damaged_total",
            "Objects dropped for a wrong checksum or a lost file.",
            disk.damaged,
        );
    }
    out.gauge("uptime_seconds", "Time since larder started.", admin.started.elapsed().as_secs());
    if let Some(status) = proxy.cluster().map(|cluster| cluster.status()) {
        let members = status["members"].as_array().map_or(0, Vec::len) as u64;
        let redis_up = status["redis_error"].is_null().into();
        let cut_off = (status["cut_off"] == true).into();
        out.gauge("cluster_members", "Members that this one knows of, itself included.", members);
        out.gauge("cluster_redis_up", "Whether Redis answered the last heartbeat.", redis_up);
        out.gauge("cluster_cut_off", "Whether this member is serving uncached.", cut_off);
    }
    out.latency_histogram(&totals.counts);
    out.0
}

#[derive(Default)]
struct Writer(String);

impl Writer {
    fn declared_counters(&mut self, counts: &Counts) {
        let mut current = "";
        for series in counts.series() {
            if series.metric.name != current {
                current = series.metric.name;
                self.header(current, "counter", series.metric.help);
            }
            self.sample(current, &series.labels, series.value);
        }
    }

    fn latency_histogram(&mut self, counts: &Counts) {
        const NAME: &str = "request_duration_seconds";
        let seconds = |micros: u64| micros as f64 / 1e6;
        self.header(NAME, "histogram", "From a request's head to its reply's last byte.");
        for source in Source::ALL.into_iter().filter(|&source| source != Source::Tunnel) {
            let histogram = counts.latency(source);
            let outcome = Label { name: "outcome", value: source.name() };
            let bounds = LATENCY_BOUNDS.iter().map(|&bound| seconds(bound).to_string());
            let mut cumulative = 0;
            for (bound, count) in bounds.chain(["+Inf".into()]).zip(histogram.buckets) {
                cumulative += count;
                let labels = [outcome, Label { name: "le", value: &bound }];
                self.sample(&format!("{NAME}_bucket"), &labels, cumulative);
            }
            self.sample(&format!("{NAME}_sum"), &[outcome], seconds(histogram.sum_micros));
            self.sample(&format!("{NAME}_count"), &[outcome], cumulative);
        }
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.header(name, "counter", help);
        self.sample(name, &[], value);
    }

    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.header(name, "gauge", help);
        self.sample(name, &[], value);
    }

    fn header(&mut self, name: &str, kind: &str, help: &str) {
        let help = escape_help(help);
        _ = writeln!(self.0, "# HELP larder_{name} {help}\n# TYPE larder_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &[Label<'_>], value: impl Display) {
        let pair = |label: &Label<'_>| format!("{}=\"{}\"", label.name, escape_label(label.value));
        let labels = labels.iter().map(pair).collect::<Vec<_>>().join(",");
        if labels.is_empty() {
            _ = writeln!(self.0, "larder_{name} {value}");
        } else {
            _ = writeln!(self.0, "larder_{name}{{{labels}}} {value}");
        }
    }
}

fn escape_help(text: &str) -> String {
    text.replace('\\', r"\\").replace('\n', r"\n")
}

fn escape_label(value: &str) -> String {
    escape_help(value).replace('"', r#"\""#)
}

#[cfg(test)]
mod tests {
    use super::{Label, Writer};

    #[test]
    fn help_and_label_values_are_escaped() {
        let awkward = "a\\b\n\"c\"";
        let mut out = Writer::default();
        out.header("x", "gauge", awkward);
        out.sample("x", &[Label { name: "y", value: awkward }], 1);
        let expected = [
            r#"# HELP larder_x a\\b\n"c""#,
            "# TYPE larder_x gauge",
            r#"larder_x{y="a\\b\n\"c\""} 1"#,
        ];
        assert_eq!(out.0.lines().collect::<Vec<_>>(), expected);
    }
}
