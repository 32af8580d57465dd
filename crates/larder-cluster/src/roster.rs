//! Who is in the cluster, as of the last heartbeat. Requests read this, and never Redis.

use std::net::SocketAddr;
use std::sync::Arc;

use larder_policy::internal::{Node, ShardLimits, stable_hash};
use larder_proxy::{Member, Secret};
use serde::{Deserialize, Serialize};

use crate::Membership;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Dispatcher,
    Node,
    Root,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["dispatcher", "node", "root"][self as usize]
    }
}

/// What a member says of itself in Redis.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Announcement {
    pub(crate) address: SocketAddr,
    pub(crate) role: Role,
    pub(crate) secret: String,
    /// A rising count, for the nonces in requests to this member. `None` from a member that knows
    /// only the legacy signature.
    pub(crate) signature_epoch: Option<u64>,
    /// When the member started, in milliseconds since 1970. Of two roots, the younger is the standby.
    pub(crate) started: u64,
    pub(crate) wants_tables: bool,
    pub(crate) needs_root: bool,
    pub(crate) transfer_rate: u64,
    pub(crate) listeners: Vec<SocketAddr>,
    pub(crate) capacity: u64,
    pub(crate) load: Load,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Load {
    pub(crate) requests: u64,
    pub(crate) hits: u64,
    pub(crate) requests_per_second: f64,
    pub(crate) origin_requests: u64,
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
}

#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) announcement: Announcement,
    pub(crate) member: Arc<Member>,
    /// The member's listeners, as this machine would reach them.
    pub(crate) listeners: Vec<SocketAddr>,
}

impl Peer {
    /// `own_secret` tells this process from the others. It is `None` if this process is no member.
    fn new(announcement: Announcement, own_secret: Option<&str>) -> Option<Self> {
        let is_me = own_secret == Some(announcement.secret.as_str());
        let ip = announcement.address.ip();
        let new_member = if is_me { Member::me } else { Member::other };
        let member = new_member(announcement.address, Secret::new(announcement.secret.clone()))?;
        let is_here = larder_proxy::is_local(ip);
        let listeners = announcement.listeners.iter().filter_map(|&bound| match bound.ip() {
            _ if is_here => Some(bound),
            any if any.is_unspecified() => Some(SocketAddr::new(ip, bound.port())),
            one => (!one.is_loopback()).then_some(bound),
        });
        Some(Self {
            listeners: listeners.chain([announcement.address]).collect(),
            member,
            announcement,
        })
    }
}

pub(crate) fn id_of(address: SocketAddr) -> u64 {
    stable_hash(address.to_string().as_bytes())
}

#[derive(Default)]
pub(crate) struct Roster {
    /// By role, and then the oldest first. This member is among them.
    pub(crate) peers: Vec<Peer>,
    /// In order of id, each at the same index as its member in `node_members`.
    pub(crate) nodes: Vec<Node>,
    pub(crate) node_members: Vec<Arc<Member>>,
    /// The bounds of a shard, if placement is by the tables.
    pub(crate) tables: Option<ShardLimits>,
    pub(crate) needs_root: bool,
}

impl Roster {
    pub(crate) fn of(members: Vec<Announcement>) -> Self {
        Self::new(
            members.into_iter().filter_map(|announcement| Peer::new(announcement, None)).collect(),
        )
    }

    fn new(mut peers: Vec<Peer>) -> Self {
        peers.sort_by_key(|peer| {
            (peer.announcement.role, peer.announcement.started, peer.announcement.address)
        });
        let nodes = peers.iter().filter(|peer| peer.announcement.role == Role::Node).map(|peer| {
            let node =
                Node { id: id_of(peer.announcement.address), capacity: peer.announcement.capacity };
            (node, Arc::clone(&peer.member))
        });
        let mut nodes: Vec<_> = nodes.collect();
        nodes.sort_by_key(|(node, _)| node.id);
        let capacity = nodes.iter().fold(0u64, |sum, (node, _)| sum.saturating_add(node.capacity));
        let tables = peers.iter().find(|peer| peer.announcement.wants_tables);
        let tables = tables.map(|peer| ShardLimits::new(capacity, peer.announcement.transfer_rate));
        let (nodes, node_members) = nodes.into_iter().unzip();
        let needs_root = peers.iter().any(|peer| peer.announcement.needs_root);
        Self { peers, nodes, node_members, tables, needs_root }
    }

    pub(crate) fn with_role(&self, role: Role) -> impl Iterator<Item = &Arc<Member>> {
        self.peers
            .iter()
            .filter(move |peer| peer.announcement.role == role)
            .map(|peer| &peer.member)
    }

    pub(crate) fn others(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| !peer.member.is_me)
    }

    /// The active root first, unless it is down.
    pub(crate) fn roots_in_order(&self) -> Vec<Arc<Member>> {
        let mut roots: Vec<_> = self.with_role(Role::Root).cloned().collect();
        roots.sort_by_cached_key(|root| root.is_down());
        roots
    }

    pub(crate) fn node(&self, id: u64) -> Option<&Arc<Member>> {
        self.node_members.get(self.nodes.binary_search_by_key(&id, |node| node.id).ok()?)
    }
}

/// What to do with known members that Redis does not list.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unlisted {
    Keep,
    Remove,
}

impl Membership {
    pub(crate) fn update_roster(&self, listed: Vec<Announcement>, unlisted: Unlisted) {
        let old = self.roster();
        let is_unlisted = |peer: &&Peer| {
            listed.iter().all(|announcement| announcement.address != peer.announcement.address)
        };
        let kept = old.peers.iter().filter(|_| unlisted == Unlisted::Keep).filter(is_unlisted);
        let mut peers: Vec<_> = kept.cloned().collect();
        peers.extend(listed.into_iter().filter_map(|announcement| {
            // The same process keeps its `Member`, which knows whether it has just failed.
            match old.peers.iter().find(|peer| peer.announcement.secret == announcement.secret) {
                Some(known) => Some(Peer { announcement, ..known.clone() }),
                None => Peer::new(announcement, Some(self.secret.text())),
            }
        }));
        for peer in &peers {
            if let Some(epoch) = peer.announcement.signature_epoch {
                peer.member.note_epoch(epoch);
            }
        }
        let roster = Arc::new(Roster::new(peers));
        self.legacy.note(&roster);
        *self.roster.write() = roster;
    }
}
