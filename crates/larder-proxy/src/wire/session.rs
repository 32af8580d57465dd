//! What the upstream side shares with one client's connection: 1xx replies, and a connection that the client
//! has logged in.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use larder_http::{Headers, ResponseHead, StatusCode};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Wire;

/// An HTTP/1 connection to an origin, a parent or another member.
pub(crate) struct UpstreamConnection {
    pub(crate) wire: Wire,
    /// Requests with the same pool key can share connections.
    pub(crate) key: Arc<str>,
    /// The origin's address. Unknown behind a parent.
    pub(crate) address: Option<IpAddr>,
}

/// Changes with each reload that changes how origins are reached. A logged-in connection is kept in its session
/// and not in the pool, and is good for as long as its generation lasts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Generation(u64);

impl Generation {
    pub(crate) fn new() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Relaxed))
    }
}

#[derive(Default)]
pub(crate) struct Session {
    /// 1xx replies on their way to the client.
    interim: Mutex<Vec<ResponseHead>>,
    pub(crate) has_interim: Notify,
    /// larder has itself sent a 100 for the request in hand. Some clients take a second 100 for the final reply.
    has_sent_continue: AtomicBool,
    /// The client has used NTLM or Negotiate, so its upstream connection is for it alone.
    pinned: AtomicBool,
    kept: Mutex<Option<Kept>>,
}

struct Kept {
    connection: UpstreamConnection,
    generation: Generation,
}

impl Session {
    pub(crate) fn begin_request(&self) {
        self.has_sent_continue.store(false, Relaxed);
    }

    pub(crate) fn send_continue(&self) {
        self.push_interim(ResponseHead::new(StatusCode::CONTINUE, Headers::default()));
        self.has_sent_continue.store(true, Relaxed);
    }

    pub(crate) fn push_interim(&self, mut head: ResponseHead) {
        /// 1xx replies are only hints, so a client that is slow to take them loses some.
        const MAX_WAITING: usize = 8;
        if head.status == StatusCode::CONTINUE && self.has_sent_continue.load(Relaxed) {
            return;
        }
        head.headers.remove_hop_by_hop();
        let mut interim = self.interim.lock();
        if interim.len() < MAX_WAITING {
            interim.push(head);
            self.has_interim.notify_one();
        }
    }

    pub(crate) fn take_interim(&self) -> Vec<ResponseHead> {
        std::mem::take(&mut self.interim.lock())
    }

    pub(crate) fn pin(&self) {
        self.pinned.store(true, Relaxed);
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.pinned.load(Relaxed)
    }

    /// The logged-in connection, if it has this pool key. One of another generation is closed.
    pub(crate) fn take_connection(
        &self,
        key: &str,
        current: Generation,
    ) -> Option<UpstreamConnection> {
        let Kept { mut connection, generation } =
            self.kept.lock().take_if(|kept| *kept.connection.key == *key)?;
        (generation == current && connection.wire.reader.is_quiet()).then_some(connection)
    }

    pub(crate) fn keep_connection(&self, connection: UpstreamConnection, generation: Generation) {
        *self.kept.lock() = Some(Kept { connection, generation });
    }
}
