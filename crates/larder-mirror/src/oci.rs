//! Container registries' bearer tokens: larder gets the upstream's, and gives out its own.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_http::syntax::{split_once, starts_with_ignoring_case, unquote};
use larder_http::{Field, Headers, Url};
use larder_rules::Fingerprint;
use serde_json::{Value, json};

/// No repository's name begins with an underscore.
pub const TOKEN_PATH: &str = "/_token";
const OWN_TOKEN: &str = "larder.";

/// Clients send a password only to a token service, so larder has one. Its token is just that
/// password again, or nothing: it is the upstream that judges it, when it is used.
pub fn issue_token(authorization: Option<&[u8]>) -> String {
    let token = format!("{OWN_TOKEN}{}", BASE64.encode(authorization.unwrap_or_default()));
    json!({ "token": token, "access_token": token, "expires_in": 3600 }).to_string()
}

/// Turns one of larder's tokens back into the `Authorization` that it was issued for. Says whether there was one.
pub fn redeem_token(headers: &mut Headers) -> bool {
    let token = headers.get(Field::Authorization).and_then(|value| split_once(value, b' '));
    let wrapped = token.and_then(|(_, token)| token.strip_prefix(OWN_TOKEN.as_bytes()));
    let Some(original) = wrapped.and_then(|wrapped| BASE64.decode(wrapped).ok()) else {
        return false;
    };
    headers.remove(Field::Authorization);
    if !original.is_empty() {
        headers.add(Field::Authorization, original);
    }
    true
}

pub fn own_challenge(site: &str) -> String {
    format!("Bearer realm=\"{site}/v2{TOKEN_PATH}\",service=\"larder\"")
}

/// The start of a URL, up to the end of its repository's name. One token is good for all under it.
pub fn repository(url: &Url) -> &str {
    let (url, routes) = (url.without_query(), ["/blobs/", "/manifests/", "/tags/", "/referrers/"]);
    &url[..routes.iter().filter_map(|route| url.rfind(route)).max().unwrap_or(url.len())]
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
    // Clients work the scope out themselves, so some registries do not state it.
    let pull = pull_scope(asked);
    let scopes = parameter("scope").or(pull.as_deref()).into_iter().flat_map(str::split_whitespace);
    let pairs = parameter("service").map(|it| ("service", it)).into_iter();
    url.query_pairs_mut().extend_pairs(pairs.chain(scopes.map(|scope| ("scope", scope))));
    url.as_str().parse().ok()
}

fn pull_scope(url: &Url) -> Option<String> {
    let repository = Some(repository(url)).filter(|it| *it != url.without_query())?;
    let (_, name) = repository.get(url.origin().len()..)?.split_once("/v2/")?;
    Some(format!("repository:{name}:pull"))
}

/// The `Authorization` in a token service's reply, and for how long to use it.
pub fn read_token(body: &[u8]) -> Option<(String, Duration)> {
    /// The protocol's default, and its least.
    const USUAL_SECONDS: u64 = 60;
    const LONGEST_TOKEN: usize = 32 * 1024;
    let reply: Value = serde_json::from_slice(body).ok()?;
    let usable = |name| reply[name].as_str().filter(|it| (1..=LONGEST_TOKEN).contains(&it.len()));
    let token = usable("token").or(usable("access_token"))?;
    let seconds = reply["expires_in"].as_u64().unwrap_or(USUAL_SECONDS).min(3600);
    Some((format!("Bearer {token}"), Duration::from_secs(seconds) * 3 / 4))
}

/// containerd asks one mirror for every registry's images, and says which it means in `ns`.
pub fn named_registry(url: &Url) -> Option<String> {
    // Servers differ in which of several they take, so together they name no known registry.
    let pairs = url.query()?.split('&').filter_map(|pair| pair.split_once('='));
    let names: Vec<_> =
        pairs.filter(|(key, _)| key.eq_ignore_ascii_case("ns")).map(|(_, name)| name).collect();
    (!names.is_empty()).then(|| names.join(",").replace("%3A", ":"))
}

/// Whether the registry of this name is the server of `url`.
pub(crate) fn is_at(name: &str, url: &Url) -> bool {
    let host = url.host_and_port();
    // Some are known by their domain, and have their API on a host within it.
    let domain = host.split_once('.').filter(|(label, _)| label.starts_with("registry"));
    host == name || domain.is_some_and(|(_, domain)| domain == name)
}

/// The URL's repository, told apart from those of other registries that the same server may stand for.
pub fn repository_id(url: &Url) -> Fingerprint {
    Fingerprint::of(&[
        repository(url).as_bytes(),
        named_registry(url).unwrap_or_default().as_bytes(),
    ])
}
