//! Purges in both tiers. The disk goes first, so that no request can copy a purged object back to
//! memory. Work on many objects is done in batches, and requests get the lock in between.

use std::collections::HashSet;
use std::sync::Arc;

use larder_disk::{self as disk, Action, Id, Tag, TagSet};
use larder_policy::internal::{Handle, Ledger};
use larder_rules::{Stored, Time};

use crate::disk_format::{self, stable_key};
use crate::index::Entry;
use crate::maintenance::{BATCH, unlock_and_yield};
use crate::{Key, Object, Store};

/// Selects objects by their URL and their head.
pub type ObjectFilter<'a> = &'a dyn Fn(&str, &Stored) -> bool;

/// The objects that a purge looks at.
#[derive(Clone, Copy)]
pub enum Candidates<'a> {
    All,
    /// Those of this URL, in any spelling and scope.
    Url(Key<'a>),
    /// Those with any of these tags.
    Tagged(&'a TagSet),
}

/// What a purge does to an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeMode {
    Remove,
    /// Makes the object stale as of this time, unless it was stale by then.
    Expire(Time),
}

pub fn tags_of(stored: &Stored) -> TagSet {
    stored.tags().map(Tag::of).collect()
}

impl Store {
    /// Purges the candidates that `filter` selects, or all candidates, and gives their number. Blocks.
    pub fn purge(
        &self,
        candidates: Candidates<'_>,
        filter: Option<ObjectFilter<'_>>,
        mode: PurgeMode,
    ) -> u64 {
        // Wait for any commit that began before the caller invalidated the fetches under way.
        drop(self.ledger.lock());
        let on_disk = self.purge_disk(candidates, filter, mode);
        let selects = |object: &Object| {
            let is_candidate = match candidates {
                Candidates::All => true,
                Candidates::Url(key) => object.key().hash == key.hash,
                Candidates::Tagged(tags) => {
                    object.stored.tags().any(|it| tags.contains(Tag::of(it)))
                }
            };
            is_candidate && filter.is_none_or(|filter| filter(object.key().url, &object.stored))
        };
        let mut count = on_disk.len() as u64;
        for slots in self.slots(candidates).chunks(BATCH) {
            let mut ledger = self.ledger.lock();
            for &slot in slots {
                let Some(handle) = ledger.handle_at(slot) else { continue };
                let selected = ledger.get(handle).filter(|object| selects(object)).cloned();
                let Some(object) = selected else { continue };
                let purged = self.purge_entry(&mut ledger, handle, &object, mode);
                if purged.is_some() && object.id.is_none_or(|id| !on_disk.contains(&id)) {
                    count += 1;
                    // The disk may have the object under an older head, with other tags.
                    self.remove_from_disk(&object);
                }
            }
            unlock_and_yield(ledger);
        }
        count
    }

    fn purge_disk(
        &self,
        candidates: Candidates<'_>,
        filter: Option<ObjectFilter<'_>>,
        mode: PurgeMode,
    ) -> HashSet<Id> {
        let Some(disk) = self.configured_disk() else { return HashSet::new() };
        let candidates = match candidates {
            Candidates::All => disk::Candidates::All,
            Candidates::Url(key) => disk::Candidates::Key(stable_key(key.url)),
            Candidates::Tagged(tags) => disk::Candidates::Tagged(tags),
        };
        let selects = |url: &str, stored: &Stored| filter.is_none_or(|filter| filter(url, stored));
        let purged = match mode {
            PurgeMode::Remove if filter.is_none() => disk.purge(candidates, Action::Remove),
            PurgeMode::Remove => {
                let selects = |head: &[u8]| {
                    disk_format::decode_head(head).is_none_or(|it| selects(it.url, &it.stored))
                };
                disk.purge(candidates, Action::RemoveIf(&selects))
            }
            PurgeMode::Expire(time) => {
                let expire = |head: &[u8]| {
                    let head =
                        disk_format::decode_head(head).filter(|it| selects(it.url, &it.stored))?;
                    Some(head.encode_with(&head.stored.expired_at(time)?))
                };
                disk.purge(candidates, Action::Rewrite(&expire))
            }
        };
        purged.into_iter().collect()
    }

    /// The ledger's slots in which the candidates are.
    fn slots(&self, candidates: Candidates<'_>) -> Vec<u32> {
        // A copy from the disk is checked and indexed under this lock, so none is half done.
        let ledger = self.ledger.lock();
        match candidates {
            Candidates::All => {
                let count = ledger.slot_count();
                drop(ledger);
                (0..count).collect()
            }
            Candidates::Url(key) => {
                self.index.entries(key).iter().map(|entry| entry.handle.slot()).collect()
            }
            Candidates::Tagged(tags) => self.index.tags.lock().slots(tags),
        }
    }

    /// `None` if the purge leaves the object as it is.
    fn purge_entry(
        &self,
        ledger: &mut Ledger<Arc<Object>>,
        handle: Handle,
        old: &Object,
        mode: PurgeMode,
    ) -> Option<()> {
        let replacement = match mode {
            PurgeMode::Remove => {
                ledger.remove(handle);
                None
            }
            PurgeMode::Expire(time) => {
                let stored = old.stored.expired_at(time)?;
                let charge = old.charge.as_ref().map(|charge| charge.split_off(charge.bytes()));
                let body = Arc::clone(&old.body);
                let new = Object::new(old.key(), stored, old.id, old.provenance, body, charge);
                ledger.change(handle, |current| *current = Arc::clone(&new));
                ledger.set_dead_at(handle, new.dead_at());
                Some(Entry { object: new.into(), handle })
            }
        };
        self.index.swap(old.key(), &[handle], replacement);
        Some(())
    }
}
