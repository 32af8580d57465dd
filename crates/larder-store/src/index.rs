//! Finds objects by key or by tag. A key has one entry for each of its variants and fragments.

use hashbrown::HashTable;
use larder_disk::TagIndex;
use larder_policy::internal::Handle;
use parking_lot::{Mutex, RwLock};

use crate::compact::Fragmentation;
use crate::hot::Hot;
use crate::{Key, ObjectRef, tags_of};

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
    /// Changed only under the ledger's lock, like the shards.
    pub(crate) tags: Mutex<TagIndex>,
    pub(crate) fragmentation: Fragmentation,
}

impl Index {
    pub(crate) fn new() -> Self {
        Self {
            shards: std::array::from_fn(|_| Shard::default()),
            hot: Hot::default(),
            tags: Mutex::default(),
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
        let is_tagged = |entry: &Entry| entry.object.stored.tags().next().is_some();
        let added = new.as_ref().filter(|entry| is_tagged(entry)).cloned();
        let mut removed = Vec::new();
        let mut table = self.shard(key).write();
        self.hot.invalidate(key.hash, entries_of(&table, key));
        for &handle in old {
            if let Ok(found) = table.find_entry(key.hash, |entry| entry.handle == handle) {
                let (entry, _) = found.remove();
                self.fragmentation.remove(&entry.object);
                removed.extend(Some(entry).filter(is_tagged));
            }
        }
        if let Some(new) = new {
            self.fragmentation.add(&new.object);
            table.insert_unique(key.hash, new, |entry| entry.object.key().hash);
        }
        drop(table);
        self.swap_tags(&removed, added.as_ref());
    }

    fn swap_tags(&self, removed: &[Entry], added: Option<&Entry>) {
        if let ([old], Some(new)) = (removed, added)
            && old.handle == new.handle
            && old.object.stored.tags().eq(new.object.stored.tags())
        {
            return;
        }
        for old in removed {
            self.tags.lock().remove(old.handle, &tags_of(&old.object.stored));
        }
        if let Some(new) = added {
            self.tags.lock().insert(new.handle, &tags_of(&new.object.stored));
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
