//! What each kind of registry has at which paths, as rules. The first that matches applies.

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use larder_http::Url;
use larder_http::credentials::SIGNATURE_PARAMETERS;
use larder_rules::FOREVER;

use crate::{Actions, ResourceType, Rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Apt,
    Pypi,
    Npm,
    Cargo,
    Oci,
}

#[derive(Clone, Copy)]
enum Content {
    /// It never changes.
    File,
    /// Its path ends in its hash.
    Hashed,
    /// It is checked on each use, and has a form for each value of these headers.
    Index(&'static [&'static str]),
    /// It is about one user or one moment.
    Api,
}

use Content::{Api, File, Hashed, Index};

const ANY: &[&str] = &["**"];
const PYTHON_FILES: &str =
    "*.{whl,egg,zip,tar,tgz,tbz,txz,tlz,tar.{gz,bz2,xz,lz,lzma,zst},metadata,{whl,gz,zip}.asc}";

impl Kind {
    pub const ALL: [Self; 5] = [Self::Apt, Self::Pypi, Self::Npm, Self::Cargo, Self::Oci];

    pub fn name(self) -> &'static str {
        match self {
            Self::Apt => "apt",
            Self::Pypi => "pypi",
            Self::Npm => "npm",
            Self::Cargo => "cargo",
            Self::Oci => "oci",
        }
    }

    /// Each row has a name, paths, and what is at them. The first row is for the packages themselves.
    fn table(self) -> &'static [(&'static str, &'static [&'static str], Content)] {
        match self {
            Self::Apt => &[
                // Outside a pool, a name such as `tool_current_amd64.deb` is used again and again.
                (
                    "package",
                    &[
                        "*_[0-9]*{_,.[0-9]}*.{deb,udeb,ddeb}",
                        "*_[0-9]*.dsc",
                        "**/pool/**/*.{deb,udeb,ddeb}",
                        "**/pool/**/*_*.{tar.*,diff.gz}",
                    ],
                    File,
                ),
                ("by-hash", &["**/by-hash/SHA{1,256,512}/*"], Hashed),
                ("index", ANY, Index(&[])),
            ],
            Self::Pypi => &[
                ("package", &[PYTHON_FILES], File),
                ("index", ANY, Index(&["Accept", "Accept-Encoding"])),
            ],
            Self::Npm => &[
                (
                    "package",
                    &["**/-/**/*.tgz", "*-[0-9]*.[0-9]*.[0-9]*.tgz", "/download/@*/*/[0-9]*/*"],
                    File,
                ),
                ("api", &["**/-/**"], Api),
                ("index", ANY, Index(&["Accept", "Accept-Encoding"])),
            ],
            Self::Cargo => &[
                ("package", &["*.crate", "**/[0-9]*.*.*/download"], File),
                ("api", &["**/api/v1/**"], Api),
                ("index", ANY, Index(&["Accept-Encoding"])),
            ],
            Self::Oci => &[
                ("digest", &["**/{blobs,manifests}/sha{256,512}:*"], Hashed),
                ("tag", &["**/manifests/*", "**/tags/list", "**/referrers/*"], Index(&["Accept"])),
                ("api", ANY, Api),
            ],
        }
    }

    fn rules(self) -> &'static [Rule] {
        static RULES: [OnceLock<Vec<Rule>>; Kind::ALL.len()] = [const { OnceLock::new() }; _];
        let rule = |&(name, paths, content): &(&str, &[&str], Content)| Rule {
            hosts: Vec::new(),
            paths: paths.iter().filter_map(|path| path.parse().ok()).collect(),
            treatment: self.treatment_of(name, content),
        };
        RULES[self as usize].get_or_init(|| self.table().iter().map(rule).collect())
    }

    fn treatment_of(self, name: &str, content: Content) -> Actions {
        let list = |names: &[&str]| Some(names.iter().map(|&it| it.into()).collect::<Arc<[_]>>());
        let name = format!("{self} {name}").into();
        let (nature, ttl, vary, ignored) = match content {
            Api => return Actions { name, bypass: Some(true), ..Actions::default() },
            // containerd names the registry in `ns`. A digest means the same bytes in any registry.
            Hashed if self == Self::Oci => (ResourceType::File, FOREVER, &[][..], &["ns"][..]),
            File | Hashed => (ResourceType::File, FOREVER, &[][..], SIGNATURE_PARAMETERS),
            Index(vary) => (ResourceType::Index, Duration::ZERO, vary, &[][..]),
        };
        Actions {
            name,
            nature: Some(nature),
            ttl: Some(ttl),
            vary: list(vary),
            ignore_query: list(ignored),
            follow_redirects: Some(true),
            verify_digest: Some(matches!(content, Hashed)),
            gets_tokens: self == Self::Oci,
            ..Actions::default()
        }
    }

    pub fn treatment(self, url: &Url) -> Option<&'static Actions> {
        self.rules().iter().find(|rule| rule.covers(url, &[])).map(|rule| &rule.treatment)
    }

    /// The nature of the kind's rule that has this name, or that a rule of this name lies over.
    pub fn nature_by_name(name: &str) -> Option<ResourceType> {
        let own = name.rsplit(", over ").next()?;
        let mut rules = Self::ALL.into_iter().flat_map(Self::rules);
        rules.find(|rule| *rule.treatment.name == *own)?.treatment.nature
    }

    /// The `Accept` with which larder reads an index for itself.
    pub fn index_types(self) -> &'static str {
        match self {
            Self::Pypi => "application/vnd.pypi.simple.v1+json, text/html; q=0.5",
            Self::Npm => "application/vnd.npm.install-v1+json, application/json; q=0.5",
            _ => "*/*",
        }
    }

    /// For what is known to be a package, whatever its path.
    pub fn package_treatment(self) -> Option<&'static Actions> {
        self.rules().first().map(|rule| &rule.treatment)
    }

    /// Whether an index of this kind may send larder to this URL on another host. Publishers write
    /// parts of an index, so it must at least look like a package.
    pub(crate) fn links_to(self, url: &Url) -> bool {
        matches!(self, Self::Pypi | Self::Npm | Self::Cargo)
            && self.rules().first().is_some_and(|rule| rule.covers(url, &[]))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(text));
        known.ok_or_else(|| {
            format!(
                "'{}' is no kind of mirror; write apt, pypi, npm, cargo or oci",
                text.escape_debug()
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pattern_is_valid() {
        for kind in Kind::ALL {
            let patterns = kind.table().iter().flat_map(|(_, paths, _)| *paths);
            patterns.for_each(|path| assert!(path.parse::<crate::PathPattern>().is_ok(), "{path}"));
        }
    }
}
