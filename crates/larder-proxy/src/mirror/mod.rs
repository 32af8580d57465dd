//! Package mirrors. A request to one becomes subrequests for its upstream's URLs, under the rules of its kind.
//! So the cache holds the upstream's own replies, and links are rewritten on the way out.
//!
//! One driver serves every kind, by the capabilities in the kind's [`larder_mirror::Description`].

mod bearer_login;
mod credentials;
mod download_config;
mod driver;
mod headers;
mod links;
mod locate;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use larder_mirror::MirrorRequest;
use larder_rules::Fingerprint;

pub(crate) use headers::adapt_headers;
pub use locate::Located;

use crate::base::{Clock, Failure, TtlMap};
use crate::deliver::Reply;
use crate::plan::{Planner, Request};
use crate::upstream::Upload;
use driver::{Driver, Purpose, UpstreamUrl};

/// Where the driver's subrequests go.
pub(crate) trait Subrequests: Sync {
    fn send(
        &self,
        request: Request,
        upload: Option<Upload>,
    ) -> BoxFuture<'_, Result<Reply, Failure>>;
}

/// The mirrors under one set of settings.
pub(crate) struct Mirrors {
    planner: Arc<Planner>,
    // These outlive a reload.
    tables: Arc<Tables>,
    clock: Arc<Clock>,
}

/// What the mirrors remember between requests.
#[derive(Default)]
struct Tables {
    /// For each of the clients' secrets, the upstream that it went to first.
    first_upstreams: TtlMap<Fingerprint, 200_000>,
    /// Pairs of a secret and another upstream, which has asked for credentials and accepted that secret.
    further_upstreams: TtlMap<(), 100_000>,
    /// Mirrors about which the operator has lately been warned that they remove credentials.
    warned_mirrors: TtlMap<(), 256>,
    /// Links that have been seen in an index.
    links: TtlMap<(), 50_000>,
    /// Container repositories that need credentials.
    private_repositories: TtlMap<(), 4096>,
    /// Each upstream's template for the URLs of downloads, for `explain` and `purge`.
    download_templates: TtlMap<Arc<str>, 256>,
}

impl Mirrors {
    pub(crate) fn new(planner: Arc<Planner>, clock: Arc<Clock>) -> Self {
        Self { planner, tables: Arc::default(), clock }
    }

    pub(crate) fn after_reload(&self, planner: Arc<Planner>) -> Self {
        Self { planner, tables: Arc::clone(&self.tables), clock: Arc::clone(&self.clock) }
    }

    /// Answers a request to one of larder's own mirrors.
    pub(crate) async fn handle(
        &self,
        mirrored: &MirrorRequest,
        request: Request,
        upload: Option<Upload>,
        next: &dyn Subrequests,
    ) -> Reply {
        self.or_error(self.driver(next).serve(mirrored, request, upload).await)
    }

    /// Answers a request to a container registry that the client has named itself.
    pub(crate) async fn handle_for_host(
        &self,
        request: Request,
        upload: Option<Upload>,
        next: &dyn Subrequests,
    ) -> Reply {
        self.or_error(self.driver(next).pull_from_host(request, upload).await)
    }

    fn driver<'a>(&'a self, next: &'a dyn Subrequests) -> Driver<'a> {
        Driver { planner: &self.planner, tables: &self.tables, clock: &self.clock, next }
    }

    fn or_error(&self, result: Result<Reply, Failure>) -> Reply {
        result.unwrap_or_else(|failure| Reply::failure(&failure, None, self.clock.time()))
    }
}
