//! Python package indexes, in the HTML and JSON forms of the simple API.

use crate::description::{ClientSetup, Content, Description, Row};
use crate::links::{Html, Json, JsonValues};

pub(super) static KIND: Description = Description {
    name: "pypi",
    table: &[
        Row { name: "package", paths: &[PACKAGES], content: Content::File },
        Row {
            name: "index",
            paths: &["**"],
            content: Content::Index { vary: &["Accept", "Accept-Encoding"] },
        },
    ],
    optional_segment: Some("/simple"),
    link_syntaxes: &[&JSON, &Html],
    index_accept: "application/vnd.pypi.simple.v1+json, text/html; q=0.5",
    client_line,
    ..Description::DEFAULT
};

const PACKAGES: &str =
    "*.{whl,egg,zip,tar,tgz,tbz,txz,tlz,tar.{gz,bz2,xz,lz,lzma,zst},metadata,{whl,gz,zip}.asc}";

static JSON: Json = Json::new("url", JsonValues::All);

fn client_line(setup: &ClientSetup<'_>) -> String {
    let path = setup.mirror.upstream.path();
    let simple = if path == "/" || path.ends_with("/simple/") { "simple/" } else { "" };
    let trust = match setup.is_plain_http {
        true => format!(" PIP_TRUSTED_HOST={}", setup.address),
        false => String::new(),
    };
    format!("export PIP_INDEX_URL={}/{simple}{trust}", setup.url())
}
