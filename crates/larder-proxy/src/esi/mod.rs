//! Edge Side Includes: a page is put together from its template and its fragments, as it is sent.
//!
//! The cache stores templates and fragments like any other replies, and never an assembled page. A template is
//! read whole before its first fragment is asked for, so a page that includes itself cannot wait on its own fetch.
//! Fragments come from a [`Fragments`], so nothing here knows of the cache or the rules.

mod assembly;
mod head;
mod template;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use larder_http::Url;

pub(crate) use assembly::assemble;
pub(crate) use head::{describe_assembled, keep_from_other_caches};

use crate::base::Failure;
use crate::deliver::Reply;
use crate::plan::Request;

/// A page's own includes are at depth 1. Deeper ones than this are left out, as in Varnish.
const MAX_DEPTH: usize = 5;
/// For one page, at all depths.
const MAX_INCLUDES: usize = 512;
/// The fragments of one page that are fetched before their turn to be sent.
const MAX_AHEAD: usize = 32;
/// What one page may hold in memory: its templates, and any fragments that have to be decoded.
const MAX_BUFFERED: usize = 16 << 20;

/// Where a page's fragments come from.
pub(crate) trait Fragments: Send + Sync {
    /// The reply that the client of `page` would get for `url`, before any assembly.
    fn fetch(
        self: Arc<Self>,
        page: &Request,
        url: Url,
    ) -> BoxFuture<'static, Result<Reply, Failure>>;
}
