//! Purges across the cluster. A purge goes straight to each member, roots first, so that no node can
//! fetch the old object back from a root. It then goes in a log in Redis, for members that are away.
//! If a listed member does not acknowledge a purge, the purge joins that member's retry queue.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use larder_http::Url;
use larder_policy::internal::{MAX_COPIES, rank};
use larder_proxy::{Member, Purge, Purged};
use parking_lot::Mutex;

use crate::heartbeat::Bookmark;
use crate::lease::LEASE;
use crate::legacy::lists_legacy_member;
use crate::messages::Message;
use crate::placement::key_of;
use crate::purge_entry::{Entry, TagHeaders};
use crate::{Membership, Role};

/// A queue of purges that grows longer than this is replaced by one purge of everything.
const MAX_QUEUED: usize = 4096;
const PURGE_TIMEOUT: Duration = Duration::from_secs(50);
/// A client is waiting for the reply to its write.
const INVALIDATION_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct RetryQueue {
    entries: VecDeque<Entry>,
    is_being_sent: bool,
}

#[derive(Default)]
pub(crate) struct PurgeQueues {
    /// The ids of the latest purges applied here: a window for dropping duplicates. Applying a purge
    /// again from the log would remove objects that have been fetched since.
    applied: Mutex<VecDeque<u64>>,
    /// Purges that have yet to be appended to the log in Redis.
    unlogged: Mutex<VecDeque<Entry>>,
    retries: Mutex<HashMap<SocketAddr, RetryQueue>>,
}

fn append(list: &mut VecDeque<Entry>, entry: &Entry) {
    list.push_back(entry.clone());
    if list.len() > MAX_QUEUED {
        *list = [Entry::everything()].into();
    }
}

impl PurgeQueues {
    pub(crate) fn has_pending(&self, address: SocketAddr) -> bool {
        self.retries.lock().get(&address).is_some_and(|queue| !queue.entries.is_empty())
    }

    /// The purges that have yet to be logged, as JSON.
    pub(crate) fn unlogged(&self) -> Vec<String> {
        self.unlogged.lock().iter().filter_map(|entry| serde_json::to_string(entry).ok()).collect()
    }

    pub(crate) fn note_logged(&self, logged: &[String]) {
        let mut unlogged = self.unlogged.lock();
        for entry in logged.iter().filter_map(|text| serde_json::from_str::<Entry>(text).ok()) {
            unlogged.pop_front_if(|front| *front == entry);
        }
    }
}

impl Membership {
    pub(crate) async fn purge(&self, purges: Vec<Purge>) -> Purged {
        let entries = self.entries_of(&purges);
        let mut purged = Purged::default();
        let mut tried = Vec::new();
        self.purge_untried(&entries, &mut tried, &mut purged).await;
        entries.iter().for_each(|entry| append(&mut self.purges.unlogged.lock(), entry));
        match self.beat().await {
            // A member may have joined since the last heartbeat.
            Ok(()) => self.purge_untried(&entries, &mut tried, &mut purged).await,
            Err(failure) => {
                purged.doubt = (!self.lease.holds(Instant::now())).then_some(failure.text)
            }
        }
        if !purged.unreached.is_empty() {
            // After one lease, each unreached member has read the log or has stopped using its cache.
            tokio::time::sleep(LEASE).await;
        }
        purged
    }

    fn entries_of(&self, purges: &[Purge]) -> Vec<Entry> {
        let tag_headers = match self.proxy.current().has_tag_headers() {
            true if lists_legacy_member(&self.roster()) => TagHeaders::Unread,
            true => TagHeaders::Custom,
            false => TagHeaders::Standard,
        };
        purges.iter().flat_map(|purge| Entry::all_of(purge, tag_headers)).collect()
    }

    async fn purge_untried(
        &self,
        entries: &[Entry],
        tried: &mut Vec<SocketAddr>,
        purged: &mut Purged,
    ) {
        let roster = self.roster();
        for role in [Role::Root, Role::Node] {
            let members: Vec<_> =
                roster.with_role(role).filter(|member| !tried.contains(&member.address)).collect();
            tried.extend(members.iter().map(|member| member.address));
            let sent = members.iter().map(|member| self.deliver(member, entries, PURGE_TIMEOUT));
            for (member, result) in members.iter().zip(join_all(sent).await) {
                match result {
                    Ok(count) => purged.count += count,
                    Err(why) => purged.unreached.push((member.address, why)),
                }
            }
        }
    }

