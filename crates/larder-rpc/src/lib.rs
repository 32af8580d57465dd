//! The cache over Apache Thrift and Sun RPC, and clients for those and for HTTP. Each protocol only
//! translates a [`Call`] and its [`CallResult`]; the work is done once, in `service.rs`.
//!
//! This crate is internal to larder, and may change in any release. The files in `idl/` are the
//! contract.

mod address;
mod call;
mod client;
mod codings;
mod connection;
mod cursor;
mod payload;
mod redirects;
mod service;
pub mod sunrpc;
pub mod thrift;

pub use address::read_address;
pub use call::{Call, CallResult, Counters, FetchError, Header, Page};
pub use client::{Client, Protocol, Via};
pub use connection::Received;
pub use cursor::{DecodeError, Parsed};
pub use payload::Outgoing;
pub use service::{Limits, Service};

/// The longest call, on the wire. It has room for the longest URL and headers that HTTP may have.
pub const LARGEST_CALL: usize = 128 * 1024;
/// Lengths have 31 bits in both protocols, and the rest of a reply needs room.
pub const LARGEST_BODY: u64 = 2000 << 20;
