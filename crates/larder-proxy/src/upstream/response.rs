//! The two results of a fetch: the head of a reply, or an error.

use std::net::IpAddr;

use larder_http::credentials::is_connection_scheme;
use larder_http::syntax::format_date;
use larder_http::{Field, Method, ResponseHead, StatusCode, Url, raw_bytes};
use larder_rules::{Time, hide_tag_headers};

use super::{Destination, PeerStatus, Role, UpstreamBody};
use crate::base::{Failure, Moment, Outcome};
use crate::deliver::{Content, Head, Reply};
use crate::plan::Request;

/// A reply from upstream, with its body still to be read.
pub(crate) struct UpstreamResponse {
    /// Without hop-by-hop fields, and with a `Date`.
    pub(crate) head: ResponseHead,
    pub(crate) body: Box<UpstreamBody>,
    /// The origin's address. Unknown behind a parent.
    pub(crate) address: Option<IpAddr>,
    pub(crate) requested: Moment,
    pub(crate) received: Time,
    /// The reply came over a connection that one user has logged in.
    pub(crate) is_pinned: bool,
    /// What the sender said about the reply, if the sender is another member.
    pub(crate) peer_status: Option<PeerStatus>,
}

impl UpstreamResponse {
    /// The reply as it goes straight to the client, at the client's pace.
    pub(crate) fn relay(self, request: &Request, outcome: Outcome) -> Reply {
        let Self { head, mut body, address, .. } = self;
        let content = match body.take_switched() {
            Some(wire) => Content::switched(wire),
            None if request.method == Method::HEAD || !head.may_have_body() => Content::absent(),
            None => Content::relayed(body.length(), body.into_stream()),
        };
        Reply { address, ..Reply::new(Head::Own(head), content, outcome) }
    }
}

pub(crate) struct FetchError {
    pub(crate) failure: Failure,
    /// Whether the origin may have acted on the request.
    pub(crate) was_sent: bool,
}

impl FetchError {
    pub(crate) fn before_sending(failure: Failure) -> Self {
        Self { failure, was_sent: false }
    }

    pub(crate) fn after_sending(failure: Failure) -> Self {
        Self { failure, was_sent: true }
    }

    /// Two attempts' errors as one. An origin that had the request decides the status, over one that is down.
    pub(super) fn following(self, earlier: Option<Self>) -> Self {
        let Some(earlier) = earlier else { return self };
        let text = format!("{}; then {}", earlier.failure, self.failure);
        let deciding = if earlier.was_sent && !self.was_sent { earlier } else { self };
        Self { failure: Failure { text, ..deciding.failure }, ..deciding }
    }
}

impl From<FetchError> for Failure {
    fn from(error: FetchError) -> Self {
        error.failure
    }
}

/// Makes an origin's head fit to be stored and sent on.
pub(super) fn normalize_head(
    head: &mut ResponseHead,
    request: &Request,
    destination: &Destination<'_>,
    now: Time,
) {
    let upgrade: Vec<_> = match head.status {
        StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED => {
            head.headers.all(Field::Upgrade).map(Vec::from).collect()
        }
        _ => Vec::new(),
    };
    let headers = &mut head.headers;
    headers.remove_hop_by_hop();
    upgrade.iter().for_each(|protocols| headers.add(Field::Upgrade, protocols));
    if !headers.has(Field::Date) {
        headers.add(Field::Date, format_date(now.seconds()));
    }
    if destination.peer().is_none() {
        headers.remove(Field::LarderTags);
        apply_reply_rules(head, request);
    }
    let headers = &mut head.headers;
    // A member of the first release passes the application's tag headers on as they came.
    hide_tag_headers(headers, &request.plan().route.options.tag_headers);
    match destination.role {
        Role::Origin => {
            for field in [Field::Location, Field::ContentLocation] {
                let link = headers.only(field);
                if let Some(link) = link.and_then(|it| public_link(it, destination, request)) {
                    headers.set(field, raw_bytes::to_wire(&link));
                }
            }
        }
        // Browsers try these schemes only through a proxy that says so (RFC 4559 section 6).
        Role::Site if headers.all(Field::WwwAuthenticate).any(is_connection_scheme) => {
            headers.push(b"Proxy-Support", b"Session-Based-Authentication");
        }
        Role::Site | Role::Peer(_) => {}
    }
}

fn apply_reply_rules(head: &mut ResponseHead, request: &Request) {
    let options = &request.plan().route.options;
    request.remove_ignored_headers(head);
    // Several ranges may be those of an HTML page, which is then fetched whole.
    let is_html = |name| head.headers.has_media_type(name);
    if options.esi_always && ["text/html", "multipart/byteranges"].into_iter().any(is_html) {
        larder_rules::mark_as_esi_template(&mut head.headers);
    }
}

/// A link to the origin's own address, as the client must spell it.
fn public_link(link: &[u8], origin: &Destination<'_>, request: &Request) -> Option<String> {
    let asked = &request.url;
    let prefix = request.plan().route.stripped_prefix.as_deref().unwrap_or_default();
    let link = &*raw_bytes::from_wire(link);
    let (site, path) = match link.split_once("://").filter(|_| !link.starts_with('/')) {
        Some((scheme, rest)) => {
            let end = scheme.len() + "://".len() + rest.find(['/', '?', '#']).unwrap_or(rest.len());
            let site: Url = link[..end].parse().ok()?;
            // An origin that is sent the client's `Host` still knows nothing of a stripped prefix.
            let is_own = site.origin() == origin.server.origin()
                || (!prefix.is_empty() && site.host_and_port() == asked.host_and_port());
            is_own.then_some((asked.origin(), &link[end..]))?
        }
        None => {
            let is_moved = !origin.base_path().is_empty() || !prefix.is_empty();
            (link.starts_with('/') && !link.starts_with("//") && is_moved).then_some(("", link))?
        }
    };
    let path = path.strip_prefix(origin.base_path())?;
    // An origin that reads `X-Forwarded-Prefix` has added the prefix itself.
    let has_prefix = path
        .strip_prefix(prefix)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']));
    let site = &[site, if has_prefix { "" } else { prefix }].concat();
    match path.chars().next() {
        // Without a site before it, this path would name another host.
        Some('/') if site.is_empty() && path[1..].starts_with(['/', '\\']) => {
            Some([asked.origin(), path].concat())
        }
        Some('/') => Some([site, path].concat()),
        None | Some('?' | '#') => Some([site, "/", path].concat()),
        Some(_) => None,
    }
}
