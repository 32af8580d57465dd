use larder_scenarios::*;

use crate::rig::{JSON, LOCAL, Rig, json};

const EVERYTHING: &str = r#"{"prefix": "/"}"#;

#[test]
fn web_pages_and_proxy_clients_cannot_reach_it() {
    let rig = Rig::new(Larder::forward(), None);
    let cases = [
        ("Host: rebound.test:3129", "Host"),
        ("Host: localhost.evil.test", "Host"),
        ("Host: localhost:3129\nOrigin: http://evil.test", "Origin"),
        ("Host: localhost:3129\nOrigin: http://localhost:8080", "Origin"),
        ("Host: localhost\nOrigin: null", "Origin"),
        ("Host: localhost\nSec-Fetch-Site: cross-site", "Origin"),
        ("Host: localhost\nVia: 1.1 other", "Via"),
    ];
    for (headers, field) in cases {
        assert_eq!(json(&rig.admin.get("/api/stats", headers), 403)["field"], field);
        json(
            &rig.admin.send(
                "POST",
                "/api/purge",
                &format!("{headers}\nContent-Type: application/json"),
                EVERYTHING,
            ),
            403,
        );
    }
    for form in ["", "Content-Type: text/plain", "Content-Type: application/x-www-form-urlencoded"]
    {
        assert_eq!(
            json(
                &rig.admin.send("POST", "/api/purge", &format!("{LOCAL}\n{form}"), EVERYTHING),
                415
            )["field"],
            "Content-Type"
        );
    }
    json(
        &rig.admin.get(
            "/api/stats",
            "Host: [::1]:3129\nOrigin: http://[::1]:3129\nSec-Fetch-Site: same-origin",
        ),
        200,
    );
    assert!(
        rig.admin
            .get("/", LOCAL)
            .header("Content-Security-Policy")
            .unwrap()
            .contains("frame-ancestors 'none'")
    );
    rig.get(&format!("http://{}/api/stats", rig.admin.address), "").fails(403, "larder itself");
    rig.start("CONNECT", &rig.admin.address.to_string(), "").finish().fails(403, "larder itself");
}

#[test]
fn token_guards_all_but_the_health_check() {
    let rig = Rig::new(Larder::forward(), Some("secret"));
    let status = |path, authorization: &str| {
        rig.admin.get(path, &format!("Host: cache.test\nAuthorization: {authorization}")).status()
    };
    for path in ["/", "/metrics", "/api/stats"] {
        assert_eq!(
            ["", "Bearer secre", "Basic c2VjcmV0Og==", "Bearer secret", "Basic YW55OnNlY3JldA=="]
                .map(|given| status(path, given)),
            [401, 401, 401, 200, 200]
        );
    }
    assert_eq!(status("/healthz", ""), 200);
    json(
        &rig.admin.get("/api/stats", "Authorization: Bearer secret\nOrigin: http://evil.test"),
        403,
    );
}

#[test]
fn bad_requests_get_json_that_names_the_field() {
    let rig = Rig::new(Larder::forward(), None);
    let bodies = [
        ("", "body"),
        ("[]", "body"),
        ("{}", "body"),
        (r#"{"url": "a.test", "tag": "b"}"#, "body"),
        (r#"{"urls": "a.test"}"#, "urls"),
        (r#"{"url": 5}"#, "url"),
        (r#"{"url": "ftp://a.test/"}"#, "url"),
        (r#"{"prefix": " "}"#, "prefix"),
        (r#"{"tag": "a b"}"#, "tag"),
        (r#"{"tags": []}"#, "tags"),
        (r#"{"tags": ["a", 5]}"#, "tags"),
        (r#"{"soft": true}"#, "body"),
        (r#"{"tag": "a", "soft": "yes"}"#, "soft"),
        (r#"{"tag": "a", "host": "a.test"}"#, "host"),
        (r#"{"pattern": "a", "host": "http://a.test/"}"#, "host"),
        (r#"{"pattern": "(?=a)"}"#, "pattern"),
        (r#"{"pattern": "(a{1000}){1000}"}"#, "pattern"),
        (r#"{"pattern": "^https://a.test/"}"#, "pattern"),
        (r#"{"prefix": "/#/news"}"#, "prefix"),
    ];
    for (body, field) in bodies {
        let error = json(&rig.admin.send("POST", "/api/purge", JSON, body), 400);
        assert!(
            error["field"] == field && error["error"].as_str().unwrap().contains(field),
            "{body}: {error}"
        );
    }
    json(&rig.admin.send("POST", "/api/purge", JSON, vec![b' '; 1 << 20]), 413);
    json(rig.admin.get("/api/purge", LOCAL).has("Allow", "POST"), 405);
    json(&rig.admin.get("/nowhere", LOCAL), 404);
    json(&rig.admin.raw("nonsense\r\n\r\n").finish(), 400);
    assert_eq!(json(&rig.admin.get("/api/explain", LOCAL), 400)["field"], "url");
}
