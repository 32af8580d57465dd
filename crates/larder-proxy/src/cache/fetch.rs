//! The leader's fetch: it asks the backend, and passes the reply to `revalidate`, `store` or `stale`.

use std::sync::Arc;
use std::time::Duration;

use larder_http::{Field, Method, StatusCode};
use larder_rules::Reason;

use super::Cache;
use super::cacheability::expected_file;
use super::locks::{FetchOutcome, Leader};
use super::lookup::Miss;
use super::revalidate::{Confirmed, conditions_for, confirms, shows_personal_page};
use super::stale::OriginFailure;
use super::store::Fetched;
use crate::base::Failure;
use crate::deliver::{ClientConditions, Reply};
use crate::plan::Request;
use crate::upstream::{Conditions, FetchError, Upload, UpstreamResponse};

/// A file's head is held back for this long, so that its first bytes can show whether to share it.
const WAIT_FOR_FIRST_BYTES: Duration = Duration::from_millis(500);

impl Cache {
    pub(super) async fn fetch(self: &Arc<Self>, mut leader: Leader, mut miss: Miss) -> Reply {
        let request = Arc::clone(&leader.fetch.request);
        miss.candidate.take_if(|found| self.is_off_limits(&request, &found.object.stored));
        if self.store.disk().is_some() {
            leader = match Box::pin(self.fetch_slices(leader, &miss)).await {
                Ok(reply) => return reply,
                Err(leader) => leader,
            };
        }
        // The second round, if there is one, has no candidate, and so is the last.
        loop {
            let candidate = miss.candidate.as_ref().map(|found| &found.object);
            let conditions = conditions_for(&request, candidate.map(|object| &object.stored));
            let fetched = match self.prefers_stale_to_waiting(&request, &miss) {
                true => Box::pin(self.fetch_unless_silent(&request, conditions)).await,
                false => self.fetch_head(&request, conditions, None).await,
            };
            let response = match fetched {
                Ok(response) => response,
                Err(error) => return self.stale_or_error(&leader, &miss, error.failure),
            };
            let status = response.head.status;
            if let Some(reply) = self.serve_stale(&request, &miss, OriginFailure::Status(status)) {
                leader.publish(FetchOutcome::Failed(OriginFailure::Status(status)));
                return reply;
            }
            let Some(old) =
                candidate.filter(|old| confirms(&request, old, &response.head, conditions))
            else {
                let conditions = match conditions {
                    Conditions::Clients => ClientConditions::CheckedByOrigin,
                    _ => ClientConditions::Unchecked,
                };
                let Miss { reason, candidate, .. } = miss;
                if let Some(old) = &candidate {
                    self.revoke_grant(&request, &old.object.stored);
                }
                let fetched = Fetched { conditions, ..Fetched::new(response, reason) };
                return self.store_and_reply(leader, fetched, candidate);
            };
            let mut merged = old.stored.merge(&response.head);
            if let Some(head) = &mut merged {
                request.remove_ignored_headers(head);
            }
            match merged {
                Some(head) if !shows_personal_page(&request, old, &head, &response) => {
                    let response = UpstreamResponse { head, ..response };
                    return self.renew(&leader, &miss, Confirmed { old, response, status });
                }
                Some(_) => {}
                None => self.store.remove_object(old),
            }
            // The 304 is for a version that the cache does not hold, so ask for the whole of that one.
            miss.candidate = None;
        }
    }

    /// The cache's one call to its backend. Where a rule expects a file, it waits for the first bytes too, since
    /// the reply may be a sign-in page.
    pub(super) async fn fetch_head(
        &self,
        request: &Request,
        conditions: Conditions<'_>,
        upload: Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let mut response = self.backend.fetch(request, conditions, upload).await?;
        let may_be_stored = request.method == Method::GET
            && request.plan().bypass.is_none()
            && !matches!(conditions, Conditions::Probe { .. });
        if expected_file(request).is_some() && may_be_stored && starts_at_first_byte(&response) {
            response.body.watch_opening();
            // With a digest, nothing is read ahead: a mismatch must cut the body short after the head is sent.
            if !request.has_digest() {
                let opened = Box::pin(response.body.await_opening(WAIT_FOR_FIRST_BYTES)).await;
                opened.map_err(FetchError::after_sending)?;
            }
        }
        Ok(response)
    }
}

fn starts_at_first_byte(UpstreamResponse { head, .. }: &UpstreamResponse) -> bool {
    head.status == StatusCode::OK
        || head.headers.get(Field::ContentRange).is_some_and(|it| it.starts_with(b"bytes 0-"))
}

/// Fails if the request must be answered from the cache alone.
pub(super) fn check_may_forward(request: &Request) -> Result<(), Failure> {
    let (reason, cause) = match request.directives() {
        it if it.overrides.offline => (Reason::Offline, "larder is offline"),
        it if it.only_if_cached => (Reason::OnlyIfCached, "the request says only-if-cached"),
        _ => return Ok(()),
    };
    let text = format!("the cache has no reply to {} {}, and {cause}", request.method, request.url);
    Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, reason, text))
}
