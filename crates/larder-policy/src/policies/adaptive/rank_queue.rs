//! A bucket queue of entries by rank. Ranks within 9% of each other share a bucket, oldest first.
//! The buckets in use span the cache's spread of ranks: a few hundred, however many entries there
//! are.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::list::{Links, List};
use crate::policies::{PerSlot, Slot};

const BUCKETS_PER_DOUBLING: f64 = 8.0;

pub(super) fn bucket(rank: f64) -> i64 {
    (rank * BUCKETS_PER_DOUBLING).floor() as i64
}

#[derive(Default)]
pub(super) struct RankQueue {
    buckets: BTreeMap<i64, List>,
    links: Links,
    bucket_of: PerSlot<i64>,
    count: usize,
}

impl RankQueue {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn insert(&mut self, slot: Slot, bucket: i64) {
        self.links.push_back(self.buckets.entry(bucket).or_default(), slot);
        self.bucket_of.set(slot, bucket);
        self.count += 1;
    }

    /// A hot entry seldom changes bucket, and then this costs nothing.
    pub(super) fn update(&mut self, slot: Slot, bucket: i64) {
        if self.bucket_of[slot] != bucket {
            self.remove(slot);
            self.insert(slot, bucket);
        }
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        if let Entry::Occupied(mut bucket) = self.buckets.entry(self.bucket_of[slot]) {
            self.links.unlink(bucket.get_mut(), slot);
            self.count -= 1;
            if bucket.get().front().is_none() {
                bucket.remove();
            }
        }
    }

    pub(super) fn ascending(&self) -> impl Iterator<Item = (i64, Slot)> {
        self.buckets.iter().flat_map(|(&bucket, list)| {
            std::iter::successors(list.front(), |&slot| self.links.next(slot))
                .map(move |slot| (bucket, slot))
        })
    }
}
