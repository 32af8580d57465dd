//! Container registries.

use crate::bearer::{API_ROOT, TOKEN_PATH};
use crate::description::{ClientSetup, Content, Description, Login, Row};
use crate::{Mirror, Target};

pub(super) static KIND: Description = Description {
    name: "oci",
    table: &[
        Row {
            name: "digest",
            paths: &["**/{blobs,manifests}/sha{256,512}:*"],
            content: Content::Hashed,
        },
        Row {
            name: "tag",
            paths: &["**/manifests/*", "**/tags/list", "**/referrers/*"],
            content: Content::Index { vary: &["Accept"] },
        },
        Row { name: "api", paths: &["**"], content: Content::Api },
    ],
    // containerd names the registry in `ns`. A digest means the same bytes in any registry.
    ignored_file_query: &["ns"],
    upstream_path,
    root: Some("/v2"),
    special_path: token_service,
    login: Login::BearerToken,
    client_line,
    ..Description::DEFAULT
};

/// A path without the API's root is the start of the repositories' names.
fn upstream_path(path: String) -> String {
    if path.contains(API_ROOT) { path } else { format!("/v2{path}") }
}

fn token_service(_: &Mirror, rest: &str) -> Option<Result<Target, String>> {
    let query = rest.strip_prefix(TOKEN_PATH)?;
    (query.is_empty() || query.starts_with('?')).then_some(Ok(Target::Token))
}

fn client_line(setup: &ClientSetup<'_>) -> String {
    let prefix = if setup.is_at_root { String::new() } else { format!("/{}", setup.mirror.name) };
    let trust = if setup.is_plain_http { " --src-tls-verify=false" } else { "" };
    format!("skopeo copy{trust} docker://{}{prefix}/IMAGE:TAG dir:image", setup.address)
}
