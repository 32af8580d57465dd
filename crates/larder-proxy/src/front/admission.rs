//! From a parsed head to what is to be done about it (RFC 9112 section 3, RFC 9110 section 7).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use larder_http::h1::{Framing, Malformed};
use larder_http::syntax::{
    number, split_once, starts_with_ignoring_case, unquote, without_credentials,
};
use larder_http::{
    Authority, Field, FieldSet, Headers, Method, RequestHead, Scheme, StatusCode, Url, Version,
    raw_bytes,
};
use larder_mirror::MirrorRequest;
use larder_rules::Reason;

use crate::base::{Failure, Purge};
use crate::cluster::PeerRequest;
use crate::config::is_within;
use crate::deliver::{Head, Reply};
use crate::plan::{Arrival, FromMember, Message, Request};
use crate::proxy::Proxy;
use crate::telemetry::Entry;
use crate::wire::Session;

/// A request as the connection has read it.
pub(super) struct Received {
    pub(super) head: RequestHead,
    pub(super) framing: Framing,
    /// The connection's session, if an earlier request has logged the connection in.
    pub(super) logged_in: Option<Arc<Session>>,
}

pub(super) enum Task {
    Request(Request),
    Tunnel(Box<Tunnel>),
    /// A message from another member.
    Call(Vec<u8>),
    Purge(Vec<Purge>),
    /// The request is for the proxy itself.
    Local(Reply),
}

pub(super) struct Tunnel {
    pub(super) server: Authority,
    pub(super) headers: Headers,
    /// If another member asks for it.
    pub(super) from_member: Option<FromMember>,
    pub(super) user: Option<String>,
}

/// The two ends of a client's connection.
pub(super) struct Ends {
    pub(super) client: IpAddr,
    pub(super) local: Option<SocketAddr>,
    pub(super) security: Security,
}

pub(super) enum Security {
    Plain,
    /// It is plain, on a listener for TLS. Only the members of a cluster may go on so.
    TlsExpected,
    Tls,
    Intercepted(Box<Inside>),
}

/// What the CONNECT of an intercepted tunnel said.
pub(super) struct Inside {
    pub(super) server: Authority,
    pub(super) user: Option<String>,
}

impl From<Malformed> for Failure {
    fn from(fault: Malformed) -> Self {
        Self::new(fault.status(), Reason::BadRequest, format!("the request is invalid: {fault}"))
    }
}

pub(super) fn admit(
    proxy: &Proxy,
    ends: &Ends,
    Received { head, framing, logged_in }: Received,
    mut entry: Option<&mut Entry>,
) -> Result<Task, Failure> {
    let access = &proxy.settings.access;
    access.admit(ends.client)?;
    let is_inside = matches!(ends.security, Security::Intercepted(_));
    // A mirror's clients do not know that it is a proxy too, and could not give it a password.
    let mirrored =
        (proxy.is_forward() && !is_inside).then(|| for_mirror(proxy, ends, &head)).flatten();
    let user = match &ends.security {
        Security::TlsExpected => {
            return Err(Failure::bad_request("this port speaks TLS: use https://"));
        }
        Security::Intercepted(inside) => inside.user.as_deref(),
        _ if mirrored.is_some() => None,
        _ => access.authenticate(head.headers.get(Field::ProxyAuthorization))?,
    };
    if let Some(entry) = &mut entry {
        entry.user = user.map(str::to_owned);
    }
    if head.method == Method::CONNECT {
        return match proxy.is_forward() {
            _ if is_inside || head.version == Version::Http2 => {
                Err(Failure::denied("no tunnel is opened inside another, or over HTTP/2"))
            }
            true => tunnel(head, framing, None, user),
            false => {
                Err(Failure::denied("this is a reverse proxy or a mirror, and it opens no tunnels"))
            }
        };
    }
    let is_last_hop = matches!(head.method, Method::OPTIONS | Method::TRACE)
        && (head.headers.get(Field::MaxForwards).and_then(number) == Some(0)
            || (head.target == "*" && proxy.is_forward() && !is_inside));
    if is_last_hop {
        return Ok(Task::Local(answer_as_last_hop(proxy, &head)));
    }
    let role = if proxy.is_forward() { Role::ForwardProxy } else { Role::Server };
    let (url, mirrored) = match mirrored {
        Some(ForMirror { url, request }) => (url, Some(request)),
        None => (target_url(proxy, ends, &head, role)?, None),
    };
    if let Some(entry) = entry {
        entry.url = Some(larder_http::secrets::redact(url.as_str()).into_owned());
    }
    if head.method == "PURGE" && !access.purge_from.is_empty() {
        return super::purge_method::admit(proxy, ends.client, &url, &head.headers)
            .map(Task::Purge);
    }
    let planner = &proxy.pipeline.planner;
    let arrival = Arrival { session: logged_in, ..proxy.arrival(ends.client) };
    let message = message(head, url, framing);
    let request = match mirrored {
        Some(mirrored) => planner.resolve_for_mirror(message, arrival, mirrored),
        None => planner.resolve(message, arrival),
    };
    proxy.pipeline.admit(request?).map(Task::Request)
}

/// A request that a forward proxy has for its own address, and so for one of its mirrors.
struct ForMirror {
    url: Url,
    request: Result<MirrorRequest, String>,
}

fn for_mirror(proxy: &Proxy, ends: &Ends, head: &RequestHead) -> Option<ForMirror> {
    let rules = &proxy.settings.rules;
    let url =
        (!rules.mirrors.is_empty()).then(|| target_url(proxy, ends, head, Role::Server).ok())??;
    let is_local =
        || ends.local.is_some_and(|local| local.to_string() == url.authority().to_string());
    let request = (head.target.starts_with('/') || is_local())
        .then(|| rules.mirror_request(&url).or_else(|| rules.stray_mirror_request(&url)))??;
    Some(ForMirror { url, request })
}

