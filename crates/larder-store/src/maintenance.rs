//! Listing and reconfiguring a running cache. Work on many objects is done in batches, and
//! requests get the lock in between.

use std::sync::Arc;

use larder_policy::Config;
use larder_policy::internal::{Clock, Evicted, Ledger, Migration, UnixSeconds};
use larder_rules::Time;
use parking_lot::MutexGuard;

use crate::store::DiskKey;
use crate::{Object, Store};

pub(crate) const BATCH: usize = 128;

pub struct ListedObject {
    pub object: Arc<Object>,
    pub is_on_disk: bool,
}

impl Store {
    pub fn config(&self) -> Config {
        self.ledger.lock().config()
    }

    /// Has both tiers evict first the objects that are [dead](larder_rules::Stored::dead_at) by this clock.
    pub fn evict_dead_first(&self, now: impl Fn() -> Time + Send + Sync + 'static) {
        let seconds = move || now().seconds().try_into().unwrap_or(UnixSeconds::MAX);
        self.set_clock(Some(Arc::new(seconds)));
    }

    /// Leaves every eviction to the policy, for a cache that serves objects of any age.
    pub fn evict_by_policy_alone(&self) {
        self.set_clock(None);
    }

    fn set_clock(&self, clock: Option<Clock>) {
        if let Some(disk) = self.configured_disk() {
            disk.set_clock(clock.clone());
        }
        self.ledger.lock().set_clock(clock);
    }

    /// Every variant and fragment of a URL, in memory or on disk. Blocks.
    pub fn objects(&self, url: &str) -> Vec<ListedObject> {
        let mut on_disk = self.objects_on_disk(url);
        let mut all = Vec::new();
        for entry in self.index.entries(self.key(0, url)) {
            let copy = on_disk.iter().position(|other| other.id == entry.object.id);
            let is_on_disk = copy.map(|at| on_disk.remove(at)).is_some();
            all.push(ListedObject { object: Arc::clone(&entry.object), is_on_disk });
        }
        all.extend(on_disk.into_iter().map(|object| ListedObject { object, is_on_disk: true }));
        all
    }

    /// Evicts a URL's objects at the cluster's request, and gives their number. `hash` is the URL's
    /// [`Key::hash`](crate::Key::hash), if the URL is in memory.
    pub fn evict_url(&self, stable_key: u64, hash: Option<u64>) -> u64 {
        let on_disk = self.disk().map(|disk| DiskKey { disk, key: stable_key });
        let removed = self.remove_from_both_tiers(hash.unwrap_or(0), on_disk);
        self.ledger.lock().count_evictions(removed);
        removed
    }

    /// Calls `visit` with every object in memory. Blocks.
    pub fn for_each_object(&self, mut visit: impl FnMut(&Object)) {
        for start in (0..).step_by(BATCH) {
            let ledger = self.ledger.lock();
            let Some(entries) = ledger.walk(start..start + BATCH) else { break };
            let objects: Vec<_> = entries.map(|(_, object)| Arc::clone(object)).collect();
            unlock_and_yield(ledger);
            objects.iter().for_each(|object| visit(object));
        }
    }

    /// Changes the size and the policy, and keeps the objects that still fit. Blocks.
    pub fn reconfigure(&self, config: Config) {
        let config = config.history_within_size();
        let max_bytes = Ledger::<()>::new(config).max_bytes();
        let max_entries = config.bounds().1;
        let unindex = |handle, victim: Arc<Object>| self.index.swap(victim.key(), &[handle], None);
        loop {
            let mut ledger = self.current_ledger();
            let history = ledger.history_bytes().min(max_bytes / 16);
            let is_over = |ledger: &Ledger<_>| {
                ledger.bytes() + history > max_bytes || ledger.entries() as u64 > max_entries
            };
            for _ in 0..BATCH {
                let Some(Evicted { handle, value: victim }) =
                    is_over(&ledger).then(|| ledger.evict()).flatten()
                else {
                    ledger.reconfigure(config, unindex);
                    self.budget.set_limit(max_bytes);
                    return self.migrate_to_new_policy(ledger);
                };
                unindex(handle, victim);
            }
            // Lower the limit in steps, or the next miss would do all the remaining eviction.
            self.budget.set_limit(self.budget.used().min(self.budget.limit()).max(max_bytes));
            unlock_and_yield(ledger);
        }
    }

    fn migrate_to_new_policy(&self, mut ledger: MutexGuard<'_, Ledger<Arc<Object>>>) {
        while (0..BATCH)
            .all(|_| ledger.migrate_entry(|object| object.key().hash) == Migration::Moved)
        {
            MutexGuard::unlocked_fair(&mut ledger, std::thread::yield_now);
        }
        self.trim_idle_charge(&ledger);
    }
}

pub(crate) fn unlock_and_yield<T>(lock: MutexGuard<'_, T>) {
    MutexGuard::unlock_fair(lock);
    std::thread::yield_now();
}
