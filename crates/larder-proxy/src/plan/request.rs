//! A request as the request path sees it, whichever front end it came by.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use larder_http::{Field, Headers, Method, StatusCode, Url, Version};
use larder_mirror::{Login, MirrorRequest};
use larder_rules::{Overrides, Reason, RequestDirectives};
use larder_store::{Key, Object};

use crate::base::clock::Moment;
use crate::cluster::{Claim, Hop, Mandate};
use crate::config::access::{Rights, is_within};
use crate::config::routes;
use crate::mirror::Service;
use crate::plan::rule::Ruling;
use crate::upstream::Session;
use crate::{Failure, Proxy, Route};

#[derive(Clone)]
pub struct Request {
    pub(crate) method: Method,
    pub(crate) url: Url,
    pub(crate) version: Version,
    /// Without hop-by-hop fields, but for an `Upgrade` or `TE` that is to go upstream.
    pub(crate) headers: Headers,
    pub(crate) client: IpAddr,
    pub(crate) demands: RequestDirectives,
    /// Why the cache has no part in it.
    pub(crate) bypass: Option<Reason>,
    pub(crate) arrived: Moment,
    /// `OPTIONS *`, which is about the server and not a path.
    pub(crate) asterisk: bool,
    /// The client's connection, for front ends that have such a thing.
    pub(crate) session: Option<Arc<Session>>,
    /// Whether the client is a proxy whose word on its own client is believed.
    pub(crate) is_trusted: bool,
    /// Whether the origin may be asked for other ranges than the client's.
    pub(crate) is_sliced: bool,
    pub(crate) hop: Hop,
    /// For a request from another member. It overrules this one's own settings.
    pub(crate) mandate: Option<Arc<Mandate>>,
    pub(crate) ruling: Option<Arc<Ruling>>,
    /// It is not to be answered as it is, but by way of other requests.
    pub(crate) service: Option<Box<Service>>,
    pub(crate) heading: Heading,
    pub(crate) hash: u64,
    route: Option<usize>,
    scope: u32,
}

/// Where a request goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Heading {
    /// To its route's origins, or with no route to its URL, within the client's rights.
    Usual,
    /// To its URL, which is on a server that the operator has named.
    Own,
    /// To its URL, within the client's rights, whatever its route.
    Elsewhere,
}

impl Proxy {
    /// Routes a request, and checks what can be checked of it before DNS.
    pub fn admit(
        &self,
        client: IpAddr,
        method: Method,
        url: Url,
        headers: Headers,
        has_body: bool,
    ) -> Result<Request, Failure> {
        if !self.is_forward()
            && let Some(visit) = self.settings.rules.mirror_request(&url)
        {
            return self.admit_visit(client, (method, url, headers), visit);
        }
        let route = match (!self.is_forward()).then(|| routes::choose(&self.settings.routes, &url))
        {
            Some(Err(_)) if let Some(visit) = self.settings.rules.stray_mirror_request(&url) => {
                return self.admit_visit(client, (method, url, headers), visit);
            }
            route => route.transpose().map_err(|failure| self.mention_mirrors(failure))?,
        };
        let mut request = self.clients_request(client, method, url, headers);
        (request.route, request.scope) = (route, route.map_or(0, |route| self.scopes[route]));
        if self.settings.rules.apply_to_hosts() {
            if self
                .settings
                .rules
                .kind_of(&request.url)
                .is_some_and(|kind| kind.login == Login::BearerToken)
                && request.is_read()
            {
                request.service = Some(Box::new(Service::Registry));
            } else if let Some(treatment) = self.treatment_of(&request.url, request.route(self)) {
                self.apply_rule(&mut request, treatment, None);
            }
        }
        self.judge_request(request, has_body)
    }

    /// A request to a mirror, which has yet to be turned into one for its upstream.
    pub(crate) fn admit_visit(
        &self,
        client: IpAddr,
        (method, url, headers): (Method, Url, Headers),
        visit: Result<MirrorRequest, String>,
    ) -> Result<Request, Failure> {
        let visit = visit.map_err(Failure::denied)?;
        let mut request = self.clients_request(client, method, url, headers);
        request.service = Some(Box::new(Service::Mirror(visit)));
        Ok(request)
    }

