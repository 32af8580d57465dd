//! What a cluster owes a write or a purge whose client has left.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use larder_scenarios::*;

use crate::redis::Redis;
use crate::rig::members;

#[test]
#[ignore = "needs redis-server"]
fn write_whose_client_resets_invalidates_on_every_member() {
    for placement in ["tables", "hash"] {
        let (redis, version) = (Redis::start(), Arc::new(AtomicUsize::new(0)));
        // The origin answers no write until the test is over.
        let (_release, held) = mpsc::channel::<()>();
        let (theirs, held) = (Arc::clone(&version), Mutex::new(held));
        let origin = Origin::with(move |asked, _| {
            if asked.line.starts_with("PUT") {
                theirs.fetch_add(1, SeqCst);
                let _ = held.lock().unwrap().recv();
            }
            reply(200, "Cache-Control: max-age=3600", theirs.load(SeqCst).to_string())
        });
        let all = members(
            &redis.url(),
            &format!("--placement {placement} --origin {}", origin.url("")),
            ["--role dispatcher", "", "", ""],
        );
        for round in 1..=6 {
            let url = format!("/{round}");
            eventually(|| all[0].get(&url, "").cache_status() == "hit");
            if round % 2 == 0 {
                let client = all[0].start("PUT", &url, "Content-Length: 0");
                eventually(|| version.load(SeqCst) == round);
                client.abort();
            } else {
                let client = Http2Client::plain(all[0].connect());
                let stream = client.start("PUT", &url, "");
                eventually(|| version.load(SeqCst) == round);
                drop(stream);
            }
            eventually(|| all[0].get(&url, "").text() == round.to_string());
        }
    }
}
