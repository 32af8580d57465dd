//! The addresses that a request may not go to: those that its client may not reach, and larder's own.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::OnceLock;

use larder_http::StatusCode;
use larder_rules::Reason;
use larder_store::disk::lacks_descriptors;
use parking_lot::RwLock;

use super::Upstream;
use crate::base::Failure;
use crate::config::AddressRules;
use crate::plan::Request;

type AddressTest = Box<dyn Fn(SocketAddr) -> bool + Send + Sync>;

/// This larder's listeners, and the members and servers of its cluster.
#[derive(Default)]
pub(crate) struct OwnAddresses {
    listeners: RwLock<Vec<SocketAddr>>,
    is_in_cluster: OnceLock<AddressTest>,
}

impl OwnAddresses {
    pub(crate) fn add_listener(&self, address: SocketAddr) {
        self.listeners.write().push(address);
    }

    pub(crate) fn set_cluster(&self, owns: impl Fn(SocketAddr) -> bool + Send + Sync + 'static) {
        let _ = self.is_in_cluster.set(Box::new(owns));
    }

    /// Whether a connection may be made to `address`. There are no `rules` for a server that the operator named.
    pub(super) fn check(
        &self,
        address: SocketAddr,
        rules: Option<AddressRules<'_>>,
    ) -> Result<(), Failure> {
        rules.map_or(Ok(()), |rules| rules.check(address.ip()))?;
        let text = if self.listeners.read().iter().any(|&own| reaches(address, own)) {
            format!("{address} is this larder itself, so the request would loop")
        } else if self.is_in_cluster.get().is_some_and(|owns| owns(address)) {
            format!("{address} is a part of this larder's cluster, and so is no destination")
        } else {
            return Ok(());
        };
        Err(match rules {
            Some(_) => Failure::denied(text),
            None => Failure::new(StatusCode::LOOP_DETECTED, Reason::Loop, text),
        })
    }
}

impl Upstream {
    /// Addresses are checked after DNS, but a parent does its own lookups. So with a parent, the one check that
    /// can be made is of a URL that spells out its address.
    pub(crate) fn check_literal_address(&self, request: &Request) -> Result<(), Failure> {
        match self.egress.has_parent().then(|| request.address_rules()).flatten() {
            Some(rules) => self.check_literal_host(rules, request.url.host(), request.url.port()),
            None => Ok(()),
        }
    }

    /// The same for a host and port.
    pub(crate) fn check_literal_host(
        &self,
        rules: AddressRules<'_>,
        host: &str,
        port: u16,
    ) -> Result<(), Failure> {
        let name = host.trim_end_matches('.');
        let literal = match name.rsplit('.').next() {
            _ if !self.egress.has_parent() => None,
            Some("localhost") => Some(IpAddr::from([127, 0, 0, 1])),
            _ => name.trim_matches(['[', ']']).parse().ok(),
        };
        literal.map_or(Ok(()), |ip| self.own_addresses.check((ip, port).into(), Some(rules)))
    }

    /// The request for a URL that an origin has pointed to, if the client may go there.
    pub(super) fn redirected(
        &self,
        request: &Request,
        url: larder_http::Url,
    ) -> Result<Request, Failure> {
        let next = request.redirected(url);
        if next.address_rules().is_some() {
            self.access.check_domain(next.url.host())?;
        }
        self.check_literal_address(&next).map(|()| next)
    }
}

/// Whether the address is one of this machine's, which are the only ones that can be bound.
pub fn is_local(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}

/// Whether a connection to `address` would arrive at `listener`.
pub fn reaches(address: SocketAddr, listener: SocketAddr) -> bool {
    let ip = address.ip().to_canonical();
    let own = listener.ip().to_canonical();
    // This check guards the listener, so if there is no descriptor to find out with, it errs toward yes.
    let may_be_local =
        || UdpSocket::bind((ip, 0)).map_or_else(|error| lacks_descriptors(&error), |_| true);
    let is_ours = || (own.is_ipv6() || ip.is_ipv4()) && may_be_local();
    address.port() == listener.port()
        && (ip == own
            || (ip.is_unspecified() && own.is_loopback())
            || (own.is_unspecified() && is_ours()))
}
