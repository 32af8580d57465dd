//! What a rule does, and what several rules do together.

use std::sync::Arc;

use larder_http::claims::{Claim, claim};
use larder_http::credentials::is_credential;
use larder_http::{Headers, StatusCode, Url, UrlError};
use larder_mirror::{Actions, query_of};

use crate::filter::{Filter, Order};
use crate::header_edit::HeaderEdit;
use crate::inputs::Inputs;
use crate::local_reply::Answer;
use crate::template::{Escape, Template};
use crate::{
    ArrivalRule, DeliveryRule, KeyParts, LocalReply, NameSet, PurgeRequest, SiteSettings, Variables,
};

#[derive(Clone, Default)]
pub struct Effects {
    pub settings: SiteSettings,
    /// `bypass`, and the other keys that first-match rules have too.
    pub actions: Option<Arc<Actions>>,
    pub tag_headers: Vec<String>,
    pub on_arrival: Vec<ArrivalRule>,
    pub on_delivery: Vec<DeliveryRule>,
    pub(crate) deny: bool,
    pub(crate) answer: Option<Answer>,
    pub(crate) purge: Option<PurgeRequest<Template>>,
    pub(crate) rewrite_host: Option<Template>,
    pub(crate) rewrite_path: Option<Template>,
    pub(crate) cookies: Filter,
    pub(crate) key_cookies: NameSet,
    pub(crate) unkeyed_cookies: NameSet,
    pub(crate) query: Filter,
    pub(crate) sort_query: Option<bool>,
    pub(crate) request_headers: Vec<HeaderEdit>,
    pub(crate) key_headers: NameSet,
    pub(crate) unkeyed_headers: NameSet,
    /// Headers that a rule edits for some other requests for the same URL. They are in the key for all.
    pub(crate) contested_headers: NameSet,
    /// What the conditions of such a rule read.
    pub(crate) inputs: Inputs,
}

