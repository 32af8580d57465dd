//! A registry under a path of larder's own: from larder's URLs to the registry's, and back.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_http::{Scheme, Url, UrlError};

use crate::cargo::Crate;
use crate::{Actions, Kind, oci};

#[derive(Clone, Debug)]
pub struct Mirror {
    pub name: String,
    /// Whether the operator gave the name.
    pub(crate) is_named: bool,
    pub kind: Kind,
    /// Its path ends in `/`.
    pub upstream: Url,
}

/// What a client asks of a mirror.
#[derive(Clone)]
pub struct MirrorRequest {
    pub mirror: Arc<Mirror>,
    /// larder's scheme, host and port, as this client spells them.
    pub site: String,
    /// The path that stands for the mirror's upstream, without a `/` at its end.
    pub prefix: String,
    pub place: Target,
}

#[derive(Clone)]
pub enum Target {
    /// Under the mirror's own URL.
    Upstream(Url),
    /// Elsewhere, and so only if this index does link to it.
    Linked {
        index: Url,
        file: Url,
    },
    Crate(Crate),
    /// Where a container client gets its token.
    Token,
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
        let is_plain = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        if name.is_some_and(|name| !is_plain(name) || name == "v2") {
            return Err("a name has letters, digits, -, _ and . alone, and cannot be v2".into());
        }
        let url = url.strip_prefix("sparse+").unwrap_or(url);
        let url: Url = url.parse().map_err(|error| match error {
            UrlError::UserInfo => "leave the password out: each client sends its own".into(),
            error => format!("the URL is invalid: {error}"),
        })?;
        if url.query().is_some() {
            return Err("a registry's URL has no query".into());
        }
        let path = url.path().trim_end_matches('/');
        let api =
            if kind == Kind::Oci && !format!("{path}/").contains("/v2/") { "/v2" } else { "" };
        // What follows a registry's host is the start of its repositories' names.
        let path = format!("{api}{path}/");
        let upstream = url.with_target(&path).map_err(|error| error.to_string())?;
        Ok(Self {
            name: name.unwrap_or(kind.name()).into(),
            is_named: name.is_some(),
            kind,
            upstream,
        })
    }
}

impl Mirror {
    /// The rest of a URL that is under this one's, from its `/` on.
    pub fn path_to<'a>(&self, url: &'a Url) -> Option<&'a str> {
        let base = self.upstream.as_str();
        url.as_str().starts_with(base).then(|| &url.as_str()[base.len() - 1..])
    }

    /// Its kind's rule for a URL. The registry's own path has no say, as it may look like an API's.
    pub fn treatment(&self, url: &Url) -> Option<&'static Actions> {
        let within = self.path_to(url).and_then(|rest| url.with_target(rest).ok());
        self.kind.treatment(within.as_ref().unwrap_or(url))
    }

    /// Whether the reply's links are to be led through the mirror.
    pub fn rewrites(&self, url: &Url) -> bool {
        // npm reads a document so to change it, and would send larder's links back with it.
        let is_for_writing = url.query() == Some("write=true");
        matches!(self.kind, Kind::Pypi | Kind::Npm)
            && !is_for_writing
            && self.treatment(url).is_some_and(|it| it.ttl == Some(Duration::ZERO))
    }

    /// Of these clients, only Cargo sends its token to whatever host the registry names.
    pub fn may_send_credentials_to(&self, url: &Url) -> bool {
        self.kind == Kind::Cargo || url.origin() == self.upstream.origin()
    }

    /// `rest` is a path and query.
    pub fn url_of(&self, rest: &str) -> Result<Url, String> {
        let target = [self.upstream.path(), rest.strip_prefix('/').unwrap_or(rest)].concat();
        let url = self.upstream.with_target(&target).map_err(|error| error.to_string())?;
        confined(url)
    }

    /// Whether clients may write `/simple` although the mirror's URL has it already.
    fn has_simple(&self) -> bool {
        self.kind == Kind::Pypi && self.upstream.path().ends_with("/simple/")
    }

    pub fn path(&self, is_default_registry: bool) -> String {
        match self.kind {
            Kind::Oci if is_default_registry || !self.is_named => "/v2/".into(),
            Kind::Oci => format!("/v2/{}/", self.name),
            _ => format!("/{}/", self.name),
        }
    }

    /// What to give its client. `site` is larder's own scheme, host and port.
    pub fn client_line(&self, site: &str, is_default_registry: bool) -> String {
        let (name, (scheme, address)) = (&self.name, site.split_once("://").unwrap_or_default());
        let is_plain = scheme == "http";
        match self.kind {
            Kind::Apt => format!("deb {site}/{name} SUITE main"),
            Kind::Pypi => {
                let simple =
                    if self.has_simple() || self.upstream.path() == "/" { "simple/" } else { "" };
                let trust =
                    if is_plain { format!(" PIP_TRUSTED_HOST={address}") } else { String::new() };
                format!("export PIP_INDEX_URL={site}/{name}/{simple}{trust}")
            }
            Kind::Npm => format!("export NPM_CONFIG_REGISTRY={site}/{name}/"),
            Kind::Cargo => format!(
                "cargo fetch --config 'source.crates-io.replace-with=\"larder\"' \
                 --config 'source.larder.registry=\"sparse+{site}/{name}/\"'"
            ),
            Kind::Oci => {
                let prefix = if is_default_registry { String::new() } else { format!("/{name}") };
                let trust = if is_plain { " --src-tls-verify=false" } else { "" };
                format!("skopeo copy{trust} docker://{address}{prefix}/IMAGE:TAG dir:image")
            }
        }
    }
}

