//! New connections: DNS, the access rules on each address, and IPv6 and IPv4 side by side.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use humantime::format_duration;
use larder_http::{Authority, Headers, Scheme, StatusCode};
use larder_rules::Reason;
use larder_store::disk::lacks_descriptors;
use tokio::net::TcpStream;

use super::Destination;
use super::pool::Connection;
use crate::config::access::Rights;
use crate::wire::Wire;
use crate::{Failure, Member, Parent, Proxy};

/// How long an address has before the next is tried beside it (RFC 8305 section 5).
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

impl Proxy {
    /// The operator's own origins need no `rights`. Gives whether the connection is to speak HTTP/2,
    /// which without TLS it does if that is wanted.
    pub(super) async fn connect(
        &self,
        destination: &Destination<'_>,
        rights: Option<Rights<'_>>,
        wants_http2: bool,
    ) -> Result<(Connection, bool), Failure> {
        let (server, scheme) = (destination.server.authority(), destination.server.scheme());
        self.in_time(&server, async {
            let stream = match destination.parent {
                None if let Some(pass) = destination.pass => {
                    self.making_room(|| dial_member(pass.member)).await?
                }
                None => self.dial(&server, rights).await?,
                Some(parent) if scheme == Scheme::Http => self.dial_parent(parent).await?,
                Some(parent) => self.dial_through(parent, &server, &Headers::default()).await?,
            };
            let address = stream.peer_addr().ok().map(|address| address.ip());
            if address.is_none() {
                return Err(Failure::bad_gateway(format!(
                    "{server} closed the connection at once"
                )));
            }
            let (wire, is_http2) = match scheme {
                Scheme::Http => (Wire::plain(stream), wants_http2),
                Scheme::Https => self.encrypt(stream, &server, wants_http2).await?,
            };
            let address = address.filter(|_| destination.parent.is_none());
            Ok((Connection { wire, key: destination.pool_key().into(), address }, is_http2))
        })
        .await
    }

    pub(super) async fn in_time<T>(
        &self,
        server: &Authority,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limit = self.settings.timeouts.connect;
        tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
            let limit = format_duration(limit);
            Err(Failure::gateway_timeout(format!(
                "timed out: no connection to {server} within {limit}"
            )))
        })
    }

    pub(super) async fn dial(
        &self,
        server: &Authority,
        rights: Option<Rights<'_>>,
    ) -> Result<TcpStream, Failure> {
        self.making_room(|| self.dial_once(server, rights)).await
    }

    async fn dial_once(
        &self,
        server: &Authority,
        rights: Option<Rights<'_>>,
    ) -> Result<TcpStream, Failure> {
        let mut refusal = None;
        let mut addresses = self.resolve(server).await?;
        addresses.retain(|&address| {
            self.vet(address, rights).map_err(|why| refusal = Some(why)).is_ok()
        });
        if let Some(refusal) = refusal.filter(|_| addresses.is_empty()) {
            return Err(refusal);
        }
        let stream = race(interleave(addresses)).await;
        stream.map_err(|error| Failure::bad_gateway(format!("cannot connect to {server}: {error}")))
    }

    async fn resolve(&self, server: &Authority) -> Result<Vec<SocketAddr>, Failure> {
        let host = server.host.trim_end_matches('.');
        let fixed =
            self.settings.resolve.iter().filter(|(name, _)| name == host).map(|(_, ip)| *ip);
        let known: Vec<_> =
            fixed.chain(server.ip()).map(|ip| SocketAddr::new(ip, server.port)).collect();
        if !known.is_empty() {
            return Ok(known);
        }
        let found = tokio::net::lookup_host((server.bare_host(), server.port)).await;
        let failed = |error| Failure::bad_gateway(format!("cannot resolve {host} in DNS: {error}"));
        found.map(Iterator::collect).map_err(failed)
    }

    pub(crate) fn vet(
        &self,
        address: SocketAddr,
        rights: Option<Rights<'_>>,
    ) -> Result<(), Failure> {
        rights.map_or(Ok(()), |rights| rights.check(address.ip()))?;
        let text = if self.own_listeners.read().iter().any(|&own| reaches(address, own)) {
            format!("{address} is this larder itself, so the request would loop")
        } else if self.cluster().is_some_and(|cluster| cluster.owns(address)) {
            format!("{address} is a part of this larder's cluster, and so is no destination")
        } else {
            return Ok(());
        };
        Err(match rights {
            Some(_) => Failure::denied(text),
            None => Failure::new(StatusCode::LOOP_DETECTED, Reason::Loop, text),
        })
    }

    pub(super) async fn dial_parent(&self, parent: &Parent) -> Result<TcpStream, Failure> {
        let stream = self.dial(&parent.authority, None).await;
        stream
            .map_err(|failure| Failure { text: format!("the parent proxy: {failure}"), ..failure })
    }
}

pub(super) fn parent_refuses_credentials(parent: &Parent) -> Failure {
    Failure::bad_gateway(format!(
        "the parent proxy {} answered 407: put valid credentials in --parent http://USER:PASSWORD@HOST:PORT",
        parent.authority
    ))
}

pub(super) async fn dial_member(member: &Member) -> Result<TcpStream, Failure> {
    /// Members are close by, and there are others to try.
    const PATIENCE: Duration = Duration::from_millis(1500);
    let failed = |why| format!("cannot connect to the member {}: {why}", member.address);
    match tokio::time::timeout(PATIENCE, race(vec![member.address])).await {
        Ok(stream) => stream.map_err(|error| Failure::bad_gateway(failed(error.to_string()))),
        Err(_) => Err(Failure::gateway_timeout(failed("timed out".into()))),
    }
}

/// Whether it is an address of this machine: only those can be bound.
pub fn is_local(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}

/// Whether a connection to `address` would arrive at `listener`.
pub fn reaches(address: SocketAddr, listener: SocketAddr) -> bool {
    let (ip, own) = (address.ip().to_canonical(), listener.ip().to_canonical());
    // It guards the listener, so with no descriptor to find out by, the answer is yes.
    let may_be_local =
        || UdpSocket::bind((ip, 0)).map_or_else(|error| lacks_descriptors(&error), |_| true);
    let is_ours = || (own.is_ipv6() || ip.is_ipv4()) && may_be_local();
    address.port() == listener.port()
        && (ip == own
            || (ip.is_unspecified() && own.is_loopback())
            || (own.is_unspecified() && is_ours()))
}

/// Alternates the families, beginning with the resolver's first choice (RFC 8305 section 4).
fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let (first, mut counts) = (addresses.first().map(SocketAddr::is_ipv6), [0, 0]);
    let ranked = addresses.into_iter().map(|address| {
        let family = usize::from(Some(address.is_ipv6()) != first);
        counts[family] += 1;
        ((counts[family], family), address)
    });
    let mut ranked: Vec<_> = ranked.collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, address)| address).take(MAX_ADDRESSES).collect()
}

async fn race(addresses: Vec<SocketAddr>) -> std::io::Result<TcpStream> {
    let (mut waiting, mut running) = (addresses.into_iter(), FuturesUnordered::new());
    let mut last_error = std::io::Error::other("its name has no address");
    loop {
        running.extend(waiting.next().map(TcpStream::connect));
        tokio::select! {
            finished = running.next() => match finished {
                Some(Ok(stream)) => return stream.set_nodelay(true).map(|()| stream),
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = tokio::time::sleep(HEAD_START), if waiting.len() > 0 => {}
        }
    }
}
