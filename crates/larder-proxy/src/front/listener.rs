//! Accepting, counting and draining connections, for every front end.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};

use larder_http::StatusCode;
use larder_rules::Reason;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::base::Failure;
use crate::proxy::Proxy;
use crate::wire::{Reader, Wire, Writer};

const BACKLOG: i32 = 4096;
/// How many clients past `--max-connections` may be getting a 503 at once. Any more are just closed.
const MAX_REFUSING: usize = 128;
const SWEEP_EVERY: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Closing with unread input sends a reset, which can destroy the reply (RFC 9112 section 9.6). So
/// input is read and dropped until it pauses for this long, or for [`LINGER_TIME`] in all.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);
const LINGER_TIME: Duration = Duration::from_secs(30);

/// What a listener's connections share.
struct ListenerState {
    proxy: Arc<Proxy>,
    open: AtomicUsize,
    all_closed: Notify,
    draining: AtomicBool,
    drain_began: Notify,
}

/// A client's connection, for a front end to serve.
pub struct Accepted {
    pub wire: Wire,
    pub client: IpAddr,
    pub local: Option<SocketAddr>,
    pub slot: Slot,
}

/// Counts one connection against `--max-connections`, for as long as it lives.
pub struct Slot {
    listener: Arc<ListenerState>,
    refusal: Option<Failure>,
    proxy: Arc<Proxy>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        if self.listener.open.fetch_sub(1, SeqCst) == 1 {
            self.listener.all_closed.notify_waiters();
        }
    }
}

impl Slot {
    /// The proxy, with the settings as they were when the current request began.
    pub fn proxy(&self) -> &Arc<Proxy> {
        &self.proxy
    }

    /// What to tell a client that is past the limit of connections, before closing.
    pub fn refusal(&self) -> Option<&Failure> {
        self.refusal.as_ref()
    }

    pub fn is_draining(&self) -> bool {
        self.listener.draining.load(SeqCst)
    }

    pub(crate) fn drain_began(&self) -> Notified<'_> {
        self.listener.drain_began.notified()
    }

    /// Waits for the next request to begin, and takes up any reloaded settings. `Break` if the client
    /// is done or idle for too long, or if larder is stopping.
    pub async fn wait_for_request(&mut self, reader: &mut Reader) -> ControlFlow<()> {
        let next = self.wait_for_input(reader).await;
        if let Some(reloaded) = self.proxy.successor() {
            self.proxy = reloaded;
        }
        next
    }

    async fn wait_for_input(&self, reader: &mut Reader) -> ControlFlow<()> {
        if !reader.buffer.is_empty() {
            return ControlFlow::Continue(());
        }
        reader.shrink();
        let idle = if self.refusal.is_some() {
            LINGER_TIMEOUT
        } else {
            self.proxy().settings.timeouts.idle
        };
        let mut filled = pin!(reader.fill(idle));
        poll_fn(|cx| match filled.as_mut().poll(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(ControlFlow::Continue(())),
            Poll::Pending if !self.is_draining() => Poll::Pending,
            _ => Poll::Ready(ControlFlow::Break(())),
        })
        .await
    }

    /// Closes so that the client can read all that was sent.
    pub async fn linger(&self, reader: &mut Reader, writer: &mut Writer) {
        let longest = if self.refusal.is_some() { LINGER_TIMEOUT } else { LINGER_TIME };
        let began = Instant::now();
        let _ = writer.finish(LINGER_TIMEOUT).await;
        while began.elapsed() < longest && reader.fill(LINGER_TIMEOUT).await.is_ok() {
            reader.buffer.clear();
        }
    }
}

impl Accepted {
    fn new(slot: Slot, stream: TcpStream, peer: SocketAddr) -> Self {
        let _ = stream.set_nodelay(true);
        let canonical =
            |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        let client = peer.ip().to_canonical();
        let local = stream.local_addr().ok().map(canonical);
        Self { wire: Wire::plain(stream), client, local, slot }
    }
}

/// Binds a listener. `[::]` takes IPv4 clients too.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // On Windows this option would let a second program take the port.
    socket.set_reuse_address(cfg!(unix))?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Serves until `stop`, and then lets the requests under way finish. Gives the number of
/// connections that were still open at the drain's timeout.
pub async fn serve<F: Future<Output = ()> + Send + 'static>(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
    serve_connection: impl Fn(Accepted) -> F,
) -> usize {
    if let Ok(address) = listener.local_addr() {
        proxy.note_listener(address);
    }
    let shared = Arc::new(ListenerState {
        proxy,
        open: AtomicUsize::new(0),
        all_closed: Notify::new(),
        draining: AtomicBool::new(false),
        drain_began: Notify::new(),
    });
    tokio::select! {
        () = accept(&shared, listener, serve_connection) => {}
        () = stop => {}
    }
    let all_closed = pin!(shared.all_closed.notified());
    shared.draining.store(true, SeqCst);
    shared.drain_began.notify_waiters();
    if shared.open.load(SeqCst) > 0 {
        let _ =
            tokio::time::timeout(shared.proxy.current().settings.timeouts.drain, all_closed).await;
    }
    shared.open.load(SeqCst)
}

async fn accept<F: Future<Output = ()> + Send + 'static>(
    shared: &Arc<ListenerState>,
    listener: TcpListener,
    serve_connection: impl Fn(Accepted) -> F,
) {
    let mut warned = false;
    let mut sweep = tokio::time::interval(SWEEP_EVERY);
    sweep.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = sweep.tick() => {
                shared.proxy.current().pipeline.upstream.sweep_pool();
                warned = false;
                continue;
            }
        };
        match accepted {
            Ok((stream, peer)) => {
                let proxy = shared.proxy.current();
                let limit = proxy.settings.max_connections.unwrap_or(usize::MAX);
                let excess = shared.open.fetch_add(1, SeqCst).checked_sub(limit);
                let slot = Slot {
                    listener: Arc::clone(shared),
                    refusal: excess.map(|_| overloaded(limit)),
                    proxy,
                };
                if excess.is_none_or(|excess| excess < MAX_REFUSING) {
                    let work = Box::pin(serve_connection(Accepted::new(slot, stream, peer)));
                    tokio::spawn(woken_by_drain(Arc::clone(shared), work));
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Most likely there are no descriptors left, and trying again at once would spin.
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!("cannot accept a connection: {error}");
                }
                shared.proxy.pipeline.upstream.descriptors.close_idle();
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Makes sure that `work` is polled when the drain begins. The notice is polled only once, since each
/// poll takes a lock that all connections share.
async fn woken_by_drain(shared: Arc<ListenerState>, work: impl Future<Output = ()>) {
    let mut notice = pin!(shared.drain_began.notified());
    poll_fn(|cx| Poll::Ready(notice.as_mut().poll(cx).is_ready())).await;
    work.await;
}

fn overloaded(limit: usize) -> Failure {
    let text = format!("this proxy is at its limit of {limit} connections (--max-connections)");
    Failure::new(StatusCode::SERVICE_UNAVAILABLE, Reason::Overloaded, text)
}
