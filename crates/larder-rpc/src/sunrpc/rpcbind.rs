//! Telling this machine's rpcbind where the service is (RFC 1833 section 2).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::messages::{call_to, results};
use super::{PROGRAM, Sockets, VERSION, record};
use crate::DecodeError;

const RPCBIND: u32 = 100_000;
const RPCBIND_VERSION: u32 = 3;
const SET: u32 = 1;
const UNSET: u32 = 2;
const TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_REPLY: usize = 1024;

/// The transports that are registered.
pub struct Registration(Vec<&'static str>);

impl Registration {
    /// Takes the place of any earlier registration, which a crash may have left.
    pub async fn new(sockets: &Sockets) -> io::Result<Self> {
        let tcp = sockets.tcp_address();
        let udp = sockets.udp_address();
        let mut endpoints = vec![(if tcp.is_ipv6() { "tcp6" } else { "tcp" }, tcp)];
        if tcp.is_ipv6() && tcp.ip().is_unspecified() {
            endpoints.push(("tcp", SocketAddr::from(([0; 4], tcp.port()))));
        }
        endpoints.extend(udp.map(|udp| (if udp.is_ipv6() { "udp6" } else { "udp" }, udp)));
        call_rpcbind(UNSET, "", "").await?;
        for (transport, address) in &endpoints {
            let [high, low] = address.port().to_be_bytes();
            if call_rpcbind(SET, transport, &format!("{}.{high}.{low}", address.ip())).await?
                == Verdict::Refused
            {
                return Err(io::Error::other(
                    "it refused; another user may have registered the program",
                ));
            }
        }
        Ok(Self(endpoints.into_iter().map(|(transport, _)| transport).collect()))
    }

    pub async fn withdraw(self) -> io::Result<()> {
        for transport in self.0 {
            call_rpcbind(UNSET, transport, "").await?;
        }
        Ok(())
    }
}

#[derive(PartialEq)]
enum Verdict {
    Accepted,
    Refused,
}

async fn call_rpcbind(procedure: u32, transport: &str, address: &str) -> io::Result<Verdict> {
    let call = call_to(procedure, [RPCBIND, RPCBIND_VERSION, procedure], |out| {
        out.words(&[PROGRAM, VERSION]);
        [transport, address, "larder"].into_iter().for_each(|text| out.opaque(text));
    });
    let attempt = async {
        // Over its own socket rpcbind knows which user is calling, and so permits more.
        #[cfg(unix)]
        if let Ok(stream) = tokio::net::UnixStream::connect("/var/run/rpcbind.sock").await {
            return exchange(stream, procedure, &call.text).await;
        }
        exchange(tokio::net::TcpStream::connect(("127.0.0.1", 111)).await?, procedure, &call.text)
            .await
    };
    tokio::time::timeout(TIMEOUT, attempt).await?
}

async fn exchange(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    xid: u32,
    call: &[u8],
) -> io::Result<Verdict> {
    stream.write_all(call).await?;
    let mut reply = Vec::new();
    loop {
        match record::read(&reply)
            .map(|record| results(&record.message, xid).and_then(|mut results| results.word()))
        {
            Ok(Ok(0)) => return Ok(Verdict::Refused),
            Ok(Ok(_)) => return Ok(Verdict::Accepted),
            Err(DecodeError::Incomplete(..=LONGEST_REPLY))
                if stream.read_buf(&mut reply).await? > 0 => {}
            _ => return Err(io::Error::other("it did not accept the call")),
        }
    }
}