    /// Removes the URLs that a write has changed. A client is waiting, so this avoids Redis, and
    /// contacts only the members that may have a copy.
    pub(crate) async fn invalidate(&self, urls: Vec<Url>) {
        let roster = self.roster();
        let mut indexes: Vec<_> = match roster.tables {
            Some(_) => (0..roster.nodes.len()).collect(),
            None => {
                let holders = |url: &Url| {
                    rank(key_of(url.as_str()), &roster.nodes).into_iter().take(MAX_COPIES + 1)
                };
                urls.iter().flat_map(holders).collect()
            }
        };
        indexes.sort_unstable();
        indexes.dedup();
        let entries: &Vec<_> =
            &self.entries_of(&urls.into_iter().map(Purge::Url).collect::<Vec<_>>());
        let nodes =
            indexes.into_iter().map(|index| Arc::clone(&roster.node_members[index])).collect();
        for members in [roster.roots_in_order(), nodes] {
            let sent = members.iter().map(|member| async move {
                match member.is_down() {
                    true => self.queue_retry(member, entries),
                    false => drop(self.deliver(member, entries, INVALIDATION_TIMEOUT).await),
                }
            });
            join_all(sent).await;
        }
    }

    async fn deliver(
        &self,
        member: &Member,
        entries: &[Entry],
        timeout: Duration,
    ) -> Result<u64, String> {
        let mut count = 0;
        for (at, entry) in entries.iter().enumerate() {
            let sent = self.send::<u64>(member, &Message::Purge(entry.clone()), timeout).await;
            count += sent.inspect_err(|_| self.queue_retry(member, &entries[at..]))?;
        }
        Ok(count)
    }

    fn queue_retry(&self, member: &Member, entries: &[Entry]) {
        let mut retries = self.purges.retries.lock();
        let queue = retries.entry(member.address).or_default();
        entries.iter().for_each(|entry| append(&mut queue.entries, entry));
    }

    /// Starts to resend each retry queue. The queue of a member that has left moves to the log.
    pub(crate) fn start_retries(self: &Arc<Self>) {
        let roster = self.roster();
        self.purges.retries.lock().retain(|&address, queue| {
            let Some(peer) = roster.others().find(|peer| peer.announcement.address == address)
            else {
                queue
                    .entries
                    .iter()
                    .for_each(|entry| append(&mut self.purges.unlogged.lock(), entry));
                return false;
            };
            if !queue.entries.is_empty() && !std::mem::replace(&mut queue.is_being_sent, true) {
                tokio::spawn(Arc::clone(self).resend(Arc::clone(&peer.member)));
            }
            queue.is_being_sent
        });
    }

    async fn resend(self: Arc<Self>, member: Arc<Member>) {
        let change = |change: &mut dyn FnMut(&mut RetryQueue)| {
            self.purges.retries.lock().get_mut(&member.address).map(change)
        };
        let first = || self.purges.retries.lock().get(&member.address)?.entries.front().cloned();
        while let Some(entry) = first()
            && self
                .send::<u64>(&member, &Message::Purge(entry.clone()), PURGE_TIMEOUT)
                .await
                .is_ok()
        {
            change(&mut |queue| drop(queue.entries.pop_front_if(|front| *front == entry)));
        }
        change(&mut |queue| queue.is_being_sent = false);
    }

    pub(crate) async fn apply(&self, entry: &Entry) -> u64 {
        // A root keeps nothing stale: a node could take the root's stale reply for a new one.
        let purge = if self.config.role == Role::Root { entry.hard_purge() } else { entry.purge() };
        let count = self.proxy.purge_here(vec![purge]).await;
        let mut applied = self.purges.applied.lock();
        applied.truncate(MAX_QUEUED);
        applied.push_front(entry.id);
        count
    }

    /// Applies the log's `entries`, which end at `new`. If they do not start at `old` and the lease
    /// has lapsed, a purge may have been missed, so everything is purged.
    pub(crate) async fn catch_up(&self, old: &Bookmark, new: &Bookmark, entries: &[String]) {
        let is_unbroken =
            old.epoch == new.epoch && old.position + entries.len() as u64 == new.position;
        if !is_unbroken && !old.epoch.is_empty() && !self.lease.has_held_throughout() {
            let count = self.proxy.purge_here(vec![Purge::Everything]).await;
            return tracing::warn!(
                "Redis no longer has the purges that this member may have missed, so it has dropped its {count} objects"
            );
        }
        for text in entries {
            let entry = serde_json::from_str(text).unwrap_or_else(|_| Entry::everything());
            if !self.purges.applied.lock().contains(&entry.id) {
                self.apply(&entry).await;
            }
        }
    }
}
