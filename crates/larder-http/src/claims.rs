//! Fields that an origin believes because it expects only a proxy to write them.

use crate::syntax::{cgi_form, starts_with_ignoring_case};

/// Fields by which proxies tell an origin who the client is. Each is compared with `_` read as
/// `-`, as CGI reads it.
const CLIENT_CLAIMS: [&str; 6] =
    ["forwarded", "x-forwarded-for", "x-real-ip", "x-client-ip", "client-ip", "true-client-ip"];
/// Fields from which frameworks rebuild the URL, as they do from `X-Forwarded-Host`.
const URL_CLAIMS: [&str; 6] = [
    "x-host",
    "x-original-host",
    "x-original-url",
    "x-rewrite-url",
    "x-url-scheme",
    "front-end-https",
];

pub enum Claim {
    /// Who the client is.
    Client,
    /// Which URL the client asked for.
    Url,
}

/// What a field of this name claims, if anything.
pub fn claim(name: &[u8]) -> Option<Claim> {
    let initial = name.first()?.to_ascii_lowercase();
    CLIENT_CLAIMS.iter().chain(&URL_CLAIMS).find(|known| known.as_bytes()[0] == initial)?;
    let starts_with = |known: &str| {
        name.len() >= known.len() && cgi_form(name).zip(known.bytes()).all(|(a, b)| a == b)
    };
    let is = |known: &&str| name.len() == known.len() && starts_with(known);
    if CLIENT_CLAIMS.iter().any(is) {
        Some(Claim::Client)
    } else {
        let names_url =
            ["host", "proto", "port", "prefix", "scheme", "server", "ssl", "path", "uri"]
                .iter()
                .any(|what| {
                    let rest = name.get("x-forwarded-".len()..).unwrap_or_default();
                    starts_with_ignoring_case(rest, what) && starts_with("x-forwarded-")
                });
        (names_url || URL_CLAIMS.iter().any(is)).then_some(Claim::Url)
    }
}
