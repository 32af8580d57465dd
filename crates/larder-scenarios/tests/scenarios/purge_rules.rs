//! Applications' own purge requests, as site rules read them.

use larder_scenarios::*;

const RULES: &str = r#"
[rules.tags]
tag-headers = ["X-Tags"]
grace = "1h"
strip-query = ["utm_*"]

[rules.one-name]
if.host = "www.site.test"
rewrite-host = "site.test"

[rules.magento]
if.method = "PURGE"
if.header = "X-Magento-Tags-Pattern"
purge.tag-pattern = "${header.X-Magento-Tags-Pattern}"

[rules.keys]
if.method = "PURGEKEYS"
purge.tags = "${header.xkey-purge}"

[rules.soft-keys]
if.method = "PURGEKEYS"
if.header = "xkey-softpurge"
purge.tags = "${header.xkey-softpurge}"
purge.soft = true

[rules.ban]
if.method = "BAN"
purge.tag-pattern = "${header.X-Cache-Tags}"
purge.url = "${header.X-Path}"
purge.url-pattern = "${header.X-Url}"
purge.host-pattern = "${header.X-Host}"
purge.content-type-pattern = "${header.X-Content-Type}"

[rules.regex]
if.method = "PURGE"
if.header = "X-Purge-Method=regex"
purge.url-pattern = "${path}${query}"

[rules.by-get]
if.path-regex = '^/purge(/.*)$'
purge.url = "${1}${query}"
"#;

const PAGES: [(&str, &str); 6] = [
    ("/news/1", ""),
    ("/news/1", "X-Forwarded-Proto: https"),
    ("/news/10", ""),
    ("/news/style.css", ""),
    ("/shop", ""),
    ("/news/1", "Host: other.test"),
];

fn site() -> Origin {
    Origin::with(|asked, nth| {
        let headers = match asked.target() {
            "/news/style.css" => "Content-Type: text/css".into(),
            path => {
                format!("Content-Type: text/html\nX-Tags: page,{}", path[1..].replace('/', ":"))
            }
        };
        reply(200, &format!("{FRESH}\n{headers}"), nth.to_string())
    })
}

fn serve(origin: &Origin, purge_from: &[&str]) -> Larder {
    Larder::reverse_with(origin, |setup| {
        setup.settings.site_rules = larder_site::parse::rules_in(RULES).unwrap();
        setup.settings.trusted_proxies = vec!["127.0.0.0/8".parse().unwrap()];
        setup.settings.access.purge_from =
            purge_from.iter().map(|it| it.parse().unwrap()).collect();
    })
}

/// Requests every page, and marks those that were no plain hit.
fn misses(larder: &Larder) -> String {
    let is_hit = |(path, headers): (&str, &str)| larder.get(path, headers).cache_status() == "hit";
    PAGES.into_iter().map(|page| if is_hit(page) { '.' } else { 'x' }).collect()
}

#[test]
fn a_request_purges_what_fits_every_key_of_its_rule() {
    let origin = site();
    let larder = serve(&origin, &["127.0.0.0/8"]);
    assert_eq!(misses(&larder), "xxxxxx");
    let anywhere = "X-Host: .*\nX-Url: .*\nX-Content-Type: .*\nHost: 127.0.0.1";
    let cases = [
        ("PURGE /", "X-Magento-Tags-Pattern: ((^|,)news:1(,|$))|((^|,)shop(,|$))", "xx..xx"),
        ("PURGE /", "X-Magento-Tags-Pattern: .*\nHost: cache.test", "xxxxxx"),
        ("PURGEKEYS /", "xkey-purge: news:10 shop absent", "..x.x."),
        ("BAN /", &format!("X-Cache-Tags: (^|,)(news\\:1)(,|$)\n{anywhere}"), "xx...x"),
        ("BAN /", anywhere, "xxxxxx"),
        ("BAN /", "X-Cache-Tags: page\nX-Host: ^(other\\.test)$", ".....x"),
        ("BAN /", "X-Url: ^/news\nX-Host: .*\nX-Content-Type: html", "xxx..x"),
        ("BAN /", "X-Url: ^/news/1$", "xx...."),
        ("BAN /", "X-Content-Type: text/css", "...x.."),
        ("BAN /", "X-Path: /news/*\nX-Content-Type: css", "...x.."),
        ("BAN /", "X-Path: /news/1\nX-Host: .*", "xx...x"),
        ("PURGE /news/(.*)", "X-Purge-Method: regex", "xxxx.."),
        ("PURGE /(shop|news/\\d{2})$", "X-Purge-Method: regex", "..x.x."),
        ("PURGE /.*", "X-Purge-Method: regex\nHost: www.site.test:6081", "xxxxx."),
        ("GET /purge/news/1?utm_source=mail", "", "xx...."),
        ("GET /purge/news/1", "Host: www.site.test:6081", "xx...."),
        ("GET /purge/news/1*", "", "xxx..."),
        ("PURGE /shop", "", "....x."),
    ];
    for (line, headers, expected) in cases {
        let (method, target) = line.split_once(' ').unwrap();
        let (fetches, reply) = (origin.fetches(), larder.start(method, target, headers).finish());
        let said = format!("purged {}\n", expected.matches('x').count());
        assert_eq!((reply.text(), origin.fetches()), (said, fetches), "{line} {headers}");
        assert_eq!(misses(&larder), expected, "{line} {headers}");
    }
}

