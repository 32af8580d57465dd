//! Whether a stored reply may answer a request (sections 4 and 4.2.4, RFC 5861, RFC 8246).

use std::time::Duration;

use larder_http::{Headers, StatusCode};

use crate::range::{Selection, select};
use crate::stored::forced_lifetime;
use crate::time::millis;
use crate::{
    Audience, FOREVER, FileClaim, Overrides, Reason, RequestDirectives, Stored, Time,
    is_same_version,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Serve,
    /// Serve the stale reply, and revalidate it in the background.
    ServeAndRefresh,
    /// Revalidate before serving.
    Validate(Reason),
}

impl Stored {
    /// Whether this reply matches the request, whatever its age.
    pub fn fits(&self, request: &Headers, directives: &RequestDirectives) -> Result<(), Reason> {
        if !self.variant.matches(request, &self.head.headers)
            && !self.can_be_compressed_for(request, directives)
        {
            Err(Reason::VaryMiss)
        } else if self.is_template && !directives.overrides.esi {
            // `--esi` has been turned off since the reply was stored.
            Err(Reason::UriMiss)
        } else if self.fragment.is_some() && select(request, &self.head, None) == Selection::Absent
        {
            Err(Reason::Partial)
        } else if let (Some(FileClaim::Digest(ours)), Some(FileClaim::Digest(theirs))) =
            (self.claim, directives.overrides.claim)
            && ours != theirs
        {
            Err(Reason::UriMiss)
        } else if directives.overrides.is_mirrored && !self.is_mirrored {
            // A client of the forward proxy fetched this reply, with headers of its own choice, and
            // the body was not verified.
            Err(Reason::UriMiss)
        } else {
            self.check_audience(request, directives)
        }
    }

    pub fn reuse(&self, directives: &RequestDirectives, now: Time) -> Reuse {
        let age = self.age_millis(now);
        // The operator may have shortened a forced or a default lifetime since the reply was stored.
        let limit =
            directives.forced_ttl().filter(|_| self.forced || directives.overrides.has_rule_ttl);
        let limit = match limit {
            Some(ttl) => forced_lifetime(ttl, self.initial_age_millis),
            None if self.has_default_lifetime => millis(directives.overrides.default_ttl),
            None => directives.overrides.max_lifetime_millis(),
        };
        let lifetime = self.lifetime_millis.min(limit);
        let left = lifetime - age;
        let fresh = left > 0 && lifetime > 0;
        let too_old = directives.max_age.is_some_and(|limit| limit == 0 || age > millis(limit));
        let unchanging = fresh && self.immutable;
        let is_accepted_stale = directives.max_stale.is_some_and(|limit| -left <= millis(limit))
            && !self.never_stale
            && !directives.overrides.has_rule_ttl;
        if directives.overrides.offline {
            Reuse::Serve
        } else if directives.no_cache
            || (too_old && !unchanging)
            || directives.min_fresh.is_some_and(|wanted| left < millis(wanted))
        {
            Reuse::Validate(if fresh { Reason::RequestNoCache } else { Reason::Stale })
        } else if fresh || is_accepted_stale {
            Reuse::Serve
        } else if (-left).max(0) < self.grace_millis(&directives.overrides) {
            Reuse::ServeAndRefresh
        } else {
            Reuse::Validate(Reason::Stale)
        }
    }

    /// Whether the origin forbids stale use outright, and not just by `s-maxage`.
    fn forbids_grace(&self) -> bool {
        self.never_stale && !self.allows_grace
    }

    /// For how long after its expiry the reply is served while it is revalidated.
    fn grace_millis(&self, overrides: &Overrides) -> i64 {
        // A mirror's index, or a rule's `ttl = 0`, is to be checked on each use.
        let is_always_checked =
            overrides.is_mirrored || overrides.force_ttl == Some(Duration::ZERO);
        let by_origin =
            if overrides.has_rule_ttl { 0 } else { millis(self.stale_while_revalidate) };
        match self.forbids_grace() || is_always_checked || self.head.status.is_server_error() {
            true => 0,
            false => by_origin.max(millis(overrides.grace)),
        }
    }

