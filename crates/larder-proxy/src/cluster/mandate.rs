//! The settings that a request takes with it from the member that its client asked. They decide what
//! the client may reach, and how its URL is fetched and kept, so other members need no flags for it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use ipnet::IpNet;
use larder_mirror::{Actions, Digest, ResourceType};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::plan::request::Heading;
use crate::{Proxy, Request, Route};

const MOST_REMEMBERED: usize = 1024;

pub(crate) struct Mandate {
    pub(super) text: String,
    pub(crate) route: Option<Route>,
    pub(crate) allow_to: Vec<IpNet>,
    pub(crate) force_ttl: Option<Duration>,
    pub(crate) offline: bool,
    pub(crate) ignore_no_cache: bool,
    pub(crate) forward_client_address: bool,
    pub(crate) no_slice: bool,
    pub(crate) treatment: Option<Actions>,
    pub(crate) digest: Option<Digest>,
    pub(crate) is_own_upstream: bool,
}

/// As it travels. Members of different releases skip what they do not know.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Written {
    origins: Vec<String>,
    keep_host: bool,
    allow_to: Vec<String>,
    force_ttl: Option<Duration>,
    offline: bool,
    ignore_no_cache: bool,
    forward_client_address: bool,
    no_slice: bool,
    treatment: Option<Actions>,
    digest: Option<String>,
    is_own_upstream: bool,
    /// False from a legacy member, which gives only the name of a kind's rule.
    states_nature: bool,
}

/// Those seen lately, by their text. Their routes remember which origins have failed.
#[derive(Default)]
pub(crate) struct Mandates(RwLock<HashMap<String, Arc<Mandate>>>);

impl Mandates {
    pub(super) fn read(&self, text: &str) -> Option<Arc<Mandate>> {
        if let Some(known) = self.0.read().get(text) {
            return Some(Arc::clone(known));
        }
        let mut written: Written = serde_json::from_slice(&BASE64.decode(text).ok()?).ok()?;
        if let Some(treatment) = written.treatment.as_mut().filter(|_| !written.states_nature) {
            treatment.resource_type = ResourceType::by_rule_name(&treatment.name);
        }
        let origins = written.origins.iter().map(|url| url.parse().ok());
        let mut route = Route::new(origins.collect::<Option<_>>()?);
        route.keep_host = written.keep_host;
        let mandate = Arc::new(Mandate {
            text: text.into(),
            route: (!written.origins.is_empty()).then_some(route),
            allow_to: written.allow_to.iter().map(|net| net.parse().ok()).collect::<Option<_>>()?,
            force_ttl: written.force_ttl,
            offline: written.offline,
            ignore_no_cache: written.ignore_no_cache,
            forward_client_address: written.forward_client_address,
            no_slice: written.no_slice,
            treatment: written.treatment,
            digest: written.digest.and_then(|hex| hex.parse().ok()),
            is_own_upstream: written.is_own_upstream,
        });
        let mut known = self.0.write();
        if known.len() >= MOST_REMEMBERED {
            known.clear();
        }
        known.insert(text.into(), Arc::clone(&mandate));
        Some(mandate)
    }
}

impl Proxy {
    /// The one that a request came with, or else this member's own. A tunnel has no request.
    pub(super) fn mandate(&self, request: Option<&Request>) -> Option<Arc<Mandate>> {
        if let Some(mandate) = request.and_then(|request| request.mandate.as_ref()) {
            return Some(Arc::clone(mandate));
        }
        let (settings, route) = (&self.settings, request.and_then(|request| request.route(self)));
        let ruling = request.and_then(|request| request.ruling.as_ref());
        let written = Written {
            origins: route.into_iter().flat_map(Route::origins).map(ToString::to_string).collect(),
            keep_host: route.is_some_and(|route| route.keep_host),
            allow_to: settings.access.allow_to.iter().map(ToString::to_string).collect(),
            force_ttl: settings.force_ttl,
            offline: request.map_or(settings.offline, |request| request.demands.overrides.offline),
            ignore_no_cache: request
                .is_some_and(|request| request.demands.overrides.ignore_no_cache),
            forward_client_address: settings.forward_client_address,
            no_slice: request.is_some_and(|request| !request.is_sliced),
            treatment: ruling.map(|ruling| ruling.treatment.clone()),
            digest: ruling
                .filter(|it| it.treatment.verify_digest != Some(true))
                .and_then(|it| Some(it.digest.as_ref()?.to_string())),
            is_own_upstream: request.is_some_and(|request| request.heading == Heading::Own),
            states_nature: true,
        };
        self.mandates.read(&BASE64.encode(serde_json::to_vec(&written).ok()?))
    }
}
