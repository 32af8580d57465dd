//! Host names as operators write them.

use std::str::FromStr;

use crate::Authority;

/// `www.example.com`, or `*.example.com` for every name under it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Exact(String),
    /// The domain, with its leading dot.
    Under(String),
}

impl HostPattern {
    pub fn matches(&self, host: &str) -> bool {
        self.rank(host).is_some()
    }

    /// How closely the pattern matches `host`, if it does. Higher is closer.
    pub fn rank(&self, host: &str) -> Option<usize> {
        let host = host.trim_end_matches('.');
        match self {
            Self::Exact(name) => (host == name).then_some(usize::MAX),
            Self::Under(suffix) => host.ends_with(suffix).then_some(suffix.len()),
        }
    }
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix("*.") {
            Some(domain) => Ok(Self::Under(format!(".{}", host_name(domain)?))),
            // Squid and `no_proxy` spell a domain so. Taken for a name, it would match nothing.
            None if text.starts_with('.') => Err(format!("write *{text} for the names under it")),
            None => host_name(text).map(Self::Exact),
        }
    }
}

impl std::fmt::Display for HostPattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Exact(name) => f.write_str(name),
            Self::Under(suffix) => write!(f, "*{suffix}"),
        }
    }
}

/// A bare host in the spelling that parsed URLs have.
pub fn host_name(text: &str) -> Result<String, String> {
    let has_port = text.contains(':') && !text.ends_with(']');
    let authority =
        Authority::parse(text, Some(1)).ok().filter(|_| !has_port && !text.contains('*'));
    let host = authority.ok_or("write a host name alone, such as example.com")?.host;
    Ok(host.trim_end_matches('.').to_owned())
}
