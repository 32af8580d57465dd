//! From a message to its plan. This is the one place where flags, routes, mirror kinds and rules are merged.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use larder_http::{Field, Headers, StatusCode, Url};
use larder_mirror::{Actions, Digest, Login, MirrorRequest, PlainFile};
use larder_rules::{Fingerprint, Overrides, Reason, RequestDirectives};
use larder_site::{KeyParts, RuleSet};
use larder_store::{Object, Store};

use super::lifetimes::set_lifetimes;
use super::route::PerThreadPlan;
use super::site::Sender;
use super::site_plan::SitePlans;
use super::{
    AppliedRule, Arrival, Handler, Message, Plan, ReceivedPlan, Request, RoutePlan, Routing,
};
use crate::base::Failure;
use crate::config::{Settings, choose_route};

/// Makes plans under one set of settings. It does no I/O.
pub(crate) struct Planner {
    pub(crate) settings: Arc<Settings>,
    /// This process's name in `Via`.
    name: Arc<str>,
    /// Only for hashing keys, and for whether the cache is off.
    store: Arc<Store>,
    /// In the order of the settings' routes.
    routes: Vec<PerThreadPlan>,
    pub(super) unrouted: PerThreadPlan,
    pub(super) site_rules: RuleSet,
    pub(super) site_plans: SitePlans,
    /// The longest grace or `stale-if-error` of these settings and of other members' plans, in milliseconds.
    pub(super) longest_staleness: Arc<AtomicU64>,
}

/// The part of larder that a URL belongs to.
pub(super) enum Destination {
    /// A position in the settings' routes, or none in a forward proxy.
    Route(Option<usize>),
    Mirror(Result<MirrorRequest, String>),
}

/// What has been chosen for a request. The rest of its plan follows from this and the message.
pub(super) struct Choices {
    pub(super) handler: Handler,
    pub(super) route: Arc<RoutePlan>,
    pub(super) routing: Routing,
    pub(super) actions: Option<Arc<Actions>>,
    pub(super) claimed_digest: Option<Digest>,
    pub(super) received: Option<Arc<ReceivedPlan>>,
}

impl Choices {
    pub(super) fn on(route: Arc<RoutePlan>) -> Self {
        Self {
            handler: Handler::Cache,
            route,
            routing: Routing::Usual,
            actions: None,
            claimed_digest: None,
            received: None,
        }
    }
}

impl Planner {
    pub(crate) fn new(settings: Arc<Settings>, name: Arc<str>, store: Arc<Store>) -> Self {
        let plan_for = |route| PerThreadPlan::new(RoutePlan::new(&settings, route));
        let presets = settings.routes.iter().filter_map(|route| route.preset);
        let site_rules = RuleSet::new(presets, &settings.site_rules);
        let planner = Self {
            routes: settings.routes.iter().map(plan_for).collect(),
            unrouted: PerThreadPlan::new(RoutePlan::unrouted(&settings)),
            longest_staleness: Arc::new((site_rules.longest_staleness().as_millis() as u64).into()),
            site_rules,
            site_plans: SitePlans::default(),
            settings,
            name,
            store,
        };
        for plan in planner.routes.iter().chain([&planner.unrouted]) {
            planner.note_staleness(&plan.original.options);
        }
        planner
    }

    pub(crate) fn after_reload(&self, settings: Arc<Settings>) -> Self {
        Self::new(settings, Arc::clone(&self.name), Arc::clone(&self.store))
    }

    /// Plans a client's request, and checks what can be checked of it before DNS.
    pub(crate) fn resolve(&self, message: Message, arrival: Arrival) -> Result<Request, Failure> {
        self.resolve_from(Sender::Client, message, arrival)
    }

    #[inline(always)]
    pub(super) fn resolve_from(
        &self,
        sender: Sender,
        message: Message,
        arrival: Arrival,
    ) -> Result<Request, Failure> {
        let destination = self.destination(&message.url);
        if !self.site_rules.is_empty() {
            return self.resolve_with_site_rules(message, arrival, destination, sender);
        }
        match destination? {
            Destination::Mirror(mirrored) => self.plan_for_mirror(message, arrival, mirrored),
            Destination::Route(route) => {
                let choices = self.choices_on(self.route_plan(route).get(), &message);
                self.complete(message, arrival, choices)
            }
        }
    }

    #[inline(always)]
    pub(super) fn destination(&self, url: &Url) -> Result<Destination, Failure> {
        let rules = &self.settings.rules;
        if self.settings.is_forward() {
            return Ok(Destination::Route(None));
        } else if let Some(mirrored) = rules.mirror_request(url) {
            return Ok(Destination::Mirror(mirrored));
        }
        match choose_route(&self.settings.routes, url) {
            Ok(index) => Ok(Destination::Route(Some(index))),
            Err(failure) => match rules.stray_mirror_request(url) {
                Some(mirrored) => Ok(Destination::Mirror(mirrored)),
                None => Err(self.mention_mirrors(failure)),
            },
        }
    }

