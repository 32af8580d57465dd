//! The files in `examples/sites` and the one that `docs/sites.md` builds, with mock origins.

use std::fs;

use larder_scenarios::{Origin, reply};

use crate::running::Serving;

const HTTPS: &str = "X-Forwarded-Proto: https";

/// A mock, and the port of the origin that it stands for.
struct Mock<'a> {
    port: u16,
    origin: &'a Origin,
}

/// Runs a configuration behind a trusted proxy, so that a request can say that it came by HTTPS.
fn serve(config: &str, mocks: &[Mock<'_>]) -> Serving {
    let mut text = config.to_owned();
    for Mock { port, origin } in mocks {
        let address = format!("\"http://127.0.0.1:{port}\"");
        assert!(text.contains(&address), "{address}");
        text = text.replace(&address, &format!("\"{}\"", origin.url("")));
    }
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, text).unwrap();
    let path = config.path().display();
    let larder = Serving::with(&format!("--config {path} --trusted-proxy 127.0.0.1"));
    assert!(!larder.greeting.contains("warning"), "{}", larder.greeting);
    larder
}

#[test]
fn mastodon() {
    let web = Origin::with(|request, _| match request.target() {
        "/deleted" => reply(410, "", "gone"),
        "/broken" => reply(500, "", "a stack trace"),
        _ => reply(200, "", "web"),
    });
    let streaming = Origin::always(reply(200, "", "streaming"));
    let larder = serve(
        include_str!("../../../../examples/sites/mastodon.toml"),
        &[Mock { port: 3000, origin: &web }, Mock { port: 4000, origin: &streaming }],
    );

    larder.get("/@ann?page=2", "").has("Location", "https://site.test/@ann?page=2");
    larder.get("/.well-known/acme-challenge/x", "").is(200, "web");

    larder.get("/@ann", &format!("{HTTPS}\nProxy: x")).has("X-Cached", "miss");
    web.last().has("X-Real-IP", "127.0.0.1").lacks("Proxy");
    let hit = larder.get("/@ann", HTTPS);
    assert!(hit.has("X-Cached", "hit").header("Strict-Transport-Security").is_some());
    larder.get("/@ann", &format!("{HTTPS}\nCookie: _session_id=1")).has("X-Cached", "miss");

    larder.get("/deleted", HTTPS);
    larder.get("/deleted", HTTPS).is(410, "gone").hit();
    larder.get("/broken", HTTPS).is(500, "<h1>Sorry</h1><p>This server is having trouble.");

    larder.get("/packs/app.js", &format!("{HTTPS}\nCookie: _session_id=1"));
    let script = larder.get("/packs/app.js", HTTPS);
    script.hit().has("Cache-Control", "public, max-age=2419200, immutable");
    larder
        .get("/api/v1/streaming/health", HTTPS)
        .is(200, "streaming")
        .cache("fwd=bypass; detail=rule");
}

#[test]
fn plone() {
    let origin = Origin::with(|request, _| {
        let cookie =
            if request.target() == "/logo.png" { "Set-Cookie: id=1" } else { "X-Powered-By: Zope" };
        reply(200, cookie, request.header("Cookie").unwrap_or_default())
    });
    let larder = serve(
        include_str!("../../../../examples/sites/plone.toml"),
        &[Mock { port: 3000, origin: &origin }],
    );

    larder.get("/news", "Cookie: _ga=1").is(200, "");
    larder.get("/news", "Cookie: _ga=1; I18N_LANGUAGE=de").is(200, "I18N_LANGUAGE=de");
    larder.get("/news", "Cookie: I18N_LANGUAGE=de").is(200, "I18N_LANGUAGE=de").hit();
    larder.get("/news", "Cookie: auth_token=ann").is(200, "auth_token=ann");
    larder.get("/news", "").is(200, "").has("X-Cache", "hit").lacks("X-Powered-By");

    assert_eq!(larder.send("BAN", "/news", "", "").status(), 200);
    larder.get("/news", "").has("X-Cache", "miss");

    larder.get("/++api++/news", "").cache("fwd=uri-miss; detail=no-lifetime");
    larder.get("/logo.png", "").lacks("Set-Cookie").cache("fwd=uri-miss; stored");
    larder.get("/old-folder/a%20b?c=1", "").has("Location", "/new-folder/a%20b?c=1");
}

#[test]
fn wordpress() {
    let origin = Origin::always(reply(200, "", "page"));
    let larder = serve(
        include_str!("../../../../examples/sites/wordpress.toml"),
        &[Mock { port: 8080, origin: &origin }],
    );
    let get = |target: &str, headers: &str| {
        larder.get(target, format!("Host: example.com\n{HTTPS}\n{headers}").trim_end())
    };

    for headers in ["Host: example.com".into(), format!("Host: www.example.com\n{HTTPS}")] {
        larder.get("/post/?a=1", &headers).has("Location", "https://example.com/post/?a=1");
    }
    get("/post/", "");
    get("/post/", "Cookie: _ga=1").hit().has("X-Frame-Options", "SAMEORIGIN");
    get("/post/", "Cookie: wordpress_logged_in_1=ann").cache("fwd=bypass; detail=rule");
    get("/?s=shoes", "").cache("fwd=bypass; detail=rule");

    // A plugin purges by plain HTTP, and must not be redirected.
    assert_eq!(larder.send("PURGE", "/post/", "Host: example.com", "").status(), 200);
    get("/post/", "").cache("fwd=uri-miss; stored");

    for path in ["/app/uploads/a.PHP", "/app/uploads/a.php/b", "/composer.lock", "//xmlrpc.php"] {
        assert_eq!(get(path, "").status(), 403, "{path}");
    }
    get("/app/uploads/a.png", "").is(200, "page");
}

#[test]
fn the_guide_to_sites() {
    let blocks = include_str!("../../../../docs/sites.md").split("```toml").skip(1);
    let blocks = blocks.filter_map(|rest| rest.split("```").next());
    let config: String = blocks.filter(|block| !block.contains("tls-cert")).collect();
    let origin = Origin::always(reply(200, "Content-Type: text/html", "page ".repeat(1000)));
    let larder = serve(&config, &[Mock { port: 8080, origin: &origin }]);
    let ask = |cookie: &str| larder.get("/", &format!("{HTTPS}\nCookie: {cookie}")).cache_status();

    assert_eq!(ask("_ga=1"), "fwd=uri-miss; stored");
    assert_eq!(ask("_ga=2"), "hit");
    larder.get("/", &format!("{HTTPS}\nAccept-Encoding: gzip")).has("Content-Encoding", "gzip");
    assert_eq!(ask("wordpress_logged_in_1=ann"), "fwd=bypass; detail=rule");
    assert_eq!(ask("pll_language=de"), "fwd=vary-miss; stored");
    assert_eq!(larder.send("PURGE", "/", "", "").status(), 200);
    assert_eq!(ask("_ga=3"), "fwd=uri-miss; stored");
    larder.get("/", "").has("Location", "https://site.test/");
}
