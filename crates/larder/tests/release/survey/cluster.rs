//! What only a member of a cluster shows.

use super::admin::reply_facts;
use super::{Facts, shapes};
use crate::binary::Binary;
use crate::cluster::knows;
use crate::redis::Redis;
use crate::running::text;

pub(super) fn survey(binary: &Binary) -> Facts {
    let redis = Redis::start();
    let member = binary.serve(&format!("--cluster {}", redis.url()));
    knows(&member, 1);
    let admin = member.admin();

    let mut facts = reply_facts("GET /api/cluster", &admin.get("/api/cluster", "Host: localhost"));
    facts.extend(shapes::json("GET /api/stats $.cluster", &member.api("stats")["cluster"]));
    let metrics = shapes::prometheus(&admin.get("/metrics", "Host: localhost").text());
    facts.extend(metrics.into_iter().filter(|fact| fact.starts_with("larder_cluster_")));
    for (flag, place) in [("--admin", admin.address.to_string()), ("--cluster", redis.url())] {
        let label = format!("cluster status {flag}");
        let run = |more: &str| text(&mut binary.command(&format!("{label} {place} {more}")));
        facts.extend(shapes::columns(&label, &run(""), "member"));
        facts.extend(shapes::json(&format!("{label} --json $"), &run("--json").parse().unwrap()));
    }
    facts
}
