//! The sites and registries behind the recorded disk. larder is given this as `--parent`, so that
//! keys have no port in them and no name is looked up.
//!
//! Old records are revalidated against it, so a file here never changes.

use aws_lc_rs::digest::{SHA256, digest};
use larder_scenarios::*;

pub(super) const ANN: &str = "Authorization: Basic YW5uOnNlY3JldA==";
pub(super) const SLICE: usize = 256 << 10;
pub(super) const SLICED_LENGTH: usize = 3 * SLICE + 1000;
pub(super) const CRATE: &[u8] = b"\x1f\x8b\x08\0a crate";
pub(super) const LAYER: &[u8] = b"\x1f\x8b\x08\0a layer";
pub(super) const MANIFEST: &[u8] = br#"{"schemaVersion":2,"layers":[]}"#;

/// 63 years.
const LASTING: &str = "Cache-Control: max-age=2000000000";
const LONG_AGO: &str = "Mon, 01 Jan 2001 00:00:00 GMT";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Bodies {
    Sent,
    /// It only confirms what larder has: by a 304, a reply to HEAD, or a single byte.
    Withheld,
}

pub(super) fn sha256(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Each KiB names its place, so a misplaced slice shows and git still compresses the whole.
pub(super) fn numbered(length: usize) -> Vec<u8> {
    (0..).flat_map(|kib| format!("{kib:.<1023}\n").into_bytes()).take(length).collect()
}

struct File {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

fn file(media_type: &str, headers: &str, body: impl AsRef<[u8]>) -> File {
    let headers = format!("Content-Type: {media_type}\n{headers}");
    File { status: 200, headers, body: body.as_ref().to_vec() }
}

fn page(headers: &str, body: impl AsRef<[u8]>) -> File {
    file("text/plain", headers, body)
}

fn package(body: &[u8]) -> File {
    file("application/octet-stream", &format!("ETag: \"{:.16}\"", sha256(body)), body)
}

fn index(media_type: &str, body: impl AsRef<[u8]>) -> File {
    file(media_type, "ETag: \"index\"", body)
}

fn find(asked: &Message) -> Option<File> {
    let url = asked.target().strip_prefix("http://")?.split('?').next()?;
    let header = |name| asked.header(name).unwrap_or_default();
    let tagged = format!("{LASTING}\nETag: \"1\"");
    Some(match url {
        "site.test/page" => page(&format!("{tagged}\nCache-Tag: pages"), asked.target()),
        "site.test/varied" => {
            page(&format!("{LASTING}\nVary: Accept-Language"), header("Accept-Language"))
        }
        "site.test/empty" => page(LASTING, ""),
        "site.test/moved" => {
            File { status: 301, ..page(&format!("{LASTING}\nLocation: /page"), "") }
        }
        "site.test/gone" => File { status: 404, ..page(LASTING, "gone") },
        "site.test/public" => page(&format!("{LASTING}, public"), "for anyone"),
        "site.test/large" => page(&tagged, numbered(130 << 10)),
        "site.test/sliced" => page(&tagged, numbered(SLICED_LENGTH)),
        "site.test/heuristic" => page(&format!("Last-Modified: {LONG_AGO}"), "no stated lifetime"),
        // Stale from the start, as the one above is a day after it was recorded.
        "site.test/aged" => page(&format!("Last-Modified: {LONG_AGO}\nAge: 100000"), "aged"),
        "site.test/expired" => page("Cache-Control: max-age=60\nAge: 100\nETag: \"1\"", "expired"),
        "site.test/checked" => page("Cache-Control: no-cache\nETag: \"1\"", "checked on each use"),
        "site.test/forbidden" => page("Cache-Control: no-store", "kept by force"),
        "site.test/releases/a.tar.gz" => package(b"\x1f\x8b\x08\0a release"),
        "origin.test/page" => page(&tagged, "from the origin"),
        "origin.test/varied" => {
            page(&format!("{LASTING}\nVary: Accept-Language"), header("Accept-Language"))
        }

        "apt.test/debian/pool/main/a/a_1_all.deb" => package(b"!<arch>\ndebian-binary   a package"),
        "apt.test/debian/dists/stable/InRelease" => index("text/plain", "Suite: stable\n"),
        "pypi.test/simple/a/" => {
            index("text/html", r#"<a href="http://files.test/a-1-py3-none-any.whl">a-1</a>"#)
        }
        "files.test/a-1-py3-none-any.whl" => package(b"PK\x03\x04a wheel"),
        "npm.test/a" => index(
            "application/json",
            r#"{"name":"a","versions":{"1.0.0":{"dist":{"tarball":"http://npm.test/a/-/a-1.0.0.tgz"}}}}"#,
        ),
        "npm.test/a/-/a-1.0.0.tgz" => package(b"\x1f\x8b\x08\0a tarball"),
        "cargo.test/config.json" => index("application/json", r#"{"dl":"http://crates.test"}"#),
        "cargo.test/1/a" => index("text/plain", r#"{"name":"a","vers":"1.0.0"}"#),
        "crates.test/a/1.0.0/download" => package(CRATE),
        _ if url.starts_with("oci.test/v2/a/blobs/") => package(LAYER),
        _ if url.starts_with("oci.test/v2/a/manifests/") => {
            let digest = format!("sha256:{}", sha256(MANIFEST));
            let headers = format!("Docker-Content-Digest: {digest}\nETag: \"{digest}\"");
            file("application/vnd.oci.image.manifest.v1+json", &headers, MANIFEST)
        }

        "private.test/a/-/a-1.0.0.tgz"
            if ANN.ends_with(&format!(": {}", header("Authorization"))) =>
        {
            package(b"\x1f\x8b\x08\0a private tarball")
        }
        _ if url.starts_with("private.test/") => {
            File { status: 401, ..page("WWW-Authenticate: Basic realm=\"private\"", "") }
        }
        _ => return None,
    })
}

pub(super) fn start(bodies: Bodies) -> Origin {
    Origin::with(move |asked, _| {
        let Some(File { status, headers, body }) = find(asked) else {
            return reply(404, "", "");
        };
        let matches = |name| asked.header(name).is_some_and(|value| headers.contains(&value));
        if status != 200 {
            reply(status, &headers, body)
        } else if matches("If-None-Match") || matches("If-Modified-Since") {
            head(304, &headers)
        } else if asked.line.starts_with("HEAD") {
            head(200, &format!("{headers}\nContent-Length: {}", body.len()))
        } else {
            let range = range_of(asked, body.len());
            if bodies == Bodies::Withheld && range != Some(0..=0) {
                return reply(410, "", "larder asked for a body that it had stored");
            }
            let Some(range) = range else { return reply(200, &headers, body) };
            let place = format!("bytes {}-{}/{}", range.start(), range.end(), body.len());
            reply(206, &format!("{headers}\nContent-Range: {place}"), &body[range])
        }
    })
}

fn range_of(asked: &Message, length: usize) -> Option<std::ops::RangeInclusive<usize>> {
    let range = asked.header("Range")?;
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    Some(first.parse().ok()?..=last.parse().unwrap_or(usize::MAX).min(length - 1))
}
