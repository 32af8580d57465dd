//! Purges across the cluster. One goes straight to each member, roots first, so that no node can fetch
//! the old object back from a root. It then goes in a log in Redis, for members that are away. What a
//! listed member did not take is owed to it, and sent again until it does.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use larder_http::Url;
use larder_http::raw_bytes::percent_encoded;
use larder_policy::internal::{MOST_COPIES, rank};
use larder_proxy::{Member, Purge, Purged};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::heartbeat::Bookmark;
use crate::messages::Message;
use crate::placing::key_of;
use crate::touch::LEASE;
use crate::{Membership, Role};

/// Past this many, a list of purges becomes one purge of everything.
const MOST_LISTED: usize = 4096;
const PURGE_PATIENCE: Duration = Duration::from_secs(50);
/// A client is waiting for the reply to its write.
const INVALIDATION_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    id: u64,
    kind: String,
    text: String,
}

impl Entry {
    fn new(purge: &Purge) -> Self {
        let (kind, text) = match purge {
            Purge::Url(url) => ("url", url.as_str()),
            Purge::Prefix(url) => ("prefix", url.as_str()),
            Purge::Path(url) => ("path", url.as_str()),
            Purge::PathPrefix(url) => ("path-prefix", url.as_str()),
            Purge::Tag(tag) => ("tag", tag.as_str()),
            Purge::Everything => ("everything", ""),
        };
        // A member that cannot read a URL with raw bytes would purge everything.
        let text = if matches!(purge, Purge::Tag(_)) { text.into() } else { percent_encoded(text) };
        Self { id: fastrand::u64(..), kind: kind.into(), text: text.into() }
    }

    /// A kind that this release does not know could cover anything.
    fn purge(&self) -> Purge {
        match (self.kind.as_str(), self.text.parse()) {
            ("url", Ok(url)) => Purge::Url(url),
            ("prefix", Ok(url)) => Purge::Prefix(url),
            ("path", Ok(url)) => Purge::Path(url),
            ("path-prefix", Ok(url)) => Purge::PathPrefix(url),
            ("tag", _) => Purge::Tag(self.text.clone()),
            _ => Purge::Everything,
        }
    }
}

#[derive(Default)]
struct Debt {
    entries: VecDeque<Entry>,
    is_being_paid: bool,
}

#[derive(Default)]
pub(crate) struct Books {
    /// The latest ids, so that the log does not remove what has been fetched again since.
    applied: Mutex<VecDeque<u64>>,
    unlogged: Mutex<VecDeque<Entry>>,
    owed: Mutex<HashMap<SocketAddr, Debt>>,
}

fn append(list: &mut VecDeque<Entry>, entry: &Entry) {
    list.push_back(entry.clone());
    if list.len() > MOST_LISTED {
        *list = [Entry::new(&Purge::Everything)].into();
    }
}

impl Books {
    pub(crate) fn owes(&self, address: SocketAddr) -> bool {
        self.owed.lock().get(&address).is_some_and(|debt| !debt.entries.is_empty())
    }

