//! Applications' tags, bans and soft purges, across a cluster.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use larder_scenarios::*;
use tempfile::NamedTempFile;

use crate::redis::Redis;
use crate::rig::{knows, members};
use crate::running::Serving;

const RULES: &str = r#"
purge-from = ["127.0.0.1"]

[rules.pages]
tag-headers = ["xkey"]

[rules.forced]
if.path = "/0"
ttl = "1h"

[rules.ban]
if.method = "BAN"
purge.tags = "${header.xkey}"
purge.url-pattern = "${header.X-Url}"

[rules.soft]
if.method = "PURGEKEYS"
purge.tags = "${header.xkey}"
purge.soft = true
"#;
const PAGES: usize = 6;

/// Page `/N` has the tag `pN`, and the site's version as its body.
struct Shop {
    origin: Origin,
    version: Arc<AtomicUsize>,
    config: NamedTempFile,
}

impl Shop {
    fn new() -> Self {
        let version = Arc::<AtomicUsize>::default();
        let current = Arc::clone(&version);
        let origin = Origin::with(move |asked, _| {
            let headers =
                format!("Cache-Control: max-age=3600\nxkey: p{} all", &asked.target()[1..]);
            reply(200, &headers, current.load(SeqCst).to_string())
        });
        let mut config = NamedTempFile::new().unwrap();
        config.write_all(RULES.as_bytes()).unwrap();
        Self { origin, version, config }
    }

    fn flags(&self) -> String {
        format!("--origin {} --config {}", self.origin.url(""), self.config.path().display())
    }

    /// Changes every page, and then sends a purge.
    fn change_and_send(&self, member: &Serving, method: &str, headers: &str) -> Message {
        self.version.fetch_add(1, SeqCst);
        member.start(method, "/", headers).finish()
    }
}

/// Each page's version, as one digit.
fn versions(member: &Serving) -> String {
    let version =
        |number| member.get(&format!("/{number}"), "").lacks("xkey").lacks("Larder-Tags").text();
    (0..PAGES).map(version).collect()
}

#[test]
#[ignore = "needs redis-server"]
fn tags_reach_nodes_and_roots_and_a_list_of_them_is_one_entry_in_the_log() {
    let (redis, shop) = (Redis::start(), Shop::new());
    let all = members(&redis.url(), &shop.flags(), ["--role root", "", "", "--role dispatcher"]);
    assert_eq!(versions(&all[3]), "000000");
    let absent = |count| (0..count).map(|number| format!("absent-{number} ")).collect::<String>();
    let tags = format!("xkey: p1 {} p2", absent(500));
    shop.change_and_send(&all[3], "BAN", &tags).is(200, "purged 4\n");
    assert_eq!(redis.ask("LLEN larder:{default}:purges"), "1\n");
    assert_eq!(versions(&all[1]), "011000");
    shop.change_and_send(&all[0], "BAN", "X-Url: ^/[23]$").is(200, "purged 4\n");
    assert_eq!(versions(&all[2]), "012200");
    let tags = format!("xkey: p4 {} p5", absent(5000));
    shop.change_and_send(&all[1], "BAN", &tags).is(200, "purged 4\n");
    assert_eq!(versions(&all[3]), "012233");
}

#[test]
#[ignore = "needs redis-server"]
fn after_a_soft_purge_a_node_serves_stale_and_then_gets_the_new_page_through_the_root() {
    let (redis, shop) = (Redis::start(), Shop::new());
    let flags = format!("{} --grace 1h", shop.flags());
    let [_root, _node, dispatcher] =
        members(&redis.url(), &flags, ["--role root", "", "--role dispatcher"]);
    versions(&dispatcher);
    shop.change_and_send(&dispatcher, "PURGEKEYS", "xkey: p0 p1").is(200, "purged 4\n");
    assert_eq!(versions(&dispatcher), "000000");
    eventually(|| versions(&dispatcher) == "110000");
}

#[test]
#[ignore = "needs redis-server"]
fn a_member_that_was_stopped_catches_up_and_counts_grace_from_the_purge() {
    let (redis, shop, folder) = (Redis::start(), Shop::new(), tempfile::tempdir().unwrap());
    let flags = format!("{} --grace 2s", shop.flags());
    let on_disk = format!("--memory 0 --disk {}", folder.path().display());
    let [node, dispatcher] = members(&redis.url(), &flags, [&on_disk, "--role dispatcher"]);
    versions(&dispatcher);
    node.signal("TERM");
    node.exits();
    knows(&dispatcher, 1);
    for (method, headers) in
        [("BAN", "xkey: p1 p2"), ("BAN", "X-Url: 3"), ("PURGEKEYS", "xkey: p4")]
    {
        assert_eq!(shop.change_and_send(&dispatcher, method, headers).status(), 200);
    }
    std::thread::sleep(Duration::from_secs(2));
    let node = Serving::with(&format!("--cluster {} {flags} {on_disk}", redis.url()));
    knows(&node, 2);
    eventually(|| node.api("cluster")["cut_off"] == false);
    assert_eq!(versions(&node), "033330");
}
