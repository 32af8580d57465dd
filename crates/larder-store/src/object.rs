use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use larder_disk::{Id, TagIndex};
use larder_policy::internal::UnixSeconds;
use larder_rules::Stored;

use crate::budget::Charge;
use crate::{Body, Buffer};

/// A URL within a scope, which keeps the routes of a reverse proxy apart. From [`Store::key`].
///
/// [`Store::key`]: crate::Store::key
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    /// The hash of the URL's loose form, so that a purge finds the URL in every spelling and scope.
    pub hash: u64,
    pub scope: u32,
    pub url: &'a str,
}

/// Where an object came from, and when.
#[derive(Clone, Copy, Debug)]
pub struct Provenance {
    /// The origin's address, so that a hit can obey the access rules. Unknown behind a parent
    /// proxy.
    pub address: Option<IpAddr>,
    /// When the request was sent. Of two replies, the one requested later is the newer.
    pub requested_at: Instant,
}

/// Tells an object from the others of its key, and does not keep it alive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    requested_at: Instant,
    pub(crate) id: Option<Id>,
}

/// [`Stored::dead_at`], rounded up.
pub(crate) fn dead_at(stored: &Stored) -> Option<UnixSeconds> {
    stored.dead_at()?.0.div_ceil(1000).try_into().ok()
}

pub struct Object {
    pub stored: Stored,
    /// Shared with the object's earlier and later refreshes.
    pub body: Arc<Body>,
    pub provenance: Provenance,
    hash: u64,
    scope: u32,
    url: Box<str>,
    /// The object's id on disk, if it may be there.
    pub(crate) id: Option<Id>,
    /// `None` if the object is not stored in memory, and lives only as long as its readers.
    pub(crate) charge: Option<Charge>,
    /// Whether the object may be in some thread's hot table.
    pub(crate) was_hot: AtomicBool,
}

impl Object {
    pub(crate) fn new(
        key: Key<'_>,
        stored: Stored,
        id: Option<Id>,
        provenance: Provenance,
        body: Arc<Body>,
        charge: Option<Charge>,
    ) -> Arc<Self> {
        let Key { hash, scope, url } = key;
        Arc::new(Self {
            stored,
            body,
            provenance,
            hash,
            scope,
            url: url.into(),
            id,
            charge,
            was_hot: AtomicBool::new(false),
        })
    }

    /// The memory that an object takes without its body's bytes.
    pub(crate) fn cost(key: Key<'_>, stored: &Stored) -> u64 {
        /// The object's entries in the index, the ledger and the policy, whose tables may be half
        /// empty.
        const TABLES: usize = 160;
        /// The allocator's rounding of about eight allocations, and two reference counts.
        const ALLOCATIONS: usize = 288;
        let fixed = size_of::<Self>() + size_of::<Body>() + TABLES + ALLOCATIONS;
        let tags = stored.tags().count() * TagIndex::BYTES_PER_TAG;
        (fixed + key.url.len() + stored.heap_bytes() + tags) as u64
    }

    pub fn key(&self) -> Key<'_> {
        Key { hash: self.hash, scope: self.scope, url: &self.url }
    }

    pub(crate) fn dead_at(&self) -> Option<UnixSeconds> {
        dead_at(&self.stored)
    }

    pub fn identity(&self) -> Identity {
        Identity { requested_at: self.provenance.requested_at, id: self.id }
    }

    /// Whether `other` is this object, or a copy that compaction or sealing made of it.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.key() == other.key() && self.identity() == other.identity()
    }

    pub fn is_for_memory(&self) -> bool {
        self.charge.is_some()
    }

    /// The bytes that the object is charged in memory, or would be if it were there.
    pub fn size(&self) -> u64 {
        match self.charge.as_ref().zip(self.body.buffer()) {
            Some((charge, buffer)) => charge.bytes() + buffer.charge.bytes(),
            None => {
                Self::cost(self.key(), &self.stored) + Buffer::cost(self.body.length().unwrap_or(0))
            }
        }
    }
}
