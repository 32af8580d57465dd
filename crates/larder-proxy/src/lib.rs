//! The request path, upstream connections and the HTTP front end. Start reading at `pipeline.rs`.
//!
//! This crate is internal to larder, and may change in any release.

mod base;
mod cache;
mod cluster;
mod config;
mod deliver;
mod front;
mod mirror;
mod pipeline;
mod plan;
mod proxy;
mod telemetry;
mod tls;
mod upstream;
pub mod wire;

pub use base::clock::Clock;
pub use base::failure::Failure;
pub use base::outcome::{Outcome, Source};
pub use cache::purge::{Purge, Purged};
pub use cluster::{Cluster, Hop, Member, Placement, Secret};
pub use config::access::{Access, Domain};
pub use config::routes::Route;
pub use config::settings::{Bypass, Parent, Settings, Timeouts};
pub use deliver::content::{Content, Piece};
pub use deliver::reply::Reply;
pub use front::listener::{Accepted, Slot, listen, serve};
pub use front::{serve_http, serve_https};
pub use mirror::Located;
pub use plan::request::Request;
pub use proxy::{Proxy, Shared};
pub use telemetry::access_log::{AccessLog, Entry, LogFormat};
pub use telemetry::counters::{
    Completion, Counter, Counts, FrontEnd, Histogram, LATENCY_BOUNDS, Totals, UpstreamError,
};
pub use telemetry::metric::{Label, Metric, Series};
pub use telemetry::observer::{HostCounts, LastFetch, Observer, Sample, Samples, Storable};
pub use tls::{CertificateAuthority, Identity, Interception, KeyedCertificate, PemPair};
pub use upstream::{ExtraRoots, is_local, reaches};