    /// As Redis is to have them.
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
        let (entries, mut purged) =
            (purges.iter().map(Entry::new).collect::<Vec<_>>(), Purged::default());
        let mut tried = Vec::new();
        self.purge_untried(&entries, &mut tried, &mut purged).await;
        entries.iter().for_each(|entry| append(&mut self.purges.unlogged.lock(), entry));
        match self.beat().await {
            // A member may have joined since the last heartbeat.
            Ok(()) => self.purge_untried(&entries, &mut tried, &mut purged).await,
            Err(fault) => purged.doubt = (!self.lease.holds(Instant::now())).then_some(fault.text),
        }
        if !purged.unreached.is_empty() {
            // By then each of them has read the log, or has stopped using its cache.
            tokio::time::sleep(LEASE).await;
        }
        purged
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
            let sent = members.iter().map(|member| self.deliver(member, entries, PURGE_PATIENCE));
            for (member, result) in members.iter().zip(join_all(sent).await) {
                match result {
                    Ok(count) => purged.count += count,
                    Err(why) => purged.unreached.push((member.address, why)),
                }
            }
        }
    }

    /// After a write. It keeps Redis off the request path, and asks only those that may have a copy.
    pub(crate) async fn invalidate(&self, urls: Vec<Url>) {
        let roster = self.roster();
        let mut places: Vec<_> = match roster.tables {
            Some(_) => (0..roster.nodes.len()).collect(),
            None => {
                let holders = |url: &Url| {
                    rank(key_of(url.as_str()), &roster.nodes).into_iter().take(MOST_COPIES + 1)
                };
                urls.iter().flat_map(holders).collect()
            }
        };
        places.sort_unstable();
        places.dedup();
        let entries: &Vec<_> = &urls.into_iter().map(|url| Entry::new(&Purge::Url(url))).collect();
        let nodes =
            places.into_iter().map(|place| Arc::clone(&roster.node_members[place])).collect();
        for members in [roster.roots_in_order(), nodes] {
            let sent = members.iter().map(|member| async move {
                match member.is_down() {
                    true => self.owe(member, entries),
                    false => drop(self.deliver(member, entries, INVALIDATION_PATIENCE).await),
                }
            });
            join_all(sent).await;
        }
    }

    async fn deliver(
        &self,
        member: &Member,
        entries: &[Entry],
        patience: Duration,
    ) -> Result<u64, String> {
        let mut count = 0;
        for (at, entry) in entries.iter().enumerate() {
            let sent = self.send::<u64>(member, &Message::Purge(entry.clone()), patience).await;
            count += sent.inspect_err(|_| self.owe(member, &entries[at..]))?;
        }
        Ok(count)
    }

    fn owe(&self, member: &Member, entries: &[Entry]) {
        let mut owed = self.purges.owed.lock();
        let debt = owed.entry(member.address).or_default();
        entries.iter().for_each(|entry| append(&mut debt.entries, entry));
    }

    /// Starts to send again what is owed. The debts of a member that has left pass to the log.
    pub(crate) fn pay_debts(self: &Arc<Self>) {
        let roster = self.roster();
        self.purges.owed.lock().retain(|&address, debt| {
            let Some(peer) = roster.others().find(|peer| peer.said.address == address) else {
                debt.entries
                    .iter()
                    .for_each(|entry| append(&mut self.purges.unlogged.lock(), entry));
                return false;
            };
            if !debt.entries.is_empty() && !std::mem::replace(&mut debt.is_being_paid, true) {
                tokio::spawn(Arc::clone(self).pay(Arc::clone(&peer.member)));
            }
            debt.is_being_paid
        });
    }

    async fn pay(self: Arc<Self>, member: Arc<Member>) {
        let change = |change: &mut dyn FnMut(&mut Debt)| {
            self.purges.owed.lock().get_mut(&member.address).map(change)
        };
        let first = || self.purges.owed.lock().get(&member.address)?.entries.front().cloned();
        while let Some(entry) = first()
            && self
                .send::<u64>(&member, &Message::Purge(entry.clone()), PURGE_PATIENCE)
                .await
                .is_ok()
        {
            change(&mut |debt| drop(debt.entries.pop_front_if(|front| *front == entry)));
        }
        change(&mut |debt| debt.is_being_paid = false);
    }

    pub(crate) async fn apply(&self, entry: &Entry) -> u64 {
        let count = self.proxy.purge_here(vec![entry.purge()]).await;
        let mut applied = self.purges.applied.lock();
        applied.truncate(MOST_LISTED);
        applied.push_front(entry.id);
        count
    }

    /// Applies the log's `entries`, which lead up to `new`.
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
            let entry =
                serde_json::from_str(text).unwrap_or_else(|_| Entry::new(&Purge::Everything));
            if !self.purges.applied.lock().contains(&entry.id) {
                self.apply(&entry).await;
            }
        }
    }
}
