//! Checks a parsed head and its sender, and decides what kind of request it is (RFC 9112 section 3, RFC 9110 section 7).

use std::sync::Arc;

use larder_http::h1::{Framing, Malformed};
use larder_http::syntax::{number, starts_with_ignoring_case};
use larder_http::{
    Authority, Field, FieldSet, Headers, Method, RequestHead, StatusCode, Url, Version, raw_bytes,
};
use larder_mirror::MirrorRequest;
use larder_rules::Reason;

use super::connection_info::{ConnectionInfo, Security};
use super::purge_method;
use super::target::{Role, target_url};
use crate::base::{Failure, Purge};
use crate::cluster::PeerRequest;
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

pub(super) enum Admitted {
    Request(Request),
    Connect(Box<ConnectRequest>),
    /// A message from another member.
    PeerMessage(Vec<u8>),
    Purge(Vec<Purge>),
    /// The request is for the proxy itself.
    Local(Reply),
}

pub(super) struct ConnectRequest {
    pub(super) server: Authority,
    pub(super) headers: Headers,
    /// Set if another member asks for the tunnel, on behalf of a client.
    pub(super) from_member: Option<FromMember>,
    pub(super) user: Option<String>,
}

impl From<Malformed> for Failure {
    fn from(fault: Malformed) -> Self {
        Self::new(fault.status(), Reason::BadRequest, format!("the request is invalid: {fault}"))
    }
}

