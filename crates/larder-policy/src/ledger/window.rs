//! A FIFO window that protects the newest entries from eviction. The policy is given an entry only
//! once newer entries have pushed it out of the window.

use std::collections::VecDeque;

use super::{Handle, Ledger, MAX_REPLAYED_HITS};
use crate::policies::{Newcomer, Slot};

const MAX_ENTRIES: u64 = 1 << 16;

#[derive(Default)]
pub(super) struct Window {
    /// Handles with their keys, oldest first. Some of the entries may have been removed since.
    queue: VecDeque<(Handle, u64)>,
    pub(super) bytes: u64,
}

impl<T> Ledger<T> {
    pub(super) fn add_to_window(&mut self, handle: Handle, Newcomer { key, size }: Newcomer) {
        self.entries[handle.slot].window_hits = Some(0);
        self.window.queue.push_back((handle, key));
        self.window.bytes += size;
        self.trim_window();
    }

    pub(super) fn trim_window(&mut self) {
        let limit =
            if self.config.protects_newcomers { MAX_ENTRIES.min(self.max_entries / 2) } else { 0 };
        while (self.window.bytes > self.max_bytes / 2 || self.window.queue.len() as u64 > limit)
            && let Some((handle, key)) = self.window.queue.pop_front()
        {
            if self.get(handle).is_some() {
                self.give_to_policy(handle.slot, key);
            }
        }
    }

    fn give_to_policy(&mut self, slot: Slot, key: u64) {
        let entry = &mut self.entries[slot];
        let hits = entry.window_hits.take().unwrap_or(0).min(MAX_REPLAYED_HITS);
        entry.epoch = self.epoch;
        self.window.bytes -= entry.size;
        self.policy.insert_with_hits(slot, Newcomer { key, size: entry.size }, hits);
    }

    pub(super) fn oldest_in_window(&mut self) -> Option<Slot> {
        loop {
            let (handle, _) = self.window.queue.pop_front()?;
            if self.get(handle).is_some() {
                return Some(handle.slot);
            }
        }
    }
}
