//! Asking an origin or a parent: which one, over which connection, and what to do when it fails.

mod buffering;
mod connect;
mod descriptors;
mod egress;
mod exchange;
mod http1;
mod http2;
mod http2_upload;
mod incoming;
mod outgoing;
mod pool;
mod registries;
mod ruled;
mod ruled_vary;
mod session;
mod tls;
mod tunnels;
mod upload;

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Headers, ResponseHead, Scheme, Url};
use larder_rules::{Reason, Time};

pub(crate) use buffering::LONGEST_PAUSE;
pub use connect::{is_local, reaches};
pub(crate) use egress::Egress;
pub(crate) use incoming::UpstreamBody;
pub(crate) use session::Session;
pub use tls::ExtraRoots;
pub(crate) use tunnels::FarEnd;
pub(crate) use upload::{Stream as UploadStream, Upload};

use crate::base::clock::Moment;
use crate::cluster::{Hop, Pass, PeerStatus};
use crate::config::routes::Origin;
use crate::{Failure, Parent, Proxy, Request};

/// Whose `If-None-Match` and `If-Modified-Since` go upstream.
#[derive(Clone, Copy)]
pub(crate) enum Conditions<'a> {
    Clients,
    /// Those for a stored reply with these headers.
    Stored(&'a Headers),
    None,
    /// None, and no range either.
    Whole,
    /// Just the first byte, and not even that from this place, if a redirect leads there.
    Probe(Option<&'a [u8]>),
    /// This `Range` for the client's. With a value for `If-Range`, none of the client's conditions go.
    Range(&'a str, Option<&'a [u8]>),
}

/// An origin's reply, with its body still to be read.
pub(crate) struct UpstreamResponse {
    /// Without hop-by-hop fields, and with a `Date`.
    pub(crate) head: ResponseHead,
    pub(crate) body: Box<UpstreamBody>,
    pub(crate) address: Option<IpAddr>,
    pub(crate) requested: Moment,
    pub(crate) received: Time,
    /// It came over a connection that one user has logged in.
    pub(crate) is_pinned: bool,
    /// It is a 206 for more than the client asked for.
    pub(crate) is_widened: bool,
    /// What the member that sent it said, if one did.
    pub(crate) note: Option<PeerStatus>,
}

/// Where one attempt goes.
struct Destination<'a> {
    /// Its scheme, host and port name the server.
    server: &'a Url,
    /// In reverse mode.
    origin: Option<&'a Origin>,
    parent: Option<&'a Parent>,
    /// If the server is a member of the cluster.
    pass: Option<&'a Pass<'a>>,
}

impl<'a> Destination<'a> {
    /// The parent, if it reads the request. One that carries TLS is just a pipe.
    fn reading_parent(&self) -> Option<&'a Parent> {
        self.parent.filter(|_| self.server.scheme() == Scheme::Http)
    }

    /// Requests with the same key can share connections.
    fn pool_key(&self) -> &'a str {
        // A member's ends in a slash, so that no client's URL can lead to its connections.
        let server = self.pass.map_or(self.server.origin(), |_| self.server.as_str());
        self.reading_parent().map_or(server, |_| "parent")
    }

    /// Whoever is at the other end of the connection, for messages.
    fn peer(&self) -> String {
        match self.reading_parent() {
            Some(parent) => format!("the parent proxy {}", parent.authority),
            None if self.pass.is_some() => format!("the member {}", self.server.authority()),
            None => self.server.authority().to_string(),
        }
    }
}

/// A failed attempt.
pub(crate) struct FetchError {
    pub(crate) failure: Failure,
    /// Whether the origin may have acted on the request.
    pub(crate) sent: bool,
}

impl FetchError {
    /// Both attempts as one. An origin that had the request decides the status, over one that is down.
    fn after(self, earlier: Option<Self>) -> Self {
        let Some(earlier) = earlier else { return self };
        let text = format!("{}; then {}", earlier.failure, self.failure);
        let Self { failure, sent } = if earlier.sent && !self.sent { earlier } else { self };
        Self { failure: Failure { text, ..failure }, sent }
    }
}

impl From<FetchError> for Failure {
    fn from(error: FetchError) -> Self {
        error.failure
    }
}

impl Proxy {
    /// Sends a request upstream, and waits for the head of the reply.
    pub(crate) async fn ask(
        self: &Arc<Self>,
        request: &Request,
        conditions: Conditions<'_>,
        mut upload: Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        if let Some(ruling) = &request.ruling {
            return Box::pin(self.ask_by_rule(request, ruling, conditions, upload)).await;
        } else if request.hop != Hop::Last
            && let Some(result) = Box::pin(self.ask_root(request, conditions, &mut upload)).await
        {
            return result;
        }
        self.ask_origin(request, conditions, upload).await
    }

    async fn ask_origin(
        self: &Arc<Self>,
        request: &Request,
        conditions: Conditions<'_>,
        mut upload: Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let destination = |server, origin| {
            let parent = self
                .settings
                .parent
                .as_ref()
                .and_then(|_| self.parent_for(&Url::authority(server)));
            Destination { server, origin, parent, pass: None }
        };
        let Some(route) = request.route(self) else {
            let destination = destination(&request.url, None);
            return self.attempt(request, &destination, conditions, &mut upload).await;
        };
        let repeatable = is_repeatable(request, upload.as_ref());
        let mut origins = route.candidates(request.arrived.instant).peekable();
        let mut so_far = None;
        while let Some(origin) = origins.next() {
            let destination = destination(&origin.url, Some(origin));
            let error = match self.attempt(request, &destination, conditions, &mut upload).await {
                Ok(answer) if matches!(answer.head.status.as_u16(), 502..=504) => {
                    origin.note_failure();
                    if !repeatable || origins.peek().is_none() {
                        return Ok(answer);
                    }
                    let text = format!("{} answered {}", destination.peer(), answer.head.status);
                    FetchError { failure: Failure::bad_gateway(text), sent: true }
                }
                Err(error) if error.failure.reason != Reason::BadRequest => {
                    origin.note_failure();
                    error
                }
                attempt => return attempt,
            };
            let error = error.after(so_far);
            if error.sent && !repeatable {
                return Err(error);
            }
            so_far = Some(error);
        }
        let failure = Failure::bad_gateway("the route has no origin");
        Err(so_far.unwrap_or(FetchError { failure, sent: false }))
    }

    pub(crate) async fn attempt_at_member(
        self: &Arc<Self>,
        request: &Request,
        pass: &Pass<'_>,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let (server, pass) = (&pass.member.url, Some(pass));
        let destination = Destination { server, origin: None, parent: None, pass };
        self.exchange(request, &destination, conditions, upload).await
    }

    fn parent_for(&self, destination: &larder_http::Authority) -> Option<&Parent> {
        let bypassed = self.settings.parent_bypass.iter().any(|rule| rule.covers(destination));
        self.settings.parent.as_ref().filter(|_| !bypassed)
    }
}

/// Whether a request can be sent again after the origin may have seen it (RFC 9110 section 9.2.2).
pub(crate) fn is_repeatable(request: &Request, upload: Option<&Upload>) -> bool {
    larder_rules::is_idempotent(&request.method) && !matches!(upload, Some(Upload::Stream(_)))
}
