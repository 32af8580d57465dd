//! Who may see a private object. A grant is for one stored object and one set of credentials. It holds for a
//! while after the origin has given or shown that object to those credentials.

use larder_http::syntax::{ContentRange, number};
use larder_http::{Field, Method, ResponseHead};
use larder_rules::{FileClaim, Fingerprint, Stored, Time, Validators, has_dated_etag};
use larder_store::Object;
use tokio::time::{Instant, timeout_at};

use super::Cache;
use super::fetch::check_may_forward;
use super::gap_fill::read_stored;
use super::slices::range_field;
use crate::base::TtlMap;
use crate::plan::Request;
use crate::upstream::Conditions;

/// When the origin last accepted some credentials for some object.
pub(super) type Grants = TtlMap<Time, 100_000>;

/// What shows that the file which the origin has for a client is the stored one. The lengths must agree as well.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Proof {
    /// The client's own credentials fetched the object, so the origin need only accept them still.
    Ownership,
    /// The object was checked against a digest that the request names.
    Digest,
    StrongETag,
    /// The `ETag` is made of a time and a length, which two users' files can share. So the last bytes must
    /// agree too: an archive has its checksums there.
    DatedETagAndTail,
}

impl Proof {
    fn for_request(request: &Request, stored: &Stored) -> Option<Self> {
        stored.audience.private().filter(|private| private.is_file)?;
        let has_its_digest = match request.directives().overrides.claim {
            claim @ Some(FileClaim::Digest(_)) => stored.claim == claim,
            _ => request.has_digest(),
        };
        if has_its_digest {
            Some(Self::Digest)
        } else if stored.is_permanent() && !stored.is_private_to_another(request.directives()) {
            Some(Self::Ownership)
        } else {
            let headers = &stored.head.headers;
            Validators::of(headers).strong_etag()?;
            Some(if has_dated_etag(headers) { Self::DatedETagAndTail } else { Self::StrongETag })
        }
    }

    /// Whether the reply to a probe is the object. A 200 alone could be a sign-in page, or the client's own file.
    fn matches(self, reply: &ResponseHead, object: &Object) -> bool {
        let ours = &object.stored.head.headers;
        let theirs = &reply.headers;
        let has_same = |field| ours.get(field) == theirs.get(field);
        let length = match reply.status.as_u16() {
            200 => theirs.get(Field::ContentLength).and_then(number),
            206 => theirs
                .get(Field::ContentRange)
                .and_then(ContentRange::parse)
                .and_then(|it| it.total),
            // The probe stops at a redirect to where the object came from. That link's query may choose
            // among files, which only a digest rules out.
            _ => {
                let is_same_place =
                    theirs.has(Field::ContentLocation) && has_same(Field::ContentLocation);
                return self == Self::Digest && reply.redirect().is_some() && is_same_place;
            }
        };
        let whole_length = object.stored.fragment.map_or(object.body.length(), |held| held.total);
        let has_same_tag = ours.has(Field::ETag) && has_same(Field::ETag);
        length.is_some()
            && length == whole_length
            && (has_same_tag
                || (matches!(self, Self::Ownership | Self::Digest) && has_same(Field::ContentType)))
    }
}

/// The key of the request's grant for this object, if the object needs one.
fn grant_key(request: &Request, stored: &Stored) -> Option<Fingerprint> {
    let credentials = request.directives().overrides.private_to?;
    let key = request.key();
    let serial = stored.audience.private()?.serial.to_le_bytes();
    Some(Fingerprint::of(&[&credentials.0, &key.scope.to_le_bytes(), key.url.as_bytes(), &serial]))
}

impl Cache {
    /// Whether the object is public, or the request has a grant for it that still holds.
    pub(super) fn is_granted(&self, request: &Request, stored: &Stored) -> bool {
        let holds = || {
            let recheck = request.actions()?.recheck?;
            let now = self.clock.time();
            Some(now < self.tables.grants.get(grant_key(request, stored)?, now)? + recheck)
        };
        stored.audience.private().is_none() || holds() == Some(true)
    }

    /// Whether it is another user's object that the request has no permission for. Such a request must
    /// neither revalidate it nor displace it.
    pub(super) fn is_off_limits(&self, request: &Request, stored: &Stored) -> bool {
        stored.is_private_to_another(request.directives()) && !self.is_granted(request, stored)
    }

    /// Records that the origin has just given or confirmed this reply for the request's credentials.
    pub(super) fn grant(&self, request: &Request, stored: &Stored) {
        let recheck = request.actions().and_then(|actions| actions.recheck);
        if let Some((name, recheck)) = grant_key(request, stored).zip(recheck) {
            let now = self.clock.time();
            self.tables.grants.put(name, now, now, recheck);
        }
    }

    pub(super) fn revoke_grant(&self, request: &Request, stored: &Stored) {
        if let Some(name) = grant_key(request, stored) {
            self.tables.grants.forget(name);
        }
    }

    /// Whether the client may have the object, if need be by asking the origin for as little of it as can be.
    pub(super) async fn reauthorize(&self, request: &Request, object: &Object) -> bool {
        if self.is_granted(request, &object.stored) {
            return true;
        }
        let proof = Proof::for_request(request, &object.stored);
        let Some(proof) = proof.filter(|_| check_may_forward(request).is_ok()) else {
            return false;
        };
        let place = object.stored.head.headers.get(Field::ContentLocation);
        let conditions = Conditions::Probe { stop_at: place.filter(|_| proof == Proof::Digest) };
        // Signed links, and some servers, do not take HEAD.
        for method in [Method::HEAD, Method::GET] {
            let mut probe = request.clone();
            probe.method = method;
            let Ok(mut response) = Box::pin(self.fetch_head(&probe, conditions, None)).await else {
                break;
            };
            response.body.discard();
            if proof.matches(&response.head, object) {
                let is_proved = proof != Proof::DatedETagAndTail
                    || Box::pin(self.has_same_tail(request, object)).await == Some(true);
                if is_proved {
                    self.grant(request, &object.stored);
                }
                return is_proved;
            } else if matches!(response.head.status.as_u16(), 401 | 429) {
                break;
            }
        }
        false
    }

    /// Whether the origin's file for this client ends as the object does. `None` if that cannot be found out.
    async fn has_same_tail(&self, request: &Request, object: &Object) -> Option<bool> {
        const TAIL_BYTES: u64 = 8 * 1024;
        let length = object
            .body
            .length()
            .filter(|&length| length > 0 && object.stored.fragment.is_none())?;
        let tail = length.saturating_sub(TAIL_BYTES)..length;
        let mut probe = request.clone();
        probe.method = Method::GET;
        let range = range_field(&tail);
        let if_range = object.stored.head.headers.get(Field::ETag);
        let mut response = self
            .fetch_head(&probe, Conditions::Range { range: &range, if_range }, None)
            .await
            .ok()?;
        let theirs = response.body.read_all(TAIL_BYTES as usize).await.ok()?;
        // Padding says nothing about what comes before it.
        if !response.head.status.is_success() || theirs.iter().all(|&byte| byte == 0) {
            return None;
        }
        // The object may still be arriving.
        let deadline = Instant::now() + self.timeouts.collapse;
        let mut ours = Vec::new();
        while (ours.len() as u64) < tail.end - tail.start {
            let offset = tail.start + ours.len() as u64;
            let read = read_stored(&object.body, offset, self.timeouts.collapse);
            ours.extend(timeout_at(deadline, read).await.ok()?.ok()??);
        }
        Some(ours == theirs)
    }
}
