//! The one definition of a credential. It decides who may share a reply, what follows a redirect, and
//! what crosses a mirror.

use crate::syntax::{ends_with_ignoring_case, starts_with_ignoring_case};
use crate::{Field, FieldSet, Header, Headers};

const STANDARD: FieldSet =
    FieldSet::of(&[Field::Authorization, Field::Cookie, Field::ProxyAuthorization]);

/// Any other header is a credential if a word of its name has one of these endings, as in `X-Api-Key-Id` or
/// `X-Accesstoken2`.
const ENDINGS: [&str; 15] = [
    "assertion",
    "auth",
    "authentication",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "jwt",
    "key",
    "passwd",
    "password",
    "secret",
    "session",
    "signature",
    "token",
];
/// A header is also a credential if its whole name has one of these endings.
const NAME_ENDINGS: [&str; 3] = ["-api", "access-client-id", "sessionid"];

const TAILS: [u32; ENDINGS.len()] = {
    let mut tails = [0; ENDINGS.len()];
    let mut index = 0;
    while index < ENDINGS.len() {
        tails[index] = tail(ENDINGS[index].as_bytes());
        index += 1;
    }
    tails
};

/// The last three letters of a word, in lower case. Comparing them rules out most words cheaply.
const fn tail(name: &[u8]) -> u32 {
    match *name {
        [.., first, second, third] => u32::from_le_bytes([first, second, third, 0]) | 0x20_2020,
        _ => 0,
    }
}

/// Headers that match `ENDINGS` but grant no access. Most have a new value for each run or request.
const LOOKALIKES: [&str; 5] =
    ["npm-auth-type", "npm-session", "cmcd-session", "x-playback-session-id", "idempotency-key"];

/// The parameters of the signed links of object stores and CDNs. A name may end in `*`.
pub const SIGNATURE_PARAMETERS: &[&str] = &[
    "X-Amz-*",
    "X-Goog-*",
    "AWSAccessKeyId",
    "GoogleAccessId",
    "Key-Pair-Id",
    "Policy",
    "Expires",
    "Signature",
    "sig",
    "token",
    "se",
    "ske",
    "skoid",
    "sks",
    "skt",
    "sktid",
    "skv",
    "sp",
    "spr",
    "sr",
    "st",
    "sv",
];

/// Whether a request header of this name may tell an origin who the client is.
pub fn is_credential(name: &[u8]) -> bool {
    // Every request's headers are checked. Most of a browser's begin with `Sec-`, which no script may set.
    if starts_with_ignoring_case(name, "sec-") {
        return false;
    }
    let has_credential_ending = |word: &[u8]| {
        TAILS.contains(&tail(word))
            && ENDINGS.iter().any(|ending| ends_with_ignoring_case(word, ending))
    };
    (name.split(|byte| !byte.is_ascii_alphabetic()).any(has_credential_ending)
        || NAME_ENDINGS.iter().any(|ending| ends_with_ignoring_case(name, ending)))
        && !LOOKALIKES.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()))
}

/// Whether a query parameter of this name may grant access to a private object. That matters when
/// the cache key leaves the parameter out.
pub fn is_credential_parameter(name: &str) -> bool {
    crate::secrets::is_secret(name)
        || name.to_ascii_lowercase().contains("expir")
        || SIGNATURE_PARAMETERS.iter().any(|pattern| matches_name(pattern, name))
}

/// Compares in any letter case. The `pattern` may end in `*`.
pub fn matches_name(pattern: &str, name: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => starts_with_ignoring_case(name.as_bytes(), prefix),
        None => name.eq_ignore_ascii_case(pattern),
    }
}

/// Whether a challenge or an `Authorization` is of a scheme that logs in a connection, and not a request.
pub fn is_connection_scheme(value: &[u8]) -> bool {
    ["ntlm", "negotiate", "nego2", "kerberos"]
        .iter()
        .any(|scheme| starts_with_ignoring_case(value, scheme))
}

impl Header<'_> {
    pub fn is_credential(&self) -> bool {
        self.field.map_or_else(|| is_credential(self.name), |field| STANDARD.contains(field))
    }
}

impl Headers {
    pub fn credentials(&self) -> impl Iterator<Item = Header<'_>> {
        self.unknown_or_in(STANDARD).filter(Header::is_credential)
    }

    /// The credentials other than `Authorization` and `Cookie`, such as `X-Api-Key`. No RFC covers them.
    pub fn api_keys(&self) -> impl Iterator<Item = Header<'_>> {
        self.unknown_or_in(FieldSet::NONE).filter(Header::is_credential)
    }

    pub fn has_credentials(&self) -> bool {
        self.credentials().next().is_some()
    }

    pub fn remove_credentials(&mut self) {
        self.retain(|header| !header.is_credential());
    }

    /// Whether the request logs its whole connection in, as NTLM does.
    pub fn logs_connection_in(&self) -> bool {
        self.all(Field::Authorization).any(is_connection_scheme)
    }
}
