//! What the cluster caches during an upgrade.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use larder_scenarios::*;

use crate::cluster::Site;

pub(super) const ANN: &str = "Authorization: Basic YW5uOnNlY3JldA==";
/// A page with this in its path states no lifetime, and gets a guessed one.
pub(super) const HEURISTIC: &str = "heuristic";

pub(super) struct Sites {
    /// For the load alone, so that the other origins' requests can be counted.
    pub(super) busy: Site,
    /// Each page has a tag of its own. A PUT replaces the page with its body.
    pub(super) pages: Origin,
    edits: Arc<Mutex<HashMap<String, String>>>,
    /// The host of the files that the index links to.
    pub(super) files: Origin,
    /// A PyPI index, and under `/private/` an npm registry for Ann alone.
    registry: Origin,
}

pub(super) fn wheel(project: &str) -> String {
    format!("PK\x03\x04{project}")
}

pub(super) fn tarball(path: &str) -> Vec<u8> {
    [b"\x1f\x8b\x08\0", path.as_bytes()].concat()
}

pub(super) fn tag_of(path: &str) -> String {
    path.replace('/', "-")
}

impl Sites {
    pub(super) fn start() -> Self {
        let edits = Arc::<Mutex<HashMap<String, String>>>::default();
        let theirs = Arc::clone(&edits);
        let pages = Origin::with(move |asked, _| {
            let (mut edits, path) = (theirs.lock().unwrap(), asked.target());
            if asked.line.starts_with("PUT") {
                edits.insert(path.into(), asked.text());
                return reply(200, "", "written");
            }
            let lifetime = if path.contains(HEURISTIC) {
                "Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT"
            } else {
                "Cache-Control: max-age=3600"
            };
            let headers = format!("{lifetime}\nCache-Tag: {}", tag_of(path));
            reply(200, &headers, edits.get(path).map_or(path, String::as_str))
        });
        let files = Origin::with(|asked, _| {
            reply(200, "", wheel(asked.target()[1..].trim_end_matches("-1.whl")))
        });
        let files_url = files.url("");
        let registry =
            Origin::with(move |asked, _| match asked.target().strip_prefix("/simple/") {
                Some(project) => {
                    let link =
                        format!("<a href=\"{files_url}/{}-1.whl\">", project.trim_matches('/'));
                    reply(200, "Content-Type: text/html", link)
                }
                None => private_package(asked),
            });
        Self { busy: Site::new(), pages, edits, files, registry }
    }

    /// `--mirror-host` keeps a larder with mirrors a forward proxy too.
    pub(super) fn mirror_flags(&self) -> String {
        let registry = self.registry.url("");
        format!(
            "--mirror pypi={registry}/simple --mirror npm={registry}/private \
             --mirror-host apt=unused.test"
        )
    }

    /// Changes a page behind the cache's back.
    pub(super) fn change(&self, path: &str) {
        let next = format!("{}, changed", self.current(path));
        self.edits.lock().unwrap().insert(path.into(), next);
    }

    pub(super) fn current(&self, path: &str) -> String {
        self.edits.lock().unwrap().get(path).cloned().unwrap_or(path.into())
    }
}

fn private_package(asked: &Message) -> Vec<u8> {
    let body = tarball(asked.target().trim_start_matches("/private"));
    if asked.header("Authorization").is_none_or(|given| !ANN.ends_with(&given)) {
        reply(401, "WWW-Authenticate: Basic realm=\"private\"", "")
    } else if asked.line.starts_with("HEAD") {
        head(200, &format!("ETag: \"1\"\nContent-Length: {}", body.len()))
    } else {
        reply(200, "ETag: \"1\"", body)
    }
}