    pub(super) fn route_plan(&self, route: Option<usize>) -> &PerThreadPlan {
        route.map_or(&self.unrouted, |index| &self.routes[index])
    }

    /// Adds what first-match rules and `--mirror-host` say.
    #[inline(always)]
    pub(super) fn choices_on(&self, route: Arc<RoutePlan>, message: &Message) -> Choices {
        let rules = &self.settings.rules;
        let url = &message.url;
        let mut choices = Choices::on(route);
        if rules.apply_to_hosts() {
            if rules.kind_of(url).is_some_and(|kind| kind.login == Login::BearerToken)
                && message.is_read()
            {
                choices.handler = Handler::Registry;
            } else {
                choices.actions = self.actions_for(url, &choices.route.origins);
            }
        }
        choices
    }

    /// Plans a request to a mirror. Most are for a file, and come without credentials. Such a request needs
    /// nothing of the driver, so it is planned here as its one subrequest would be, and can be a hit like any other.
    pub(super) fn plan_for_mirror(
        &self,
        mut message: Message,
        arrival: Arrival,
        mirrored: Result<MirrorRequest, String>,
    ) -> Result<Request, Failure> {
        let mirrored = Box::new(mirrored.map_err(Failure::denied)?);
        let is_plain = message.is_read() && !message.has_body && !message.headers.has_credentials();
        let Some(PlainFile { url, preset }) = mirrored.plain_file().filter(|_| is_plain) else {
            return Ok(self.without_rules(message, arrival, Handler::Mirror(mirrored)));
        };
        message.url.clone_from(url);
        let choices = Choices {
            routing: Routing::NamedServer,
            actions: self.settings.rules.actions(url, [], Some(preset)).map(Cow::into_owned),
            handler: Handler::MirroredFile(mirrored),
            ..Choices::on(self.unrouted.get())
        };
        self.complete(message, arrival, choices)
    }

    /// A request that never meets the cache itself, and so needs no more of a plan than its handler.
    pub(crate) fn without_rules(
        &self,
        message: Message,
        arrival: Arrival,
        handler: Handler,
    ) -> Request {
        let plan = Plan {
            handler,
            route: self.unrouted.get(),
            routing: Routing::Usual,
            rule: None,
            site: None,
            directives: RequestDirectives::default(),
            bypass: is_logged_in(&arrival).then_some(Reason::Authorization),
            may_slice: false,
            hop: arrival.hop,
            received: None,
        };
        self.request(message, arrival, plan)
    }

    /// Works out the rest of the plan. Every request that meets the cache is planned here.
    pub(super) fn complete(
        &self,
        mut message: Message,
        arrival: Arrival,
        choices: Choices,
    ) -> Result<Request, Failure> {
        let Choices { handler, route, routing, actions, claimed_digest, received } = choices;
        let mut overrides = Overrides {
            force_ttl: route.options.force_ttl,
            offline: route.options.offline,
            ignore_no_cache: route.options.ignore_no_cache,
            cdn: route.has_origins(),
            compress: route.options.compress,
            esi: route.options.esi && route.has_origins(),
            ..Overrides::default()
        };
        set_lifetimes(&mut overrides, route.options.lifetimes());
        let rule = actions.map(|actions| {
            AppliedRule::new(
                actions,
                claimed_digest,
                &route.options.key,
                &mut message,
                &mut overrides,
            )
        });
        self.check_loop(&message.headers)?;
        if routing == Routing::Usual && !route.has_origins() {
            self.settings.access.check_domain(message.url.host())?;
        }

        if message.headers.has(Field::LarderKey) {
            // Only `extend_key` may write this header.
            message.headers.remove(Field::LarderKey);
        }
        let key = &route.options.key;
        let unkeyed = (!key.is_empty()).then(|| extend_key(key, &mut message.headers)).flatten();
        let directives =
            RequestDirectives::new(unkeyed.as_ref().unwrap_or(&message.headers), overrides);
        let is_bypassed_by_rule = rule.as_ref().is_some_and(|it| it.actions.bypass == Some(true))
            || received.as_ref().is_some_and(|it| it.has_unknown_settings);
        // The origin may know such a user by the connection alone, whatever the headers say.
        let has_connection_login = is_logged_in(&arrival) || message.headers.logs_connection_in();
        let body = message.body();
        let bypass = larder_rules::bypass(&message.method, &message.headers, body, &directives)
            .or(has_connection_login.then_some(Reason::Authorization))
            .or(is_bypassed_by_rule.then_some(Reason::Rule))
            .or(self.store.is_off().then_some(Reason::CacheOff));
        let may_slice = rule.as_ref().is_none_or(AppliedRule::allows_slices)
            && self.allows_slices(&route, &message.url);

        let hop = arrival.hop;
        let plan = Plan {
            handler,
            route,
            routing,
            rule,
            site: None,
            directives,
            bypass,
            may_slice,
            hop,
            received,
        };
        Ok(self.request(message, arrival, plan))
    }

