//! The headers and cookies that rules put in the cache key, beside the URL.

use larder_http::{Field, Headers};
use larder_rules::Fingerprint;
use serde::{Deserialize, Serialize};

use crate::{NameSet, pairs};

/// The members of a cluster send this to each other, so the fields' names must not change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyParts {
    pub headers: NameSet,
    pub cookies: NameSet,
    /// Headers that do not count as credentials, whatever their names.
    pub exempt_headers: NameSet,
    /// Cookies that do not count as credentials.
    pub exempt_cookies: NameSet,
}

impl KeyParts {
    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
            && self.cookies.is_empty()
            && self.exempt_headers.is_empty()
            && self.exempt_cookies.is_empty()
    }

    /// Stands for the request's keyed headers and cookies. `None` if nothing is keyed.
    pub fn fingerprint(&self, request: &Headers) -> Option<Fingerprint> {
        if self.headers.is_empty() && self.cookies.is_empty() {
            return None;
        }
        let keyed = request.iter().filter(|header| self.headers.contains(header.name));
        let mut lines: Vec<_> = keyed.map(|it| (it.name.to_ascii_lowercase(), it.value)).collect();
        lines.sort_by(|one, other| one.0.cmp(&other.0));
        // The names count too: a reply that was not keyed on a header may have been chosen by it.
        let mut parts: Vec<_> = self.headers.iter().map(str::as_bytes).collect();
        parts.push(b"\n");
        parts.extend(self.cookies.iter().map(str::as_bytes));
        parts.push(b"\n");
        parts.extend(lines.iter().flat_map(|(name, value)| [&name[..], value]));
        parts.push(b"\n");
        let mut cookies: Vec<_> =
            pairs::cookies(request).filter(|it| self.cookies.contains(it.name())).collect();
        cookies.sort_by_key(|cookie| cookie.name());
        parts.extend(cookies.iter().map(|cookie| cookie.text));
        Some(Fingerprint::of(&parts))
    }

    /// The request's headers without the exempt credentials, or `None` if it has none of those.
    pub fn without_exempt(&self, request: &Headers) -> Option<Headers> {
        let has_exempt_cookies = request.has(Field::Cookie)
            && pairs::cookies(request).all(|it| self.exempt_cookies.contains(it.name()));
        let is_exempt = |header: &larder_http::Header<'_>| {
            (has_exempt_cookies && header.field == Some(Field::Cookie))
                || (self.exempt_headers.contains(header.name) && header.is_credential())
        };
        let mut rest = request.iter().any(|header| is_exempt(&header)).then(|| request.clone())?;
        rest.retain(|header| !is_exempt(&header));
        Some(rest)
    }
}
