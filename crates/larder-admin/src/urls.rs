//! From what an operator typed to the URLs that it means.

use larder_http::syntax::without_credentials;
use larder_http::{Scheme, Url};
use larder_proxy::{Located, Proxy, Purge};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum UrlMatch {
    Exact,
    Prefix,
}

fn has_scheme(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?']))
}

pub(crate) fn typed_url(text: &str) -> Result<Url, String> {
    let text = text.trim().replace(' ', "%20");
    let text = if has_scheme(&text) { text } else { format!("http://{text}") };
    let typed = without_credentials(&text).parse::<Url>();
    typed.map_err(|error| format!("{error}; write it as http://HOST/PATH"))
}

/// The URL under both schemes, unless this is a forward proxy and `text` names a scheme. A reverse
/// proxy serves one site whether or not its visitors came by HTTPS.
fn typed_urls(proxy: &Proxy, text: &str) -> Result<Vec<Url>, String> {
    let typed = typed_url(text)?;
    let other = if typed.scheme() == Scheme::Http { Scheme::Https } else { Scheme::Http };
    let other = Url::new(other, typed.host_and_port(), typed.path_and_query()).ok();
    Ok([typed]
        .into_iter()
        .chain(other.filter(|_| !has_scheme(text) || !proxy.is_forward()))
        .collect())
}

/// The URLs under which the cache would store `text`. A mirror stores under its upstream's URL, and a
/// rule may leave query parameters out.
pub(crate) fn locate(proxy: &Proxy, text: &str) -> Result<Vec<Located>, String> {
    let mut all: Vec<_> =
        typed_urls(proxy, text)?.iter().flat_map(|url| proxy.locate(url)).collect();
    all.dedup_by(|one, other| one.url == other.url);
    Ok(all)
}

/// The purges that `text` stands for. A path alone means that path on any host.
pub(crate) fn purges(proxy: &Proxy, text: &str, how: UrlMatch) -> Result<Vec<Purge>, String> {
    let is_prefix = how == UrlMatch::Prefix;
    let whole = if is_prefix { Purge::Prefix } else { Purge::Url };
    let stored_urls = |text: &str| -> Result<Vec<Url>, String> {
        Ok(match is_prefix {
            true => {
                typed_urls(proxy, text)?.iter().flat_map(|url| proxy.locate_prefix(url)).collect()
            }
            false => locate(proxy, text)?.into_iter().map(|located| located.url).collect(),
        })
    };
    if is_prefix && text.contains('#') {
        Err("clients never send what follows #, so it cannot narrow a prefix".into())
    } else if text.starts_with('/') {
        const ANY_HOST: &str = "any.invalid";
        let mut urls = stored_urls(&format!("{ANY_HOST}{text}"))?;
        // A route's rules may store the path in another form.
        let routes = proxy.settings.routes.iter().filter(|_| proxy.has_site_rules());
        for host in routes.filter_map(|route| route.host.as_ref()) {
            let forms = stored_urls(&format!("{}{text}", host.to_string().replace('*', "any")))?;
            for url in forms
                .iter()
                .filter_map(|it| Url::new(Scheme::Http, ANY_HOST, it.path_and_query()).ok())
            {
                if !urls.contains(&url) {
                    urls.push(url);
                }
            }
        }
        let purges = urls.into_iter().filter_map(|url| match url.host() {
            ANY_HOST if url.scheme() == Scheme::Https => None,
            ANY_HOST => Some(if is_prefix { Purge::PathPrefix(url) } else { Purge::Path(url) }),
            _ => Some(whole(url)),
        });
        Ok(purges.collect())
    } else {
        Ok(stored_urls(text)?.into_iter().map(whole).collect())
    }
}
