//! Site rules that only the member which takes clients has.

use larder_scenarios::*;

use crate::redis::Redis;
use crate::rig::members;

#[test]
#[ignore = "needs redis-server"]
fn node_and_root_obey_the_dispatchers_site_rules() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/missing" => reply(404, "Set-Cookie: a=1", ""),
        "/mine" => reply(200, "X-Mine: 1", ""),
        "/stale" => reply(200, "Cache-Control: s-maxage=60\nAge: 61", "stale"),
        target => {
            reply(200, "", format!("{target} {}", asked.header("Cookie").unwrap_or_default()))
        }
    });
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("larder.toml");
    let rules = r#"
        [rules.all]
        keep-cookies = []
        key-cookies = "lang"
        strip-query = "utm_*"
        default-ttl = "1h"
        grace = "1h"
        set-request-headers = { Host = "app.test", X-Real-IP = "${client}", X-Forwarded-Proto = "https" }
        add-response-headers.X-Cache = "${cache}"
        [rules.users]
        if.cookie = "session"
        bypass = true
        [rules.missing]
        if.status = 404
        ignore-response-headers = "Set-Cookie"
        [rules.mine]
        if.response-header = "X-Mine"
        bypass = true
    "#;
    let route =
        format!("[[route]]\nprefix = '/app'\nstrip-prefix = true\norigin = '{}'", origin.url(""));
    std::fs::write(&config, format!("{route}\n{rules}")).unwrap();
    let redis = Redis::start();
    let dispatcher = format!("--role dispatcher --config {}", config.display());
    let [dispatcher, _node, _root] = members(&redis.url(), "", [&dispatcher, "", "--role root"]);
    let get = |target: &str, headers| dispatcher.get(&format!("/app{target}"), headers);

    get("/?utm_a=1", "Cookie: lang=de; _ga=1").is(200, "/ lang=de").has("X-Cache", "miss");
    let asked = origin.last();
    asked.has("Host", "app.test").has("X-Real-IP", "127.0.0.1").has("X-Forwarded-Proto", "https");
    asked.lacks("Larder-Key");
    get("/", "Cookie: lang=fr").is(200, "/ lang=fr");
    get("/", "Cookie: lang=de; _ga=2").is(200, "/ lang=de").hit().has("X-Cache", "hit");
    get("/", "Cookie: lang=de; session=1").is(200, "/ lang=de; session=1");
    for target in ["/missing", "/mine", "/stale"] {
        get(target, "").lacks("Set-Cookie");
    }
    get("/missing", "").hit();
    get("/mine", "").has("X-Cache", "miss");
    get("/stale", "").is(200, "stale").has("X-Cache", "hit");
    dispatcher.send("POST", "/app/?utm_a=2", "", "form");
    get("/", "Cookie: lang=de").has("X-Cache", "miss");
}
