//! Has a binary fill a directory with an object of each kind.

use std::path::Path;

use larder_scenarios::{Message, Origin};

use super::manifest::{Body, Object, Reuse, Run};
use super::serve;
use super::site::{self, ANN, Bodies, CRATE, LAYER, MANIFEST, SLICE, SLICED_LENGTH, sha256};
use crate::binary::{Binary, stop};
use crate::running::Serving;

pub(super) fn fill(binary: &Binary, disk: &Path) -> Vec<Run> {
    let site = site::start(Bodies::Sent);
    let filler = Filler { binary, disk, site };
    vec![
        filler.run("", forward),
        filler.run("force-ttl = '20000d'", |client| {
            client.store("http://site.test/forbidden", "", Reuse::Fresh);
        }),
        filler.run(
            "[[rule]]\npath = '/releases/**'\nttl = 'forever'\nignore-query = 'utm_*'",
            |client| {
                client.store("http://site.test/releases/a.tar.gz?utm_source=a", "", Reuse::Fresh);
            },
        ),
        filler.run("origin = 'http://origin.test'", reverse),
        filler.run(
            "[[route]]\nhost = 'site.test'\norigin = 'http://origin.test'\nkeep-host = true",
            |client| {
                client.store("/page", "", Reuse::Fresh);
            },
        ),
        filler.run(MIRRORS, mirrors),
        filler.run("mirror = 'private:npm=http://private.test'", |client| {
            client.store("/private/a/-/a-1.0.0.tgz", ANN, Reuse::Private);
        }),
    ]
}

fn forward(client: &mut Client) {
    for path in ["page", "page?a=1&b=%7E", "empty", "moved", "gone", "large"] {
        client.store(&format!("http://site.test/{path}"), "", Reuse::Fresh);
    }
    for headers in ["Accept-Language: en", "Accept-Language: fr", ""] {
        client.store("http://site.test/varied", headers, Reuse::Fresh);
    }
    client.store("http://site.test/public", ANN, Reuse::Fresh);
    client.store("http://site.test/heuristic", "", Reuse::Heuristic);
    client.store("http://site.test/aged", "", Reuse::Heuristic);
    client.store("http://site.test/checked", "", Reuse::NoCache);
    client.store("http://site.test/expired", "", Reuse::Stale);
    // The second slice of four, and the short last one.
    for range in [SLICE + 10..2 * SLICE - 10, 3 * SLICE..SLICED_LENGTH] {
        let range = format!("Range: bytes={}-{}", range.start, range.end - 1);
        client.store(super::SLICED, &range, Reuse::Fresh);
    }
}

fn reverse(client: &mut Client) {
    client.store("/page", "", Reuse::Fresh);
    for headers in ["Accept-Language: en", "Accept-Language: fr"] {
        client.store("/varied", headers, Reuse::Fresh);
    }
}

const MIRRORS: &str = "mirror = ['apt=http://apt.test/debian', 'pypi=http://pypi.test/simple', \
    'npm=http://npm.test', 'cargo=http://cargo.test', 'oci=http://oci.test']";

/// Files are listed before indexes, since a build from a lock file asks for no index first.
fn mirrors(client: &mut Client) {
    let project = client.larder.get("/pypi/simple/a/", "").text();
    let link = project.split('"').nth(1).unwrap().trim_start_matches("http://site.test");
    assert!(link.contains("/_link/"), "{project}");
    for target in [
        link,
        "/apt/pool/main/a/a_1_all.deb",
        "/npm/a/-/a-1.0.0.tgz",
        &format!("/cargo/_dl/a/1.0.0/{}", sha256(CRATE)),
        &format!("/v2/a/blobs/sha256:{}", sha256(LAYER)),
        &format!("/v2/a/manifests/sha256:{}", sha256(MANIFEST)),
    ] {
        client.store(target, "", Reuse::Fresh);
    }
    for target in ["/apt/dists/stable/InRelease", "/cargo/1/a", "/v2/a/manifests/latest"] {
        client.store(target, "", Reuse::Stale);
    }
    client.store_rewritten("/pypi/simple/a/", "a-1-py3-none-any.whl");
    client.store_rewritten("/npm/a", "http://site.test/npm/a/-/a-1.0.0.tgz");
    client.store_rewritten("/cargo/config.json", "http://site.test/cargo/_dl/");
}

struct Filler<'a> {
    binary: &'a Binary,
    disk: &'a Path,
    site: Origin,
}

impl Filler<'_> {
    fn run(&self, settings: &str, requests: impl FnOnce(&mut Client)) -> Run {
        let larder =
            serve(self.binary, self.disk, settings, &format!("--parent {}", self.site.url("")));
        let mut client = Client { larder, objects: Vec::new() };
        requests(&mut client);
        stop(client.larder);
        Run { settings: settings.into(), objects: client.objects }
    }
}

/// Notes each request with its reply.
struct Client {
    larder: Serving,
    objects: Vec<Object>,
}

impl Client {
    fn store(&mut self, target: &str, headers: &str, reuse: Reuse) {
        let reply = self.larder.get(target, headers);
        self.objects.push(object(target, headers, reuse, &reply));
    }

    fn store_rewritten(&mut self, target: &str, link: &str) {
        let object = object(target, "", Reuse::Stale, &self.larder.get(target, ""));
        self.objects.push(Object {
            body: Body::Contains(link.into()),
            reply_headers: Vec::new(),
            ..object
        });
    }
}

fn object(target: &str, headers: &str, reuse: Reuse, reply: &Message) -> Object {
    assert!(reply.cache_status().contains("stored"), "{target}: {reply:?}");
    Object {
        target: target.into(),
        request_headers: headers.into(),
        reuse,
        status: reply.status(),
        reply_headers: Object::headers_of(reply),
        body: Body::Sha256(sha256(&reply.body)),
    }
}
