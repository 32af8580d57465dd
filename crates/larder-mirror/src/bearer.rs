//! Bearer-token login, as container registries have it. larder gets the upstream's tokens, and issues its own.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_http::syntax::{split_once, starts_with_ignoring_case, unquote};
use larder_http::{Field, Headers, Url};
use larder_rules::Fingerprint;
use serde_json::{Value, json};

use crate::named_registry;

/// The root of a registry's API. Clients ask for it to learn whether they must log in.
pub const API_ROOT: &str = "/v2/";
/// larder's token service, below the root. No repository's name begins with an underscore.
pub(crate) const TOKEN_PATH: &str = "/_token";
const OWN_TOKEN: &str = "larder.";

/// Clients send a password only to a token service, so larder has such a service. Its token just wraps the
/// client's `Authorization`, if any: the upstream checks the password when the token is used.
pub fn issue_token(authorization: Option<&[u8]>) -> String {
    let token = format!("{OWN_TOKEN}{}", BASE64.encode(authorization.unwrap_or_default()));
    json!({ "token": token, "access_token": token, "expires_in": 3600 }).to_string()
}

/// Whether a request had a token from [`issue_token`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnToken {
    Redeemed,
    Absent,
}

/// Turns larder's own token back into the `Authorization` that it was issued for.
pub fn redeem_token(headers: &mut Headers) -> OwnToken {
    let token = headers.get(Field::Authorization).and_then(|value| split_once(value, b' '));
    let wrapped = token.and_then(|(_, token)| token.strip_prefix(OWN_TOKEN.as_bytes()));
    let Some(original) = wrapped.and_then(|wrapped| BASE64.decode(wrapped).ok()) else {
        return OwnToken::Absent;
    };
    headers.remove(Field::Authorization);
    if !original.is_empty() {
        headers.add(Field::Authorization, original);
    }
    OwnToken::Redeemed
}

/// The `WWW-Authenticate` that sends a client to larder's token service.
pub fn own_challenge(site: &str) -> String {
    format!("Bearer realm=\"{site}/v2{TOKEN_PATH}\",service=\"larder\"")
}

/// The root of the API that an upstream's URL is under.
pub fn api_root(upstream: &Url) -> Url {
    let end = upstream.path().find(API_ROOT).unwrap_or(0) + API_ROOT.len();
    upstream.with_target(&upstream.path()[..end]).unwrap_or_else(|_| upstream.clone())
}

pub fn is_manifest(url: &Url) -> bool {
    url.path().contains("/manifests/")
}

/// The start of a URL, up to the end of its repository's name. One token is good for a whole repository.
fn repository(url: &Url) -> &str {
    const ROUTES: [&str; 4] = ["/blobs/", "/manifests/", "/tags/", "/referrers/"];
    let url = url.without_query();
    &url[..ROUTES.iter().filter_map(|route| url.rfind(route)).max().unwrap_or(url.len())]
}

/// Where the 401 for `asked` says to get a token.
pub fn token_url(asked: &Url, reply: &Headers) -> Option<Url> {
    // One line may have several challenges (RFC 9110 section 11.6.1).
    let challenge = reply
        .members(Field::WwwAuthenticate)
        .skip_while(|member| !starts_with_ignoring_case(member, "bearer "));
    let mut challenge: Vec<_> = challenge.collect();
    let first = challenge.first_mut()?;
    *first = &first["bearer ".len()..];
    let parameter = |name: &str| {
        let mut pairs = challenge.iter().filter_map(|it| split_once(it, b'='));
        let (_, value) =
            pairs.find(|(known, _)| known.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))?;
        str::from_utf8(unquote(value.trim_ascii())).ok()
    };
    let mut url = url::Url::parse(parameter("realm")?).ok()?;
    // Clients work the scope out themselves, so some registries leave it out of the challenge.
    let pull = pull_scope(asked);
    let scopes = parameter("scope").or(pull.as_deref()).into_iter().flat_map(str::split_whitespace);
    let pairs = parameter("service").map(|it| ("service", it)).into_iter();
    url.query_pairs_mut().extend_pairs(pairs.chain(scopes.map(|scope| ("scope", scope))));
    url.as_str().parse().ok()
}

fn pull_scope(url: &Url) -> Option<String> {
    let repository = Some(repository(url)).filter(|it| *it != url.without_query())?;
    let (_, name) = repository.get(url.origin().len()..)?.split_once(API_ROOT)?;
    Some(format!("repository:{name}:pull"))
}

/// A token from an upstream's token service.
#[derive(Debug, PartialEq, Eq)]
pub struct Token {
    /// The value for the `Authorization` header.
    pub authorization: String,
    /// For how long to use the token, which is less than its lifetime.
    pub ttl: Duration,
}

/// Reads the body of a token service's reply.
pub fn read_token(body: &[u8]) -> Option<Token> {
    /// The protocol's default lifetime, which is also its minimum.
    const USUAL_SECONDS: u64 = 60;
    const LONGEST_TOKEN: usize = 32 * 1024;
    let reply: Value = serde_json::from_slice(body).ok()?;
    let usable = |name| reply[name].as_str().filter(|it| (1..=LONGEST_TOKEN).contains(&it.len()));
    let token = usable("token").or(usable("access_token"))?;
    let seconds = reply["expires_in"].as_u64().unwrap_or(USUAL_SECONDS).min(3600);
    Some(Token {
        authorization: format!("Bearer {token}"),
        ttl: Duration::from_secs(seconds) * 3 / 4,
    })
}

/// Identifies the URL's repository. The `ns` is part of it, since one server may proxy several registries.
pub fn repository_id(url: &Url) -> Fingerprint {
    Fingerprint::of(&[
        repository(url).as_bytes(),
        named_registry(url).unwrap_or_default().as_bytes(),
    ])
}