    fn request(&self, message: Message, arrival: Arrival, plan: Plan) -> Request {
        let Message { method, url, version, headers, is_asterisk, has_body: _ } = message;
        let Arrival { client, session, at: arrived, hop: _ } = arrival;
        let key_url = plan.rule.as_ref().and_then(|rule| rule.key_url.as_deref()).unwrap_or(&url);
        let key_hash = self.store.key(0, key_url.as_str()).hash;
        Request {
            method,
            url,
            version,
            headers,
            is_asterisk,
            client,
            session,
            arrived,
            plan,
            key_hash,
        }
    }

    /// The first rule that matches, merged over the preset of the host's `--mirror-host` kind, if it has one.
    pub(crate) fn actions_for(&self, url: &Url, origins: &[Url]) -> Option<Arc<Actions>> {
        let rules = &self.settings.rules;
        rules
            .actions(url, origins.iter().map(Url::host), rules.host_preset(url))
            .map(Cow::into_owned)
    }

    /// The plan of the route that a URL takes, if it takes one.
    pub(crate) fn route_of(&self, url: &Url) -> Option<&RoutePlan> {
        choose_route(&self.settings.routes, url).ok().map(|index| &self.routes[index].original)
    }

    fn allows_slices(&self, route: &RoutePlan, url: &Url) -> bool {
        let mut hosts = std::iter::once(url).chain(&route.origins).map(Url::host);
        let domains = &self.settings.no_slice;
        !route.no_slice
            && (domains.is_empty() || !hosts.any(|host| domains.iter().any(|it| it.covers(host))))
    }

    pub(crate) fn check_loop(&self, headers: &Headers) -> Result<(), Failure> {
        let names_us =
            |hop: &[u8]| hop.split(|&byte| byte == b' ').any(|word| word == self.name.as_bytes());
        if headers.members(Field::Via).any(names_us) {
            let text = "the request came back to this larder: check --origin, --parent and DNS";
            return Err(Failure::new(StatusCode::LOOP_DETECTED, Reason::Loop, text));
        }
        Ok(())
    }

    /// Adds the mirrors' paths to the error for a request that no route matches.
    fn mention_mirrors(&self, failure: Failure) -> Failure {
        let paths = self.settings.rules.mirrors.iter().map(|mirror| mirror.path());
        match paths.collect::<Vec<_>>().join(", ") {
            paths if paths.is_empty() || failure.reason != Reason::NoRoute => failure,
            paths => {
                Failure { text: format!("there is no mirror at this path; try {paths}"), ..failure }
            }
        }
    }

    /// Whether plans under these settings serve stored objects of any age.
    pub(crate) fn is_offline(&self) -> bool {
        self.settings.options.offline
    }

    /// Whether any plan under these settings names an application's tag headers.
    pub(crate) fn has_tag_headers(&self) -> bool {
        !self.settings.options.tag_headers.is_empty() || self.site_rules.has_tag_headers()
    }

    /// Whether a plan under these settings could find an object, which may have been stored under others.
    pub(crate) fn can_reach(&self, object: &Object) -> bool {
        let key = object.key();
        if key.scope == 0 && !self.settings.rules.mirrors.is_empty() {
            return true;
        }
        let url = key.url.parse().ok();
        let route = url.as_ref().and_then(|url| self.route_of(url));
        let RoutePlan { scope, options, .. } = route.unwrap_or(&self.unrouted.original);
        let has_rule_with_ttl = || {
            url.and_then(|url| self.stored_as(&url).into_iter().next()?.actions)
                .is_some_and(|it| it.ttl.is_some())
        };
        key.scope == *scope
            && (!object.stored.forced
                || options.force_ttl.is_some()
                || options.offline
                || has_rule_with_ttl())
    }
}

/// Puts the keyed headers and cookies in `Larder-Key`, on which every stored reply to such a request varies. Gives the
/// request's headers without those that then do not count as credentials, if it has any.
fn extend_key(key: &KeyParts, headers: &mut Headers) -> Option<Headers> {
    if let Some(Fingerprint(bytes)) = key.fingerprint(headers) {
        headers.add(Field::LarderKey, format!("{:032x}", u128::from_be_bytes(bytes)));
    }
    key.without_exempt(headers)
}

fn is_logged_in(arrival: &Arrival) -> bool {
    arrival.session.as_ref().is_some_and(|session| session.is_pinned())
}
