//! What the catalog knows of its records' tags.

use std::collections::BTreeMap;

use larder_policy::internal::Handle;

use crate::{TagIndex, TagSet};

/// The bound on the tags of all records together, which then take 512 MiB of memory.
const MAX_TAGS: usize = 1 << 24;

/// A record is *unindexed* if its tags are not known here, because it was written before the start or
/// because the index is full. A purge by tag must read such a record.
pub(crate) struct RecordTags {
    index: TagIndex,
    /// By the ledger's slot. A record without tags has no entry.
    tags: BTreeMap<u32, TagSet>,
    /// By the ledger's slot.
    is_unindexed: Vec<bool>,
    unindexed_count: usize,
    tag_count: usize,
    max_tags: usize,
    is_full: bool,
}

impl Default for RecordTags {
    fn default() -> Self {
        Self {
            index: TagIndex::default(),
            tags: BTreeMap::new(),
            is_unindexed: Vec::new(),
            unindexed_count: 0,
            tag_count: 0,
            max_tags: MAX_TAGS,
            is_full: false,
        }
    }
}

impl RecordTags {
    /// The tags of all indexed records together.
    pub(crate) fn tag_count(&self) -> usize {
        self.tag_count
    }

    pub(crate) fn set(&mut self, handle: Handle, tags: &TagSet) {
        if !tags.is_empty() && self.of(handle) == Some(tags) {
            return;
        }
        self.remove(handle);
        if self.tag_count + tags.len() > self.max_tags {
            self.is_full = true;
            self.mark_unindexed(handle);
        } else if !tags.is_empty() {
            self.tag_count += tags.len();
            self.index.insert(handle, tags);
            self.tags.insert(handle.slot(), tags.clone());
        }
    }

    pub(crate) fn mark_unindexed(&mut self, handle: Handle) {
        let slot = handle.slot() as usize;
        if self.is_unindexed.len() <= slot {
            self.is_unindexed.resize(slot + 1, false);
        }
        if !std::mem::replace(&mut self.is_unindexed[slot], true) {
            self.unindexed_count += 1;
        }
    }

    pub(crate) fn remove(&mut self, handle: Handle) {
        if self.is_unindexed.get_mut(handle.slot() as usize).is_some_and(std::mem::take) {
            self.unindexed_count -= 1;
        } else if let Some(tags) = self.tags.remove(&handle.slot()) {
            self.tag_count -= tags.len();
            self.index.remove(handle, &tags);
            self.is_full &= self.tag_count > self.max_tags / 8 * 7;
        }
    }

    /// `None` if the record has no tags, or is unindexed.
    pub(crate) fn of(&self, handle: Handle) -> Option<&TagSet> {
        self.tags.get(&handle.slot())
    }

    pub(crate) fn is_unindexed(&self, handle: Handle) -> bool {
        self.is_unindexed.get(handle.slot() as usize) == Some(&true)
    }

    pub(crate) fn has_unindexed(&self) -> bool {
        self.unindexed_count > 0
    }

    /// Whether to read the unindexed records ahead of a purge. A cache that has met no tag is unlikely
    /// to be purged by one.
    pub(crate) fn is_worth_completing(&self) -> bool {
        self.has_unindexed() && self.tag_count > 0 && !self.is_full
    }

    /// The slots of the indexed records that have any of these tags.
    pub(crate) fn slots(&self, wanted: &TagSet) -> Vec<u32> {
        let mut slots = self.index.slots(wanted);
        slots.retain(|slot| self.tags.get(slot).is_some_and(|tags| tags.overlaps(wanted)));
        slots
    }
}

#[cfg(test)]
mod tests {
    use larder_policy::internal::{Ledger, Newcomer};
    use larder_policy::{Config, PolicyKind};

    use super::*;
    use crate::Tag;

    fn handles<const N: usize>() -> [Handle; N] {
        let mut ledger = Ledger::new(Config::new(PolicyKind::default(), 1000));
        std::array::from_fn(|key| {
            ledger.insert((), Newcomer { key: key as u64, size: 1 }, |_, ()| {}).unwrap()
        })
    }

    fn set(tags: &[u64]) -> TagSet {
        tags.iter().copied().map(Tag).collect()
    }

    #[test]
    fn a_record_past_the_bound_is_unindexed_until_there_is_room() {
        let [first, second] = handles();
        let mut tags = RecordTags { max_tags: 3, ..RecordTags::default() };
        tags.set(first, &set(&[1, 2]));
        tags.set(second, &set(&[2, 3]));
        assert!(tags.is_unindexed(second) && !tags.is_worth_completing());
        assert_eq!(tags.slots(&set(&[2])), [first.slot()]);
        tags.set(first, &set(&[4]));
        assert!(tags.is_worth_completing());
        tags.set(second, &set(&[2, 3]));
        assert!(!tags.has_unindexed());
        assert_eq!(tags.slots(&set(&[1, 2])), [second.slot()]);
    }

    #[test]
    fn tags_that_share_half_a_hash_are_told_apart() {
        let [first, second] = handles();
        let mut tags = RecordTags::default();
        tags.set(first, &set(&[7]));
        tags.set(second, &set(&[1 << 32 | 7]));
        assert_eq!(tags.slots(&set(&[7])), [first.slot()]);
    }
}