#[test]
fn a_plugin_may_leave_out_the_port_that_visitors_use() {
    let origin = site();
    let larder = serve(&origin, &["127.0.0.0/8"]);
    let host = format!("Host: site.test:{}", larder.address.port());
    for target in ["/purge/shop", "/purge/s*"] {
        larder.get("/shop", &host);
        larder.get(target, "").is(200, "purged 1\n");
    }
}

#[test]
fn a_soft_purge_leaves_the_page_to_grace() {
    let origin = site();
    let larder = serve(&origin, &["127.0.0.0/8"]);
    let old = larder.get("/shop", "").text();
    larder.start("PURGEKEYS", "/", "xkey-softpurge: shop").finish().is(200, "purged 1\n");
    larder.get("/shop", "").is(200, &old);
    eventually(|| larder.get("/shop", "").text() != old);
    assert_eq!(origin.fetches(), 2);
}

#[test]
fn a_request_that_cannot_be_understood_purges_nothing() {
    let origin = site();
    let larder = serve(&origin, &["127.0.0.0/8"]);
    misses(&larder);
    let cases = [
        ("PURGE", "X-Magento-Tags-Pattern: news:.*", "wildcard"),
        ("PURGE", "X-Magento-Tags-Pattern: ", "X-Magento-Tags-Pattern"),
        ("PURGEKEYS", "", "none of the values"),
        ("PURGEKEYS", "xkey-purge: ,", "empty"),
        ("BAN", "", "none of the values"),
        ("BAN", "X-Url: (?!shop)", "look-around"),
        ("BAN", &format!("X-Url: {}", "a".repeat(5000)), "longer than"),
        ("BAN", "X-Path: http://site.test/shop", "must be a path"),
        ("BAN", "X-Url: ^/absent\nPurge-Cache-Tags: shop", "--preset drupal"),
    ];
    for (method, headers, cause) in cases {
        larder.start(method, "/", headers).finish().fails(400, cause);
    }
    assert_eq!(misses(&larder), "......");
}

#[test]
fn only_listed_senders_may_purge() {
    let origin = site();
    let relayed = "X-Forwarded-For: 192.0.2.1";
    for (listed, headers) in [(&[][..], ""), (&["10.0.0.0/8"], ""), (&["127.0.0.0/8"], relayed)] {
        let larder = serve(&origin, listed);
        misses(&larder);
        larder.get("/purge/shop", headers).cache("fwd=uri-miss; stored");
        larder
            .start("BAN", "/", &format!("X-Url: .*\n{headers}"))
            .finish()
            .fails(403, "--purge-from");
        assert_eq!(misses(&larder), "......");
    }
}

#[test]
fn a_purge_may_come_by_http2() {
    let origin = site();
    let larder = serve(&origin, &["127.0.0.0/8"]);
    misses(&larder);
    let client = Http2Client::plain(larder.connect());
    client.start("PURGEKEYS", "/", "xkey-purge: shop").finish().is(200, "purged 1\n");
}
