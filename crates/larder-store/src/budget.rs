//! The count of bytes against `--memory`. A charge lasts as long as the memory does, so fills in
//! progress, and evicted bodies that a client still reads, count without further bookkeeping.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct Budget {
    limit: AtomicU64,
    used: AtomicU64,
}

impl Budget {
    pub(crate) fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: AtomicU64::new(limit), used: AtomicU64::new(0) })
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit.load(Relaxed)
    }

    pub(crate) fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }
}

pub(crate) struct OverBudget;

pub(crate) struct Charge {
    budget: Arc<Budget>,
    bytes: AtomicU64,
}

impl Charge {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: Arc::clone(budget), bytes: AtomicU64::new(0) }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Takes `more` bytes if they are free.
    pub(crate) fn try_grow(&self, more: u64) -> Result<(), OverBudget> {
        let within = |used: u64| used.checked_add(more).filter(|&sum| sum <= self.budget.limit());
        self.budget.used.fetch_update(Relaxed, Relaxed, within).map_err(|_| OverBudget)?;
        self.bytes.fetch_add(more, Relaxed);
        Ok(())
    }

    /// Takes over all of another charge on the same budget.
    pub(crate) fn absorb(&self, other: &Self) {
        self.bytes.fetch_add(other.bytes.swap(0, Relaxed), Relaxed);
    }

    /// Hands `bytes` of this charge over to a new one.
    pub(crate) fn split_off(&self, bytes: u64) -> Self {
        self.bytes.fetch_sub(bytes, Relaxed);
        Self { budget: Arc::clone(&self.budget), bytes: AtomicU64::new(bytes) }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes(), Relaxed);
    }
}
