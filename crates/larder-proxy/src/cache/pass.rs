//! Requests that the cache cannot answer, and what their replies do to it.

use std::sync::Arc;

use larder_http::Method;
use larder_rules::Reason;

use crate::cache::locks::{self, Boarding, Terms};
use crate::cache::storing::relay;
use crate::upstream::{Conditions, Upload};
use crate::{Outcome, Proxy, Reply, Request, Source};

impl Proxy {
    /// Sends on a request that the cache cannot answer, and drops what its reply makes wrong.
    pub(crate) async fn pass(
        self: &Arc<Self>,
        request: Arc<Request>,
        upload: Option<Upload>,
        reason: Reason,
    ) -> Reply {
        let unanswered = Unanswered { proxy: self, request: &request };
        let answer = self.ask(&request, Conditions::Clients, upload).await;
        if !answer.as_ref().is_err_and(|error| error.sent) {
            std::mem::forget(unanswered);
        }
        let answer = match answer {
            Ok(answer) => answer,
            Err(error) => return self.fail(&error.failure, Some(reason)),
        };
        for url in request.invalidated_by(&answer.head) {
            self.invalidate(&url);
        }
        // Only with a known length: a body that outgrew the cache would have to be asked for again.
        let describes_itself = request.method == Method::POST
            && !self.store.is_off()
            && request.demands.forced_ttl().is_none()
            && !answer.is_pinned
            && answer.body.length().is_some()
            && larder_rules::is_own_representation(&request.url, &answer.head, &request.demands);
        let alone = Terms { waits: false, leads: false, variant: None, accepts: &|_| false };
        match describes_itself.then(|| locks::board(self, &request, &alone)) {
            Some(Boarding::Lead(lead)) => self.keep(lead, answer, reason, None, true),
            _ => relay(&request, answer, Outcome::new(Source::Miss, Some(reason))),
        }
    }
}

/// A request that reached the origin may change the resource, although no reply comes.
struct Unanswered<'a> {
    proxy: &'a Proxy,
    request: &'a Request,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if !larder_rules::is_safe(&self.request.method) {
            self.proxy.invalidate(self.request.key_url());
        }
    }
}
