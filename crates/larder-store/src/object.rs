use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use larder_disk::Id;
use larder_rules::Stored;

use crate::budget::Charge;
use crate::{Body, Buffer};

/// A URL within a scope, which keeps the routes of a reverse proxy apart. From [`Store::key`].
///
/// [`Store::key`]: crate::Store::key
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    /// Of the URL's loose form alone, so that a purge finds it in every spelling and scope.
    pub hash: u64,
    pub scope: u32,
    pub url: &'a str,
}

/// Where an object came from, and when.
#[derive(Clone, Copy, Debug)]
pub struct Provenance {
    /// The address that sent it, so that a hit can obey the access rules. Unknown behind a parent.
    pub address: Option<IpAddr>,
    /// When it was asked for. Of two replies, the one asked for later is the newer.
    pub asked: Instant,
}

/// Tells an object from the others of its key, and does not keep it alive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    asked: Instant,
    pub(crate) id: Option<Id>,
}

pub struct Object {
    pub stored: Stored,
    /// Shared with the objects that this one was refreshed from and into.
    pub body: Arc<Body>,
    pub provenance: Provenance,
    hash: u64,
    scope: u32,
    url: Box<str>,
    /// Its name on disk, if it may be there.
    pub(crate) id: Option<Id>,
    /// `None` if it is not for memory, and lasts only as long as its readers.
    pub(crate) charge: Option<Charge>,
    /// Whether some thread may have it among its hot objects.
    pub(crate) was_hot: AtomicBool,
}

impl Object {
    pub(crate) fn new(
        key: Key<'_>,
        (stored, id): (Stored, Option<Id>),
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
        /// Its places in the index, the ledger and the policy, whose tables may be half empty.
        const TABLES: usize = 160;
        /// The allocator's rounding of its eight or so parts, and two reference counts.
        const ALLOCATIONS: usize = 288;
        let fixed = size_of::<Self>() + size_of::<Body>() + TABLES + ALLOCATIONS;
        (fixed + key.url.len() + stored.heap_bytes()) as u64
    }

    pub fn key(&self) -> Key<'_> {
        Key { hash: self.hash, scope: self.scope, url: &self.url }
    }

    pub fn identity(&self) -> Identity {
        Identity { asked: self.provenance.asked, id: self.id }
    }

    /// Whether it is this one, which may since have been moved.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.key() == other.key() && self.identity() == other.identity()
    }

    pub fn is_for_memory(&self) -> bool {
        self.charge.is_some()
    }

    /// What it counts for against the size of the memory, or would.
    pub fn size(&self) -> u64 {
        match self.charge.as_ref().zip(self.body.buffer()) {
            Some((charge, buffer)) => charge.bytes() + buffer.charge.bytes(),
            None => {
                Self::cost(self.key(), &self.stored) + Buffer::cost(self.body.length().unwrap_or(0))
            }
        }
    }
}
