//! One configured mirror: its name, its kind and its upstream.

use std::str::FromStr;

use larder_http::{Url, UrlError};

use crate::description::CredentialScope;
use crate::pattern::LoosePath;
use crate::{DownloadConfig, Kind, Preset, ResourceType};

#[derive(Clone, Debug)]
pub struct Mirror {
    pub name: String,
    /// Whether the operator gave the name.
    pub(crate) is_named: bool,
    pub kind: Kind,
    /// The registry's URL. Its path ends in `/`.
    pub upstream: Url,
}

impl FromStr for Mirror {
    type Err = String;

    /// Reads `[NAME:]KIND=URL`.
    fn from_str(text: &str) -> Result<Self, String> {
        let halves = text.split_once('=').filter(|(label, _)| !label.contains("//"));
        let (label, url) =
            halves.ok_or("write [NAME:]KIND=URL, such as pypi=https://pypi.example")?;
        let (name, kind) = label.split_once(':').map_or((None, label), |(n, k)| (Some(n), k));
        let kind: Kind = kind.parse()?;
        name.map(check_name).transpose()?;
        Ok(Self {
            name: name.unwrap_or(kind.name).into(),
            is_named: name.is_some(),
            kind,
            upstream: parse_upstream(kind, url)?,
        })
    }
}

fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let mut reserved: Vec<_> = Kind::all().filter_map(|it| it.root?.strip_prefix('/')).collect();
    reserved.dedup();
    if is_plain && !reserved.contains(&name) {
        return Ok(());
    }
    let reserved = reserved.join(" or ");
    Err(format!("a name has letters, digits, -, _ and . alone, and cannot be {reserved}"))
}

fn parse_upstream(kind: Kind, text: &str) -> Result<Url, String> {
    // The URL may be copied from a client's configuration, with this mark of its protocol.
    let text = text.strip_prefix("sparse+").unwrap_or(text);
    let url: Url = text.parse().map_err(|error| match error {
        UrlError::UserInfo => "leave the password out: each client sends its own".into(),
        error => format!("the URL is invalid: {error}"),
    })?;
    if url.query().is_some() {
        return Err("a registry's URL has no query".into());
    }
    let path = (kind.upstream_path)(format!("{}/", url.path().trim_end_matches('/')));
    url.with_target(&path).map_err(|error| error.to_string())
}

impl Mirror {
    /// The part of `url` that is below the upstream's URL, with its leading `/` and its query.
    pub fn path_to<'a>(&self, url: &'a Url) -> Option<&'a str> {
        let base = self.upstream.as_str();
        url.as_str().starts_with(base).then(|| &url.as_str()[base.len() - 1..])
    }

    /// The upstream's URL for a path and query below the mirror's prefix.
    pub fn url_of(&self, rest: &str) -> Result<Url, String> {
        let url = self.upstream.with_suffix(rest.strip_prefix('/').unwrap_or(rest));
        confined(url.map_err(|error| error.to_string())?)
    }

    /// The kind's actions for a URL. The upstream's own path is not matched, as it may look like an API's.
    pub fn preset(&self, url: &Url) -> Option<&'static Preset> {
        let path = match self.path_to(url) {
            Some(_) => LoosePath::below(&self.upstream, url),
            None => LoosePath::of(url),
        };
        self.kind.row(&path).map(|row| &row.for_mirror)
    }

    /// Whether `url` is an index whose links are to be rewritten to lead through the mirror.
    pub fn rewrites_links_in(&self, url: &Url) -> bool {
        let is_index = |preset: &Preset| preset.actions.resource_type == Some(ResourceType::Index);
        // A client that reads a document to change it would send larder's links back to the upstream.
        let is_for_writing = || url.query() == Some("write=true");
        self.kind.has_links() && self.preset(url).is_some_and(is_index) && !is_for_writing()
    }

    /// The kind's configuration file, if `url` is that file.
    pub fn download_config_at(&self, url: &Url) -> Option<&'static DownloadConfig> {
        self.kind.download_config.filter(|config| self.path_to(url) == Some(config.path))
    }

    pub fn may_send_credentials_to(&self, url: &Url) -> bool {
        self.kind.credential_scope == CredentialScope::DownloadHosts
            || url.origin() == self.upstream.origin()
    }

    /// The kind's optional segment, if the upstream's URL ends in it.
    pub(crate) fn optional_segment(&self) -> Option<&'static str> {
        let segment = self.kind.optional_segment?;
        let path = self.upstream.path_and_query().strip_suffix('/')?;
        path.ends_with(segment).then_some(segment)
    }
}

/// Refuses a URL whose path could climb out of the upstream's.
pub(crate) fn confined(url: Url) -> Result<Url, String> {
    let target = url.path_and_query();
    // `has_parent_segment` decodes the path, which few paths need.
    let is_suspect = target.contains('%') || target.contains("..");
    match is_suspect && url.has_parent_segment() {
        true => Err("the path has a .. segment, which could leave its mirror".into()),
        false => Ok(url),
    }
}
