//! The checks: a client gets only what is its due, versions never go back, and no server sees a
//! credential that was meant for another. None of them knows one behaviour from the next.

use std::sync::Arc;

use larder_scenarios::{Message, decode_start};

use crate::answer::{Answer, Caller, Role};
use crate::behaviours::{Class, Selector};
use crate::credentials::{Host, SECRET_PREFIX};
use crate::history::{Body, History, Served, Slot, Tick};
use crate::origin::FETCHED_IN;
use crate::report::Check;
use crate::request::{Request, Route};
use crate::resource::find_stamp;
use crate::setup::Setup;

/// A GET and its reply.
pub(crate) struct Exchange<'a> {
    pub(crate) setup: &'a Setup,
    pub(crate) request: &'a Request<'a>,
    pub(crate) step: Tick,
    pub(crate) reply: &'a Message,
}

impl Exchange<'_> {
    /// Runs every check on the reply. Gives the body that it has, if that is an origin's.
    pub(crate) fn check(&self, history: &mut History) -> Option<Arc<Body>> {
        let Some(coding) = self.reply.header("Content-Encoding") else {
            return self.check_decoded(history);
        };
        let decoded =
            Message { body: decode_start(&coding, &self.reply.body), ..self.reply.clone() };
        Exchange { reply: &decoded, ..*self }.check_decoded(history)
    }

    fn check_decoded(&self, history: &mut History) -> Option<Arc<Body>> {
        let Self { request, step, reply, .. } = *self;
        let stamp = find_stamp(&reply.body).map(|(_, stamp)| stamp);
        let text = format!(
            "step {step} gets {} {}{}, fetched in step {} [{}]",
            reply.status(),
            stamp.map_or_else(|| format!("{:.100?}", reply.text().trim()), String::from),
            if reply.is_whole { "" } else { " cut short" },
            reply.header(FETCHED_IN).unwrap_or_else(|| "-".into()),
            self.cache_status(),
        );
        let ended = history.record(Some(request.resource), text);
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
            (Check::UnacceptedCoding, self.unaccepted_coding()),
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

    fn damage(&self, body: &Body) -> Option<String> {
        let reply = self.reply;
        let is_intact = if reply.status() == 206 {
            let range = reply.header("Content-Range").unwrap_or_default();
            let start = range.trim_start_matches("bytes ").split('-').next().unwrap().parse();
            let rest = start.ok().and_then(|start: usize| body.bytes.get(start..));
            rest.is_some_and(|rest| rest.starts_with(&reply.body))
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

    fn unaccepted_coding(&self) -> Option<String> {
        let coding = self.reply.header("Content-Encoding")?;
        let is_accepted =
            self.request.profile.accept_encoding.is_some_and(|it| it.contains(&coding));
        (!is_accepted).then(|| format!("the body is in {coding}"))
    }

    fn shareable_assembly(&self) -> Option<String> {
        let control = self.reply.header("Cache-Control").unwrap_or_default();
        (self.request.is_for_template && !control.starts_with("private"))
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
        let mut invalidations = history.resources[resource.id].invalidations.iter();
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
        // A node does not pass on what its root says in `Cache-Status`, nor a page what its fragment says.
        let is_hidden = self.setup.has_root() || self.request.is_for_template;
        let has_failed = self.cache_status().contains("origin-failed")
            || (is_hidden && history.resources[resource.id].has_had_outage);
        let may_be_stale = has_failed && (ttl_seconds.is_some() || !says_no_cache);
        let current = history.steps[&self.step].version;
        let is_old = body.answer.role == Role::Content && body.version < current;
        (must_revalidate && is_old && !may_be_stale)
            .then(|| format!("the origin had v{current} before the request began"))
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
        let fetched_by = history.steps.get(&self.fetched_in()?)?.profile;
        Some(Slot { cache, fetched_by, served_to: self.request.profile })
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
        let coding = self.reply.header("Content-Encoding");
        let is_gzipped = self.request.resource.behaviour.is_gzipped;
        let sources = [
            ("coded by larder", coding.is_some() && !is_gzipped),
            ("coded by the origin", coding.as_deref() == Some("gzip") && is_gzipped),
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
        history.count(format!("{:?}", self.request.protocol));
        history.count(self.request.resource.behaviour.name);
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
