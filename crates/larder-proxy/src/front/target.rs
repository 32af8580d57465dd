//! Works out the URL that a request is for (RFC 9112 section 3.3).

use larder_http::syntax::{split_once, unquote, without_credentials};
use larder_http::{
    Authority, Field, Headers, Method, RequestHead, Scheme, StatusCode, Url, Version,
};
use larder_rules::Reason;

use super::connection_info::{ConnectionInfo, InterceptedTunnel, Security};
use crate::base::Failure;
use crate::config::is_within;
use crate::proxy::Proxy;

/// What the client takes larder to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    ForwardProxy,
    Server,
}

pub(super) fn target_url(
    proxy: &Proxy,
    info: &ConnectionInfo,
    head: &RequestHead,
    role: Role,
) -> Result<Url, Failure> {
    // wget leaves credentials in the URL, and sends them properly when the origin asks.
    let target = &*without_credentials(&head.target);
    let headers = &head.headers;
    let invalid = |error| Failure::bad_request(format!("the request's URL is invalid: {error}"));
    let host = match headers.only(Field::Host).map(std::str::from_utf8) {
        Some(Ok(host)) => Some(host),
        None if !headers.has(Field::Host) && head.version == Version::Http10 => None,
        _ => {
            return Err(Failure::bad_request(
                "the request must have exactly one valid Host header",
            ));
        }
    };
    let is_path = target.starts_with('/') || (target == "*" && head.method == Method::OPTIONS);
    let local = || info.local.map(|local| local.to_string()).unwrap_or_default();
    if role == Role::ForwardProxy && !matches!(info.security, Security::Intercepted(_)) {
        return match is_path {
            false => target.parse().map_err(invalid),
            true => Err(Failure::bad_request(format!(
                "this is a forward proxy, so a request must name a whole URL. \
                 Try: curl -x http://{} http://example.com/",
                local()
            ))),
        };
    }
    let absolute = (!is_path).then(|| target.parse::<Url>()).transpose().map_err(invalid)?;
    let (host, path) = match &absolute {
        Some(url) => (Some(url.host_and_port()), url.path_and_query()),
        None => (host.filter(|host| !host.is_empty()), target.trim_start_matches('*')),
    };
    if let Security::Intercepted(tunnel) = &info.security {
        return tunnel.url(host, path);
    }
    let own_scheme =
        if matches!(info.security, Security::Tls) { Scheme::Https } else { Scheme::Http };
    let trusted = is_within(&proxy.settings.trusted_proxies, info.client);
    let claimed = |field, name| trusted.then(|| forwarded(headers, field, name)).flatten();
    let scheme =
        claimed(Field::XForwardedProto, "proto").and_then(Scheme::parse).unwrap_or(own_scheme);
    match claimed(Field::XForwardedHost, "host").or(host) {
        Some(host) => Url::new(scheme, host, path),
        None => Url::new(scheme, &local(), path),
    }
    .map_err(invalid)
}

impl InterceptedTunnel {
    /// The URL is always on the tunnel's own server, so a request cannot reach another server's cache keys.
    fn url(&self, host: Option<&str>, path: &str) -> Result<Url, Failure> {
        let server = &self.server;
        let is_same = |named: Authority| {
            named.host.trim_end_matches('.') == server.host.trim_end_matches('.')
                && named.port == server.port
        };
        if host.is_some_and(|host| !Authority::parse(host, Some(server.port)).is_ok_and(is_same)) {
            let text = format!("this tunnel is to {server}, and the request names another host");
            return Err(Failure::new(StatusCode::MISDIRECTED_REQUEST, Reason::BadRequest, text));
        }
        Url::new(Scheme::Https, &server.to_string(), path)
            .map_err(|error| Failure::bad_request(format!("the request's URL is invalid: {error}")))
    }
}

/// What the nearest proxy says in `field`, or else in this parameter of `Forwarded`. Earlier
/// values in the list may be forged by the client.
fn forwarded<'a>(headers: &'a Headers, field: Field, parameter: &str) -> Option<&'a str> {
    let value = headers.members(field).last().or_else(|| {
        let pairs = headers.members(Field::Forwarded).last()?.split(|&byte| byte == b';');
        let mut pairs = pairs.filter_map(|pair| split_once(pair.trim_ascii(), b'='));
        pairs
            .find(|(name, _)| name.eq_ignore_ascii_case(parameter.as_bytes()))
            .map(|(_, v)| unquote(v))
    });
    std::str::from_utf8(value?).ok()
}
