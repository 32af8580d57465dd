use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use h2::Reason;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;

use super::{CONNECTION_WINDOW, Http2Stream, RUNTIME, to_fields, wait};
use crate::peer::PATIENCE;
use crate::{Certificate, Message, Origin};

/// A server on loopback that answers nothing itself. The test answers each [`Http2Origin::call`].
pub struct Http2Origin {
    pub address: SocketAddr,
    /// The origin that gets the TLS connections that do not choose HTTP/2.
    pub http1: Origin,
    shared: Arc<Shared>,
    calls: mpsc::Receiver<Http2Stream>,
    acceptor: JoinHandle<()>,
}

struct Shared {
    tls: Option<TlsAcceptor>,
    http1: SocketAddr,
    max_streams: u32,
    calls: mpsc::Sender<Http2Stream>,
    connections: AtomicUsize,
    /// The code for a GOAWAY on each open connection, or `None` to cut the connections.
    shutdown: watch::Sender<Option<Reason>>,
}

impl Http2Origin {
    /// With no certificate, the origin speaks HTTP/2 without TLS.
    pub fn new(certificate: Option<&Certificate>, max_streams: u32) -> Self {
        let tls = certificate.map(|certificate| {
            let mut config = (*certificate.server).clone();
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
            Arc::new(config).into()
        });
        let http1 = Origin::scripted();
        let (sender, calls) = mpsc::channel();
        let shared = Arc::new(Shared {
            tls,
            http1: http1.address,
            max_streams,
            calls: sender,
            connections: AtomicUsize::new(0),
            shutdown: watch::Sender::new(None),
        });
        let listener = wait(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let server = Arc::clone(&shared);
        let acceptor = RUNTIME.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(Arc::clone(&server).accept(socket));
            }
        });
        Self { address, http1, shared, calls, acceptor }
    }

    pub fn url(&self, path: &str) -> String {
        let scheme = if self.shared.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{path}", self.address)
    }

    /// The next request, whose target is its whole URL.
    #[track_caller]
    pub fn call(&self) -> Http2Stream {
        self.calls.recv_timeout(PATIENCE).expect("no request reached the origin")
    }

    /// The number of connections that have spoken HTTP/2.
    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn open_connections(&self) -> usize {
        self.shared.shutdown.receiver_count()
    }

    /// Sends GOAWAY on each open connection. Open streams may finish only if `code` is `NO_ERROR`.
    pub fn go_away(&self, code: Reason) {
        self.shared.shutdown.send_replace(Some(code));
    }

    /// Cuts every connection without a GOAWAY.
    pub fn restart(&self) {
        self.shared.shutdown.send_replace(None);
        wait(self.shared.shutdown.closed());
    }
}

impl Drop for Http2Origin {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.shared.shutdown.send_replace(None);
    }
}

impl Shared {
    async fn accept(self: Arc<Self>, socket: TcpStream) -> Option<()> {
        socket.set_nodelay(true).ok()?;
        let Some(tls) = &self.tls else { return self.serve(socket).await };
        let mut stream = tls.accept(socket).await.ok()?;
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            return self.serve(stream).await;
        }
        let mut inner = TcpStream::connect(self.http1).await.ok()?;
        tokio::io::copy_bidirectional(&mut stream, &mut inner).await.ok().map(drop)
    }

    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> Option<()> {
        self.connections.fetch_add(1, SeqCst);
        let mut builder = h2::server::Builder::new();
        let mut shutdown = self.shutdown.subscribe();
        builder.max_concurrent_streams(self.max_streams);
        builder.initial_connection_window_size(CONNECTION_WINDOW);
        let mut connection = builder.handshake(stream).await.ok()?;
        loop {
            tokio::select! {
                _ = shutdown.changed() => match (*shutdown.borrow())? {
                    Reason::NO_ERROR => connection.graceful_shutdown(),
                    code => connection.abrupt_shutdown(code),
                },
                accepted = connection.accept() => {
                    let (request, respond) = accepted?.ok()?;
                    self.calls.send(call(request, respond)).ok()?;
                }
            }
        }
    }
}

fn call(
    request: http::Request<h2::RecvStream>,
    respond: h2::server::SendResponse<bytes::Bytes>,
) -> Http2Stream {
    let line = format!("{} {} HTTP/2", request.method(), request.uri());
    Http2Stream {
        message: Message { line, headers: to_fields(request.headers()), ..Message::default() },
        respond: Some(respond),
        receiving: Some(request.into_body()),
        ..Http2Stream::default()
    }
}
