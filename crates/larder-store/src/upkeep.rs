//! What an operator does to a running cache. Work on many objects is done a little at a time, and
//! requests get the lock in between.

use std::collections::HashSet;
use std::sync::Arc;

use larder_policy::Config;
use larder_policy::internal::Ledger;
use larder_rules::Stored;
use parking_lot::MutexGuard;

use crate::{Object, Store, saved};

pub(crate) const AT_A_TIME: usize = 128;

/// Chooses objects by their URL and their head.
pub type Pick<'a> = &'a dyn Fn(&str, &Stored) -> bool;

impl Store {
    pub fn config(&self) -> Config {
        self.ledger.lock().config()
    }

    /// Every variant and fragment of a URL, with whether it is on disk. It blocks.
    pub fn objects(&self, url: &str) -> Vec<(Arc<Object>, bool)> {
        let (mut on_disk, mut all) = (self.objects_on_disk(url), Vec::new());
        for entry in self.index.entries(self.key(0, url)) {
            let copy = on_disk.iter().position(|other| other.id == entry.object.id);
            all.push((Arc::clone(&entry.object), copy.map(|at| on_disk.remove(at)).is_some()));
        }
        all.extend(on_disk.into_iter().map(|object| (object, true)));
        all
    }

    /// Evicts a URL's objects on a cluster's word, and gives their number. `hash` is that of its key.
    pub fn evict_url(&self, stable_key: u64, hash: Option<u64>) -> u64 {
        let on_disk = self.disk().map(|disk| (disk, stable_key));
        let removed = self.remove_both(hash.unwrap_or(0), on_disk);
        self.ledger.lock().count_evictions(removed);
        removed
    }

    /// Calls `visit` with every object in memory. It blocks for a while.
    pub fn each(&self, mut visit: impl FnMut(&Object)) {
        for start in (0..).step_by(AT_A_TIME) {
            let ledger = self.ledger.lock();
            let Some(entries) = ledger.walk(start..start + AT_A_TIME) else { break };
            let objects: Vec<_> = entries.map(|(_, object)| Arc::clone(object)).collect();
            let_others_in(ledger);
            objects.iter().for_each(|object| visit(object));
        }
    }

    /// Removes every object that `pick` chooses, or all, and gives their number. It blocks for a while.
    pub fn remove_all(&self, pick: Option<Pick<'_>>) -> u64 {
        // An object that was being stored when the caller disowned its fetch is stored by now.
        drop(self.ledger.lock());
        let by_head = |head: &[u8]| {
            saved::restore(head)
                .zip(pick)
                .is_none_or(|(saved, pick)| pick(saved.url, &saved.stored))
        };
        let from_disk = self.any_disk().map(|disk| disk.remove_all(pick.map(|_| &by_head as _)));
        let from_disk: HashSet<_> = from_disk.into_iter().flatten().collect();
        let pick = |object: &Object| pick.is_none_or(|pick| pick(object.key().url, &object.stored));
        let mut removed = from_disk.len() as u64;
        for start in (0..).step_by(AT_A_TIME) {
            let mut ledger = self.ledger.lock();
            let Some(entries) = ledger.walk(start..start + AT_A_TIME) else { break };
            let picked: Vec<_> =
                entries.filter(|(_, object)| pick(object)).map(|(handle, _)| handle).collect();
            let gone: Vec<_> = picked
                .into_iter()
                .filter_map(|handle| Some((handle, ledger.remove(handle)?)))
                .collect();
            gone.iter()
                .for_each(|(handle, object)| self.index.swap(object.key(), &[*handle], None));
            let is_counted = |object: &Object| object.id.is_some_and(|id| from_disk.contains(&id));
            removed += gone.iter().filter(|(_, object)| !is_counted(object)).count() as u64;
            let_others_in(ledger);
        }
        removed
    }

    /// Changes the size and the policy, and keeps what still fits. It blocks for a while.
    pub fn reconfigure(&self, config: Config) {
        let config = config.history_within_size();
        let (max_bytes, max_entries) = (Ledger::<()>::new(config).max_bytes(), config.bounds().1);
        let forget = |handle, victim: Arc<Object>| self.index.swap(victim.key(), &[handle], None);
        loop {
            let mut ledger = self.current_ledger();
            let history = ledger.history_bytes().min(max_bytes / 16);
            let is_over = |ledger: &Ledger<_>| {
                ledger.bytes() + history > max_bytes || ledger.entries() as u64 > max_entries
            };
            for _ in 0..AT_A_TIME {
                let Some((handle, victim)) = is_over(&ledger).then(|| ledger.evict()).flatten()
                else {
                    ledger.reconfigure(config, forget);
                    self.budget.set_limit(max_bytes);
                    return self.hand_over(ledger);
                };
                forget(handle, victim);
            }
            // Lowered all at once, the limit would make the next miss do all of this evicting.
            self.budget.set_limit(self.budget.used().min(self.budget.limit()).max(max_bytes));
            let_others_in(ledger);
        }
    }

    fn hand_over(&self, mut ledger: MutexGuard<'_, Ledger<Arc<Object>>>) {
        while (0..AT_A_TIME).all(|_| ledger.hand_over(|object| object.key().hash)) {
            MutexGuard::unlocked_fair(&mut ledger, std::thread::yield_now);
        }
        self.settle_idle_charge(&ledger);
    }
}

pub(crate) fn let_others_in<T>(lock: MutexGuard<'_, T>) {
    MutexGuard::unlock_fair(lock);
    std::thread::yield_now();
}
