use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;

use socket2::{Domain, Socket, Type};

use crate::peer::{PATIENCE, Stream};
use crate::{Certificate, Message, Peer};

type Handler = dyn Fn(&Message, usize) -> Vec<u8> + Send + Sync;

/// A server on loopback that answers with a handler function, or step by step as its test says.
pub struct Origin {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    calls: Mutex<mpsc::Receiver<Call>>,
    acceptor: Option<JoinHandle<()>>,
}

struct Shared {
    handler: Option<Box<Handler>>,
    tls: Mutex<Option<Arc<rustls::ServerConfig>>>,
    calls: mpsc::Sender<Call>,
    seen: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    stopped: AtomicBool,
}

/// A request whose head has reached a scripted origin. Dropping it closes the connection.
pub struct Call {
    pub request: Message,
    peer: Peer,
    shared: Arc<Shared>,
}

impl Origin {
    pub fn always(reply: Vec<u8>) -> Self {
        Self::with(move |_, _| reply.clone())
    }

    /// Gives these replies one after another, and then repeats the last.
    pub fn in_turn<const N: usize>(replies: [Vec<u8>; N]) -> Self {
        Self::with(move |_, earlier| replies[earlier.min(N - 1)].clone())
    }

    /// `handler` gets each request and the number of earlier ones. After a reply that is empty, or has
    /// `Connection: close`, the connection is closed.
    pub fn with(handler: impl Fn(&Message, usize) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::start(Some(Box::new(handler)))
    }

    /// An origin that answers nothing itself. The test answers each [`Origin::call`].
    pub fn scripted() -> Self {
        Self::start(None)
    }

    #[must_use]
    pub fn over_tls(self, certificate: &Certificate) -> Self {
        *self.shared.tls.lock().unwrap() = Some(Arc::clone(&certificate.server));
        self
    }

    fn start(handler: Option<Box<Handler>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (sender, calls) = mpsc::channel();
        let address = listener.local_addr().unwrap();
        let shared = Arc::new(Shared {
            handler,
            tls: Mutex::default(),
            calls: sender,
            seen: Mutex::default(),
            connections: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
        });
        let server = Arc::clone(&shared);
        let acceptor = std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !server.stopped.load(SeqCst))
            {
                server.connections.fetch_add(1, SeqCst);
                Arc::clone(&server)
                    .serve_connection(Peer::new(socket, |socket| server.wrap(socket)));
            }
        });
        Self { address, shared, calls: Mutex::new(calls), acceptor: Some(acceptor) }
    }

    pub fn url(&self, path: &str) -> String {
        let scheme = if self.shared.tls.lock().unwrap().is_some() { "https" } else { "http" };
        format!("{scheme}://{}{path}", self.address)
    }

    /// The next request to a scripted origin.
    #[track_caller]
    pub fn call(&self) -> Call {
        self.calls.lock().unwrap().recv_timeout(PATIENCE).expect("no request reached the origin")
    }

    pub fn fetches(&self) -> usize {
        self.shared.seen.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.shared.seen.lock().unwrap().last().expect("no request reached the origin").clone()
    }

    /// Refuses new connections. Open connections close at their next request.
    pub fn stop(&mut self) {
        if let Some(acceptor) = self.acceptor.take() {
            self.shared.stopped.store(true, SeqCst);
            drop(TcpStream::connect(self.address));
            acceptor.join().unwrap();
        }
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn wrap(&self, socket: TcpStream) -> Box<dyn Stream> {
        match self.tls.lock().unwrap().clone() {
            Some(config) => Box::new(rustls::StreamOwned::new(
                rustls::ServerConnection::new(config).unwrap(),
                socket,
            )),
            None => Box::new(socket),
        }
    }

    fn serve_connection(self: Arc<Self>, mut peer: Peer) {
        std::thread::spawn(move || {
            while let Some(request) = peer.try_head().filter(|_| !self.stopped.load(SeqCst)) {
                let Some(handler) = &self.handler else {
                    self.record(&request);
                    return drop(self.calls.send(Call {
                        request,
                        peer,
                        shared: Arc::clone(&self),
                    }));
                };
                let request = peer.finish();
                let reply = handler(&request, self.record(&request));
                peer.send(&reply);
                let start = String::from_utf8_lossy(&reply[..reply.len().min(500)]);
                if reply.is_empty() || start.contains("Connection: close") {
                    return;
                }
            }
        });
    }

    /// Records the request, and returns the number of earlier requests.
    fn record(&self, request: &Message) -> usize {
        let mut seen = self.seen.lock().unwrap();
        seen.push(request.clone());
        seen.len() - 1
    }
}

impl Call {
    /// Sends the reply, or the rest of it, and leaves the connection open for another request.
    pub fn answer(mut self, bytes: impl AsRef<[u8]>) {
        self.peer.send(bytes);
        self.shared.serve_connection(self.peer);
    }

    pub fn abort(self) {
        self.peer.abort();
    }
}

impl Deref for Call {
    type Target = Peer;

    fn deref(&self) -> &Peer {
        &self.peer
    }
}

impl DerefMut for Call {
    fn deref_mut(&mut self) -> &mut Peer {
        &mut self.peer
    }
}

/// A port where no one answers, held so that no other test takes it.
pub struct DeadPort {
    pub address: SocketAddr,
    _held: Vec<Socket>,
}

impl DeadPort {
    pub fn refusing() -> Self {
        Self::bound("127.0.0.1:0".parse().unwrap())
    }

    /// A port whose accept queue is full, so that attempts to connect go unanswered.
    pub fn silent(address: SocketAddr) -> Self {
        let mut port = Self::bound(address);
        port._held[0].listen(0).unwrap();
        let briefly = std::time::Duration::from_millis(100);
        while let Ok(filler) = TcpStream::connect_timeout(&port.address, briefly) {
            port._held.push(filler.into());
        }
        port
    }

    fn bound(address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        socket.bind(&address.into()).unwrap();
        Self { address: socket.local_addr().unwrap().as_socket().unwrap(), _held: vec![socket] }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }
}
