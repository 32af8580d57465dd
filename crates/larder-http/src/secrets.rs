//! Keeping credentials out of what people read.

use std::borrow::Cow;

use crate::syntax::without_credentials;

/// Whether a query parameter or a header of this name is likely to hold a secret.
pub fn is_secret(name: &str) -> bool {
    const WITHIN: [&str; 12] = [
        "signature",
        "token",
        "secret",
        "passw",
        "credential",
        "authoriz",
        "cookie",
        "session",
        "hmac",
        "jwt",
        "apikey",
        "accesskey",
    ];
    const WORDS: [&str; 15] = [
        "sig", "sign", "key", "auth", "pass", "pwd", "code", "policy", "sid", "hdnts", "hdnea",
        "md5", "verify", "otp", "st",
    ];
    let name = name.to_ascii_lowercase();
    WITHIN.iter().any(|part| name.contains(part))
        || name.split(|c: char| !c.is_ascii_alphanumeric()).any(|word| WORDS.contains(&word))
}

/// Whether a link's query looks like a signature, which is good for a while or for one client.
pub fn is_signed(link: &str) -> bool {
    let query = link.split_once('?').map_or("", |(_, query)| query);
    let mut names = query.split(['&', ';']).filter_map(|pair| Some(pair.split_once('=')?.0));
    names.any(|name| is_secret(name) || name.to_ascii_lowercase().contains("expir"))
}

/// A URL or a request target without its password, and without the values of secret parameters.
pub fn redact(url: &str) -> Cow<'_, str> {
    let url = without_credentials(url);
    let Some(start) = url.find(['?', '#', ';']) else { return url };
    let pieces = url[start..].split_inclusive(['?', '&', ';', '#']).map(|piece| {
        match piece.split_once('=') {
            Some((name, value)) if is_secret(name) || holds_secret(value) => {
                format!(
                    "{name}=REDACTED{}",
                    value
                        .strip_prefix(value.trim_end_matches(['?', '&', ';', '#']))
                        .unwrap_or_default()
                )
            }
            _ => piece.to_owned(),
        }
    });
    [url[..start].to_owned()].into_iter().chain(pieces).collect::<String>().into()
}

/// A link to a signed link has that link's parameters, percent-encoded, within one value.
fn holds_secret(value: &str) -> bool {
    let value = value.to_ascii_lowercase().replace("%3f", "%26");
    value.split("%26").filter_map(|pair| pair.split_once("%3d")).any(|(name, _)| is_secret(name))
}
