//! A released member meets purges that it does not know, and no member serves old content afterwards.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use larder_scenarios::*;
use tempfile::NamedTempFile;

use crate::binary::Binary;
use crate::cluster::knows;
use crate::redis::Redis;

const RULES: &str = "[rules.tags]\ntag-headers = ['xkey']";
const PURGES: [&str; 5] = [
    r#"{"tag": "hidden"}"#,
    r#"{"tags": ["other", "hidden"], "soft": true}"#,
    r#"{"pattern": "^/page$"}"#,
    r#"{"prefix": "/pa", "soft": true}"#,
    r#"{"url": "/page", "soft": true}"#,
];

#[test]
#[ignore = "needs redis-server, and the released binaries from .ci/upgrade.sh"]
fn a_purge_of_a_later_kind_leaves_nothing_old_wherever_the_released_member_is() {
    for released in Binary::released() {
        for old_role in ["node", "root"] {
            purge_with_one_released_member(&released, old_role);
        }
    }
}

fn purge_with_one_released_member(released: &Binary, old_role: &str) {
    let version = Arc::<AtomicUsize>::default();
    let current = Arc::clone(&version);
    let origin = Origin::with(move |_, _| {
        reply(200, "Cache-Control: max-age=3600\nxkey: hidden", current.load(SeqCst).to_string())
    });
    let (redis, mut config) = (Redis::start(), NamedTempFile::new().unwrap());
    config.write_all(RULES.as_bytes()).unwrap();
    let members = ["dispatcher", "node", "root"].map(|role| {
        let flags = format!("--no-advice --cluster {} --role {role}", redis.url());
        match role == old_role {
            true => released.serve(&flags),
            false => {
                Binary::current().serve(&format!("{flags} --config {}", config.path().display()))
            }
        }
    });
    members.iter().for_each(|member| knows(member, members.len()));
    let url = origin.url("/page");
    for purge in PURGES {
        eventually(|| members[0].get(&url, "").lacks("xkey").cache_status() == "hit");
        let new = version.fetch_add(1, SeqCst) + 1;
        let headers = "Host: localhost\nContent-Type: application/json";
        assert_eq!(members[0].admin().send("POST", "/api/purge", headers, purge).status(), 200);
        for member in &members {
            assert_eq!(member.get(&url, "").text(), new.to_string(), "old {old_role}: {purge}");
        }
    }
}
