//! npm registries.

use crate::description::{Content, Description, Row};
use crate::links::{Json, JsonValues};
use crate::{Mirror, Target};

pub(super) static KIND: Description = Description {
    name: "npm",
    table: &[
        Row { name: "package", paths: PACKAGES, content: Content::File },
        Row { name: "api", paths: &["**/-/**"], content: Content::Api },
        Row {
            name: "index",
            paths: &["**"],
            content: Content::Index { vary: &["Accept", "Accept-Encoding"] },
        },
    ],
    special_path: tarball_named_as_the_mirror,
    is_stray_path,
    link_syntaxes: &[&JSON],
    index_accept: "application/vnd.npm.install-v1+json, application/json; q=0.5",
    // npm posts to audit, and logs in and publishes at the URL that it installs from.
    passes_writes: true,
    client_line: |setup| format!("export NPM_CONFIG_REGISTRY={}/", setup.url()),
    ..Description::DEFAULT
};

const PACKAGES: &[&str] =
    &["**/-/**/*.tgz", "*-[0-9]*.[0-9]*.[0-9]*.tgz", "/download/@*/*/[0-9]*/*"];

/// A dependency, a script or a program may be named `tarball` too.
static JSON: Json = Json::new("tarball", JsonValues::Rooted);

/// When a package has the mirror's name, npm takes the start of the tarball's path for the mirror's
/// prefix, and leaves the package's name out.
fn tarball_named_as_the_mirror(mirror: &Mirror, rest: &str) -> Option<Result<Target, String>> {
    let version = rest.strip_prefix("/-/")?.strip_prefix(&mirror.name)?.strip_prefix('-')?;
    let target = || mirror.url_of(&format!("/{}{rest}", mirror.name)).map(Target::Upstream);
    version.ends_with(".tgz").then(target)
}

/// npm forgets its registry's path when it asks for attestations, or for a tarball by its URL.
fn is_stray_path(path: &str) -> bool {
    path.starts_with("/-/npm/") || (path.contains("/-/") && path.ends_with(".tgz"))
}
