//! The operator's default lifetimes and grace, and the site rules that depend on the origin's reply.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use larder_http::ResponseHead;
use larder_rules::{Overrides, RequestDirectives};
use larder_site::Lifetimes;

use super::{Planner, Request};
use crate::config::Options;

/// HTTP counts lifetimes in whole seconds, so these are rounded up.
#[inline]
pub(super) fn set_lifetimes(overrides: &mut Overrides, lifetimes: Lifetimes) {
    let seconds = |lifetime: Option<Duration>| {
        lifetime
            .map_or(0, |it| (it.as_secs().min(1 << 31) + u64::from(it.subsec_nanos() > 0)) as u32)
    };
    overrides.default_ttl = seconds(lifetimes.default_ttl);
    overrides.max_ttl = seconds(lifetimes.max_ttl);
    overrides.grace = seconds(lifetimes.grace);
    overrides.stale_if_error = seconds(lifetimes.stale_if_error);
}

impl Request {
    pub(crate) fn has_reply_rules(&self) -> bool {
        !self.plan.route.options.reply_rules.is_empty()
    }

    /// The directives, with the lifetimes that site rules give a reply that has this head.
    pub(crate) fn directives_for(&self, reply: &ResponseHead) -> Cow<'_, RequestDirectives> {
        let options = &self.plan.route.options;
        let mut directives = Cow::Borrowed(&self.plan.directives);
        let mut lifetimes = None;
        for rule in &options.reply_rules {
            let Some(own) = rule.lifetimes_for(reply) else { continue };
            let merged = lifetimes.insert(own.over(lifetimes.unwrap_or(options.lifetimes())));
            let overrides = &mut directives.to_mut().overrides;
            set_lifetimes(overrides, *merged);
            if own.default_ttl.is_some() {
                overrides.is_default_for_status = rule.names_statuses();
            }
        }
        directives
    }

    pub(crate) fn remove_ignored_headers(&self, reply: &mut ResponseHead) {
        let rules = &self.plan.route.options.reply_rules;
        rules.iter().for_each(|rule| rule.remove_ignored_headers(reply));
    }

    /// Whether a site rule keeps a reply that has this head out of the cache.
    pub(crate) fn forbids_storing(&self, reply: &ResponseHead) -> bool {
        self.plan.route.options.reply_rules.iter().any(|rule| rule.forbids_storing(reply))
    }
}

impl Planner {
    pub(super) fn note_staleness(&self, options: &Options) {
        let by_reply = options.reply_rules.iter().map(|rule| *rule.lifetimes());
        for lifetimes in by_reply.chain([options.lifetimes()]) {
            self.longest_staleness
                .fetch_max(lifetimes.longest_staleness().as_millis() as u64, Relaxed);
        }
    }

    /// Tells for how long after its expiry some plan may still serve an object, in milliseconds.
    pub(crate) fn longest_staleness(&self) -> impl Fn() -> u64 + use<> {
        let millis = Arc::clone(&self.longest_staleness);
        move || millis.load(Relaxed)
    }
}
