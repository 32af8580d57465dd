//! The `PURGE` method, as plugins for Varnish and Squid send it.

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Field, Headers, Scheme, StatusCode, Url};
use larder_rules::Reason;

use crate::base::{Failure, Purge};
use crate::config::is_within;
use crate::deliver::Reply;
use crate::proxy::Proxy;

/// Checks that `peer` may purge, and gives what the request asks to purge.
pub(super) fn admit(
    proxy: &Proxy,
    peer: IpAddr,
    url: &Url,
    headers: &Headers,
) -> Result<Vec<Purge>, Failure> {
    // If a listed proxy relays the request, the original sender must be listed too.
    let is_relayed = headers.has(Field::XForwardedFor) || headers.has(Field::Forwarded);
    let sender = headers
        .members(Field::XForwardedFor)
        .last()
        .and_then(|text| std::str::from_utf8(text).ok()?.parse().ok());
    let is_listed = |address| is_within(&proxy.settings.access.purge_from, address);
    if !is_listed(peer) || (is_relayed && !sender.is_some_and(is_listed)) {
        return Err(Failure::denied(format!(
            "{} may not purge: it is not in --purge-from",
            sender.filter(|_| is_listed(peer)).unwrap_or(peer)
        )));
    }
    // WordPress's plugins write a prefix as `/.*`.
    let target = url.path_and_query();
    let prefix = target.strip_suffix(".*").or(target.strip_suffix('*'));
    // A site's plugin speaks plain HTTP to the cache, although its visitors came by HTTPS.
    let schemes = [Scheme::Http, Scheme::Https]
        .into_iter()
        .filter(|&scheme| !proxy.is_forward() || scheme == url.scheme());
    let urls = schemes
        .filter_map(|scheme| Url::new(scheme, url.host_and_port(), prefix.unwrap_or(target)).ok());
    let urls = urls.flat_map(|url| proxy.locate(&url)).map(|located| located.url);
    Ok(urls.map(if prefix.is_some() { Purge::Prefix } else { Purge::Url }).collect())
}

pub(super) async fn run(proxy: Arc<Proxy>, purges: Vec<Purge>) -> Reply {
    let purged = proxy.purge_everywhere(purges).await;
    let now = proxy.clock.time();
    match purged.shortfall() {
        Some(text) => proxy.fail(&Failure::bad_gateway(text)),
        None => Reply::local(
            StatusCode::OK,
            Reason::Addressed,
            format!("purged {}\n", purged.count),
            now,
        ),
    }
}
