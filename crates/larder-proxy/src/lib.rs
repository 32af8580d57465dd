//! The request path, upstream connections and the HTTP front end. Start reading at `pipeline.rs`.
//!
//! This crate is internal to larder, and may change in any release.

// Each module imports only from those above it. `tests/layers.rs` checks that.
mod base;

pub mod wire;

mod tls;

mod config;

mod plan;

mod deliver;

mod coding;

mod telemetry;

mod upstream;

mod cache;
mod cluster;
mod esi;
mod mirror;

mod pipeline;

mod proxy;

mod front;

pub use base::{Ban, Clock, Failure, Outcome, Pattern, Piece, Purge, Purged, Source};
pub use cluster::{
    Cacheability, Candidate, Cluster, Explanation, Member, Peers, Placement, Secret,
};
pub use coding::{content_codings, undo_coding};
pub use config::{Access, Bypass, Domain, Options, Parent, Route, Settings, Timeouts};
pub use deliver::{Content, Reply, Storable};
pub use front::listener::{Accepted, Slot, listen, serve};
pub use front::{serve_http, serve_https};
pub use mirror::Located;
pub use pipeline::{Forwarding, Handling, Preview};
pub use plan::{Hop, Message, Request};
pub use proxy::Proxy;
pub use telemetry::{
    AccessLog, Completion, Counter, Counts, Entry, FrontEnd, Histogram, HostCounts, LATENCY_BOUNDS,
    Label, LastFetch, LogFormat, Metric, Observer, Sample, Samples, Series, Totals, UpstreamError,
};
pub use tls::{
    CertificateAuthority, ExtraRoots, Identity, Interception, KeyedCertificate, PemPair,
};
pub use upstream::{is_local, reaches};
