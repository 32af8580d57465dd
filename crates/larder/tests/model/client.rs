//! What a client may do in one step.

use std::sync::{Arc, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use larder_scenarios::Message;

use crate::answer::Role;
use crate::behaviours::{Behaviour, Class};
use crate::checks::Exchange;
use crate::codings::{ACCEPTED, ACCEPTED_BY_RPC};
use crate::credentials::{Carrier, Credential, Host, INTRUDER, USERS};
use crate::history::{Body, Cause, Tick};
use crate::larders::{Larders, Listeners};
use crate::origin::Site;
use crate::report::Check;
use crate::request::{Profile, Protocol, Request, Route};
use crate::resource::Resource;
use crate::setup::Mode;
use crate::transport::{self, Pending};

/// For what larder does in the background. Only a run that is failing waits this long.
const LONG_WAIT: Duration = Duration::from_secs(10);
/// For what makes a step more telling, but need not happen.
const SHORT_WAIT: Duration = Duration::from_millis(15);
const POLL: Duration = Duration::from_millis(1);

pub(crate) struct Actor<'a> {
    pub(crate) site: &'a Site<'a>,
    pub(crate) larders: &'a Larders,
    pub(crate) resource: &'a Resource,
    pub(crate) resource_lock: &'a RwLock<()>,
    pub(crate) random: &'a mut Rng,
}

impl<'a> Actor<'a> {
    pub(crate) fn act(mut self) {
        let is_page = self.resource.behaviour.class == Class::Page;
        let choice = self.random.u8(..100);
        if choice < 2 && is_page {
            // Another client's purge or `no-cache` would hide a missing invalidation.
            let _alone = self.resource_lock.write();
            return self.reset_write();
        }
        if (37..40).contains(&choice) && self.resource.has_grace() {
            let _alone = self.resource_lock.write();
            return self.soft_purge_and_await_refresh();
        }
        let _shared = self.resource_lock.read();
        match choice {
            2..5 if is_page => self.write(),
            5..9 => self.purge(),
            9..18 => self.change(),
            18..21 => self.begin_outage(),
            21 => self.reload(),
            22..26 => self.reset_read(),
            26..28 => self.head(),
            28..32 => self.read_in_bursts(),
            32..37 => self.overtake_slow_read(),
            40..46 => self.read_around_change(),
            _ => self.read(),
        }
    }

    fn read(&mut self) {
        let mut request = self.draw_request("GET");
        request.no_cache = self.random.u8(..5) == 0;
        if self.random.u8(..10) == 0 {
            // Long enough to hold a whole stamp.
            let start = self.random.usize(..self.resource.size - 500);
            request.range = Some(start..self.random.usize(start + 500..=self.resource.size));
        }
        if request.profile.credential.is_some_and(|it| it.carrier == Carrier::Ntlm) {
            return self.read_on_logged_in_connection(request);
        }
        request.is_for_template = self.site.setup.has_esi() && self.random.u8(..4) == 0;
        if self.random.u8(..5) == 0 && self.is_open_to_rpc(request.profile.route) {
            request.protocol = self.random.choice([Protocol::Thrift, Protocol::SunRpc]).unwrap();
            request.profile.accept_encoding =
                self.resource.origin_coding.and(Some(ACCEPTED_BY_RPC));
        }
        self.fetch(&request);
    }

    fn fetch(&self, request: &Request<'_>) -> Option<Arc<Body>> {
        let step = self.site.history().begin(request);
        match request.protocol {
            Protocol::Thrift | Protocol::SunRpc => {
                let reply = transport::call(self.site, self.listeners(request), request, step);
                self.check(request, step, reply.as_ref())
            }
            Protocol::Http1 | Protocol::Http2 => {
                self.finish(request, step, self.send(request, step))
            }
        }
    }

    fn finish(&self, request: &Request<'_>, step: Tick, mut pending: Pending) -> Option<Arc<Body>> {
        let reply = pending.reply();
        pending.reset();
        self.check(request, step, reply.as_ref())
    }

    /// As one client: a miss, a hit, and a read once the stored version is old.
    fn read_around_change(&mut self) {
        let request = self.draw_request("GET");
        self.fetch(&request);
        self.fetch(&request);
        self.change();
        let no_cache = self.random.bool();
        self.fetch(&Request { no_cache, ..request });
    }

    /// Several requests at one instant, twice, so that the second ones meet what the first left.
    fn read_in_bursts(&mut self) {
        let requests = [(); 4].map(|()| self.draw_request("GET"));
        for _ in 0..2 {
            let steps = requests.each_ref().map(|request| self.site.history().begin(request));
            let sent = requests.iter().zip(steps).map(|(it, step)| (it, step, self.send(it, step)));
            for (request, step, pending) in sent.collect::<Vec<_>>() {
                self.finish(request, step, pending);
            }
        }
    }

