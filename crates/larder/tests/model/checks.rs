//! The checks: a client gets only what is its due, versions never go back, and no server sees a
//! credential that was meant for another. None of them knows one behaviour from the next.

use std::sync::Arc;

use larder_scenarios::Message;

use crate::answer::{Answer, Caller, Role, Staleness};
use crate::behaviours::{Class, Selector, Validator};
use crate::codings::decoded;
use crate::credentials::{Host, SECRET_PREFIX};
use crate::history::{Body, Cause, History, Served, Slot, Tick};
use crate::includes::{OnError, Parts};
use crate::origin::FETCHED_IN;
use crate::report::Check;
use crate::request::{Request, Route};
use crate::resource::find_stamp;
use crate::setup::Setup;

/// A GET and its reply, or a fragment and what an assembled page has in its place.
#[derive(Clone, Copy)]
pub(crate) struct Exchange<'a> {
    pub(crate) setup: &'a Setup,
    pub(crate) request: &'a Request<'a>,
    pub(crate) step: Tick,
    pub(crate) reply: &'a Message,
    /// For a fragment, the client's own exchange.
    pub(crate) page: Option<&'a Exchange<'a>>,
}

impl Exchange<'_> {
    /// Runs every check on the reply. Gives the body that it has, if that is an origin's.
    pub(crate) fn check(&self, history: &mut History) -> Option<Arc<Body>> {
        let resource = self.request.resource;
        if let Some(problem) = self.wrong_coding(history) {
            self.record("a wrong coding", history);
            history.report(Check::WrongCoding, resource, &format!("step {}: {problem}", self.step));
            return None;
        }
        if self.reply.status() == 206 && self.coding().is_some() {
            self.record("coded bytes", history);
            history.count("range of a coded body");
            if !self.is_range_of_coded_body(history) {
                history.report(Check::DamagedBody, resource, "no origin gave this range");
            }
            return None;
        }
        let mut reply = decoded(self.reply);
        let Parts { template, fragments } = match resource.is_template() {
            true => Parts::of(&reply.body, &resource.fragments),
            false => return Exchange { reply: &reply, ..*self }.check_body(history),
        };
        reply.body = template;
        let body = Exchange { reply: &reply, ..*self }.check_body(history)?;
        self.check_assembly(&fragments, history);
        Some(body)
    }

    /// The reply's body has been decoded, and has no fragments in it.
    fn check_body(&self, history: &mut History) -> Option<Arc<Body>> {
        let Self { request, step, reply, .. } = *self;
        let stamp = find_stamp(&reply.body).map(|(_, stamp)| stamp);
        let text = stamp.map_or_else(|| format!("{:.100?}", reply.text().trim()), String::from);
        let ended = self.record(&text, history);
        let Some(body) = stamp.and_then(|stamp| history.bodies.get(stamp)).cloned() else {
            if reply.is_whole && reply.status() < 300 {
                history.report(Check::DamagedBody, request.resource, "no origin gave this body");
            }
            history.count(format!("status {} with no stamp", reply.status()));
            return None;
        };
        let problems = [
            (Check::DamagedBody, self.damage(&body)),
            (Check::WrongContent, self.wrong_content(&body)),
            (Check::CompressedSecret, self.page.unwrap_or(self).compressed_secret(&body)),
            (Check::ShareableAssembly, self.shareable_assembly()),
            (Check::OlderThanInvalidation, self.older_than_invalidation(&body, history)),
            (Check::OlderThanServed, self.older_than_served(&body, history)),
            (Check::NotRevalidated, self.not_revalidated(&body, history)),
        ];
        if let Some((check, Some(problem))) = problems.into_iter().find(|(_, it)| it.is_some()) {
            let fetch = self.fetched_in().unwrap_or_default();
            let problem = format!("step {step} has what step {fetch} fetched, but {problem}");
            history.report(check, request.resource, &problem);
        }
        self.note_served(&body, ended, history);
        self.count(&body, history);
        Some(body)
    }

    fn record(&self, body: &str, history: &mut History) -> Tick {
        let Self { request, step, reply, page, .. } = *self;
        let text = match page {
            Some(page) => format!(
                "step {step} ({}) gets {body} in {}",
                page.request, page.request.resource.path
            ),
            None => format!(
                "step {step} gets {} {body}{}{}, fetched in step {} [{}]",
                reply.status(),
                self.coding().map(|coding| format!(" in {coding}")).unwrap_or_default(),
                if reply.is_whole { "" } else { " cut short" },
                reply.header(FETCHED_IN).unwrap_or_else(|| "-".into()),
                self.cache_status(),
            ),
        };
        history.record(Some(request.resource), text)
    }

    /// Checks each fragment as if the client had asked for it.
    fn check_assembly(&self, replies: &[Message], history: &mut History) {
        let Self { setup, step, .. } = *self;
        let template = self.request.resource;
        for (fragment, reply) in template.fragments.iter().zip(replies) {
            let request = &self.request.for_fragment(&setup.resources[fragment.resource]);
            let page = self.page.or(Some(self));
            let exchange = Exchange { setup, request, step, reply, page };
            let is_right = if reply.is_whole && reply.body.is_empty() {
                let may_fail = history.resources[fragment.resource].has_had_outage
                    || exchange.due_answers()[0].role != Role::Content;
                fragment.on_error == OnError::Continue && may_fail
            } else {
                exchange.check(history).is_none_or(|body| body.answer.role == Role::Content)
            };
            if !is_right {
                let path = &request.resource.path;
                let problem = format!("step {step} has {:.100?} for {path}", reply.text());
                history.report(Check::WrongAssembly, template, &problem);
            }
        }
    }

    pub(crate) fn is_range_of(&self, whole: &[u8]) -> bool {
        let range = self.reply.header("Content-Range").unwrap_or_default();
        let start = range.trim_start_matches("bytes ").split('-').next().unwrap().parse();
        let rest = start.ok().and_then(|start: usize| whole.get(start..));
        rest.is_some_and(|rest| rest.starts_with(&self.reply.body))
    }

    fn damage(&self, body: &Body) -> Option<String> {
        let reply = self.reply;
        let is_intact = if reply.status() == 206 {
            !self.request.is_assembled() && self.is_range_of(&body.bytes)
        } else {
            // A mirror rewrites the links of an index, which come before the first stamp.
            let is_index = self.request.resource.behaviour.class == Class::Index;
            let [got, given] = [&reply.body, &body.bytes].map(|bytes| match find_stamp(bytes) {
                Some((start, _)) if is_index => &bytes[start..],
                _ => bytes,
            });
            if reply.is_whole { given == got } else { given.starts_with(got) }
        };
        (!is_intact).then(|| "the body is not all from the reply that its stamp names".into())
    }

    fn shareable_assembly(&self) -> Option<String> {
        let control = self.reply.header("Cache-Control").unwrap_or_default();
        (self.request.is_assembled() && self.page.is_none() && !control.starts_with("private"))
            .then(|| format!("the assembled page says {control:?}"))
    }

    fn wrong_content(&self, body: &Body) -> Option<String> {
        let resource = self.request.resource;
        let is_barred = match self.request.profile.route {
            Route::ForwardUnauthorized => true,
            Route::Link => resource.behaviour.class == Class::UnlistedPackage,
            _ => false,
        };
        if is_barred {
            return Some("this client has no way to this resource, and must be refused".into());
        }
        let due = self.due_answers();
        let is_due = body.resource == resource.id && due.iter().any(|it| body.answer.satisfies(it));
        (!is_due)
            .then(|| format!("the origin would give {}", resource.stamp(body.version, &due[0])))
    }

    /// The origin's answer to the request, and its answers to all that larder may make of it.
    fn due_answers(&self) -> Vec<Answer> {
        let behaviour = self.request.resource.behaviour;
        let caller = self.request.caller(self.step);
        let mut callers = vec![caller];
        if matches!(behaviour.selector, Some(Selector::DroppableHeader { .. })) {
            callers.push(Caller { is_selected: false, ..caller });
        }
        // The upstream connection that was logged in may have closed.
        if self.request.relies_on_connection {
            callers.push(Caller { login: None, ..caller });
        }
        if let Role::Redirect(target) = (behaviour.answer)(&caller).role {
            callers.push(caller.following(target));
        }
        callers.iter().map(behaviour.answer).collect()
    }

    fn older_than_invalidation(&self, body: &Body, history: &History) -> Option<String> {
        let resource = self.request.resource;
        // A redirect that the client follows leads to another URL, which was not invalidated.
        let is_under_its_url = body.host == resource.behaviour.host || resource.is_followed();
        if body.answer.role != Role::Content || !is_under_its_url {
            return None;
        }
        let may_be_stale = resource.has_grace()
            || body.answer.headers.contains("stale-while-revalidate")
            || self.may_have_met_failure(history);
        let invalidations = history.resources[resource.id].invalidations.iter();
        let mut invalidations =
            invalidations.filter(|it| it.cause != Cause::SoftPurge || !may_be_stale);
        let it =
            invalidations.find(|it| it.acknowledged < self.step && it.version > body.version)?;
        Some(format!(
            "the {:?} at v{} was acknowledged at {}",
            it.cause, it.version, it.acknowledged
        ))
    }

    fn older_than_served(&self, body: &Body, history: &History) -> Option<String> {
        let state = &history.resources[self.request.resource.id];
        let last_given = *state.last_given.get(&body.version)?;
        let newer = state.served.get(&self.slot(body, history)?)?.iter().find(|served| {
            // The origin may take two fetches that overlap in the opposite order to larder's. Then
            // larder is right to think that the older version is the newer.
            let was_asked_for_later = served.fetched_in > last_given;
            served.version > body.version && served.ended < self.step && was_asked_for_later
        })?;
        Some(format!(
            "this cache had served v{} of step {} at {}",
            newer.version, newer.fetched_in, newer.ended
        ))
    }

    fn not_revalidated(&self, body: &Body, history: &History) -> Option<String> {
        let resource = self.request.resource;
        let ttl_seconds = match resource.behaviour.class {
            Class::Page => resource.rule.and_then(|rule| rule.ttl_seconds),
            Class::Index | Class::ImageTag => Some(0),
            _ => return None,
        };
        let says_no_cache = body.answer.headers.contains("no-cache");
        let must_revalidate = match ttl_seconds {
            // A rule's lifetime is not for every request that has credentials.
            Some(0) if resource.rule.is_some() && self.request.profile.credential.is_some() => {
                false
            }
            Some(seconds) => seconds == 0 || self.request.no_cache,
            None => says_no_cache || self.request.no_cache,
        };
        let staleness = body.answer.staleness;
        let is_too_stale =
            staleness.is_some_and(|it| it != Staleness::WithinGrace || !resource.has_grace());
        let is_bypassed = self.request.is_bypassed();
        let may_outlast_failure = match staleness {
            _ if is_bypassed => false,
            Some(Staleness::Forbidden) => false,
            Some(Staleness::PastGrace) => {
                !resource.site_rule.is_some_and(|it| it.has_stale_if_error)
            }
            Some(Staleness::WithinGrace) | None => ttl_seconds.is_some() || !says_no_cache,
        };
        let may_be_stale = may_outlast_failure && self.may_have_met_failure(history);
        let current = history.steps[&self.step].versions[resource.id];
        let is_old = body.answer.role == Role::Content && body.version < current;
        ((must_revalidate || is_too_stale || is_bypassed) && is_old && !may_be_stale)
            .then(|| format!("the origin had v{current} before the request began"))
    }

    fn may_have_met_failure(&self, history: &History) -> bool {
        // A node does not pass on its root's `Cache-Status`, nor a page that of a fragment.
        let is_hidden =
            self.setup.has_root() || self.page.is_some() || self.request.is_for_template;
        self.cache_status().contains("origin-failed")
            || (is_hidden && history.resources[self.request.resource.id].has_had_outage)
    }

    /// None where the cache may rightly go back to an older version.
    fn slot(&self, body: &Body, history: &History) -> Option<Slot> {
        let setup = self.setup;
        // A node may miss, and be given what its root still has.
        if setup.has_root() || body.answer.role != Role::Content {
            return None;
        }
        let cache = match setup.cluster {
            Some(_) => self.reply.header("Via")?,
            None => String::new(),
        };
        // A fragment is not fetched with the profile of its page.
        let fetch =
            history.steps.get(&self.fetched_in()?).filter(|it| it.resource == body.resource)?;
        Some(Slot { cache, fetched_by: fetch.profile, served_to: self.request.profile })
    }

    fn note_served(&self, body: &Body, ended: Tick, history: &mut History) {
        let status = self.cache_status();
        let is_stored = status.contains("; hit") || status.contains("; stored");
        let is_complete = self.reply.is_whole && self.reply.status() == 200;
        if let Some((slot, fetched_in)) = self.slot(body, history).zip(self.fetched_in())
            && is_stored
            && is_complete
        {
            let served =
                history.resources[self.request.resource.id].served.entry(slot).or_default();
            served.push(Served { version: body.version, fetched_in, ended });
        }
    }

    fn count(&self, body: &Body, history: &mut History) {
        if body.answer.role != Role::Content || !self.reply.is_whole {
            return;
        }
        let status = self.cache_status();
        let sources = [
            ("coded by larder", self.is_compressed_by_larder()),
            ("coded by the origin", self.is_in_origins_coding()),
            ("included", self.request.is_for_template),
            ("hit", status.contains("; hit")),
            ("personal hit", status.contains("; hit") && !body.answer.owner.is_empty()),
            ("revalidated", status.contains("fwd-status=304")),
            ("collapsed", status.contains("collapsed")),
            ("stale", status.contains("origin-failed")),
            ("range", self.reply.status() == 206),
        ];
        for (source, _) in sources.into_iter().filter(|(_, applies)| *applies) {
            history.count(source);
        }
        if status.contains("; hit") && !self.request.is_for_template {
            self.count_hit(body, history);
        }
        if self.page.is_some() {
            let kind = if body.answer.owner.is_empty() { "shared" } else { "personal" };
            history.count(format!("page with a {kind} fragment"));
        }
        history.count(format!("{:?}", self.request.protocol));
        history.count(self.request.resource.behaviour.name);
    }

    /// Notes the features to which a hit is owed.
    fn count_hit(&self, body: &Body, history: &mut History) {
        let resource = self.request.resource;
        let selector = self.request.selector();
        let is_by_default = resource.site_rule.is_some_and(|rule| rule.has_default_ttl)
            && body.answer.headers.is_empty()
            && resource.validator != Validator::OldDate;
        let fetch = self.fetched_in().and_then(|step| history.steps.get(&step));
        let has_other_list = fetch
            .is_some_and(|it| it.profile.accept_encoding != self.request.profile.accept_encoding);
        let features = [
            (
                "despite a stripped cookie",
                matches!(selector, Some(Selector::StrippedCookie { .. })),
            ),
            (
                "despite a stripped parameter",
                matches!(selector, Some(Selector::StrippedParameter { .. })),
            ),
            ("with a keyed cookie", matches!(selector, Some(Selector::KeyedCookie { .. }))),
            ("with a keyed header", matches!(selector, Some(Selector::KeyedHeader { .. }))),
            ("by a default lifetime", is_by_default),
            ("within grace", body.answer.staleness.is_some()),
            (
                "in the origin's coding, fetched with another list",
                self.is_in_origins_coding() && has_other_list,
            ),
            ("in larder's coding", self.is_compressed_by_larder()),
        ];
        for (feature, _) in features.into_iter().filter(|(_, applies)| *applies) {
            history.count(format!("hit {feature}"));
        }
    }

    fn cache_status(&self) -> String {
        self.reply.header("Cache-Status").unwrap_or_default()
    }

    fn fetched_in(&self) -> Option<Tick> {
        self.reply.header(FETCHED_IN)?.parse().ok()
    }
}

/// The first secret in the text of a request that is meant for none of these hosts.
pub(crate) fn leaked_secret<'a>(request: &'a str, hosts: &[Host]) -> Option<&'a str> {
    let mut secrets = request.match_indices(SECRET_PREFIX).map(|(start, _)| &request[start..]);
    let leaked = secrets.find(|it| !hosts.iter().any(|host| it.starts_with(&host.secret(""))))?;
    leaked.split_whitespace().next()
}
