//! The policy trait, and the table that names every policy.

mod adaptive;
pub(crate) mod belady;
mod fifo;
mod gdsf;
mod largest;
mod lfu;
mod lru;
mod none;
mod random;
mod s3fifo;
mod sieve;
mod tables;
mod tinylfu;

use std::fmt;
use std::str::FromStr;

use crate::Config;
pub(crate) use crate::per_slot::PerSlot;

/// A new policy is a file in this folder and a line here. The first is the default.
const POLICIES: &[Registration] = &[
    register::<adaptive::Adaptive<80>>(&["adaptive"], "save both requests and bytes"),
    register::<adaptive::Adaptive<100_000>>(&["adaptive-requests"], "save the most requests"),
    register::<adaptive::Adaptive<0>>(&["adaptive-bytes"], "save the most bytes"),
    register::<lru::Lru>(&["lru"], "evict the least recently used"),
    register::<lfu::Lfu>(&["lfu"], "evict the least often used"),
    register::<fifo::Fifo>(&["fifo"], "evict the oldest"),
    register::<random::Random>(&["random", "rand", "rr"], "evict at random"),
    register::<largest::Largest>(&["largest", "maxs", "size"], "evict the biggest"),
    register::<sieve::Sieve>(&["sieve"], "evict the oldest without a recent hit"),
    register::<s3fifo::S3Fifo>(&["s3fifo", "s3-fifo"], "put newcomers on probation"),
    register::<tinylfu::TinyLfu>(&["tinylfu", "w-tinylfu"], "keep what is requested more often"),
    register::<gdsf::Gdsf>(&["gdsf"], "evict the fewest uses for each byte"),
    register::<tables::ThreeTables>(&["tables"], "store only what has proved popular"),
    register::<none::Nothing>(&["none"], "store nothing"),
];

/// An entry's index in the ledger. Slots are dense, and reused after a removal.
pub(crate) type Slot = u32;

/// An object that is not in the cache.
#[derive(Clone, Copy, Debug)]
pub struct Newcomer {
    /// A hash or number by which a policy can recognise the object later.
    pub key: u64,
    /// The object's size in bytes.
    pub size: u64,
}

/// Orders entries for eviction. The ledger does the accounting, and names only resident slots.
pub(crate) trait Policy: Send + Sync {
    fn new(config: &Config) -> Self
    where
        Self: Sized;

    /// The cache has new bounds, and is within them.
    fn set_bounds(&mut self, _config: &Config) {}

    fn stores_anything(&self) -> bool {
        true
    }

    /// Whether [`Self::admits`] is called even for an object that fits without eviction.
    fn filters_admission(&self) -> bool {
        false
    }

    /// A request missed. Its object may or may not be inserted, now or later.
    fn miss(&mut self, _newcomer: Newcomer) {}

    /// Whether the object that just missed is worth evicting `shortfall` bytes, and at least one
    /// entry. Not called under `always_admit`, nor for an object that fits unless
    /// [`Self::filters_admission`].
    fn admits(&mut self, _newcomer: Newcomer, _shortfall: u64) -> bool {
        true
    }

    fn insert(&mut self, slot: Slot, newcomer: Newcomer);

    /// Inserts an entry that has had `hits` of which the policy was not told, at unknown times.
    fn insert_with_hits(&mut self, slot: Slot, newcomer: Newcomer, hits: u8) {
        self.insert(slot, newcomer);
        (0..hits).for_each(|_| self.hit(slot));
    }

    fn hit(&mut self, _slot: Slot) {}

    fn resize(&mut self, _slot: Slot, _size: u64) {}

    /// Removes an entry that was purged or has expired, and so would be gone under any policy.
    fn remove(&mut self, slot: Slot);

    /// Removes the policy's own victim from a cache that holds `cache_bytes`.
    fn evict(&mut self, slot: Slot, _cache_bytes: u64) {
        self.remove(slot);
    }

    /// The entry to evict next. The ledger follows with `evict`.
    fn victim(&mut self) -> Option<Slot>;

    /// The memory that the policy uses for objects that are not in the cache.
    fn history_bytes(&self) -> u64 {
        0
    }
}

struct Registration {
    names: &'static [&'static str],
    summary: &'static str,
    build: fn(&Config) -> Box<dyn Policy>,
}

const fn register<P: Policy + 'static>(
    names: &'static [&'static str],
    summary: &'static str,
) -> Registration {
    Registration { names, summary, build: |config| Box::new(P::new(config)) }
}

/// One of the replacement policies. Parse it from its name or an alias, in any letter case.
/// The default is `adaptive`.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct PolicyKind(usize);

impl PolicyKind {
    /// Every policy. Later releases may add more.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..POLICIES.len()).map(Self)
    }

    /// The usual name, such as `lru`.
    pub fn name(self) -> &'static str {
        POLICIES[self.0].names[0]
    }

    /// The other names that it parses from.
    pub fn aliases(self) -> &'static [&'static str] {
        &POLICIES[self.0].names[1..]
    }

    /// What it does, in a few words.
    pub fn summary(self) -> &'static str {
        POLICIES[self.0].summary
    }

    pub(crate) fn build(self, config: &Config) -> Box<dyn Policy> {
        (POLICIES[self.0].build)(config)
    }
}

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        POLICIES
            .iter()
            .position(|policy| policy.names.iter().any(|name| name.eq_ignore_ascii_case(text)))
            .map(Self)
            .ok_or_else(|| UnknownPolicy(text.to_owned()))
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Debug for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The error for a name that no policy has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownPolicy(String);

impl fmt::Display for UnknownPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = PolicyKind::all().map(PolicyKind::name).collect();
        write!(f, "no policy is called {:?}; choose from {}", self.0, names.join(", "))
    }
}

impl std::error::Error for UnknownPolicy {}
