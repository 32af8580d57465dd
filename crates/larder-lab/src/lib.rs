//! Compares replacement policies on real traces and made-up workloads, in simulation or through the
//! real proxy, and draws the results. The policies themselves are in `larder-policy`.
//!
//! This crate is internal to larder, and may change in any release. Errors are sentences for users.

pub mod cluster;
mod estimate;
mod experiment;
mod findings;
mod live;
pub mod load;
mod metrics;
mod origin;
pub mod page_sizes;
pub mod replay;
pub mod report;
mod results;
mod simulate;
mod study;
pub mod trace;
pub mod units;
mod workload;

pub use experiment::{BUILT_IN, Experiment, ParseError, Study};
pub use findings::{Judgement, Verdict};
pub use live::Live;
pub use metrics::{LatencyModel, Metric, Metrics, Timing};
pub use results::{Cell, Format, Table};
pub use simulate::LabPolicy;
pub use study::StudyResults;
pub use workload::{Kind, Workload};
