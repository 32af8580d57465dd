//! A member's signature is good once, for the request that it was made for.

use std::sync::{Arc, Mutex, OnceLock};

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_scenarios::*;
use serde_json::Value;

use crate::redis::Redis;
use crate::rig::{Site, knows, members, purge};
use crate::running::Serving;

/// A message as it was sent.
pub(crate) fn wire(message: &Message) -> String {
    let lines: String =
        message.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    format!("{}\r\n{lines}\r\n{}", message.line, message.text())
}

fn deliver(node: &Client, request: &str) -> Message {
    let mut peer = node.raw(request);
    if request.starts_with("CONNECT") { peer.bare_head() } else { peer.finish() }
}

/// A dispatcher that reaches its node by way of a relay.
struct Tapped {
    node: Serving,
    dispatcher: Serving,
    recorded: Arc<Mutex<Vec<String>>>,
    _relay: Origin,
    _redis: Redis,
}

impl Tapped {
    /// `pass_on` gets each request but the checks for signs of life, and gives the reply.
    fn new(pass_on: impl Fn(&Client, &str) -> String + Send + Sync + 'static) -> Self {
        let (redis, target) = (Redis::start(), Arc::new(OnceLock::new()));
        let recorded = Arc::<Mutex<Vec<String>>>::default();
        let (node, tape) = (Arc::clone(&target), Arc::clone(&recorded));
        let relay = Origin::with(move |asked, _| {
            let (node, request) = (node.get().unwrap(), wire(asked));
            if asked.header("Larder-Member").unwrap().trim_end().ends_with(" call") {
                return wire(&deliver(node, &request)).into();
            }
            tape.lock().unwrap().push(request.clone());
            pass_on(node, &request).into()
        });
        let relayed = format!("--advertise {}", relay.address);
        let [node, dispatcher] = members(&redis.url(), "", [&relayed, "--role dispatcher"]);
        target.get_or_init(|| *node);
        Self { node, dispatcher, recorded, _relay: relay, _redis: redis }
    }

    fn first(&self, method: &str) -> String {
        self.recorded.lock().unwrap().iter().find(|it| it.starts_with(method)).unwrap().clone()
    }
}

#[test]
#[ignore = "needs redis-server"]
fn recorded_request_call_or_connect_is_refused() {
    let (site, tapped) = (Site::new(), Tapped::new(|node, request| wire(&deliver(node, request))));
    let Tapped { node, dispatcher, .. } = &tapped;
    site.get(dispatcher, "/a");
    assert_eq!(purge(dispatcher, "url", &site.origin.url("/a")).0, 200);
    assert_eq!(dispatcher.send("POST", &site.origin.url("/a"), "X-To: ann", "sum=1").status(), 200);
    dispatcher.start("CONNECT", &site.origin.address.to_string(), "").bare_head().is(200, "");
    for method in ["GET", "OPTIONS", "POST", "CONNECT"] {
        assert_eq!(deliver(node, &tapped.first(method)).status(), 403, "{method}");
    }
    let altered = tapped.first("POST").replace("X-To: ann", "X-To: eve").replace("sum=1", "sum=9");
    assert_eq!(deliver(node, &altered).status(), 403);
    assert_eq!(site.origin.fetches(), 2);
}

#[test]
#[ignore = "needs redis-server"]
fn altered_copy_that_arrives_first_is_refused_and_spoils_nothing() {
    let tapped = Tapped::new(|node, request| {
        let changes = [
            ("sum=1", "sum=9"),
            ("X-To: ann", "X-To: eve"),
            ("X-To: ann", "X-To: ann\r\nX-Also: 1"),
        ];
        for (from, to) in changes.into_iter().filter(|_| request.starts_with("POST")) {
            deliver(node, &request.replace(from, to));
        }
        wire(&deliver(node, request))
    });
    let origin = Origin::always(reply(200, "", "done"));
    tapped.dispatcher.send("POST", &origin.url("/"), "X-To: ann", "sum=1").is(200, "done");
    assert_eq!((origin.fetches(), origin.last().has("X-To", "ann").text()), (1, "sum=1".into()));
}

#[test]
#[ignore = "needs redis-server"]
fn write_whose_copy_arrives_first_is_not_made_twice() {
    let tapped = Tapped::new(|node, request| {
        deliver(node, request);
        wire(&deliver(node, request))
    });
    let origin = Origin::always(reply(200, "", "done"));
    assert_eq!(tapped.dispatcher.send("POST", &origin.url("/"), "", "sum=1").status(), 502);
    assert_eq!(origin.fetches(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn recorded_reply_answers_no_later_request() {
    let first_reply = OnceLock::new();
    let tapped = Tapped::new(move |node, request| {
        first_reply.get_or_init(|| wire(&deliver(node, request))).clone()
    });
    let site = Site::new();
    site.get(&tapped.dispatcher, "/private");
    site.change("/private");
    site.get(&tapped.dispatcher, "/private");
}

#[test]
#[ignore = "needs redis-server"]
fn retry_after_a_dead_connection_is_signed_anew() {
    let count = Mutex::new(0);
    let tapped = Tapped::new(move |node, request| {
        let (reply, mut count) = (wire(&deliver(node, request)), count.lock().unwrap());
        *count += 1;
        // The node has had the second request, and its connection closes without the reply.
        if *count == 2 { String::new() } else { reply }
    });
    let site = Site::new();
    site.get(&tapped.dispatcher, "/a");
    assert_eq!(site.get(&tapped.dispatcher, "/a"), "hit");
    let recorded = tapped.recorded.lock().unwrap();
    assert_ne!(recorded[1], recorded[2]);
}

/// The signature of a member that signs no more than the method, the target and the terms.
fn legacy_signature(secret: &str, signed: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), signed.as_bytes());
    BASE64.encode(&tag.as_ref()[..16])
}

#[test]
#[ignore = "needs redis-server"]
fn legacy_signature_is_for_a_cluster_that_has_a_legacy_member() {
    let (redis, site, legacy) = (Redis::start(), Site::new(), Origin::always(reply(503, "", "")));
    let [node] = members(&redis.url(), "--cluster-name c --drain-timeout 5s", [""]);
    let mut said: Value = redis.ask("HVALS larder:{c}:members").parse().unwrap();
    let (url, terms) =
        (site.origin.url("/a"), format!("last 127.0.0.1 false {}", BASE64.encode("{}")));
    let proof = legacy_signature(said["secret"].as_str().unwrap(), &format!("GET {url} {terms}"));
    let status = || node.get(&url, &format!("Larder-Member: {proof} {terms}")).status();
    assert_eq!(status(), 403);

    said.as_object_mut().unwrap().remove("signature_epoch");
    said["address"] = legacy.address.to_string().into();
    said["role"] = "root".into();
    said["secret"] = "legacy".into();
    redis.ask(&format!("HSET larder:{{c}}:members {} {said}", legacy.address));
    assert_eq!(status(), 200, "a member that has just joined is refused");

    site.get(&node, "/b");
    let sent = legacy.last().header("Larder-Member").unwrap();
    let (proof, terms) = sent.split_once(' ').unwrap();
    assert_eq!(
        proof,
        legacy_signature("legacy", &format!("GET {} {terms}", site.origin.url("/b")))
    );

    redis.ask(&format!("HDEL larder:{{c}}:members {}", legacy.address));
    knows(&node, 1);
    assert_eq!(status(), 200, "a member that drains is refused");
    eventually(|| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        status() == 403
    });
}
