//! Purge requests on the proxy's own listener: the `PURGE` method, as plugins for Varnish and Squid send
//! it, and an application's own requests, which a rule reads.

mod by_rule;
mod dialects;
mod preview;
mod site;
mod tag_pattern;

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Field, Headers, Method, RequestHead, StatusCode, Url};
use larder_rules::Reason;
use larder_site::PurgeRequest;

pub(super) use by_rule::admit_by_rule;

use super::connection_info::ConnectionInfo;
use crate::base::{Failure, Purge};
use crate::config::is_within;
use crate::deliver::Reply;
use crate::proxy::Proxy;
use site::Site;

/// Whether larder answers a request with this method itself, even if no rule reads the request. Many
/// origins would answer a `BAN` with a 200, which its sender would take for a purge.
pub(super) fn is_taken(proxy: &Proxy, method: &Method) -> bool {
    !proxy.settings.access.purge_from.is_empty()
        && matches!(method.as_str(), "PURGE" | "BAN" | "PURGEKEYS" | "URIBAN")
}

/// What the request asks to purge, if a rule reads it. A visitor's GET is no purge, since the site may have a page at
/// that path.
#[inline]
pub(super) fn read_by_rule(
    proxy: &Proxy,
    peer: IpAddr,
    RequestHead { method, headers, .. }: &RequestHead,
    url: &Url,
) -> Option<PurgeRequest> {
    let is_read = matches!(*method, Method::GET | Method::HEAD);
    if !proxy.has_site_rules() || is_read && !is_within(&proxy.settings.access.purge_from, peer) {
        return None;
    }
    let purge = proxy.purge_request(peer, method, url, headers)?;
    (!is_read || check_sender(proxy, peer, headers).is_ok()).then_some(purge)
}

/// Checks that the client may purge, and gives what a request that no rule reads asks to purge.
pub(super) fn admit(
    proxy: &Proxy,
    info: &ConnectionInfo,
    method: &Method,
    url: &Url,
    headers: &Headers,
) -> Result<Vec<Purge>, Failure> {
    check_plain_purge(proxy, info.client, method, url, headers)?;
    let target = url.path_and_query();
    let urls = Site::new(proxy, info, url).stored_urls(target);
    Ok(urls
        .into_iter()
        .map(if as_prefix(target).is_some() { Purge::Prefix } else { Purge::Url })
        .collect())
}

fn check_plain_purge(
    proxy: &Proxy,
    peer: IpAddr,
    method: &Method,
    url: &Url,
    headers: &Headers,
) -> Result<(), Failure> {
    check_sender(proxy, peer, headers)?;
    dialects::refuse_tags(headers)?;
    dialects::refuse_url_pattern(url, headers)?;
    if method != "PURGE" {
        return Err(Failure::bad_request(format!(
            "nothing was purged: no rule reads this {method} request. Use the application's --preset, \
             or a rule with a `purge` table"
        )));
    }
    Ok(())
}

fn check_sender(proxy: &Proxy, peer: IpAddr, headers: &Headers) -> Result<(), Failure> {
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
    Ok(())
}

/// The target without its final `*`, or the `.*` that WordPress's plugins write.
fn as_prefix(target: &str) -> Option<&str> {
    target.strip_suffix(".*").or(target.strip_suffix('*'))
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
