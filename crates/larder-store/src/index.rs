//! Finds objects by key. A key has one entry for each of its variants and fragments.

use hashbrown::HashTable;
use larder_policy::internal::Handle;
use parking_lot::RwLock;

use crate::compact::Fragmentation;
use crate::hot::Hot;
use crate::{Key, ObjectRef};

const SHARDS: usize = 64;

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) object: ObjectRef,
    pub(crate) handle: Handle,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(RwLock<HashTable<Entry>>);

pub(crate) struct Index {
    shards: [Shard; SHARDS],
    hot: Hot,
    pub(crate) fragmentation: Fragmentation,
}

impl Index {
    pub(crate) fn new() -> Self {
        Self {
            shards: std::array::from_fn(|_| Shard::default()),
            hot: Hot::default(),
            fragmentation: Fragmentation::default(),
        }
    }

    /// The table picks buckets by the low bits and tags them with the top ones, so use neither.
    fn shard(&self, key: Key<'_>) -> &RwLock<HashTable<Entry>> {
        &self.shards[(key.hash >> 40) as usize % SHARDS].0
    }

    /// Calls `read` with the URL's entries in every spelling and scope, under a lock.
    pub(crate) fn with<R>(
        &self,
        key: Key<'_>,
        read: impl FnOnce(&mut dyn Iterator<Item = &Entry>) -> R,
    ) -> R {
        self.hot.with(key.hash, read).unwrap_or_else(|read| {
            let table = self.shard(key).read();
            self.hot.sample(key.hash, entries_of(&table, key));
            read(&mut entries_of(&table, key))
        })
    }

    pub(crate) fn entries(&self, key: Key<'_>) -> Vec<Entry> {
        entries_of(&self.shard(key).read(), key).cloned().collect()
    }

    /// Shrinks the tables that are mostly empty.
    pub(crate) fn shrink(&self) {
        for Shard(table) in &self.shards {
            let mut table = table.write();
            if table.len() < table.capacity() / 4 {
                table.shrink_to_fit(|entry| entry.object.key().hash);
            }
        }
    }

    /// Adds `new` and removes `old` in one step, so that no reader finds neither.
    pub(crate) fn swap(&self, key: Key<'_>, old: &[Handle], new: Option<Entry>) {
        let mut table = self.shard(key).write();
        self.hot.invalidate(key.hash, entries_of(&table, key));
        for &handle in old {
            if let Ok(found) = table.find_entry(key.hash, |entry| entry.handle == handle) {
                self.fragmentation.remove(&found.remove().0.object);
            }
        }
        if let Some(new) = new {
            self.fragmentation.add(&new.object);
            table.insert_unique(key.hash, new, |entry| entry.object.key().hash);
        }
    }
}

fn entries_of<'a>(
    table: &'a HashTable<Entry>,
    key: Key<'_>,
) -> impl Iterator<Item = &'a Entry> + use<'a> {
    let hash = key.hash;
    table.iter_hash(hash).filter(move |entry| entry.object.key().hash == hash)
}
