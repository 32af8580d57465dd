//! Sun RPC (RFC 5531) with XDR (RFC 4506), over TCP and UDP. The contract is `idl/larder.x`.

mod datagrams;
mod messages;
mod record;
mod rpcbind;
mod xdr;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use larder_proxy::FrontEnd;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::oneshot;

pub use messages::{PROGRAM, VERSION, decode_message, encode_call, encode_reply};
pub use record::{decode_call, decode_reply};
pub use rpcbind::Registration;

use crate::connection::{Codec, Received, serve_connection};
use crate::payload::Payload;
use crate::{CallResult, DecodeError, Outgoing, Parsed, Service};

struct SunRpc;

impl Codec for SunRpc {
    const FRONT_END: FrontEnd = FrontEnd::SunRpc;
    type Envelope = u32;

    fn receive(input: &[u8]) -> Result<Parsed<Received<'_, u32>>, DecodeError> {
        decode_call(input)
    }

    fn reply(xid: u32, result: CallResult<Payload>) -> Outgoing<Payload> {
        encode_reply(xid, result)
    }
}

/// One port, by TCP and perhaps by UDP.
pub struct Sockets {
    tcp: Bound<TcpListener>,
    udp: Option<Bound<UdpSocket>>,
}

struct Bound<S> {
    socket: S,
    address: SocketAddr,
}

impl Sockets {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        // A port that the system picks for TCP may be taken for UDP.
        let retries = if address.port() == 0 { 8 } else { 0 };
        (0..retries)
            .find_map(|_| Self::try_bind(address).ok())
            .map_or_else(|| Self::try_bind(address), Ok)
    }

    fn try_bind(address: SocketAddr) -> io::Result<Self> {
        let listener = larder_proxy::listen(address)?;
        let address = listener.local_addr()?;
        let udp = datagram_host(address.ip()).map(|host| {
            let socket = std::net::UdpSocket::bind((host, address.port()))?;
            socket.set_nonblocking(true)?;
            io::Result::Ok(Bound {
                socket: UdpSocket::from_std(socket)?,
                address: SocketAddr::new(host, address.port()),
            })
        });
        Ok(Self { tcp: Bound { socket: listener, address }, udp: udp.transpose()? })
    }

    pub fn tcp_address(&self) -> SocketAddr {
        self.tcp.address
    }

    pub fn udp_address(&self) -> Option<SocketAddr> {
        self.udp.as_ref().map(|udp| udp.address)
    }
}

/// The address for UDP, which is served only on loopback. Elsewhere, a small datagram with a forged
/// sender would aim a large reply at a victim.
pub fn datagram_host(listener: IpAddr) -> Option<IpAddr> {
    match listener.to_canonical() {
        host if host.is_unspecified() => Some(Ipv4Addr::LOCALHOST.into()),
        host => host.is_loopback().then_some(host),
    }
}

/// Serves Sun RPC, in the manner of [`larder_proxy::serve`].
pub async fn serve(
    service: Arc<Service>,
    sockets: Sockets,
    stop: impl Future<Output = ()>,
) -> usize {
    let (stop_datagrams, datagrams_stopped) = oneshot::channel::<()>();
    let stop = async move {
        stop.await;
        drop(stop_datagrams);
    };
    let serve_connection = |accepted| serve_connection::<SunRpc>(Arc::clone(&service), accepted);
    let streams =
        larder_proxy::serve(Arc::clone(&service.proxy), sockets.tcp.socket, stop, serve_connection);
    match sockets.udp {
        Some(Bound { socket, .. }) => {
            tokio::join!(streams, datagrams::serve(&service, socket, datagrams_stopped)).0
        }
        None => streams.await,
    }
}