impl Effects {
    pub fn of_settings(settings: SiteSettings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// Adds a later rule's effects.
    pub(crate) fn add(&mut self, later: &Self) {
        fn replace<T: Clone>(earlier: &mut Option<T>, later: Option<&T>) {
            *earlier = later.cloned().or(earlier.take());
        }
        self.settings = later.settings.over(self.settings);
        if let Some(actions) = &later.actions {
            let stacked = self.actions.as_ref().map(|base| Arc::new(actions.stacked_on(base)));
            self.actions = stacked.or_else(|| Some(Arc::clone(actions)));
        }
        self.tag_headers.extend_from_slice(&later.tag_headers);
        self.on_arrival.extend_from_slice(&later.on_arrival);
        self.on_delivery.extend_from_slice(&later.on_delivery);
        self.deny |= later.deny;
        replace(&mut self.answer, later.answer.as_ref());
        replace(&mut self.purge, later.purge.as_ref());
        replace(&mut self.rewrite_host, later.rewrite_host.as_ref());
        replace(&mut self.rewrite_path, later.rewrite_path.as_ref());
        self.cookies.add(&later.cookies);
        self.key_cookies.add(&later.key_cookies);
        self.unkeyed_cookies.add(&later.unkeyed_cookies);
        if let Some(keep) = &mut self.cookies.keep {
            keep.add(&self.key_cookies);
            keep.add(&self.unkeyed_cookies);
        }
        self.query.add(&later.query);
        self.sort_query = later.sort_query.or(self.sort_query);
        self.request_headers.extend_from_slice(&later.request_headers);
        self.key_headers.add(&later.key_headers);
        self.unkeyed_headers.add(&later.unkeyed_headers);
        self.contested_headers.add(&later.contested_headers);
        self.inputs.add(&later.inputs);
        let edits = later.request_headers.iter().filter_map(|edit| edit.added.as_ref());
        let keyed = edits.filter(|header| later.is_keyed(&header.name)).map(|header| &header.value);
        for template in keyed.chain(&later.rewrite_host).chain(&later.rewrite_path) {
            template.note_inputs(&mut self.inputs);
        }
    }

    pub fn bypasses(&self) -> bool {
        self.actions.as_ref().is_some_and(|actions| actions.bypass == Some(true))
    }

    pub(crate) fn is_guard(&self) -> bool {
        self.deny || self.bypasses()
    }

    pub(crate) fn rewrites(&self) -> bool {
        self.rewrite_host.is_some() || self.rewrite_path.is_some()
    }

    /// Whether a header that a rule sets goes in the key.
    fn is_keyed(&self, header: &str) -> bool {
        !self.unkeyed_headers.contains(header.as_bytes())
            && !matches!(claim(header.as_bytes()), Some(Claim::Client))
    }

    pub fn denies(&self) -> bool {
        self.deny
    }

    /// The reply, if the request is denied, redirected or has a fixed one.
    pub fn local_reply(&self, variables: &Variables<'_>) -> Option<LocalReply> {
        match self.deny {
            true => Some(LocalReply::error(StatusCode::FORBIDDEN, "a rule denies this request")),
            false => Some(self.answer.as_ref()?.render(variables)),
        }
    }

    pub fn purge_request(&self, variables: &Variables<'_>) -> Option<PurgeRequest> {
        let purge = self.purge.as_ref()?;
        let render = |template: &Option<Template>| {
            Some(
                String::from_utf8_lossy(&template.as_ref()?.render(variables, Escape::None)).into(),
            )
        };
        Some(PurgeRequest {
            tags: render(&purge.tags),
            tag_pattern: render(&purge.tag_pattern),
            url: purge.url.as_ref().map(|url| match url.is_path() {
                true => url.render_link(variables),
                false => render(&purge.url).unwrap_or_default(),
            }),
            url_pattern: render(&purge.url_pattern),
            host_pattern: render(&purge.host_pattern),
            content_type_pattern: render(&purge.content_type_pattern),
            soft: purge.soft,
        })
    }

    /// The URL after `rewrite-host` and `rewrite-path`, or `None` if there is neither.
    pub fn rewrite(&self, variables: &Variables<'_>) -> Option<Result<Url, UrlError>> {
        self.rewrites().then_some(())?;
        let url = variables.request.url;
        let host = self.rewrite_host.as_ref().map(|host| host.render(variables, Escape::None));
        let host = host.as_deref().map_or(url.host_and_port().into(), String::from_utf8_lossy);
        let target = match (self.rewrite_path.as_ref(), query_of(url)) {
            (None, _) => url.path_and_query().to_owned(),
            (Some(path), None) => path.render_link(variables),
            (Some(path), Some(query)) => {
                let path = path.render_link(variables);
                format!("{path}{}{query}", if path.contains('?') { '&' } else { '?' })
            }
        };
        Some(Url::new(url.scheme(), &host, &target))
    }

    /// The URL with its query stripped and sorted, or `None` if that changes nothing.
    pub fn filter_query(&self, url: &Url) -> Option<Url> {
        let order = if self.sort_query == Some(true) { Order::ByName } else { Order::AsSent };
        self.query.apply_to_query(url, order)
    }

    pub fn filter_cookies(&self, headers: &mut Headers) {
        self.cookies.apply_to_cookies(headers);
    }

    pub fn edit_request_headers(&self, headers: &mut Headers, variables: &Variables<'_>) {
        self.request_headers.iter().for_each(|edit| edit.apply(headers, variables));
    }

    /// Whether a step after the request's edits needs the request as it was sent.
    pub fn need_request_as_sent(&self) -> bool {
        !self.request_headers.is_empty() || self.on_delivery.iter().any(DeliveryRule::reads_request)
    }

    /// The request headers that rules set or remove, and that larder must then not write itself.
    pub fn edited_request_headers(&self) -> NameSet {
        self.request_headers.iter().flat_map(|edit| edit.removed.iter()).collect()
    }

    pub fn key_parts(&self) -> KeyParts {
        let added = self.request_headers.iter().filter_map(|edit| edit.added.as_ref());
        let added: NameSet = added.map(|header| &header.name).collect();
        let is_keyed = |name: &&str| self.is_keyed(name);
        // A client's own credential keeps its reply from being shared, and so needs no place in the key.
        let contested = self.contested_headers.iter().filter(|it| !is_credential(it.as_bytes()));
        let implied = added.iter().chain(contested).filter(is_keyed);
        KeyParts {
            headers: self.key_headers.iter().chain(implied).collect(),
            cookies: self.key_cookies.clone(),
            exempt_headers: self.key_headers.iter().chain(added.iter().filter(is_keyed)).collect(),
            exempt_cookies: self.key_cookies.iter().chain(self.unkeyed_cookies.iter()).collect(),
        }
    }

    /// The names that caches downstream must find in `Vary`.
    pub fn downstream_vary(&self) -> Vec<String> {
        let cookie = (!self.key_cookies.is_empty()).then_some("Cookie");
        let names = self.key_headers.iter().chain(cookie).chain(self.inputs.headers.iter());
        names.collect::<NameSet>().into()
    }

    /// Whether the reply depends on something that no `Vary` could tell a cache downstream.
    pub fn vary_invisibly(&self) -> bool {
        self.inputs.has_others
    }
}
