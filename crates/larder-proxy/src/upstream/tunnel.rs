//! The far end of a CONNECT tunnel: direct, through a parent, or through another member.

use std::net::SocketAddr;

use larder_http::h1::{parse_response, write_line};
use larder_http::{Authority, Field, Headers, ResponseHead, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::connect::parent_refuses_credentials;
use super::{Peer, Upstream};
use crate::base::Failure;
use crate::config::{AddressRules, Parent};
use crate::wire::Wire;

pub(crate) struct FarEnd {
    pub(crate) wire: Wire,
    /// The server's address, if this larder has connected to it directly.
    pub(crate) address: Option<SocketAddr>,
}

impl From<Wire> for FarEnd {
    fn from(wire: Wire) -> Self {
        Self { wire, address: None }
    }
}

pub(crate) enum PeerTunnelError {
    /// The member gave no answer, so another may be tried.
    Unreachable(Failure),
    /// The member answered that there can be no such tunnel.
    Refused(Failure),
}

impl Upstream {
    /// `headers` are those of the CONNECT request.
    pub(crate) async fn open_tunnel(
        &self,
        server: &Authority,
        headers: &Headers,
        rules: AddressRules<'_>,
    ) -> Result<FarEnd, Failure> {
        if let Some(parent) = self.egress.parent_for(server) {
            let stream = self.in_time(server, self.dial_through(parent, server, headers)).await?;
            return Ok(Wire::plain(stream).into());
        }
        let stream = self.in_time(server, self.dial(server, Some(rules))).await?;
        Ok(FarEnd { address: stream.peer_addr().ok(), wire: Wire::plain(stream) })
    }

    pub(super) async fn dial_through(
        &self,
        parent: &Parent,
        server: &Authority,
        headers: &Headers,
    ) -> Result<TcpStream, Failure> {
        let failed = |cause: String| {
            let parent = &parent.authority;
            Failure::bad_gateway(format!(
                "the parent proxy {parent} gave no tunnel to {server}: {cause}"
            ))
        };
        let request = self.connect_head(server, headers, parent.authorization.as_deref());
        let mut stream = self.dial_parent(parent).await?;
        match send_connect(&mut stream, &request).await.map_err(failed)?.status {
            status if status.is_success() => Ok(stream),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => Err(parent_refuses_credentials(parent)),
            status @ StatusCode::FORBIDDEN => Err(Failure::denied(failed(status.to_string()).text)),
            status => Err(failed(status.to_string())),
        }
    }

    pub(crate) async fn open_tunnel_through_peer(
        &self,
        peer: &dyn Peer,
        server: &Authority,
        headers: &Headers,
    ) -> Result<Wire, PeerTunnelError> {
        let address = peer.address();
        let text =
            |cause: &str| format!("the member {address} gave no tunnel to {server}: {cause}");
        let unreachable =
            |cause: &str| PeerTunnelError::Unreachable(Failure::bad_gateway(text(cause)));
        let mut stream = self.dial_peer(address).await.map_err(PeerTunnelError::Unreachable)?;
        let mut request = self.connect_head(server, headers, None);
        let signature = peer.sign(&mut request, None);
        let head =
            tokio::time::timeout(2 * self.timeouts.connect, send_connect(&mut stream, &request));
        let head = head.await.map_err(|_| unreachable("timed out"))?;
        let head = head.map_err(|cause| unreachable(&cause))?;
        let status = head.status.to_string();
        let said = peer.read_status(&head, &signature).map_err(|_| unreachable(&status))?;
        match said.outcome.detail {
            None => Ok(Wire::plain(stream)),
            Some(reason) => {
                Err(PeerTunnelError::Refused(Failure::new(head.status, reason, text(&status))))
            }
        }
    }

    fn connect_head(
        &self,
        server: &Authority,
        headers: &Headers,
        authorization: Option<&str>,
    ) -> Vec<u8> {
        let mut request = format!("CONNECT {server} HTTP/1.1\r\nHost: {server}\r\n").into_bytes();
        for field in [Field::UserAgent, Field::Via] {
            headers.all(field).for_each(|value| write_line(field, value, &mut request));
        }
        write_line(Field::Via, format!("1.1 {}", self.name), &mut request);
        if let Some(value) = authorization {
            write_line(Field::ProxyAuthorization, value, &mut request);
        }
        request.extend_from_slice(b"\r\n");
        request
    }
}

async fn send_connect(stream: &mut TcpStream, request: &[u8]) -> Result<ResponseHead, String> {
    stream.write_all(request).await.map_err(|error| error.to_string())?;
    tunnel_reply(stream).await
}

/// Reads the reply to CONNECT and not a byte more, since what follows is the tunnel's.
async fn tunnel_reply(stream: &mut TcpStream) -> Result<ResponseHead, String> {
    let mut head = Vec::new();
    let mut seen = [0; 1024];
    loop {
        let before = head.len();
        let peeked = stream.peek(&mut seen).await.map_err(|error| error.to_string())?;
        if peeked == 0 {
            return Err("it closed the connection".into());
        }
        head.extend_from_slice(&seen[..peeked]);
        let parsed =
            parse_response(&head).map_err(|fault| format!("its reply is invalid: {fault}"))?;
        let ours = parsed.as_ref().map_or(peeked, |parsed| parsed.length - before);
        stream.read_exact(&mut seen[..ours]).await.map_err(|error| error.to_string())?;
        match parsed.map(|parsed| parsed.head) {
            Some(reply) if reply.status.is_informational() => head.clear(),
            Some(reply) => return Ok(reply),
            None => {}
        }
    }
}
