//! The far end of a CONNECT tunnel: direct, through a parent, or through another member.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use larder_http::h1::{parse_response, write_line};
use larder_http::{Authority, Field, Headers, ResponseHead, StatusCode};
use larder_rules::Reason;
use rustls::ServerConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::connect::{dial_member, parent_refuses_credentials};
use crate::cluster::{Claim, Hop, Pass, PeerStatus};
use crate::config::access::Rights;
use crate::wire::Wire;
use crate::{Failure, Parent, Proxy};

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

impl Proxy {
    /// If a tunnel to this server is to be intercepted, the TLS to show the client, or why it gets none.
    pub(crate) fn intercept(
        &self,
        client: IpAddr,
        server: &Authority,
        headers: &Headers,
    ) -> Option<Result<Arc<ServerConfig>, Failure>> {
        let (access, interception) = (&self.settings.access, self.settings.interception.as_ref()?);
        interception.hosts.iter().any(|pattern| pattern.matches(&server.host)).then(|| {
            access.check_tunnel_port(client, server.port)?;
            self.check_loop(headers)?;
            access.check_domain(&server.host)?;
            let config =
                interception.authority.config_for(server.bare_host().trim_end_matches('.'));
            config.map_err(|why| {
                Failure::bad_gateway(format!("no certificate can be minted for {server}: {why}"))
            })
        })
    }

    /// `headers` are those of the request. With a `claim`, another member has admitted it.
    pub(crate) async fn open_tunnel(
        &self,
        client: IpAddr,
        claim: Option<Claim>,
        server: &Authority,
        headers: &Headers,
    ) -> Result<FarEnd, Failure> {
        let access = &self.settings.access;
        let (client, hop, mandate) = match claim {
            Some(claim) => (claim.client, claim.hop, Some(claim.mandate)),
            None => access
                .check_tunnel_port(client, server.port)
                .map(|()| (client, Hop::Unplaced, None))?,
        };
        let allow_to = mandate.as_ref().map_or(&access.allow_to, |mandate| &mandate.allow_to);
        let rights = Rights { client, allow_to };
        self.check_loop(headers)?;
        access.check_domain(&server.host)?;
        self.check_literal(rights, &server.host, server.port)?;
        if self.settings.offline {
            let text = format!("no tunnel to {server}: larder is offline");
            return Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, Reason::Offline, text));
        }
        let by_member = self.tunnel_by_member((client, hop, mandate.clone()), server, headers);
        if let Some(result) = by_member.await {
            return result.map(FarEnd::from);
        }
        if let Some(parent) = self.parent_for(server) {
            let stream = self.in_time(server, self.dial_through(parent, server, headers)).await?;
            return Ok(Wire::plain(stream).into());
        }
        let stream = self.in_time(server, self.dial(server, Some(rights))).await?;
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
        match ask_for_tunnel(&mut stream, &request).await.map_err(failed)?.status {
            status if status.is_success() => Ok(stream),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => Err(parent_refuses_credentials(parent)),
            status @ StatusCode::FORBIDDEN => Err(Failure::denied(failed(status.to_string()).text)),
            status => Err(failed(status.to_string())),
        }
    }

    /// The outer error is the member's fault, and the inner one its answer.
    pub(crate) async fn dial_through_member(
        &self,
        pass: &Pass<'_>,
        server: &Authority,
        headers: &Headers,
    ) -> Result<Result<Wire, Failure>, Failure> {
        let address = pass.member.address;
        let text =
            |cause: String| format!("the member {address} gave no tunnel to {server}: {cause}");
        let mut stream = self.making_room(|| dial_member(pass.member)).await?;
        let mut request = self.connect_head(server, headers, None);
        let receipt = pass.sign(&mut request, None);
        let asked = ask_for_tunnel(&mut stream, &request);
        let head = tokio::time::timeout(2 * self.settings.timeouts.connect, asked).await;
        let head = head.unwrap_or_else(|_| Err("timed out".into()));
        let head = head.map_err(|cause| Failure::bad_gateway(text(cause)))?;
        let refusal = text(head.status.to_string());
        match PeerStatus::read(&head.headers, &receipt).map(|note| note.outcome.detail) {
            Some(None) => Ok(Ok(Wire::plain(stream))),
            Some(Some(reason)) => Ok(Err(Failure::new(head.status, reason, refusal))),
            None => Err(Failure::bad_gateway(refusal)),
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

async fn ask_for_tunnel(stream: &mut TcpStream, request: &[u8]) -> Result<ResponseHead, String> {
    stream.write_all(request).await.map_err(|error| error.to_string())?;
    tunnel_reply(stream).await
}

/// Reads the reply to CONNECT and not a byte more, since what follows is the tunnel's.
async fn tunnel_reply(stream: &mut TcpStream) -> Result<ResponseHead, String> {
    let (mut head, mut seen) = (Vec::new(), [0; 1024]);
    loop {
        let (before, peeked) =
            (head.len(), stream.peek(&mut seen).await.map_err(|e| e.to_string())?);
        if peeked == 0 {
            return Err("it closed the connection".into());
        }
        head.extend_from_slice(&seen[..peeked]);
        let parsed =
            parse_response(&head).map_err(|fault| format!("its reply is invalid: {fault}"))?;
        let ours = parsed.as_ref().map_or(peeked, |(_, length)| length - before);
        stream.read_exact(&mut seen[..ours]).await.map_err(|error| error.to_string())?;
        match parsed {
            Some((reply, _)) if reply.status.is_informational() => head.clear(),
            Some((reply, _)) => return Ok(reply),
            None => {}
        }
    }
}
