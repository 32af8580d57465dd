//! Sending a request to an origin, a parent or another member: to which server, over which connection, and what
//! to do when that fails. Nothing here knows what the cache holds.
//!
//! A fetch goes down these files: `by_rule` (only under a rule), `failover`, `exchange`, and `connect` if the
//! `pool` has no connection. Its body comes back through `body`.

mod addresses;
mod bearer_tokens;
mod body;
mod by_rule;
mod connect;
mod descriptors;
mod egress;
mod exchange;
mod failover;
mod http1;
mod http2;
mod http2_upload;
mod peer;
mod pool;
mod request_head;
mod response;
#[cfg(test)]
mod tests;
mod tunnel;
mod upload;
mod upload_buffer;
mod vary;

use std::sync::Arc;

use larder_http::{Headers, Scheme, Url};

pub use addresses::{is_local, reaches};
pub(crate) use body::UpstreamBody;
pub(crate) use peer::{Peer, PeerStatus, ReplySignature};
pub(crate) use response::{FetchError, UpstreamResponse};
pub(crate) use tunnel::{FarEnd, PeerTunnelError};
pub(crate) use upload::{Stream as UploadStream, Upload, is_repeatable};
pub(crate) use upload_buffer::{LONGEST_PAUSE, buffer_small_upload};

use crate::base::Clock;
use crate::config::{Access, Parent, Settings, Timeouts};
use crate::plan::Request;
use crate::telemetry::Telemetry;
use addresses::OwnAddresses;
use bearer_tokens::Tokens;
use descriptors::Descriptors;
use egress::Egress;
use failover::Health;

/// The way to other servers under one set of settings.
pub(crate) struct Upstream {
    egress: Egress,
    timeouts: Timeouts,
    /// For the domains that a redirect may lead to.
    access: Access,
    is_http1_only: bool,
    /// This process's name in `Via`.
    name: Arc<str>,
    health: Health,
    clock: Arc<Clock>,
    telemetry: Arc<Telemetry>,
    // These outlive a reload.
    pub(crate) own_addresses: Arc<OwnAddresses>,
    pub(crate) descriptors: Arc<Descriptors>,
    tokens: Arc<Tokens>,
}

/// Which conditions and range go upstream.
#[derive(Clone, Copy)]
pub(crate) enum Conditions<'a> {
    /// The client's own.
    Clients,
    /// The validators of a stored reply with these headers.
    Stored(&'a Headers),
    /// No validators, but the client's range.
    None,
    /// No validators, and no range either.
    Whole,
    /// Just the first byte. A redirect to the URL `stop_at` is not followed.
    Probe { stop_at: Option<&'a [u8]> },
    /// This `Range` in place of the client's. With an `if_range`, none of the client's validators go.
    Range { range: &'a str, if_range: Option<&'a [u8]> },
}

/// Where one attempt goes.
struct Destination<'a> {
    /// Its scheme, host and port name the server.
    server: &'a Url,
    role: Role<'a>,
    parent: Option<&'a Parent>,
}

/// What the server is to this larder.
#[derive(Clone, Copy)]
enum Role<'a> {
    /// Whatever server the request's URL names.
    Site,
    /// One of a route's origins.
    Origin,
    /// Another member of the cluster.
    Peer(&'a dyn Peer),
}

impl Upstream {
    /// `close_idle_files` frees what descriptors it can outside this folder, when there are none left.
    pub(crate) fn new(
        settings: &Settings,
        name: Arc<str>,
        clock: Arc<Clock>,
        telemetry: Arc<Telemetry>,
        close_idle_files: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let egress = Egress::new(settings);
        Self {
            descriptors: Arc::new(Descriptors::new(&egress.pool, close_idle_files)),
            egress,
            timeouts: settings.timeouts,
            access: settings.access.clone(),
            is_http1_only: settings.upstream_http1,
            name,
            health: Health::default(),
            clock,
            telemetry,
            own_addresses: Arc::default(),
            tokens: Arc::default(),
        }
    }

    /// The successor has a pool of its own, so that a connection is used only under the settings that made it.
    pub(crate) fn after_reload(&self, settings: &Settings) -> Self {
        let egress = self.egress.after_reload(settings);
        self.descriptors.set_pool(&egress.pool);
        Self {
            egress,
            timeouts: settings.timeouts,
            access: settings.access.clone(),
            is_http1_only: settings.upstream_http1,
            name: Arc::clone(&self.name),
            health: Health::default(),
            clock: Arc::clone(&self.clock),
            telemetry: Arc::clone(&self.telemetry),
            own_addresses: Arc::clone(&self.own_addresses),
            descriptors: Arc::clone(&self.descriptors),
            tokens: Arc::clone(&self.tokens),
        }
    }

    /// Sends a request to its origin, and waits for the head of the reply.
    pub(crate) async fn fetch(
        &self,
        request: &Request,
        conditions: Conditions<'_>,
        upload: Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        match request.rule().filter(|_| upload.is_none() && request.is_read()) {
            Some(rule) => Box::pin(self.fetch_by_rule(request, rule, conditions)).await,
            None => self.fetch_with_failover(request, conditions, upload).await,
        }
    }

    /// Closes the connections that have idled too long.
    pub(crate) fn sweep_pool(&self) {
        self.egress.pool.sweep();
    }

    /// Closes all idle connections, and keeps no more. After a reload nothing would sweep them.
    pub(crate) fn close_pool(&self) {
        self.egress.pool.close();
    }
}

impl<'a> Destination<'a> {
    fn peer(&self) -> Option<&'a dyn Peer> {
        if let Role::Peer(peer) = self.role { Some(peer) } else { None }
    }

    /// The path that goes before every request's own: that of a route's origin.
    fn base_path(&self) -> &'a str {
        match self.role {
            Role::Origin => self.server.path_and_query().trim_end_matches('/'),
            Role::Site | Role::Peer(_) => "",
        }
    }

    /// The parent, if it reads the request. A parent that carries TLS is just a pipe.
    fn reading_parent(&self) -> Option<&'a Parent> {
        self.parent.filter(|_| self.server.scheme() == Scheme::Http)
    }

    /// Requests with the same key can share connections.
    fn pool_key(&self) -> &'a str {
        // A member's key ends in a slash, so that no client's URL can lead to its connections.
        let server = self.peer().map_or(self.server.origin(), |_| self.server.as_str());
        self.reading_parent().map_or(server, |_| "parent")
    }

    /// Names whoever is at the other end of the connection, for messages.
    fn describe(&self) -> String {
        match self.reading_parent() {
            Some(parent) => format!("the parent proxy {}", parent.authority),
            None if self.peer().is_some() => format!("the member {}", self.server.authority()),
            None => self.server.authority().to_string(),
        }
    }
}
