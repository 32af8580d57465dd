//! All that can differ between kinds of mirror. Each file in `kinds/` fills in one [`Description`].

use larder_http::credentials::SIGNATURE_PARAMETERS;

use crate::links::Syntax;
use crate::{DownloadConfig, Mirror, Target};

pub struct Description {
    /// The `KIND` in flags, and the default name of a mirror.
    pub name: &'static str,
    /// What the registry has at which paths. The first matching row applies. The first row must be for
    /// the packages themselves, and the last must match every path.
    pub(crate) table: &'static [Row],
    /// Query parameters that a file's cache key leaves out.
    pub(crate) ignored_file_query: &'static [&'static str],
    /// Completes the path of the URL that the operator gave. The path ends in `/`, before and after.
    pub(crate) upstream_path: fn(String) -> String,
    /// A path, such as `/v2`, with which clients begin every request. With none, a mirror is at `/NAME`.
    pub root: Option<&'static str>,
    /// A segment, such as `/simple`, that clients may write although the upstream's URL ends in it already.
    pub(crate) optional_segment: Option<&'static str>,
    pub(crate) special_path: SpecialPath,
    /// Whether a path outside every mirror is one that clients ask for when they forget the mirror's prefix.
    pub(crate) is_stray_path: fn(&str) -> bool,
    /// The syntaxes that an index may have. The first that recognises the index applies. With none, indexes
    /// pass unchanged.
    pub(crate) link_syntaxes: &'static [&'static dyn Syntax],
    /// The `Accept` with which larder reads an index for itself.
    pub index_accept: &'static str,
    pub download_config: Option<&'static DownloadConfig>,
    /// Whether methods other than GET and HEAD go to the upstream. Otherwise they get a 405.
    pub passes_writes: bool,
    pub(crate) credential_scope: CredentialScope,
    pub login: Login,
    /// The command or setting that points a client at the mirror.
    pub(crate) client_line: fn(&ClientSetup<'_>) -> String,
}

/// Reads a path and query, below the mirror's prefix, that does not stand for the same path at the upstream.
/// Gives `None` for an ordinary path.
type SpecialPath = fn(&Mirror, &str) -> Option<Result<Target, String>>;

impl Description {
    /// A registry that is only read, and whose replies pass unchanged.
    pub(crate) const DEFAULT: Self = Self {
        name: "",
        table: &[],
        ignored_file_query: SIGNATURE_PARAMETERS,
        upstream_path: |path| path,
        root: None,
        optional_segment: None,
        special_path: |_, _| None,
        is_stray_path: |_| false,
        link_syntaxes: &[],
        index_accept: "*/*",
        download_config: None,
        passes_writes: false,
        credential_scope: CredentialScope::Upstream,
        login: Login::PassThrough,
        client_line: |setup| format!("{}/", setup.url()),
    };

    pub(crate) fn has_links(&self) -> bool {
        !self.link_syntaxes.is_empty()
    }
}

pub(crate) struct Row {
    /// Follows the kind's name in the name of the rule, as in `apt index`.
    pub(crate) name: &'static str,
    /// Each is a [`PathPattern`](crate::PathPattern), for the path below the upstream's URL.
    pub(crate) paths: &'static [&'static str],
    pub(crate) content: Content,
}

#[derive(Clone, Copy)]
pub(crate) enum Content {
    /// Never changes.
    File,
    /// A file whose path ends in its digest.
    Hashed,
    /// Revalidated on each use, with a variant for each value of the `vary` headers.
    Index { vary: &'static [&'static str] },
    /// About one user or one moment, and so never cached.
    Api,
}

/// Where a client's credentials may be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CredentialScope {
    /// The upstream's own scheme, host and port.
    Upstream,
    /// Also any host that the upstream names for downloads.
    DownloadHosts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Login {
    /// The upstream's challenges go to the client, and the client's credentials to the upstream.
    PassThrough,
    /// larder answers the upstream's challenges, and issues its own tokens: see [`bearer`](crate::bearer).
    BearerToken,
}

/// What a client line is made from.
pub(crate) struct ClientSetup<'a> {
    pub(crate) mirror: &'a Mirror,
    /// larder's scheme, host and port.
    pub(crate) site: &'a str,
    /// larder's host and port.
    pub(crate) address: &'a str,
    pub(crate) is_plain_http: bool,
    /// Whether the mirror is at its kind's `root` itself.
    pub(crate) is_at_root: bool,
}

impl ClientSetup<'_> {
    /// The URL of a mirror that is at `/NAME`, without a final `/`.
    pub(crate) fn url(&self) -> String {
        format!("{}/{}", self.site, self.mirror.name)
    }
}
