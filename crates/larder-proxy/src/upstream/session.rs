use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use larder_http::{Headers, ResponseHead, StatusCode};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::egress::Generation;
use super::pool::Connection;

/// What the upstream side shares with one client's connection.
#[derive(Default)]
pub(crate) struct Session {
    /// 1xx replies on their way to the client.
    interim: Mutex<Vec<ResponseHead>>,
    pub(crate) has_interim: Notify,
    /// larder has itself sent a 100 for the request in hand. Some clients take a second for the reply.
    has_sent_continue: AtomicBool,
    /// The client has used NTLM or Negotiate, so its upstream connection is for it alone.
    pinned: AtomicBool,
    kept: Mutex<Option<Kept>>,
}

struct Kept {
    connection: Connection,
    generation: Generation,
}

impl Session {
    pub(crate) fn begin_request(&self) {
        self.has_sent_continue.store(false, Relaxed);
    }

    pub(super) fn send_continue(&self) {
        self.push_interim(ResponseHead::new(StatusCode::CONTINUE, Headers::default()));
        self.has_sent_continue.store(true, Relaxed);
    }

    pub(super) fn push_interim(&self, mut head: ResponseHead) {
        /// They are only hints, so a client that is slow to take them loses some.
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

    /// A connection of another generation is closed.
    pub(super) fn take_connection(&self, key: &str, current: Generation) -> Option<Connection> {
        let Kept { mut connection, generation } =
            self.kept.lock().take_if(|kept| *kept.connection.key == *key)?;
        (generation == current && connection.wire.reader.is_quiet()).then_some(connection)
    }

    pub(super) fn keep_connection(&self, connection: Connection, generation: Generation) {
        *self.kept.lock() = Some(Kept { connection, generation });
    }
}