pub(super) fn admit(
    proxy: &Proxy,
    info: &ConnectionInfo,
    Received { head, framing, logged_in }: Received,
    mut entry: Option<&mut Entry>,
) -> Result<Admitted, Failure> {
    let access = &proxy.settings.access;
    access.admit(info.client)?;
    let is_intercepted = matches!(info.security, Security::Intercepted(_));
    // A mirror's clients do not know that it is a proxy too, and could not give it a password.
    let mirrored =
        (proxy.is_forward() && !is_intercepted).then(|| for_mirror(proxy, info, &head)).flatten();
    let user = match &info.security {
        Security::TlsExpected => {
            return Err(Failure::bad_request("this port speaks TLS: use https://"));
        }
        Security::Intercepted(tunnel) => tunnel.user.as_deref(),
        _ if mirrored.is_some() => None,
        _ => access.authenticate(head.headers.get(Field::ProxyAuthorization))?,
    };
    if let Some(entry) = &mut entry {
        entry.user = user.map(str::to_owned);
    }
    if head.method == Method::CONNECT {
        return match proxy.is_forward() {
            _ if is_intercepted || head.version == Version::Http2 => {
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
            || (head.target == "*" && proxy.is_forward() && !is_intercepted));
    if is_last_hop {
        return Ok(Admitted::Local(answer_as_last_hop(proxy, &head)));
    }
    let role = if proxy.is_forward() { Role::ForwardProxy } else { Role::Server };
    let (url, mirrored) = match mirrored {
        Some(ForMirror { url, request }) => (url, Some(request)),
        None => (target_url(proxy, info, &head, role)?, None),
    };
    if let Some(entry) = entry {
        entry.url = Some(larder_http::secrets::redact(url.as_str()).into_owned());
    }
    if let Some(purge) = purge_method::read_by_rule(proxy, info.client, &head, &url) {
        return purge_method::admit_by_rule(proxy, info, &url, &head.headers, &purge)
            .map(Admitted::Purge);
    } else if purge_method::is_taken(proxy, &head.method) {
        return purge_method::admit(proxy, info, &head.method, &url, &head.headers)
            .map(Admitted::Purge);
    }
    let planner = &proxy.pipeline.planner;
    let arrival = Arrival { session: logged_in, ..proxy.arrival(info.client) };
    let message = message(head, url, framing);
    let request = match mirrored {
        Some(mirrored) => planner.resolve_for_mirror(message, arrival, mirrored),
        None => planner.resolve(message, arrival),
    };
    proxy.pipeline.admit(request?).map(Admitted::Request)
}

/// A request that a forward proxy has for its own address, and so for one of its mirrors.
struct ForMirror {
    url: Url,
    request: Result<MirrorRequest, String>,
}

fn for_mirror(proxy: &Proxy, info: &ConnectionInfo, head: &RequestHead) -> Option<ForMirror> {
    let rules = &proxy.settings.rules;
    let url =
        (!rules.mirrors.is_empty()).then(|| target_url(proxy, info, head, Role::Server).ok())??;
    let is_local =
        || info.local.is_some_and(|local| local.to_string() == url.authority().to_string());
    let request = (head.target.starts_with('/') || is_local())
        .then(|| rules.mirror_request(&url).or_else(|| rules.stray_mirror_request(&url)))??;
    Some(ForMirror { url, request })
}

/// Access is not checked here, since the member that the client connected to has checked it.
pub(super) fn admit_from_member(
    proxy: &Proxy,
    request: PeerRequest,
    Received { head, framing, logged_in }: Received,
) -> Result<Admitted, Failure> {
    let FromMember { hop, client, plan } = match request {
        PeerRequest::Message(message) => return Ok(Admitted::PeerMessage(message)),
        PeerRequest::ForClient(sent) if head.method == Method::CONNECT => {
            return tunnel(head, framing, Some(sent), None);
        }
        PeerRequest::ForClient(sent) => sent,
    };
    let url = head.target.parse().map_err(|error| Failure::bad_request(format!("{error}")))?;
    let pipeline = &proxy.pipeline;
    let arrival = Arrival { client, session: logged_in, at: proxy.clock.now(), hop };
    let request = pipeline.planner.resolve_received(message(head, url, framing), arrival, plan)?;
    pipeline
        .admit(request.placed_here(hop, pipeline.peers.reason_to_bypass()))
        .map(Admitted::Request)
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
) -> Result<Admitted, Failure> {
    if framing != Framing::Length(0) {
        return Err(Failure::bad_request("a CONNECT request cannot have a body"));
    }
    let invalid = |error| Failure::bad_request(format!("CONNECT needs HOST:PORT, and {error}"));
    let server = Authority::parse(&head.target, None).map_err(invalid)?;
    let user = user.map(str::to_owned);
    Ok(Admitted::Connect(Box::new(ConnectRequest {
        server,
        headers: head.headers,
        from_member,
        user,
    })))
}

/// Keeps `Upgrade` and `TE: trailers`, which have a meaning for the next hop as well.
fn remove_hop_by_hop(head: &mut RequestHead) {
    let headers = &mut head.headers;
    if !headers.has_any(FieldSet::HOP_BY_HOP) {
        return;
    }
    // An upgrade to one of these would carry further requests past the cache and the routes.
    let is_http = |protocol: &&[u8]| {
        ["h2c", "tls/", "http/"].iter().any(|p| starts_with_ignoring_case(protocol, p))
    };
    let upgrades =
        head.version == Version::Http11 && headers.has_member(Field::Connection, "upgrade");
    let protocols: Vec<_> =
        headers.members(Field::Upgrade).filter(|p| upgrades && !is_http(p)).collect();
    let protocols = protocols.join(&b", "[..]);
    let takes_trailers = headers.has_member(Field::Te, "trailers");
    headers.remove_hop_by_hop();
    if !protocols.is_empty() {
        headers.add(Field::Upgrade, protocols);
    }
    if takes_trailers {
        headers.add(Field::Te, "trailers");
    }
}

/// Answers an OPTIONS or a TRACE that may go no further. RFC 9110 sections 7.6.2, 9.3.7 and 9.3.8.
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
    if head.method == Method::TRACE
        && let Head::Own(own) = &mut reply.head
    {
        own.headers.set(Field::ContentType, "message/http");
    }
    reply
}
