use crate::PolicyKind;

/// A cache's policy and bounds.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub(crate) policy: PolicyKind,
    pub(crate) max_bytes: u64,
    pub(crate) max_entries: u64,
    pub(crate) seed: u64,
    pub(crate) always_admit: bool,
    pub(crate) protects_newcomers: bool,
    pub(crate) history_bytes: u64,
    pub(crate) transfer_rate: u64,
}

impl Config {
    /// A cache whose entries' sizes add up to at most `max_bytes`. With 0 it stores nothing.
    pub fn new(policy: PolicyKind, max_bytes: u64) -> Self {
        Self {
            policy,
            max_bytes,
            max_entries: u64::MAX,
            seed: 0,
            always_admit: false,
            protects_newcomers: false,
            history_bytes: u64::MAX,
            transfer_rate: crate::placement::ShardLimits::DEFAULT_TRANSFER_RATE,
        }
    }

    /// Also bounds the number of entries.
    #[must_use]
    pub fn max_entries(self, max_entries: u64) -> Self {
        Self { max_entries, ..self }
    }

    /// The policy.
    pub fn policy(&self) -> PolicyKind {
        self.policy
    }

    /// The bounds on bytes and on entries.
    pub fn bounds(&self) -> (u64, u64) {
        (self.max_bytes, self.max_entries)
    }

    /// Stores every value that fits, even one that the policy would refuse.
    #[must_use]
    pub fn always_admit(self, always_admit: bool) -> Self {
        Self { always_admit, ..self }
    }

    /// Keeps the newest entries, up to half of the cache, from being evicted. Otherwise, in a cache
    /// full of popular entries, each of a batch of newcomers would evict the one before.
    #[doc(hidden)]
    #[must_use]
    pub fn protect_newcomers(self, protects_newcomers: bool) -> Self {
        Self { protects_newcomers, ..self }
    }

    /// Bounds what a policy remembers of absent keys by a share of the size, for a cache whose
    /// sizes are bytes of memory. The history is in any case bounded by the peak number of entries.
    #[doc(hidden)]
    #[must_use]
    pub fn history_within_size(self) -> Self {
        Self { history_bytes: self.max_bytes / 16, ..self }
    }

    /// Bounds what a policy remembers of absent keys by this many bytes.
    #[doc(hidden)]
    #[must_use]
    pub fn history_within(self, history_bytes: u64) -> Self {
        Self { history_bytes, ..self }
    }

    /// For `tables`: an object of this many bytes ages twice as fast as a huge one.
    #[must_use]
    pub fn transfer_rate(self, transfer_rate: u64) -> Self {
        Self { transfer_rate, ..self }
    }

    /// Seeds the policy's random choices. The same seed and calls give the same evictions.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }
}
