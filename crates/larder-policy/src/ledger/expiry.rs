//! The times at which entries die. A dead entry has expired and can never be used again, so it is
//! evicted before any that the policy would choose. An entry that never dies is not in this index.

use std::sync::Arc;

use super::{Handle, Ledger};
use crate::policies::{PerSlot, Slot};

/// A time, in seconds since 1970.
pub type UnixSeconds = u32;

/// Gives the current time. A ledger calls it only when room is needed and some entry can die.
pub type Clock = Arc<dyn Fn() -> UnixSeconds + Send + Sync>;

#[derive(Clone, Copy, Default)]
struct Node {
    dead_at: UnixSeconds,
    slot: Slot,
}

/// A binary min-heap of times, from which any slot can be removed.
#[derive(Default)]
pub(super) struct ExpiryHeap {
    /// The root is at 1, and the children of `n` are at `2n` and `2n + 1`.
    nodes: PerSlot<Node>,
    len: u32,
    /// Each slot's position in `nodes`, or 0.
    positions: PerSlot<u32>,
}

/// The dead entries that would be evicted for a newcomer.
#[derive(Default)]
pub(super) struct DeadRoom {
    pub(super) entries: u64,
    pub(super) bytes: u64,
}

impl ExpiryHeap {
    pub(super) fn bytes(&self) -> u64 {
        (self.nodes.len() * size_of::<Node>() + self.positions.len() * size_of::<u32>()) as u64
    }

    fn position(&self, slot: Slot) -> Option<u32> {
        self.positions.get(slot).copied().filter(|&position| position != 0)
    }

    fn node(&self, position: u64) -> Option<Node> {
        (position <= self.len.into()).then(|| self.nodes[position as u32])
    }

    fn insert(&mut self, node: Node) {
        self.len += 1;
        self.sift(self.len, node);
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: Slot) {
        let Some(position) = self.position(slot) else { return };
        self.positions[slot] = 0;
        let last = self.nodes[self.len];
        self.len -= 1;
        if last.slot != slot {
            self.sift(position, last);
        }
    }

    /// Moves the hole up or down until `node` belongs there, and puts `node` in it.
    fn sift(&mut self, mut hole: u32, node: Node) {
        while hole > 1 && self.nodes[hole / 2].dead_at > node.dead_at {
            self.place(hole, self.nodes[hole / 2]);
            hole /= 2;
        }
        while let Some(child) = self.earlier_child(hole).filter(|it| it.dead_at < node.dead_at) {
            let vacated = self.positions[child.slot];
            self.place(hole, child);
            hole = vacated;
        }
        self.place(hole, node);
    }

    fn earlier_child(&self, parent: u32) -> Option<Node> {
        let left = 2 * u64::from(parent);
        [left, left + 1].into_iter().filter_map(|it| self.node(it)).min_by_key(|it| it.dead_at)
    }

    fn place(&mut self, position: u32, node: Node) {
        self.nodes.set(position, node);
        self.positions.set(node.slot, position);
    }

    /// The slots that are dead at `now`, depth first.
    fn dead(&self, now: UnixSeconds) -> impl Iterator<Item = Slot> {
        let mut position = 1;
        std::iter::from_fn(move || {
            while position != 0 {
                if let Some(node) = self.node(position).filter(|node| node.dead_at <= now) {
                    position *= 2;
                    return Some(node.slot);
                }
                // Climb while this is a right child, and then go to the right sibling.
                position >>= position.trailing_ones();
                position += u64::from(position != 0);
            }
            None
        })
    }
}

impl<T> Ledger<T> {
    /// Sets the clock by which entries die. Without a clock, no entry is dead.
    pub fn set_clock(&mut self, clock: Option<Clock>) {
        self.clock = clock;
    }

    /// The clock's time, if there is a clock.
    pub fn now(&self) -> Option<UnixSeconds> {
        self.clock.as_ref().map(|clock| clock())
    }

    /// Sets the time from which the entry is dead. With `None`, as at first, it never dies.
    pub fn set_dead_at(&mut self, handle: Handle, dead_at: Option<UnixSeconds>) {
        if self.get(handle).is_some() {
            self.expiry.remove(handle.slot);
            if let Some(dead_at) = dead_at {
                self.expiry.insert(Node { dead_at, slot: handle.slot });
            }
        }
    }

    /// The time from which the entry is dead.
    pub fn dead_at(&self, handle: Handle) -> Option<UnixSeconds> {
        self.get(handle)?;
        Some(self.expiry.nodes[self.expiry.position(handle.slot)?].dead_at)
    }

    /// The entry that has been dead for longest.
    pub(super) fn first_dead(&self) -> Option<Slot> {
        let root = self.expiry.node(1)?;
        (root.dead_at <= self.now()?).then_some(root.slot)
    }

    /// Counts dead entries, and stops once it has at least one and `wanted_bytes`.
    pub(super) fn dead_room(&self, wanted_bytes: u64) -> DeadRoom {
        let mut room = DeadRoom::default();
        let Some(now) = self.expiry.node(1).and_then(|_| self.now()) else { return room };
        for slot in self.expiry.dead(now) {
            room.entries += 1;
            room.bytes += self.entries[slot].size;
            if room.bytes >= wanted_bytes {
                break;
            }
        }
        room
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::ledger::Decision;
    use crate::policies::Newcomer;
    use crate::{Config, PolicyKind};

    #[test]
    fn the_heap_finds_exactly_the_dead_slots() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut heap = ExpiryHeap::default();
        let mut model = BTreeMap::new();
        for _ in 0..5000 {
            let slot = random.u32(..100);
            heap.remove(slot);
            model.remove(&slot);
            if random.bool() {
                let dead_at = random.u32(..50);
                heap.insert(Node { dead_at, slot });
                model.insert(slot, dead_at);
            }
            let now = random.u32(..55);
            let mut dead: Vec<_> = heap.dead(now).collect();
            dead.sort_unstable();
            assert!(dead.iter().eq(model.keys().filter(|slot| model[slot] <= now)));
            assert_eq!(heap.node(1).map(|root| root.dead_at), model.values().copied().min());
        }
        assert!(heap.bytes() <= 101 * 12);
    }

    #[test]
    fn a_newcomer_that_fits_in_dead_room_is_admitted_and_evicts_only_the_dead() {
        let stores_all = |policy: &PolicyKind| !["none", "tables"].contains(&policy.name());
        for policy in PolicyKind::all().filter(stores_all) {
            for has_window in [false, true] {
                let mut ledger =
                    Ledger::new(Config::new(policy, 1000).protect_newcomers(has_window));
                ledger.set_clock(Some(Arc::new(|| 50)));
                for key in 0..100 {
                    let handle = ledger.insert(key, Newcomer { key, size: 10 }, |_, _| {}).unwrap();
                    (0..5).for_each(|_| ledger.hit(handle));
                    ledger.set_dead_at(handle, Some(1));
                    ledger.set_dead_at(handle, [Some(50), Some(51), None, None][key as usize % 4]);
                }
                let newcomer = Newcomer { key: 100, size: 250 };
                assert_eq!(ledger.offer(newcomer, 1000), Decision::Admit, "{policy}");
                assert_eq!(ledger.entries(), 100);
                ledger.insert(100, newcomer, |_, key| assert_eq!(key % 4, 0, "{policy}"));
                assert_eq!(ledger.evictions(), 25);
                assert!(ledger.idle_bytes() >= ledger.history_bytes() + 50 * 12);
            }
        }
    }
}