    /// Whether this reply may be served stale after the origin gave `status`, or no reply at all.
    pub fn may_serve_on_error(
        &self,
        status: Option<StatusCode>,
        directives: &RequestDirectives,
        now: Time,
    ) -> bool {
        let overdue = self.age_millis(now) - self.lifetime_millis;
        let overrides = &directives.overrides;
        let by_operator = Some(millis(overrides.stale_if_error)).filter(|&limit| {
            limit > 0 && !overrides.is_mirrored && !self.head.status.is_server_error()
        });
        if overrides.has_rule_ttl && self.forced && !self.never_stale {
            return status.is_none_or(|status| matches!(status.as_u16(), 408 | 429 | 500..))
                && by_operator.is_none_or(|limit| overdue < limit);
        }
        let is_error = status.is_none_or(|status| {
            matches!(status.as_u16(), 500 | 502..=504)
                || (by_operator.is_some() && status.is_server_error())
        });
        let is_forbidden = self.never_stale && overdue >= 0;
        if !is_error || (is_forbidden && !self.allows_grace) {
            return false;
        }
        // Only the origin or the operator can lift `s-maxage`.
        let by_client = directives.stale_if_error.filter(|_| !is_forbidden);
        match by_client.max(self.stale_if_error).map(millis).max(by_operator) {
            _ if directives.no_cache && directives.stale_if_error.is_none() => false,
            Some(limit) => overdue < limit,
            // A cache that is cut off may serve stale (section 4.2.4), unless the client objects.
            None => {
                status.is_none()
                    && !is_forbidden
                    && directives.max_age.or(directives.min_fresh).is_none()
            }
        }
    }

    /// The time from which the reply is dead: it has expired, and can be neither revalidated nor
    /// served stale. `None` if that time never comes.
    ///
    /// A client's `max-stale` or `stale-if-error` may still accept a dead reply, but obliges no
    /// cache to keep one. The operator's grace is not counted: the eviction clock lags by that.
    pub fn dead_at(&self) -> Option<Time> {
        // A forced reply outlasts its origin's failure, or is part of a recording for `--offline`.
        if self.has_validator || self.forced {
            return None;
        }
        // Without `stale-if-error`, a reply of any age is served if the origin cannot be reached.
        let grace = match self.never_stale {
            true if self.allows_grace => {
                self.stale_if_error.unwrap_or(0).max(self.stale_while_revalidate)
            }
            true => 0,
            false => self.stale_if_error?.max(self.stale_while_revalidate),
        };
        let usable_millis = self.lifetime_millis.saturating_add(millis(grace));
        let left = usable_millis.saturating_sub(self.initial_age_millis);
        Some(Time(self.received.0.saturating_add_signed(left)))
    }

    /// Whether the reply may never be served stale, so that a failed revalidation is a 504.
    pub fn must_revalidate(&self) -> bool {
        self.never_stale
    }

    /// Whether this, the reply to `request`, takes the place of `old`.
    pub fn supersedes(&self, old: &Self, request: &Headers) -> bool {
        let same_variant = old.variant.matches(request, &old.head.headers);
        let has_other_bytes = self.fragment.is_some_and(|new| {
            old.fragment.is_none_or(|old| old.start < new.start || old.end > new.end)
        });
        let complements = has_other_bytes && is_same_version(&old.head.headers, &self.head.headers);
        let slot = |it: &Self| (it.forced, it.audience.private().is_some(), it.audience.owner());
        same_variant && slot(self) == slot(old) && !complements
    }

    /// Whether a rule gave the reply the lifetime [`FOREVER`].
    pub fn is_permanent(&self) -> bool {
        self.forced && self.lifetime_millis >= forced_lifetime(FOREVER, 0)
    }

    /// Whether the reply can be revalidated.
    pub fn has_validator(&self) -> bool {
        self.has_validator
    }

    /// Whether a 304 may renew the reply for this request. A legacy record with a forced lifetime
    /// may be one user's page, for which the origin gave another user a 304. Mirrors stored such
    /// pages as private, so their records are safe.
    pub fn may_be_renewed(&self, directives: &RequestDirectives) -> bool {
        let is_doubtful = self.is_legacy
            && self.forced
            && !self.is_permanent()
            && self.audience == Audience::Anyone
            && !directives.overrides.is_mirrored;
        self.has_validator && !is_doubtful
    }

    /// For how many seconds after its arrival the reply can be served without waiting for the
    /// origin.
    pub fn usable_for(&self) -> u32 {
        let grace = if self.forbids_grace() { 0 } else { millis(self.stale_while_revalidate) };
        ((self.lifetime_millis + grace - self.initial_age_millis + 999) / 1000)
            .clamp(0, u32::MAX.into()) as u32
    }

    /// The value for `Age`.
    pub fn age(&self, now: Time) -> u64 {
        (self.age_millis(now) / 1000).clamp(0, 1 << 31) as u64
    }

    /// Seconds of freshness left; negative once stale. With `Age`, it adds up to the lifetime.
    pub fn ttl(&self, now: Time) -> i64 {
        self.lifetime_millis / 1000 - self.age_millis(now).max(0) / 1000
    }

    /// `now` may be earlier than the reply's arrival, for a client that waited for the fetch.
    fn age_millis(&self, now: Time) -> i64 {
        self.initial_age_millis.saturating_add(now.millis_since(self.received)).max(0)
    }
}
