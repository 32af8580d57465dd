//! Upstream connections between requests.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::http2::Multiplexed;
use crate::wire::{Generation, UpstreamConnection};

const MAX_PER_SERVER: usize = 256;
const MAX_IN_ALL: usize = 1024;
pub(super) const LONGEST_IDLE: Duration = Duration::from_secs(30);

pub(super) struct Pool {
    pub(super) generation: Generation,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// Oldest first, each with the time that it was put here.
    by_server: HashMap<Arc<str>, VecDeque<(UpstreamConnection, Instant)>>,
    count: usize,
    /// HTTP/2 connections, which stay here while they are in use.
    shared: HashMap<Arc<str>, Vec<Arc<Multiplexed>>>,
    shared_count: usize,
    is_closed: bool,
}

impl Pool {
    pub(super) fn new(generation: Generation) -> Self {
        Self { generation, idle: Mutex::default() }
    }

    /// The connection last used, if it has idled for less than `longest` and is `allowed`.
    pub(super) fn take(
        &self,
        key: &str,
        longest: Duration,
        allowed: impl Fn(Option<IpAddr>) -> bool,
    ) -> Option<UpstreamConnection> {
        loop {
            let mut idle = self.idle.lock();
            let usable = |(connection, since): &mut (UpstreamConnection, Instant)| {
                since.elapsed() < longest && allowed(connection.address)
            };
            let (mut connection, _) = idle.by_server.get_mut(key)?.pop_back_if(usable)?;
            idle.count -= 1;
            drop(idle);
            if connection.wire.reader.is_quiet() {
                return Some(connection);
            }
        }
    }

    pub(super) fn put(&self, mut connection: UpstreamConnection) {
        connection.wire.reader.shrink();
        let idle = &mut *self.idle.lock();
        if idle.count < MAX_IN_ALL && !idle.is_closed {
            let queue = idle.by_server.entry(Arc::clone(&connection.key)).or_default();
            if queue.len() < MAX_PER_SERVER {
                queue.push_back((connection, Instant::now()));
                idle.count += 1;
            }
        }
    }

    /// An HTTP/2 connection that is `allowed`. It keeps room for one stream for as long as the caller holds it.
    pub(super) fn share(
        &self,
        key: &str,
        allowed: impl Fn(Option<IpAddr>) -> bool,
    ) -> Option<Arc<Multiplexed>> {
        let idle = self.idle.lock();
        idle.shared.get(key)?.iter().find(|it| allowed(it.address) && it.has_room()).cloned()
    }

    pub(super) fn put_shared(&self, key: Arc<str>, connection: &Arc<Multiplexed>) {
        let idle = &mut *self.idle.lock();
        let others = idle.shared.entry(key).or_default();
        if idle.shared_count < MAX_IN_ALL && others.len() < MAX_PER_SERVER && !idle.is_closed {
            others.push(Arc::clone(connection));
            idle.shared_count += 1;
        }
    }

    /// Closes the connections that have idled too long, or that the server has closed.
    pub(super) fn sweep(&self) {
        let idle = &mut *self.idle.lock();
        idle.by_server.retain(|_, queue| {
            queue.retain_mut(|(kept, since)| {
                since.elapsed() < LONGEST_IDLE && kept.wire.reader.is_quiet()
            });
            !queue.is_empty()
        });
        idle.count = idle.by_server.values().map(VecDeque::len).sum();
        idle.shared.retain(|_, connections| {
            connections.retain(Multiplexed::is_worth_keeping);
            !connections.is_empty()
        });
        idle.shared_count = idle.shared.values().map(Vec::len).sum();
    }

    /// Closes all idle connections, to free descriptors.
    pub(super) fn clear(&self) {
        let mut idle = self.idle.lock();
        *idle = Idle { is_closed: idle.is_closed, ..Idle::default() };
    }

    /// Closes all idle connections, and keeps no more.
    pub(super) fn close(&self) {
        *self.idle.lock() = Idle { is_closed: true, ..Idle::default() };
    }
}
