//! Requests that bypass the cache, and what their replies do to it.

use std::sync::Arc;

use larder_http::Method;
use larder_rules::Reason;

use super::Cache;
use super::fetch::check_may_forward;
use super::locks::{LockRequest, Role, acquire};
use super::store::Fetched;
use crate::base::{Outcome, Source};
use crate::deliver::Reply;
use crate::plan::Request;
use crate::upstream::{Conditions, Upload, UpstreamResponse};

impl Cache {
    /// Sends the request on, and removes the objects that its reply makes wrong.
    pub(super) async fn pass(
        self: &Arc<Self>,
        request: Arc<Request>,
        upload: Option<Upload>,
        reason: Reason,
    ) -> Reply {
        if let Err(failure) = check_may_forward(&request) {
            return self.fail(&failure, None);
        }
        let unanswered = UnansweredWrite { cache: self, request: &request };
        let result = self.fetch_head(&request, Conditions::Clients, upload).await;
        if !result.as_ref().is_err_and(|error| error.was_sent) {
            std::mem::forget(unanswered);
        }
        let response = match result {
            Ok(response) => response,
            Err(error) => return self.fail(&error.failure, Some(reason)),
        };
        for url in request.invalidated_by(&response.head) {
            self.invalidate(&url);
        }
        if self.is_storable_post(&request, &response)
            && let Role::Leader(leader) = acquire(self, &request, &LockRequest::ALONE)
        {
            return self.store_and_reply(leader, Fetched::new(response, reason), None);
        }
        response.relay(&request, Outcome::new(Source::Miss, Some(reason)))
    }

    /// The reply to a POST may say that it is the resource itself (RFC 9110 section 9.3.3).
    fn is_storable_post(&self, request: &Request, response: &UpstreamResponse) -> bool {
        request.method == Method::POST
            && !self.store.is_off()
            && request.directives().forced_ttl().is_none()
            && !response.is_pinned
            // A body of unknown length could outgrow the cache, and the POST would have to be sent again.
            && response.body.length().is_some()
            && larder_rules::is_own_representation(&request.url, &response.head, request.directives())
    }
}

/// Invalidates the URL when dropped: a write that reached the origin may take effect although no reply comes.
struct UnansweredWrite<'a> {
    cache: &'a Cache,
    request: &'a Request,
}

impl Drop for UnansweredWrite<'_> {
    fn drop(&mut self) {
        if !larder_rules::is_safe(&self.request.method) {
            self.cache.invalidate(self.request.key_url());
        }
    }
}
