//! A purge reaches every member or says so, and a member that was away serves nothing old.

use larder_scenarios::*;

use crate::redis::Redis;
use crate::rig::{Site, figure, knows, members, purge};
use crate::running::Serving;
use crate::running::refuses;

#[test]
#[ignore = "needs redis-server"]
fn purge_at_any_member_reaches_nodes_and_roots_with_or_without_redis() {
    let (mut redis, site) = (Redis::start(), Site::new());
    let all = members(
        &redis.url(),
        "--purge-from 127.0.0.1",
        ["--role root", "", "", "--role dispatcher"],
    );
    let change_all = || (0..10).for_each(|number| site.change(&format!("/{number}")));
    site.sweep(&all[3], 10);
    for (member, field, value) in
        [(0, "tag", "all"), (1, "prefix", "/"), (3, "prefix", &site.origin.url("/"))]
    {
        change_all();
        assert_eq!(purge(&all[member], field, value), (200, serde_json::json!({ "purged": 20 })));
        assert_eq!(site.sweep(&all[3], 10), 0);
    }
    // The log has them too, and must not remove what has been fetched since.
    std::thread::sleep(std::time::Duration::from_millis(1200));
    assert_eq!(site.sweep(&all[2], 10), 10);
    redis.kill();
    site.change("/3");
    all[3].send("PURGE", &site.origin.url("/3"), "", "").is(200, "purged 2\n");
    assert_eq!(site.sweep(&all[1], 10), 9);
}

fn member_is_away_during_a_purge(meanwhile: impl FnOnce(&mut Redis)) -> usize {
    let (mut redis, site) = (Redis::start(), Site::new());
    let [away, dispatcher] = members(&redis.url(), "", ["", "--role dispatcher"]);
    site.sweep(&dispatcher, 10);
    away.signal("STOP");
    site.change("/3");
    let (status, answer) = purge(&dispatcher, "url", &site.origin.url("/3"));
    assert_eq!((status, &answer["unreached"]), (502, &serde_json::json!([away.address])));
    meanwhile(&mut redis);
    let mut early = away.start("GET", &site.origin.url("/3"), "");
    away.signal("CONT");
    early.finish().is(200, crate::rig::page("/3", 1));
    eventually(|| site.get(&away, "/3") == "hit");
    site.sweep(&away, 10)
}

#[test]
#[ignore = "needs redis-server"]
fn member_that_was_away_catches_up_from_the_log() {
    assert_eq!(member_is_away_during_a_purge(|_| {}), 10);
}

#[test]
#[ignore = "needs redis-server"]
fn member_that_was_away_drops_its_cache_if_the_log_is_lost() {
    assert_eq!(member_is_away_during_a_purge(Redis::restart), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn without_redis_a_member_that_was_away_is_sent_what_it_missed() {
    let (mut redis, site) = (Redis::start(), Site::new());
    let [away, dispatcher] = members(&redis.url(), "", ["", "--role dispatcher"]);
    site.sweep(&dispatcher, 10);
    redis.kill();
    away.signal("STOP");
    site.change("/3");
    let arguments =
        format!("purge {} --admin {}", site.origin.url("/3"), dispatcher.admin().address);
    refuses(&arguments, 1, &["did not reach every member", &away.address.to_string()]);
    away.signal("CONT");
    eventually(|| site.get(&away, "/3") == "hit");
    assert_eq!(site.sweep(&away, 10), 10);
}

#[test]
#[ignore = "needs redis-server"]
fn member_that_alone_has_lost_redis_stops_using_its_cache() {
    let (redis, site) = (Redis::start(), Site::new());
    redis.ask("ACL SETUSER lone on >secret ~larder:* +@all");
    let lone = format!("--cluster redis://lone:secret@127.0.0.1:{}", redis.port);
    let [node, dispatcher] = members(&redis.url(), "", [&lone, "--role dispatcher"]);
    site.sweep(&dispatcher, 10);
    redis.ask("ACL SETUSER lone -@all");
    knows(&dispatcher, 1);
    eventually(|| node.api("cluster")["cut_off"] == true);
    site.change("/3");
    assert_eq!(purge(&dispatcher, "url", &site.origin.url("/3")).0, 200);
    assert_eq!(site.get(&node, "/3"), "fwd=bypass; detail=cut-off");
    redis.ask("ACL SETUSER lone +@all");
    eventually(|| figure(&node, "entries") == 9 && site.get(&node, "/4") == "hit");
    assert_eq!(site.sweep(&node, 10), 9);
}

#[test]
#[ignore = "needs redis-server"]
fn member_with_a_disk_applies_the_purges_that_it_missed_while_stopped() {
    let (redis, site, folder) = (Redis::start(), Site::new(), tempfile::tempdir().unwrap());
    let (dispatcher, on_disk) = with_stopped_node(&redis, &site, folder.path());
    site.change("/3");
    assert_eq!(purge(&dispatcher, "url", &site.origin.url("/3")).0, 200);
    let node = Serving::with(&format!("--cluster {} {on_disk}", redis.url()));
    knows(&node, 2);
    assert_eq!(site.sweep(&node, 10), 9);
}

#[test]
#[ignore = "needs redis-server"]
fn member_catches_up_on_4096_purges_and_drops_its_cache_past_that() {
    for (purges, hits) in [(4096, 9), (4097, 0)] {
        let (redis, site, folder) = (Redis::start(), Site::new(), tempfile::tempdir().unwrap());
        let (dispatcher, on_disk) = with_stopped_node(&redis, &site, folder.path());
        site.change("/9");
        // The one that matters is the oldest in the log.
        for number in 9..9 + purges {
            assert_eq!(purge(&dispatcher, "url", &site.origin.url(&format!("/{number}"))).0, 200);
        }
        assert_eq!(redis.ask("LLEN larder:{default}:purges"), "4096\n");
        let node = Serving::with(&format!("--cluster {} {on_disk}", redis.url()));
        knows(&node, 2);
        eventually(|| node.api("cluster")["cut_off"] == false);
        assert_eq!(site.sweep(&node, 10), hits);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn member_drops_its_disk_if_redis_has_gone_back_to_before_a_purge() {
    let (mut redis, site, folder) = (Redis::start(), Site::new(), tempfile::tempdir().unwrap());
    let (dispatcher, on_disk) = with_stopped_node(&redis, &site, folder.path());
    redis.ask("SAVE");
    let epoch = redis.ask("HGET larder:{default}:state epoch");
    site.change("/3");
    assert_eq!(purge(&dispatcher, "url", &site.origin.url("/3")).0, 200);
    redis.restart();
    eventually(|| redis.ask("HGET larder:{default}:state epoch") != epoch);
    let node = Serving::with(&format!("--cluster {} {on_disk}", redis.url()));
    knows(&node, 2);
    assert_eq!(site.sweep(&node, 10), 0);
}

/// A dispatcher whose one node has ten pages on disk and has stopped, and that node's flags.
fn with_stopped_node(redis: &Redis, site: &Site, folder: &std::path::Path) -> (Serving, String) {
    let on_disk = format!("--memory 0 --disk {}", folder.display());
    let [node, dispatcher] = members(&redis.url(), "", [&on_disk, "--role dispatcher"]);
    site.sweep(&dispatcher, 10);
    node.signal("TERM");
    node.exits();
    knows(&dispatcher, 1);
    (dispatcher, on_disk)
}
