//! Redis servers that appear after a member has joined are no destinations either.

use larder_scenarios::*;

use crate::redis::{Redis, free_port};
use crate::rig::members;

#[track_caller]
fn comes_to_refuse(member: &Client, port: u16) {
    let place = format!("127.0.0.1:{port}");
    eventually(|| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        member.start("CONNECT", &place, "").head().status() == 403
    });
    member.get(&format!("http://{place}/"), "").fails(403, "no destination");
}

#[test]
#[ignore = "needs redis-server"]
fn server_that_joins_the_redis_cluster_is_refused_with_its_bus_port() {
    let (servers, bus) = (Redis::cluster(), free_port());
    let [member] = members(&servers[0].url(), "", [""]);
    let late = Redis::with(&format!("--port PORT --cluster-enabled yes --cluster-port {bus}"));
    servers[1].ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", late.port));
    comes_to_refuse(&member, late.port);
    comes_to_refuse(&member, bus);
}

#[test]
#[ignore = "needs redis-server"]
fn new_replica_is_refused_and_a_tunnel_to_it_is_closed() {
    let (primary, replica) = (Redis::start(), Redis::start());
    let [member] = members(&primary.url(), "", [""]);
    let mut tunnel = member.start("CONNECT", &format!("127.0.0.1:{}", replica.port), "");
    tunnel.bare_head().is(200, "");
    tunnel.send("PING\r\n").expect("+PONG\r\n");
    replica.ask(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    comes_to_refuse(&member, replica.port);
    tunnel.expect_closed();
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_refused_behind_a_parent_too() {
    let (redis, parent) = (Redis::start(), Origin::always(reply(200, "", "")));
    let [member] = members(&redis.url(), &format!("--parent {}", parent.url("")), [""]);
    comes_to_refuse(&member, redis.port);
    assert_eq!(parent.fetches(), 0);
}
