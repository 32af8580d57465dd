//! Cargo's sparse index. The template `dl` in its `config.json` says where crates are.

use larder_http::Url;
use serde_json::Value;

use crate::description::{ClientSetup, Content, CredentialScope, Description, Row};
use crate::{Download, DownloadConfig, Target};

pub(super) static KIND: Description = Description {
    name: "cargo",
    table: &[
        Row {
            name: "package",
            paths: &["*.crate", "**/[0-9]*.*.*/download"],
            content: Content::File,
        },
        Row { name: "api", paths: &["**/api/v1/**"], content: Content::Api },
        Row {
            name: "index",
            paths: &["**"],
            content: Content::Index { vary: &["Accept-Encoding"] },
        },
    ],
    special_path: |_, rest| Some(parse_download(rest.strip_prefix("/_dl/")?).map(Target::Download)),
    download_config: Some(&CONFIG),
    // Cargo itself sends its token to whatever host the registry names.
    credential_scope: CredentialScope::DownloadHosts,
    client_line,
    ..Description::DEFAULT
};

static CONFIG: DownloadConfig =
    DownloadConfig { path: "/config.json", rewrite: rewrite_config, template, download_url };

fn client_line(setup: &ClientSetup<'_>) -> String {
    format!(
        "cargo fetch --config 'source.crates-io.replace-with=\"larder\"' \
         --config 'source.larder.registry=\"sparse+{}/\"'",
        setup.url()
    )
}

fn parse_config(config: &[u8]) -> Result<Value, String> {
    let config = serde_json::from_slice::<Value>(config).ok().filter(|it| it["dl"].is_string());
    config.ok_or_else(|| {
        "its config.json is not JSON with a dl; is the URL that of a sparse index?".into()
    })
}

fn template(config: &[u8]) -> Result<String, String> {
    Ok(parse_config(config)?["dl"].as_str().unwrap_or_default().into())
}

fn rewrite_config(config: &[u8], mirror_url: &str) -> Result<String, String> {
    let mut config = parse_config(config)?;
    config["dl"] = format!("{mirror_url}/_dl/{{crate}}/{{version}}/{{sha256-checksum}}").into();
    Ok(config.to_string())
}

/// Reads what follows `/_dl/` in the template that [`rewrite_config`] writes.
fn parse_download(path: &str) -> Result<Download, String> {
    let is_plain = |text: &str, others: &[u8]| {
        text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || others.contains(&byte))
    };
    let path = path.replace("%2B", "+").replace("%2b", "+");
    match path.split('/').collect::<Vec<_>>()[..] {
        [name, version, checksum]
            if is_plain(name, b"-_")
                && is_plain(version, b".-+")
                && let Ok(checksum) = checksum.parse() =>
        {
            Ok(Download { config: &CONFIG, name: name.into(), version: version.into(), checksum })
        }
        _ => Err("a crate's path is /_dl/NAME/VERSION/SHA256".into()),
    }
}

fn download_url(download: &Download, template: &str) -> Result<Url, String> {
    const MARKERS: [&str; 5] =
        ["{crate}", "{version}", "{prefix}", "{lowerprefix}", "{sha256-checksum}"];
    let Download { name, version, checksum, .. } = download;
    let prefix = match name.len() {
        length @ ..3 => length.to_string(),
        3 => format!("3/{}", &name[..1]),
        _ => format!("{}/{}", &name[..2], &name[2..4]),
    };
    let mut url = template.to_owned();
    if !MARKERS.iter().any(|marker| url.contains(marker)) {
        url += "/{crate}/{version}/download";
    }
    let values = [name, version, &prefix, &prefix.to_lowercase(), &checksum.to_string()];
    for (marker, value) in MARKERS.into_iter().zip(values) {
        url = url.replace(marker, value);
    }
    url.parse().map_err(|error| format!("the dl in its config.json is no URL: {error}"))
}
