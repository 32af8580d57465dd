use bytes::Bytes;
use h2::client::SendRequest;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;

use super::{CONNECTION_WINDOW, EndStream, Http2Stream, RUNTIME, to_map, wait};
use crate::{Message, Peer, Trust};

/// One connection. A target is a whole URL, or a path on the site that the connection is for.
pub struct Http2Client {
    site: String,
    sender: SendRequest<Bytes>,
    connection: JoinHandle<Result<(), h2::Error>>,
}

fn socket_of(peer: Peer) -> TcpStream {
    let _entered = RUNTIME.enter();
    peer.socket.set_nonblocking(true).unwrap();
    TcpStream::from_std(peer.socket).unwrap()
}

impl Http2Client {
    /// Speaks HTTP/2 without TLS, to `site.test`.
    pub fn plain(peer: Peer) -> Self {
        Self::over(socket_of(peer), "http://site.test".into())
    }

    #[track_caller]
    pub fn secure(peer: Peer, trust: &Trust) -> Self {
        let connector = TlsConnector::from(trust.config(&["h2", "http/1.1"]));
        let name = trust.name.clone().try_into().unwrap();
        let stream = wait(connector.connect(name, socket_of(peer))).unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
        Self::over(stream, format!("https://{}", trust.name))
    }

    fn over(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, site: String) -> Self {
        let mut builder = h2::client::Builder::new();
        builder.initial_connection_window_size(CONNECTION_WINDOW);
        let (sender, connection) = wait(builder.handshake(stream)).unwrap();
        Self { site, sender, connection: RUNTIME.spawn(connection) }
    }

    /// Sends a request that has no body.
    #[track_caller]
    pub fn start(&self, method: &str, target: &str, headers: &str) -> Http2Stream {
        self.request(method, target, headers, EndStream::Yes)
    }

    /// Sends a head, and leaves the body to the test.
    #[track_caller]
    pub fn open(&self, method: &str, target: &str, headers: &str) -> Http2Stream {
        self.request(method, target, headers, EndStream::No)
    }

    #[track_caller]
    pub fn get(&self, target: &str, headers: &str) -> Message {
        self.start("GET", target, headers).finish()
    }

    #[track_caller]
    fn request(&self, method: &str, target: &str, headers: &str, end: EndStream) -> Http2Stream {
        let site = if target.starts_with('/') { &self.site } else { "" };
        let request = http::Request::builder().method(method).uri([site, target].concat());
        let mut request = request.body(()).unwrap();
        *request.headers_mut() = to_map(headers);
        let (reply, sending) =
            self.sender.clone().send_request(request, end == EndStream::Yes).unwrap();
        Http2Stream { reply: Some(reply), sending: Some(sending), ..Http2Stream::default() }
    }

    /// The code of the server's GOAWAY, if one has come.
    pub fn told_to_go(&self) -> Option<h2::Reason> {
        let error = wait(self.sender.clone().ready()).err();
        error.filter(|error| error.is_go_away() && error.is_remote())?.reason()
    }

    pub fn is_closed(&self) -> bool {
        self.connection.is_finished()
    }
}

impl Drop for Http2Client {
    fn drop(&mut self) {
        self.connection.abort();
    }
}
