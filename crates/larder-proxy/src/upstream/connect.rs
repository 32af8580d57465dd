//! New connections: DNS, the access rules on each address, and IPv6 and IPv4 side by side.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use humantime::format_duration;
use larder_http::{Authority, Headers, Scheme};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::{Destination, Upstream};
use crate::base::Failure;
use crate::config::{AddressRules, Parent};
use crate::tls::explain_handshake_error;
use crate::wire::{UpstreamConnection, Wire};

/// How long an address has before the next is tried beside it (RFC 8305 section 5).
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Http1,
    Http2,
}

/// A new connection, and the protocol that it is to speak.
pub(super) struct Connected {
    pub(super) connection: UpstreamConnection,
    pub(super) protocol: Protocol,
}

impl Upstream {
    /// There are no `rules` for a server that the operator has named.
    pub(super) async fn connect(
        &self,
        destination: &Destination<'_>,
        rules: Option<AddressRules<'_>>,
        preferred: Protocol,
    ) -> Result<Connected, Failure> {
        let server = destination.server.authority();
        let scheme = destination.server.scheme();
        self.in_time(&server, async {
            let stream = match destination.parent {
                None if let Some(peer) = destination.peer() => {
                    self.dial_peer(peer.address()).await?
                }
                None => self.dial(&server, rules).await?,
                Some(parent) if scheme == Scheme::Http => self.dial_parent(parent).await?,
                Some(parent) => self.dial_through(parent, &server, &Headers::default()).await?,
            };
            let Ok(remote) = stream.peer_addr() else {
                let text = format!("{server} closed the connection at once");
                return Err(Failure::bad_gateway(text));
            };
            let (wire, protocol) = match scheme {
                // Without TLS there is nothing to negotiate with.
                Scheme::Http => (Wire::plain(stream), preferred),
                Scheme::Https => {
                    let stream = self.start_tls(stream, &server, preferred).await?;
                    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                    (
                        Wire::encrypted(stream),
                        if is_http2 { Protocol::Http2 } else { Protocol::Http1 },
                    )
                }
            };
            let address = destination.parent.is_none().then_some(remote.ip());
            let key = destination.pool_key().into();
            Ok(Connected { connection: UpstreamConnection { wire, key, address }, protocol })
        })
        .await
    }

    async fn start_tls(
        &self,
        stream: TcpStream,
        server: &Authority,
        preferred: Protocol,
    ) -> Result<TlsStream<TcpStream>, Failure> {
        let failed =
            |cause: &str| Failure::bad_gateway(format!("TLS with {server} failed: {cause}"));
        let connectors = self.egress.connectors().map_err(|cause| {
            // Reading the system's roots takes descriptors.
            self.descriptors.close_idle();
            failed(&cause)
        })?;
        let connector = match preferred {
            Protocol::Http1 => &connectors.http1,
            Protocol::Http2 => &connectors.http2,
        };
        let name = ServerName::try_from(server.bare_host().trim_end_matches('.').to_owned());
        let name = name.map_err(|_| failed("no certificate can have such a name"))?;
        let stream = connector.connect(name, stream).await;
        stream.map_err(|error| failed(&explain_handshake_error(&error)))
    }

    pub(super) async fn dial_peer(&self, address: SocketAddr) -> Result<TcpStream, Failure> {
        /// Members are close by, and there are others to try.
        const TIMEOUT: Duration = Duration::from_millis(1500);
        let failed = |why: &str| format!("cannot connect to the member {address}: {why}");
        let attempt = || async {
            match tokio::time::timeout(TIMEOUT, race(vec![address])).await {
                Ok(stream) => stream.map_err(|it| Failure::bad_gateway(failed(&it.to_string()))),
                Err(_) => Err(Failure::gateway_timeout(failed("timed out"))),
            }
        };
        self.descriptors.retry_if_exhausted(attempt).await
    }

    pub(super) async fn in_time<T>(
        &self,
        server: &Authority,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limit = self.timeouts.connect;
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
        rules: Option<AddressRules<'_>>,
    ) -> Result<TcpStream, Failure> {
        self.descriptors.retry_if_exhausted(|| self.dial_once(server, rules)).await
    }

    async fn dial_once(
        &self,
        server: &Authority,
        rules: Option<AddressRules<'_>>,
    ) -> Result<TcpStream, Failure> {
        let mut refusal = None;
        let mut addresses = self.resolve(server).await?;
        addresses.retain(|&address| {
            self.own_addresses.check(address, rules).map_err(|why| refusal = Some(why)).is_ok()
        });
        if let Some(refusal) = refusal.filter(|_| addresses.is_empty()) {
            return Err(refusal);
        }
        let stream = race(interleave(addresses)).await;
        stream.map_err(|error| Failure::bad_gateway(format!("cannot connect to {server}: {error}")))
    }

    async fn resolve(&self, server: &Authority) -> Result<Vec<SocketAddr>, Failure> {
        let host = server.host.trim_end_matches('.');
        let fixed = self.egress.fixed_addresses(host);
        let known: Vec<_> =
            fixed.chain(server.ip()).map(|ip| SocketAddr::new(ip, server.port)).collect();
        if !known.is_empty() {
            return Ok(known);
        }
        let found = tokio::net::lookup_host((server.bare_host(), server.port)).await;
        let failed = |error| Failure::bad_gateway(format!("cannot resolve {host} in DNS: {error}"));
        found.map(Iterator::collect).map_err(failed)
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

/// Alternates the families, beginning with the resolver's first choice (RFC 8305 section 4).
fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let first = addresses.first().map(SocketAddr::is_ipv6);
    let mut counts = [0, 0];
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
    let mut waiting = addresses.into_iter();
    let mut running = FuturesUnordered::new();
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