/// The member that the client asked has checked the client.
pub(super) fn admit_from_member(
    proxy: &Proxy,
    request: PeerRequest,
    Received { head, framing, logged_in }: Received,
) -> Result<Task, Failure> {
    let FromMember { hop, client, plan } = match request {
        PeerRequest::Message(message) => return Ok(Task::Call(message)),
        PeerRequest::ForClient(sent) if head.method == Method::CONNECT => {
            return tunnel(head, framing, Some(sent), None);
        }
        PeerRequest::ForClient(sent) => sent,
    };
    let url = head.target.parse().map_err(|error| Failure::bad_request(format!("{error}")))?;
    let pipeline = &proxy.pipeline;
    let arrival = Arrival { client, session: logged_in, at: proxy.clock.now(), hop };
    let request = pipeline.planner.resolve_received(message(head, url, framing), arrival, plan)?;
    pipeline.admit(request.placed_here(hop, pipeline.peers.reason_to_bypass())).map(Task::Request)
}

fn message(mut head: RequestHead, url: Url, framing: Framing) -> Message {
    // `OPTIONS http://host` is `OPTIONS *` for that host (RFC 9112 section 3.2.4).
    let is_asterisk = head.method == Method::OPTIONS
        && url.path_and_query() == "/"
        && !head.target.ends_with('/');
    remove_hop_by_hop(&mut head);
    let RequestHead { method, version, headers, .. } = head;
    Message { method, url, version, headers, has_body: framing != Framing::Length(0), is_asterisk }
}

fn tunnel(
    head: RequestHead,
    framing: Framing,
    from_member: Option<FromMember>,
    user: Option<&str>,
) -> Result<Task, Failure> {
    if framing != Framing::Length(0) {
        return Err(Failure::bad_request("a CONNECT request cannot have a body"));
    }
    let invalid = |error| Failure::bad_request(format!("CONNECT needs HOST:PORT, and {error}"));
    let server = Authority::parse(&head.target, None).map_err(invalid)?;
    let user = user.map(str::to_owned);
    Ok(Task::Tunnel(Box::new(Tunnel { server, headers: head.headers, from_member, user })))
}

/// What the client takes larder to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    ForwardProxy,
    Server,
}

fn target_url(proxy: &Proxy, ends: &Ends, head: &RequestHead, role: Role) -> Result<Url, Failure> {
    // wget leaves credentials in the URL, and sends them properly when the origin asks.
    let (headers, target) = (&head.headers, &*without_credentials(&head.target));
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
    let local = || ends.local.map(|local| local.to_string()).unwrap_or_default();
    if role == Role::ForwardProxy && !matches!(ends.security, Security::Intercepted(_)) {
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
    if let Security::Intercepted(inside) = &ends.security {
        return inside.url(host, path);
    }
    let own_scheme =
        if matches!(ends.security, Security::Tls) { Scheme::Https } else { Scheme::Http };
    let trusted = is_within(&proxy.settings.trusted_proxies, ends.client);
    let claimed = |field, name| trusted.then(|| forwarded(headers, field, name)).flatten();
    let scheme =
        claimed(Field::XForwardedProto, "proto").and_then(Scheme::parse).unwrap_or(own_scheme);
    match claimed(Field::XForwardedHost, "host").or(host) {
        Some(host) => Url::new(scheme, host, path),
        None => Url::new(scheme, &local(), path),
    }
    .map_err(invalid)
}

impl Inside {
    /// The URL is on the tunnel's own server, whatever the request says, so no other's key can be reached.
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
/// members may be the client's own invention.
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

/// Keeps the two that have a meaning for the next hop as well.
fn remove_hop_by_hop(head: &mut RequestHead) {
    let headers = &mut head.headers;
    if !headers.has_any(FieldSet::HOP_BY_HOP) {
        return;
    }
    // These two would carry further requests past the cache and the routes.
    let is_http = |protocol: &&[u8]| {
        ["h2c", "tls/", "http/"].iter().any(|p| starts_with_ignoring_case(protocol, p))
    };
    let upgrades =
        head.version == Version::Http11 && headers.has_member(Field::Connection, "upgrade");
    let protocols: Vec<_> =
        headers.members(Field::Upgrade).filter(|p| upgrades && !is_http(p)).collect();
    let (protocols, trailers) =
        (protocols.join(&b", "[..]), headers.has_member(Field::Te, "trailers"));
    headers.remove_hop_by_hop();
    if !protocols.is_empty() {
        headers.add(Field::Upgrade, protocols);
    }
    if trailers {
        headers.add(Field::Te, "trailers");
    }
}

/// RFC 9110 sections 7.6.2, 9.3.7 and 9.3.8.
fn answer_as_last_hop(proxy: &Proxy, head: &RequestHead) -> Reply {
    let mut echo = Vec::new();
    if head.method == Method::TRACE {
        let target = raw_bytes::percent_encoded(&head.target);
        echo = format!("TRACE {target} HTTP/{}\r\n", head.version.number()).into_bytes();
        let mut headers = head.headers.clone();
        headers.remove_credentials();
        headers.write(FieldSet::NONE, &mut echo);
        echo.extend_from_slice(b"\r\n");
    }
    let text = String::from_utf8_lossy(&echo).into_owned();
    let mut reply = Reply::local(StatusCode::OK, Reason::Addressed, text, proxy.clock.time());
    if let (Head::Own(own), true) = (&mut reply.head, head.method == Method::TRACE) {
        own.headers.set(Field::ContentType, "message/http");
    }
    reply
}
