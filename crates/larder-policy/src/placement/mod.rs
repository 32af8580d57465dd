//! Which node of a cluster holds an object. The proxy and the lab both decide by this code.

mod caching;
mod candidates;
mod hashing;
mod tables;

pub(crate) use caching::{Caching, Placed};
pub(crate) use candidates::{Candidates, Entry, Status};
pub use hashing::{Heat, MAX_COPIES, Node, rank, stable_hash};
pub use tables::{Call, SHARDS, ShardLimits, Tables, Verdict, shard_of};
