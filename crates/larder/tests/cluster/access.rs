//! What a client can and cannot do by way of members.

use larder_scenarios::*;

use crate::redis::Redis;
use crate::replays::wire;
use crate::rig::{Site, figure, members};
use crate::running::{Serving, refuses};

#[test]
#[ignore = "needs redis-server"]
fn client_cannot_pose_as_a_member_even_with_a_proof_for_another_request() {
    let (redis, site, spy) = (Redis::start(), Site::new(), Origin::always(reply(500, "", "")));
    let overheard = format!("--advertise {} --proxy-auth user:password", spy.address);
    let [node, dispatcher] = members(&redis.url(), "", [&overheard, "--role dispatcher"]);
    site.get(&dispatcher, "/a");
    let (request, proof) = (wire(&spy.last()), spy.last().header("Larder-Member").unwrap());
    let altered =
        [proof.replace("127.0.0.1", "127.0.0.2"), proof.replace("hashed", "last"), "x".into()];
    for altered in altered {
        node.raw(request.replace(&proof, &altered)).finish().fails(403, "not from a member");
    }
    node.raw(request.replacen("/a ", "/b ", 1)).finish().fails(403, "not from a member");
    dispatcher.raw(&request).finish().fails(403, "not from a member");
    assert_eq!(
        node.raw(&request).finish().status(),
        200,
        "the proof is not even good for its own request"
    );
    node.get(&site.origin.url("/a"), "").fails(407, "password");
    site.origin.last().lacks("Larder-Member");
}

#[test]
#[ignore = "needs redis-server"]
fn members_their_admin_listeners_and_redis_are_no_destinations() {
    let redis = Redis::start();
    let [root, node, dispatcher] =
        members(&redis.url(), "", ["--role root", "", "--role dispatcher"]);
    let places = [&root, &node, &dispatcher].map(|member| [member.address, member.admin().address]);
    let places = places.as_flattened().iter().map(ToString::to_string);
    for place in places.chain([format!("localhost:{}", redis.port)]) {
        assert_eq!(
            dispatcher.get(&format!("http://{place}/api/stats"), "").status(),
            403,
            "{place}"
        );
        assert_eq!(dispatcher.start("CONNECT", &place, "").head().status(), 403, "{place}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn dispatchers_settings_go_with_the_request_and_the_origin_hears_of_its_client_once() {
    let redis = Redis::start();
    let origin =
        Origin::always(reply(200, "Cache-Control: no-store\nLarder-Member: forged", "page"));
    let reverse = format!("--role dispatcher --origin {} --force-ttl 1h", origin.url("/base"));
    let [_root, node, dispatcher] = members(&redis.url(), "", ["--role root", "", &reverse]);
    let first = dispatcher.get("/a", "X-Forwarded-For: 192.0.2.9");
    first
        .is(200, "page")
        .has("Cache-Status", "larder; fwd=uri-miss; stored")
        .lacks("Larder-Member");
    let seen = origin.last();
    seen.has("X-Forwarded-For", "127.0.0.1").has("X-Forwarded-Host", "site.test");
    assert_eq!((seen.target(), seen.header("Via").unwrap().split(',').count()), ("/base/a", 3));
    dispatcher.get("/a", "").hit();
    eventually(|| [&node, &dispatcher].map(|member| figure(member, "hits")) == [1, 1]);
}

#[test]
#[ignore = "needs redis-server"]
fn oversized_request_fails_alone_and_no_node_is_taken_for_dead() {
    let (redis, site) = (Redis::start(), Site::new());
    let [_node, dispatcher] = members(&redis.url(), "", ["", "--role dispatcher"]);
    let nearly_too_long = format!("Padding: {}", "x".repeat(65_400));
    dispatcher.get(&site.origin.url("/"), &nearly_too_long).fails(431, "did not take the request");
    assert_eq!(dispatcher.api("cluster")["members"][1]["down"], false);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_may_have_a_password_and_tls_and_a_wrong_one_is_named_but_not_shown() {
    let (folder, certificate) = (tempfile::tempdir().unwrap(), Certificate::new("localhost"));
    let [root, leaf, key] = certificate.write(folder.path()).map(|path| path.display().to_string());
    let tls = format!(
        "--port 0 --tls-port PORT --tls-cert-file {leaf} --tls-key-file {key} --tls-auth-clients no"
    );
    let redis = Redis::with(&format!("{tls} --requirepass se,cr@t"));
    let url = |password| format!("rediss://{password}localhost:{}", redis.port);
    let serve = "serve --listen 0 --admin off --cluster";
    refuses(&format!("{serve} {}", url(":se,cr%40t@")), 1, &["certificate", "--cluster-ca"]);
    for password in ["", ":hunter2@"] {
        let said = refuses(
            &format!("{serve} {} --cluster-ca {root}", url(password)),
            1,
            &["right password"],
        );
        assert!(!said.contains("hunter2"));
    }
    let [node, _other] = members(&url(":se,cr%40t@"), &format!("--cluster-ca {root}"), ["", ""]);
    assert!(!format!("{} {}", node.greeting, node.api("stats")).contains("cr%40t"));
}

#[test]
fn cluster_flags_are_checked_without_quoting_a_password() {
    let said = refuses("serve --cluster http://:hunter2@localhost", 2, &["--cluster", "redis://"]);
    assert!(!said.contains("hunter2"));
    refuses("serve --role root", 2, &["--role is for a cluster"]);
    refuses("serve --cluster redis://localhost --role boss", 2, &["dispatcher, node, root"]);
    refuses("serve --cluster redis://localhost --advertise 0.0.0.0:1", 2, &["others connect to"]);
    refuses("serve --cluster redis://localhost --cluster-name a{b", 2, &["letters, digits"]);
    let alone = Serving::with("");
    refuses(&format!("cluster status --admin {}", alone.admin().address), 1, &["in no cluster"]);
    alone.get("http://site.test/", "Larder-Member: x").fails(403, "not from a member");
}