    fn clients_request(
        &self,
        client: IpAddr,
        method: Method,
        url: Url,
        headers: Headers,
    ) -> Request {
        let mut request = self.request(client, method, url, headers);
        request.is_trusted = is_within(&self.settings.trusted_proxies, client);
        request.hop = if self.cluster().is_some() { Hop::Unplaced } else { Hop::Last };
        request
    }

    /// The same for a request that another member has admitted, and passes on.
    pub(crate) fn admit_from_member(
        &self,
        claim: Claim,
        (method, url, headers): (Method, Url, Headers),
        has_body: bool,
    ) -> Result<Request, Failure> {
        let mut request = self.request(claim.client, method, url, headers);
        request.scope = claim.mandate.route.as_ref().map_or(0, Route::scope);
        if let Some(treatment) = &claim.mandate.treatment {
            self.apply_rule(&mut request, treatment.clone(), claim.mandate.digest.clone());
        }
        request.heading = if claim.mandate.is_own_upstream { Heading::Own } else { Heading::Usual };
        (request.is_trusted, request.mandate) = (claim.is_trusted, Some(claim.mandate));
        let mut request = self.judge_request(request, has_body)?;
        request.arrive(self, claim.hop);
        Ok(request)
    }

    /// A request that is larder's own, and no client's.
    pub(crate) fn own_request(&self, method: Method, url: Url) -> Request {
        self.request(IpAddr::from([0; 4]), method, url, Headers::default())
    }

    fn request(&self, client: IpAddr, method: Method, url: Url, headers: Headers) -> Request {
        Request {
            hash: self.store.key(0, url.as_str()).hash,
            scope: 0,
            arrived: self.clock.now(),
            version: Version::Http11,
            demands: RequestDirectives::default(),
            hop: Hop::Last,
            asterisk: false,
            is_trusted: false,
            is_sliced: false,
            session: None,
            bypass: None,
            mandate: None,
            ruling: None,
            service: None,
            heading: Heading::Usual,
            route: None,
            method,
            url,
            headers,
            client,
        }
    }

    pub(crate) fn judge_request(
        &self,
        mut request: Request,
        has_body: bool,
    ) -> Result<Request, Failure> {
        let (settings, headers, route) = (&self.settings, &request.headers, request.route(self));
        self.check_loop(headers)?;
        self.check_destination(&request)?;
        let mut mode = Overrides {
            force_ttl: settings.force_ttl,
            offline: settings.offline,
            ignore_no_cache: route.map_or(settings.ignore_no_cache, |route| route.ignore_no_cache),
            cdn: route.is_some(),
            ..Overrides::default()
        };
        if let Some(mandate) = &request.mandate {
            mode.force_ttl = mandate.force_ttl.or(mode.force_ttl);
            mode.offline |= mandate.offline;
            mode.ignore_no_cache |= mandate.ignore_no_cache;
        }
        let (host, ruling) = (request.url.host(), request.ruling.as_deref());
        ruling.into_iter().for_each(|ruling| ruling.amend(&mut mode));
        let is_sliced = ruling.is_none_or(Ruling::allows_slices)
            && !request.mandate.as_ref().is_some_and(|mandate| mandate.no_slice)
            && !route.is_some_and(|route| route.no_slice)
            && !settings.no_slice.iter().any(|domain| {
                domain.covers(host)
                    || route.into_iter().flat_map(Route::origins).any(|it| domain.covers(it.host()))
            });
        let demands = RequestDirectives::new(headers, mode);
        request.bypass = larder_rules::bypass(&request.method, headers, has_body, &demands)
            .or(request.is_on_logged_in_connection().then_some(Reason::Authorization))
            .or(ruling.and_then(|it| (it.treatment.bypass == Some(true)).then_some(Reason::Rule)))
            .or(self.store.is_off().then_some(Reason::CacheOff));
        (request.demands, request.is_sliced) = (demands, is_sliced);
        // An RPC call has no session, and a login may come out of a registry's token. Either way the
        // connection that it logs in must stay out of the pool.
        if request.headers.logs_connection_in() {
            request.session.get_or_insert_default().pin();
        }
        Ok(request)
    }

