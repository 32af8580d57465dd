//! Purges by tag, and bans, leave the same pages in larder as in Varnish.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use larder_scenarios::{Client, Origin, eventually, reply};
use tempfile::NamedTempFile;

use crate::rig::Varnish;
use crate::running::Serving;

const VCL: &str = r#"
import xkey;

sub vcl_recv {
    if (req.method == "PURGEKEYS" && req.http.xkey-softpurge) {
        return (synth(200, xkey.softpurge(req.http.xkey-softpurge)));
    } elsif (req.method == "PURGEKEYS") {
        return (synth(200, xkey.purge(req.http.xkey-purge)));
    } elsif (req.method == "BAN" && req.http.X-Cache-Tags) {
        ban("obj.http.X-Cache-Tags ~ " + req.http.X-Cache-Tags + " && obj.http.X-Host ~ " + req.http.X-Host);
        return (synth(200));
    } elsif (req.method == "BAN") {
        ban("obj.http.X-Url ~ " + req.http.X-Url + " && obj.http.X-Host ~ " + req.http.X-Host
            + " && obj.http.Content-Type ~ " + req.http.X-Content-Type);
        return (synth(200));
    }
}

sub vcl_backend_response {
    set beresp.grace = 1h;
    set beresp.http.X-Url = bereq.url;
    set beresp.http.X-Host = bereq.http.Host;
}

sub vcl_deliver {
    unset resp.http.xkey;
    unset resp.http.X-Cache-Tags;
}
"#;

const RULES: &str = r#"
[rules.pages]
tag-headers = ["xkey", "X-Cache-Tags"]
grace = "1h"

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
purge.url-pattern = "${header.X-Url}"
purge.host-pattern = "${header.X-Host}"
purge.content-type-pattern = "${header.X-Content-Type}"
"#;

const HOSTS: [&str; 2] = ["shop.test", "blog.test"];
const PAGES_PER_HOST: usize = 12;

/// Both caches, in front of a site whose every page has the site's version as its body.
struct Caches {
    varnish: Varnish,
    larder: Serving,
    version: Arc<AtomicUsize>,
    _origin: Origin,
}

impl Caches {
    fn start() -> Self {
        let version = Arc::<AtomicUsize>::default();
        let current = Arc::clone(&version);
        let origin = Origin::with(move |asked, _| {
            let number: usize = asked.target().rsplit('/').next().unwrap().parse().unwrap();
            let tags = [
                format!("p_{number}"),
                format!("cat-{}", number % 3),
                format!("/books/{}", number % 5),
            ];
            let content_type = ["text/html", "application/json"][number % 2];
            let headers = format!(
                "Cache-Control: max-age=3600\nContent-Type: {content_type}\nxkey: {}\nX-Cache-Tags: {}",
                tags.join(" "),
                tags.join(",")
            );
            reply(200, &headers, current.load(SeqCst).to_string())
        });
        let mut config = NamedTempFile::new().unwrap();
        config.write_all(RULES.as_bytes()).unwrap();
        let larder = Serving::with(&format!(
            "--origin {} --purge-from 127.0.0.1 --config {}",
            origin.url(""),
            config.path().display()
        ));
        let caches =
            Self { varnish: Varnish::start(&origin, VCL), larder, version, _origin: origin };
        caches.same_versions();
        caches
    }

    /// Changes every page, and then sends both caches this request. Gives the new version.
    fn change_and_send(&self, method: &str, headers: &str) -> usize {
        let version = self.version.fetch_add(1, SeqCst) + 1;
        for cache in [*self.varnish, *self.larder] {
            assert_eq!(cache.start(method, "/", headers).finish().status(), 200, "{headers}");
        }
        version
    }

    #[track_caller]
    fn same_versions(&self) -> Vec<usize> {
        let theirs = versions(&self.varnish);
        assert_eq!(versions(&self.larder), theirs);
        theirs
    }
}

/// The version of each page that the cache serves.
fn versions(cache: &Client) -> Vec<usize> {
    let pages = HOSTS.iter().flat_map(|host| (0..PAGES_PER_HOST).map(move |number| (host, number)));
    let version = |(host, number)| {
        let reply = cache.get(&format!("/page/{number}"), &format!("Host: {host}"));
        reply.lacks("xkey").lacks("X-Cache-Tags").text().parse().unwrap()
    };
    pages.map(version).collect()
}

fn count(versions: &[usize], version: usize) -> usize {
    versions.iter().filter(|&&it| it == version).count()
}

#[test]
#[ignore = "needs varnish and varnish-modules"]
fn purges_and_bans_take_the_same_pages() {
    let caches = Caches::start();
    let requests = [
        ("PURGEKEYS", "xkey-purge: p_1", 2),
        ("PURGEKEYS", "xkey-purge: cat-0 p_3 p_4", 10),
        ("PURGEKEYS", "xkey-purge: p_2,p_5", 4),
        ("PURGEKEYS", "xkey-purge: absent P_1 p_", 0),
        ("BAN", "X-Cache-Tags: ((^|,)p_1(,|$))|((^|,)cat-2(,|$))\nX-Host: .*", 10),
        ("BAN", "X-Cache-Tags: (^|,)(cat\\-1|p_0)(,|$)\nX-Host: ^(blog\\.test)$", 5),
        ("BAN", "X-Cache-Tags: (/books/0|/books/4)($|\\,)\nX-Host: .*", 10),
        ("BAN", "X-Cache-Tags: (p_1|p_7)(,.+)?$\nX-Host: .*", 4),
        ("BAN", "X-Cache-Tags: p_11|p_5\nX-Host: .*", 4),
        ("BAN", "X-Url: ^/page/1\nX-Host: shop\nX-Content-Type: json", 2),
        ("BAN", "X-Url: /[2-4]$\nX-Host: .*\nX-Content-Type: .*", 6),
        ("BAN", "X-Cache-Tags: .*\nX-Host: .*", 24),
    ];
    for (method, headers, purged) in requests {
        let version = caches.change_and_send(method, headers);
        assert_eq!(count(&caches.same_versions(), version), purged, "{headers}");
    }
}

#[test]
#[ignore = "needs varnish and varnish-modules"]
fn after_a_soft_purge_the_same_pages_are_served_stale_and_then_refreshed() {
    let caches = Caches::start();
    let version = caches.change_and_send("PURGEKEYS", "xkey-softpurge: cat-1 p_0");
    assert_eq!(count(&caches.same_versions(), version), 0);
    for cache in [*caches.varnish, *caches.larder] {
        eventually(|| count(&versions(&cache), version) == 10);
    }
    caches.same_versions();
}
