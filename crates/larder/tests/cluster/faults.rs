//! Members and Redis die, hang and come back, and every GET is answered rightly.

use larder_scenarios::*;

use crate::redis::{Redis, free_port};
use crate::rig::{Site, figure, knows, members, purge};
use crate::running::{Serving, program, text};

const FIVE: [&str; 5] =
    ["--role root", "--role root", "--role node", "--role node", "--role dispatcher"];

fn survives_every_kill(placement: &str) {
    let (mut redis, site) = (Redis::start(), Site::new());
    let [root, standby, doomed, node, dispatcher] = members(&redis.url(), placement, FIVE);
    site.under_load(*dispatcher, |a_while| {
        a_while();
        assert!(figure(&root, "origin_requests") > 0 && figure(&standby, "origin_requests") == 0);
        drop(doomed);
        a_while();
        drop(root);
        a_while();
        redis.kill();
        eventually(|| dispatcher.api("cluster")["redis_error"].is_string());
        // For longer than a lease, which the members now give each other.
        let began = std::time::Instant::now();
        while began.elapsed().as_secs() < 4 {
            a_while();
        }
        site.sweep(&dispatcher, 100);
        assert_eq!(site.sweep(&dispatcher, 100), 100);
        redis.restart();
        [&standby, &node, &dispatcher].into_iter().for_each(|member| knows(member, 3));
        a_while();
    });
    assert_eq!(site.sweep(&dispatcher, 100), 100, "an empty Redis cost the cache");
    assert_eq!([&node, &dispatcher].map(|member| figure(member, "origin_requests")), [0, 0]);
}

#[test]
#[ignore = "needs redis-server"]
fn hashing_survives_the_death_of_a_node_a_root_and_redis() {
    survives_every_kill("--placement hash");
}

#[test]
#[ignore = "needs redis-server"]
fn tables_survive_the_death_of_a_node_a_root_and_redis() {
    survives_every_kill("--placement tables");
}

#[test]
#[ignore = "needs redis-server"]
fn tables_spread_over_a_redis_cluster_and_outlive_one_of_its_servers() {
    let (mut servers, site) = (Redis::cluster(), Site::new());
    let [_root, _standby, doomed, _node, dispatcher] =
        members(&servers[0].url(), "--placement tables", FIVE);
    assert_eq!([(); 4].map(|()| site.sweep(&dispatcher, 100)), [0, 0, 0, 100]);
    assert!(servers.iter().all(|server| server.ask("KEYS larder:*:caching").contains("larder")));
    site.under_load(*dispatcher, |a_while| {
        drop(doomed);
        a_while();
        servers[1].kill();
        a_while();
    });
}

#[test]
#[ignore = "needs redis-server"]
fn node_that_hangs_is_passed_over_and_a_slow_origin_is_waited_for() {
    let (redis, site) = (Redis::start(), Site::new());
    let [hung, _node, dispatcher] = members(&redis.url(), "", ["", "", "--role dispatcher"]);
    let slow = Origin::scripted();
    let mut waiting = dispatcher.start("POST", &slow.url("/"), "");
    let call = slow.call();
    std::thread::sleep(std::time::Duration::from_millis(3500));
    call.answer(reply(200, "", "at last"));
    waiting.finish().is(200, "at last");
    hung.signal("STOP");
    site.sweep(&dispatcher, 20);
    assert_eq!(slow.fetches(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn with_no_root_left_nodes_go_to_the_origin_unless_told_not_to() {
    for (flag, status) in [("", 200), ("--require-root", 502)] {
        let (redis, site) = (Redis::start(), Site::new());
        let [root, node] = members(&redis.url(), "", [&format!("--role root {flag}"), ""]);
        site.get(&node, "/a");
        drop(root);
        assert_eq!(site.get(&node, "/a"), "hit");
        assert_eq!(node.get(&site.origin.url("/b"), "").status(), status);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn stale_reply_stands_in_when_the_root_cannot_reach_the_origin() {
    let (redis, mut origin) = (
        Redis::start(),
        Origin::always(reply(200, "Cache-Control: max-age=0, stale-if-error=60", "old")),
    );
    let [_root, node] = members(&redis.url(), "", ["--role root --memory 0", ""]);
    node.get(&origin.url("/"), "").is(200, "old");
    origin.stop();
    node.get(&origin.url("/"), "").is(200, "old").cache("fwd=stale; detail=origin-failed");
    node.get(&origin.url("/new"), "").fails(502, "cannot connect to");
}

#[test]
#[ignore = "needs redis-server"]
fn member_that_starts_before_redis_serves_uncached_and_then_joins() {
    let (mut redis, site) = (Redis::start(), Site::new());
    redis.kill();
    let node = Serving::with(&format!("--cluster {}", redis.url()));
    assert!(node.greeting.contains("warning: cannot use Redis at 127.0.0.1"), "{}", node.greeting);
    assert_eq!(site.get(&node, "/"), "fwd=bypass; detail=cut-off");
    assert_eq!(crate::rig::purge(&node, "tag", "all").0, 502);
    redis.restart();
    eventually(|| site.get(&node, "/") == "hit");
}

#[test]
#[ignore = "needs redis-server"]
fn stranger_on_a_dead_members_port_is_not_believed() {
    let (redis, site, port) = (Redis::start(), Site::new(), free_port());
    let [doomed, dispatcher] =
        members(&redis.url(), "", [&format!("--listen {port}"), "--role dispatcher"]);
    drop(doomed);
    let other = Origin::always(reply(200, FRESH, "wrong"));
    let _stranger = Serving::with(&format!("--listen {port} --origin {}", other.url("")));
    site.get(&dispatcher, "/");
}

#[test]
#[ignore = "needs redis-server, curl, python3, iproute2, and root for unshare"]
fn only_the_root_needs_to_reach_the_origin() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/fenced.sh");
    let mut unshare =
        program("unshare", "--net --pid --mount-proc --fork --kill-child timeout 60 bash");
    let seen = text(unshare.args([script, env!("CARGO_BIN_EXE_larder")]));
    let wanted = [
        "direct 000 ",
        "first 200 larder; fwd=uri-miss; stored",
        "second 200 larder; hit",
        "tunnel 200 ",
        "private 200 larder; fwd=uri-miss; stored",
        "stranger-public 200 larder; hit",
        "stranger-private 403 larder; detail=denied",
        "stranger-private-tunnel 000 ",
        "trusted-private 200 larder; hit",
    ];
    assert_eq!(
        seen.lines().map(|line| line.split("; ttl").next().unwrap()).collect::<Vec<_>>(),
        wanted
    );
}

#[test]
#[ignore = "needs redis-server"]
fn members_join_and_purge_through_a_redis_that_is_full() {
    let (redis, site) = (Redis::with("--port PORT --maxmemory 1"), Site::new());
    assert!(redis.ask("SET a b").contains("OOM"));
    let [_node, dispatcher] = members(&redis.url(), "", ["", "--role dispatcher"]);
    site.sweep(&dispatcher, 10);
    site.change("/3");
    assert_eq!(purge(&dispatcher, "url", &site.origin.url("/3")).0, 200);
    assert_eq!(site.sweep(&dispatcher, 10), 9);
}

#[test]
#[ignore = "needs redis-server"]
fn a_replica_that_is_listed_first_is_passed_over() {
    let primary = Redis::start();
    let replica = Redis::with(&format!("--port PORT --replicaof 127.0.0.1 {}", primary.port));
    let _members = members(&format!("{},{}", replica.url(), primary.url()), "", ["", ""]);
    assert_eq!(primary.ask("HLEN larder:{default}:members"), "2\n");
}