    /// Whether requests can still find an object, which a reload may have changed.
    pub fn can_reach(&self, object: &Object) -> bool {
        let (key, settings) = (object.key(), &self.settings);
        let url = key.url.parse().ok();
        let route = url.as_ref().and_then(|url| routes::choose(&settings.routes, url).ok());
        let is_mirrored = key.scope == 0 && !settings.rules.mirrors.is_empty();
        let is_ruled = || {
            url.and_then(|url| self.treatment_of(&url, route.map(|at| &settings.routes[at])))
                .is_some_and(|it| it.ttl.is_some())
        };
        // A node's objects are found by other members' settings.
        self.cluster().is_some()
            || is_mirrored
            || (key.scope == route.map_or(0, |index| self.scopes[index])
                && (!object.stored.forced
                    || settings.force_ttl.is_some()
                    || settings.offline
                    || is_ruled()))
    }

    /// What can be checked of it before DNS.
    pub(crate) fn check_destination(&self, request: &Request) -> Result<(), Failure> {
        let Some(rights) = request.rights(self) else { return Ok(()) };
        self.settings.access.check_domain(request.url.host())?;
        self.check_literal(rights, request.url.host(), request.url.port())
    }

    pub(crate) fn check_loop(&self, headers: &Headers) -> Result<(), Failure> {
        let names_us =
            |hop: &[u8]| hop.split(|&byte| byte == b' ').any(|w| w == self.name.as_bytes());
        if headers.members(Field::Via).any(names_us) {
            let text = "the request came back to this larder: check --origin, --parent and DNS";
            return Err(Failure::new(StatusCode::LOOP_DETECTED, Reason::Loop, text));
        }
        Ok(())
    }

    /// A parent resolves names itself, so this is the only check of an address that there is.
    pub(crate) fn check_literal(
        &self,
        rights: Rights<'_>,
        host: &str,
        port: u16,
    ) -> Result<(), Failure> {
        if self.settings.parent.is_none() {
            return Ok(());
        }
        let name = host.trim_end_matches('.');
        let literal = match name.rsplit('.').next() {
            Some("localhost") => Some(IpAddr::from([127, 0, 0, 1])),
            _ => name.trim_matches(['[', ']']).parse().ok(),
        };
        literal.map_or(Ok(()), |address| self.vet((address, port).into(), Some(rights)))
    }
}

impl Request {
    pub(crate) fn key(&self) -> Key<'_> {
        Key { hash: self.hash, scope: self.scope, url: self.key_url().as_str() }
    }

    pub(crate) fn key_url(&self) -> &Url {
        self.ruling.as_ref().and_then(|ruling| ruling.key_url.as_ref()).unwrap_or(&self.url)
    }

    /// The client's connection, if it has been logged in.
    pub(crate) fn pinned_session(&self) -> Option<&Arc<Session>> {
        self.session.as_ref().filter(|session| session.is_pinned())
    }

    /// Whether the origin may know the user by the connection alone, whatever the headers say.
    pub(crate) fn is_on_logged_in_connection(&self) -> bool {
        self.pinned_session().is_some() || self.headers.logs_connection_in()
    }

    /// With none, it is a forward proxy's request.
    pub(crate) fn route<'a>(&'a self, proxy: &'a Proxy) -> Option<&'a Route> {
        match &self.mandate {
            _ if self.heading != Heading::Usual => None,
            Some(mandate) => mandate.route.as_ref(),
            None => proxy.settings.routes.get(self.route?),
        }
    }

    /// What limits where it may go. The operator's own origins have no limits.
    pub(crate) fn rights<'a>(&'a self, proxy: &'a Proxy) -> Option<Rights<'a>> {
        let allow_to = self.mandate.as_ref().map(|mandate| &mandate.allow_to);
        let allow_to = allow_to.unwrap_or(&proxy.settings.access.allow_to);
        (self.heading != Heading::Own && self.route(proxy).is_none())
            .then_some(Rights { client: self.client, allow_to })
    }

    /// Its target, as another member is sent it.
    pub(crate) fn target(&self) -> &str {
        if self.asterisk { self.url.origin() } else { self.url.as_str() }
    }

    /// Makes this member the one to answer it.
    pub(crate) fn arrive(&mut self, proxy: &Proxy, hop: Hop) {
        self.hop = hop;
        if proxy.cluster().is_some_and(|cluster| !cluster.is_in_touch(Instant::now())) {
            self.bypass.get_or_insert(Reason::CutOff);
        }
    }
}