    /// Acts while a slow fetch is under way, and then asks what that fetch has left in the cache.
    fn overtake_slow_read(&mut self) {
        let plain = self.draw_request("GET");
        let forced = Request { no_cache: true, ..plain.clone() };
        self.change();
        let step = {
            let mut history = self.site.history();
            history.resources[self.resource.id].will_stall = true;
            history.begin(&forced)
        };
        let pending = self.send(&forced, step);
        // A reply from the cache never reaches the origin, so this wait has to be short.
        happens_within(SHORT_WAIT, || self.site.history().steps[&step].has_reached_origin);
        self.change();
        match self.random.u8(..8) {
            0 => self.purge(),
            1 => self.reload(),
            2 if self.resource.behaviour.class == Class::Page => self.write(),
            _ => drop(self.fetch(&forced)),
        }
        self.finish(&forced, step, pending);
        self.fetch(&plain);
    }

    /// Logs in with one request, and sends the next with no credential.
    fn read_on_logged_in_connection(&self, login: Request<'_>) {
        let login = Request { protocol: Protocol::Http1, ..login };
        let next = Request { relies_on_connection: true, ..login.clone() };
        let mut peer = self.listeners(&login).http.connect();
        for request in [login, next] {
            let step = self.site.history().begin(&request);
            transport::send_on(&mut peer, self.site, &request, step);
            let reply = peer.try_head().map(|_| peer.finish());
            self.check(&request, step, reply.as_ref());
            if !reply.is_some_and(|reply| reply.is_whole) {
                break;
            }
        }
        peer.abort();
    }

    fn check(
        &self,
        request: &Request<'_>,
        step: Tick,
        reply: Option<&Message>,
    ) -> Option<Arc<Body>> {
        let history = &mut *self.site.history();
        let Some(reply) = reply else {
            history.record(Some(self.resource), format!("step {step} gets no reply"));
            history.count("no reply");
            return None;
        };
        let body =
            Exchange { setup: self.site.setup, request, step, reply, page: None }.check(history)?;
        if let Some(credential) = request.profile.credential
            && request.profile.route == Route::Mirror
            && body.answer.owner == credential.user
        {
            let member = &self.larders.members[request.member];
            member.delivered_credentials.lock().unwrap().insert(credential);
        }
        Some(body)
    }

    /// Its reply has nothing to check, but it may refresh or retire what is stored.
    fn head(&mut self) {
        let request = Request { no_cache: self.random.bool(), ..self.draw_request("HEAD") };
        let step = self.site.history().begin(&request);
        let mut pending = self.send(&request, step);
        pending.head();
        pending.reset();
    }

    fn reset_read(&mut self) {
        let request = Request { no_cache: self.random.bool(), ..self.draw_request("GET") };
        let step = self.site.history().begin(&request);
        let mut pending = self.send(&request, step);
        if self.random.bool() {
            pending.head();
        } else {
            thread::sleep(POLL);
        }
        pending.reset();
        let mut history = self.site.history();
        history.record(Some(self.resource), format!("step {step} resets"));
        history.count("reset read");
    }

    fn write(&mut self) {
        let request = self.draw_write();
        let step = self.site.history().begin(&request);
        let began = Instant::now();
        let mut pending = self.send(&request, step);
        let is_acknowledged = pending.reply().is_some_and(|reply| reply.status() == 200);
        if is_acknowledged && self.larders.has_reached_all(request.member, began.elapsed()) {
            let mut history = self.site.history();
            let version = history.steps[&step].versions[self.resource.id] + 1;
            history.acknowledge(self.resource, Cause::Write, version);
        }
        pending.reset();
    }

    /// Resets once the origin has applied the write. The old version must then go soon.
    fn reset_write(&mut self) {
        let request = self.draw_write();
        let step = self.site.history().begin(&request);
        let pending = self.send(&request, step);
        let is_applied =
            happens_within(LONG_WAIT, || self.site.history().steps[&step].has_reached_origin);
        pending.reset();
        if !is_applied {
            return;
        }
        let old_version = {
            let mut history = self.site.history();
            history.record(Some(self.resource), format!("step {step} resets"));
            history.count("reset write");
            history.steps[&step].versions[self.resource.id]
        };
        let profile = Profile { credential: None, ..request.profile };
        let read = Request { method: "GET", profile, ..request };
        if !self.stops_serving(old_version, &read) {
            let problem =
                format!("step {step} wrote and reset, and v{old_version} is still served");
            self.site.history().report(Check::WriteForgotten, self.resource, &problem);
        }
    }

    /// Whether `read` soon gets something other than `old_version` or an earlier one.
    pub(crate) fn stops_serving(&self, old_version: u64, read: &Request<'_>) -> bool {
        let is_old = |body: Arc<Body>| {
            body.answer.role == Role::Content
                && body.host == self.resource.behaviour.host
                && body.version <= old_version
        };
        happens_within(LONG_WAIT, || !self.fetch(read).is_some_and(is_old))
    }