fn confined(url: Url) -> Result<Url, String> {
    match url.climbs() {
        true => Err("the path has a .. segment, which could leave its mirror".into()),
        false => Ok(url),
    }
}

impl MirrorRequest {
    pub(crate) fn new(
        mirror: &Arc<Mirror>,
        asked: &Url,
        mut prefix: String,
        mut rest: &str,
    ) -> Result<Self, String> {
        if mirror.has_simple()
            && let Some(after) = rest.strip_prefix("/simple")
            && (after.is_empty() || after.starts_with(['/', '?']))
        {
            prefix += "/simple";
            rest = after;
        }
        let place = match mirror.kind {
            Kind::Pypi | Kind::Npm if let Some(link) = rest.strip_prefix("/_link/") => {
                read_link(mirror, link).ok_or("this is no link that the mirror gave out")?
            }
            // npm takes the start of such a package's path for the mirror's own, and leaves it out.
            Kind::Npm if rest.starts_with(&format!("/-{prefix}-")) && rest.ends_with(".tgz") => {
                Target::Upstream(mirror.url_of(&[&prefix, rest].concat())?)
            }
            Kind::Cargo if let Some(path) = rest.strip_prefix("/_dl/") => {
                Target::Crate(path.parse()?)
            }
            Kind::Oci if rest.split('?').next() == Some(oci::TOKEN_PATH) => Target::Token,
            _ => Target::Upstream(mirror.url_of(rest)?),
        };
        Ok(Self { mirror: Arc::clone(mirror), site: asked.origin().into(), prefix, place })
    }

    /// larder's URL for one that is under the mirror's own.
    pub fn own_url(&self, url: &Url) -> Option<String> {
        let rest = self.mirror.path_to(url)?;
        // Or a project named `simple` would be taken for the root.
        let simple = self.mirror.has_simple() && !self.prefix.ends_with("/simple");
        Some([self.site.as_str(), &self.prefix, if simple { "/simple" } else { "" }, rest].concat())
    }

    /// larder's URL for a file elsewhere. It names the index that links to the file, so that any
    /// larder can check it at any time, with no secret to keep. It ends as the file's own URL does,
    /// since clients read the name, and add to it.
    pub fn link_url(&self, index: &Url, file: &Url) -> Option<String> {
        let index =
            BASE64.encode(self.mirror.path_to(index).filter(|_| self.mirror.kind.links_to(file))?);
        let (scheme, host) = (file.scheme().name(), BASE64.encode(file.host_and_port()));
        Some(format!(
            "{}{}/_link/{index}/{scheme}/{host}{}",
            self.site,
            self.prefix,
            file.path_and_query()
        ))
    }
}

fn read_link(mirror: &Mirror, link: &str) -> Option<Target> {
    let decode = |text: &str| String::from_utf8(BASE64.decode(text).ok()?).ok();
    let [index, scheme, host, target] = link.splitn(4, '/').collect::<Vec<_>>()[..] else {
        return None;
    };
    let file = Url::new(Scheme::parse(scheme)?, &decode(host)?, &format!("/{target}")).ok()?;
    let file = confined(file).ok().filter(|file| mirror.kind.links_to(file))?;
    Some(Target::Linked { index: mirror.url_of(&decode(index)?).ok()?, file })
}
