//! Finds a ledger's entries by their tags. Both tiers have such an index.

use std::collections::BTreeSet;

use larder_policy::internal::Handle;
use xxhash_rust::xxh3::xxh3_64;

/// The hash of a tag, which is the same in every process and release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub(crate) u64);

impl Tag {
    pub fn of(text: &[u8]) -> Self {
        Self(xxh3_64(text))
    }

    fn paired_with(self, slot: u32) -> u64 {
        self.0 << 32 | u64::from(slot)
    }
}

/// Tags, each of them once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TagSet(Box<[Tag]>);

impl TagSet {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Tag> {
        self.0.iter().copied()
    }

    pub fn contains(&self, tag: Tag) -> bool {
        self.0.binary_search(&tag).is_ok()
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let (fewer, more) = if self.len() < other.len() { (self, other) } else { (other, self) };
        fewer.iter().any(|tag| more.contains(tag))
    }
}

impl FromIterator<Tag> for TagSet {
    fn from_iter<I: IntoIterator<Item = Tag>>(tags: I) -> Self {
        let mut tags: Vec<_> = tags.into_iter().collect();
        tags.sort_unstable();
        tags.dedup();
        Self(tags.into())
    }
}

/// Each number has half of a tag's hash, and then a slot of the ledger. A tree grows and shrinks a node
/// at a time, so it never stalls the cache as a hash table's resizing would.
#[derive(Default)]
pub struct TagIndex(BTreeSet<u64>);

impl TagIndex {
    /// The memory for one tag of one entry, when the tree's nodes are half empty.
    pub const BYTES_PER_TAG: usize = 24;

    pub fn insert(&mut self, handle: Handle, tags: &TagSet) {
        self.0.extend(tags.iter().map(|tag| tag.paired_with(handle.slot())));
    }

    pub fn remove(&mut self, handle: Handle, tags: &TagSet) {
        for tag in tags.iter() {
            self.0.remove(&tag.paired_with(handle.slot()));
        }
    }

    /// The slots of the entries that have any of these tags. Two tags can share half a hash, so the
    /// caller must check each entry.
    pub fn slots(&self, tags: &TagSet) -> Vec<u32> {
        let pairs = |tag: Tag| self.0.range(tag.paired_with(0)..=tag.paired_with(u32::MAX));
        let mut slots: Vec<_> = tags.iter().flat_map(pairs).map(|&pair| pair as u32).collect();
        slots.sort_unstable();
        slots.dedup();
        slots
    }
}