    pub(crate) fn change(&self) {
        self.site.history().change(self.resource, "a change at the origin");
    }

    fn begin_outage(&mut self) {
        let mut history = self.site.history();
        let state = &mut history.resources[self.resource.id];
        state.outage = self.random.u32(2..10);
        state.has_had_outage = true;
    }

    fn reload(&mut self) {
        let member = self.random.usize(..self.larders.members.len());
        self.larders.members[member].reload(self.site, self.random);
        let mut history = self.site.history();
        history.record(None, format!("larder {member} has reloaded"));
        history.count("reload");
    }

    fn draw_write(&mut self) -> Request<'a> {
        let mut request = self.draw_request("PUT");
        // With a query in the selector, it would be a write to another URL.
        request.profile.is_selected = false;
        request
    }

    pub(crate) fn draw_request(&mut self, method: &'static str) -> Request<'a> {
        let resource = self.resource;
        let member = self.random.usize(..self.larders.members.len());
        let route = self.draw_route();
        let credential = self.draw_credential(route, member);
        let is_selected = resource.behaviour.selector.is_some() && self.random.bool();
        let accept_encoding = self.draw_accept_encoding();
        let needs_http1 = credential.is_some_and(|it| it.carrier == Carrier::Ntlm);
        let may_use_http2 = !self.site.setup.mode.is_forward() && !needs_http1;
        let uses_http2 = may_use_http2 && self.random.u8(..3) == 0;
        Request {
            resource,
            profile: Profile { route, credential, is_selected, accept_encoding },
            method,
            protocol: if uses_http2 { Protocol::Http2 } else { Protocol::Http1 },
            member,
            no_cache: false,
            range: None,
            is_tracked: resource.rule.is_some_and(|it| it.ignores_tracking()) && self.random.bool(),
            relies_on_connection: false,
            is_for_template: false,
        }
    }

    fn draw_accept_encoding(&mut self) -> Option<&'static str> {
        let is_often_coded =
            self.resource.origin_coding.is_some() || self.site.setup.mode == Mode::CompressedSite;
        // Elsewhere more clients send no list, so that more of them have the same profile.
        let may_send =
            self.resource.behaviour.class == Class::Page && (is_often_coded || self.random.bool());
        self.random.choice(ACCEPTED).unwrap().filter(|_| may_send)
    }

    fn draw_route(&mut self) -> Route {
        let mode = self.site.setup.mode;
        let mirrored =
            if self.resource.behaviour.host == Host::Files { Route::Link } else { Route::Mirror };
        match mode {
            Mode::Mirror => mirrored,
            Mode::MirrorAndProxy => match self.random.u8(..20) {
                0 => Route::ForwardUnauthorized,
                1..10 => Route::Forward,
                _ => mirrored,
            },
            _ if mode.is_reverse() => Route::Reverse,
            _ => Route::Forward,
        }
    }

    fn draw_credential(&mut self, route: Route, member: usize) -> Option<Credential> {
        let user = match self.random.u8(..10) {
            0..4 => return None,
            4 => INTRUDER,
            _ => self.random.choice(USERS).unwrap(),
        };
        let Behaviour { host, carriers, .. } = *self.resource.behaviour;
        let carrier = match self.random.u8(..4) {
            0 => *self.random.choice(carriers).unwrap(),
            _ => self.resource.usual_carrier,
        };
        let for_main = Credential { user, carrier, meant_for: Host::Main };
        // Clients keep passwords by host, and to them all mirrors are one host.
        match (route, host) {
            (Route::Link, _) if !matches!(carrier, Carrier::Query(_)) => Some(for_main),
            (Route::Mirror, Host::Public) if self.site.setup.names_private_mirrors => {
                Some(for_main)
            }
            // Without the flag, larder knows where a credential belongs only once it has gone there.
            (Route::Mirror, Host::Public) => {
                let delivered = self.larders.members[member].delivered_credentials.lock().unwrap();
                let mut own = delivered.iter().filter(|it| it.user == user);
                own.find(|it| it.carrier != Carrier::Ntlm).copied()
            }
            _ => Some(Credential { meant_for: host, ..for_main }),
        }
    }

    /// A call always names a host, which a forward proxy takes for the origin's.
    fn is_open_to_rpc(&self, route: Route) -> bool {
        self.site.setup.mode != Mode::MirrorAndProxy
            || !matches!(route, Route::Mirror | Route::Link)
    }

    pub(crate) fn listeners(&self, request: &Request<'_>) -> &'a Listeners {
        &self.larders.members[request.member].listeners
    }

    fn send(&self, request: &Request<'_>, step: Tick) -> Pending {
        Pending::send(self.site, self.listeners(request), request, step)
    }
}

/// Polls, ever more slowly, so that a long wait leaves few steps in the history.
fn happens_within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    loop {
        let waited = began.elapsed();
        if condition() {
            return true;
        } else if waited > limit {
            return false;
        }
        thread::sleep(POLL.max(waited / 2));
    }
}
