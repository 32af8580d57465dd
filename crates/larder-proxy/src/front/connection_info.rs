//! The facts about a client's connection that hold for each request on it.

use std::net::{IpAddr, SocketAddr};

use larder_http::Authority;

pub(super) struct ConnectionInfo {
    pub(super) client: IpAddr,
    /// The address of larder's that the client connected to.
    pub(super) local: Option<SocketAddr>,
    pub(super) security: Security,
}

pub(super) enum Security {
    Plain,
    /// No TLS so far, on a listener for TLS. Only the members of a cluster may send requests so.
    TlsExpected,
    Tls,
    Intercepted(Box<InterceptedTunnel>),
}

/// What the CONNECT of an intercepted tunnel said.
pub(super) struct InterceptedTunnel {
    pub(super) server: Authority,
    pub(super) user: Option<String>,
}
