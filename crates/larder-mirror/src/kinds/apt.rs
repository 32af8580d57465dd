//! Debian and Ubuntu repositories.

use crate::description::{Content, Description, Row};

pub(super) static KIND: Description = Description {
    name: "apt",
    table: &[
        Row { name: "package", paths: PACKAGES, content: Content::File },
        Row { name: "by-hash", paths: &["**/by-hash/SHA{1,256,512}/*"], content: Content::Hashed },
        Row { name: "index", paths: &["**"], content: Content::Index { vary: &[] } },
    ],
    client_line: |setup| format!("deb {} SUITE main", setup.url()),
    ..Description::DEFAULT
};

/// Outside a pool, the name must have a version: `tool_current_amd64.deb` is reused for each release.
/// The first pattern is the cheapest to match, and the most usual.
const PACKAGES: &[&str] = &[
    "**/pool/**/*.{deb,udeb,ddeb}",
    "*_[0-9]*{_,.[0-9]}*.{deb,udeb,ddeb}",
    "*_[0-9]*.dsc",
    "**/pool/**/*_*.{tar.*,diff.gz}",
];
