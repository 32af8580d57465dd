//! Cache replacement policies, and a bounded [`Cache`] that runs any of them.
//!
//! ```
//! use larder_policy::{Cache, Config};
//!
//! let mut cache = Cache::new(Config::new("lru".parse()?, 100));
//! cache.insert("a", "first", 60);
//! cache.insert("b", "second", 60);
//! assert_eq!(cache.get("a"), None);
//! assert_eq!(cache.get("b"), Some(&"second"));
//! # Ok::<(), larder_policy::UnknownPolicy>(())
//! ```
#![warn(missing_docs)]

mod cache;
mod config;
mod history;
mod ledger;
mod list;
mod per_slot;
mod placement;
mod policies;
mod queues;

pub use cache::Cache;
pub use config::Config;
pub use policies::{PolicyKind, UnknownPolicy};

/// What larder's own store builds on. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::ledger::{
        Clock, Decision, Evicted, Handle, Ledger, Migration, UnixSeconds, Use, Uses,
    };
    pub use crate::placement::{
        Call, Heat, MAX_COPIES, Node, SHARDS, ShardLimits, Tables, Verdict, rank, shard_of,
        stable_hash,
    };
    pub use crate::policies::Newcomer;
}
