//! A member uses its cache only while it holds a lease, which says that it has missed no purge. Redis
//! renews the lease. Without Redis the other members renew it, provided that each one that replies
//! lists this member and has no purge pending for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::Membership;
use crate::heartbeat::{INTERVAL, MEMBER_TIMEOUT};
use crate::messages::Message;

pub(crate) const LEASE: Duration = Duration::from_secs(3);
// A purge does not wait for a member that is off the list, so that member's lease must be over.
const _: () = assert!(LEASE.as_millis() < MEMBER_TIMEOUT.as_millis());

/// Times are in milliseconds since `created`, and 0 for never.
pub(crate) struct Lease {
    created: Instant,
    until: AtomicU64,
    by_redis_until: AtomicU64,
    /// Whether the lease has run out since Redis last renewed it.
    has_lapsed: AtomicBool,
}

impl Lease {
    pub(crate) fn new() -> Self {
        Self {
            created: Instant::now(),
            until: AtomicU64::new(0),
            by_redis_until: AtomicU64::new(0),
            has_lapsed: AtomicBool::new(false),
        }
    }

    fn millis(&self, moment: Instant) -> u64 {
        moment.saturating_duration_since(self.created).as_millis() as u64
    }

    pub(crate) fn holds(&self, now: Instant) -> bool {
        self.millis(now) < self.until.load(SeqCst)
    }

    pub(crate) fn has_held_throughout(&self) -> bool {
        self.holds(Instant::now()) && !self.has_lapsed.load(SeqCst)
    }

    /// The lease runs from when the request was sent, since the reply may have been delayed.
    pub(crate) fn renew_by_redis(&self, sent: Instant) {
        self.by_redis_until.store(self.millis(sent + LEASE), SeqCst);
        self.until.fetch_max(self.millis(sent + LEASE), SeqCst);
        self.has_lapsed.store(false, SeqCst);
    }

    fn renew_by_members(&self, sent: Instant) {
        self.has_lapsed.fetch_or(!self.holds(Instant::now()), SeqCst);
        self.until.fetch_max(self.millis(sent + LEASE), SeqCst);
    }

    /// Whether Redis has missed two renewals. False if this member has never reached Redis, since it
    /// then knows no other member to ask.
    fn needs_members(&self) -> bool {
        (1..self.millis(Instant::now() + LEASE - 2 * INTERVAL))
            .contains(&self.by_redis_until.load(SeqCst))
    }
}

impl Membership {
    pub(crate) async fn lease_loop(self: Arc<Self>) {
        let mut held = self.lease.holds(Instant::now());
        loop {
            tokio::time::sleep(INTERVAL / 2).await;
            self.start_retries();
            let sent = Instant::now();
            if self.lease.needs_members() && self.is_vouched_for().await {
                self.lease.renew_by_members(sent);
            }
            if std::mem::replace(&mut held, self.lease.holds(Instant::now())) && !held {
                tracing::warn!(
                    "this member is cut off from its cluster, and serves uncached until it has caught up"
                );
            }
        }
    }

    async fn is_vouched_for(&self) -> bool {
        let roster = self.roster();
        let message = Message::Vouch(self.config.address);
        let requests =
            roster.others().map(|peer| self.send::<bool>(&peer.member, &message, INTERVAL * 3 / 2));
        let replies = join_all(requests).await;
        let is_reachable = replies.is_empty() || replies.iter().any(Result::is_ok);
        is_reachable && replies.into_iter().flatten().all(|vouches| vouches)
    }
}
