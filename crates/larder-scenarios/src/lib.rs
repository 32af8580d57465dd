//! A harness for scenario tests: origins, a larder and clients, over real sockets on loopback.
//!
//! ```
//! use larder_scenarios::*;
//!
//! let origin = Origin::always(reply(200, FRESH, "hello"));
//! let larder = Larder::reverse(&origin);
//! larder.get("/", "").is(200, "hello").cache("fwd=uri-miss; stored");
//! larder.skip(59);
//! larder.get("/", "").is(200, "hello").hit();
//! assert_eq!(origin.fetches(), 1);
//! ```
//!
//! Headers are written as lines with `\n` between them. The harness reads HTTP with a parser of its
//! own, so that a bug in larder's parser cannot hide itself.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod codings;
mod drive;
mod http2;
mod larder;
mod message;
mod origin;
mod peer;
mod tls;

pub use codings::{decode_start, encode, prose};
pub use drive::{Drive, Fault};
pub use h2::Reason as Code;
pub use http2::{Http2Client, Http2Origin, Http2Stream};
pub use larder::{Client, Larder, Setup};
pub use message::{Message, chunk, head, noise, reply};
pub use origin::{Call, DeadPort, Origin};
pub use peer::{PATIENCE, Peer, eventually};
pub use tls::{Certificate, Trust};

pub const FRESH: &str = "Cache-Control: max-age=60";
pub const CHUNKED: &str = "Transfer-Encoding: chunked";
