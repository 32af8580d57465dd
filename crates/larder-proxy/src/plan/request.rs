//! A request before and after it is planned, whichever front end it came by.

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Headers, Method, ResponseHead, Url, Version};
use larder_mirror::Actions;
use larder_rules::{RequestBody, RequestDirectives};
use larder_store::Key;

use super::{AppliedRule, Hop, Plan, Routing};
use crate::base::Moment;
use crate::config::AddressRules;
use crate::wire::Session;

/// What a client has sent, apart from the body.
pub struct Message {
    pub method: Method,
    pub url: Url,
    pub version: Version,
    /// Without hop-by-hop fields, but for an `Upgrade` or `TE` that is to go upstream.
    pub headers: Headers,
    pub has_body: bool,
    /// `OPTIONS *`, which is about the server and not a path.
    pub is_asterisk: bool,
}

impl Message {
    pub fn get(url: Url, headers: Headers) -> Self {
        let version = Version::Http11;
        Self { method: Method::GET, url, version, headers, has_body: false, is_asterisk: false }
    }

    pub(super) fn is_read(&self) -> bool {
        is_read(&self.method)
    }

    pub(super) fn body(&self) -> RequestBody {
        if self.has_body { RequestBody::Present } else { RequestBody::Absent }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct ClientInfo {
    pub(crate) address: IpAddr,
    /// Whether the client is a proxy whose `Forwarded` and `X-Forwarded-*` are believed.
    pub(crate) is_trusted: bool,
}

/// The facts about a request that are not in its message. Subrequests inherit them unchanged.
pub(crate) struct Arrival {
    pub(crate) client: ClientInfo,
    pub(crate) session: Option<Arc<Session>>,
    pub(crate) at: Moment,
    pub(crate) hop: Hop,
}

/// A message with its plan.
#[derive(Clone)]
pub struct Request {
    pub(crate) method: Method,
    pub(crate) url: Url,
    pub(crate) version: Version,
    pub(crate) headers: Headers,
    pub(crate) is_asterisk: bool,
    pub(crate) client: ClientInfo,
    /// What upstream shares with the client's connection. A hit needs none, and an RPC call has none.
    pub(crate) session: Option<Arc<Session>>,
    pub(crate) arrived: Moment,
    /// No other folder can write these two.
    pub(super) plan: Plan,
    pub(super) key_hash: u64,
}

impl Request {
    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn directives(&self) -> &RequestDirectives {
        &self.plan.directives
    }

    pub(crate) fn rule(&self) -> Option<&AppliedRule> {
        self.plan.rule.as_ref()
    }

    pub(crate) fn actions(&self) -> Option<&Actions> {
        self.rule().map(|rule| &*rule.actions)
    }

    pub(crate) fn key(&self) -> Key<'_> {
        Key { hash: self.key_hash, scope: self.plan.route.scope, url: self.key_url().as_str() }
    }

    /// The URL without the query parameters that a rule leaves out of the key.
    pub(crate) fn key_url(&self) -> &Url {
        self.rule().and_then(|rule| rule.key_url.as_deref()).unwrap_or(&self.url)
    }

    /// Whether the reply's body is to be checked against a digest.
    pub(crate) fn has_digest(&self) -> bool {
        self.rule().is_some_and(|rule| rule.digest.is_some())
    }

    pub(crate) fn is_read(&self) -> bool {
        is_read(&self.method)
    }

    /// The session, if NTLM or Negotiate has tied it to one upstream connection.
    pub(crate) fn pinned_session(&self) -> Option<&Arc<Session>> {
        self.session.as_ref().filter(|session| session.is_pinned())
    }

    /// Which addresses the reply may come from. `None` if the operator has named the server.
    pub(crate) fn address_rules(&self) -> Option<AddressRules<'_>> {
        (self.plan.routing != Routing::NamedServer && !self.plan.is_routed()).then(|| {
            AddressRules { client: self.client.address, allow_to: &self.plan.route.allow_to }
        })
    }

    /// The keys' URLs whose stored replies are wrong, now that this request has had `reply`.
    pub(crate) fn invalidated_by(&self, reply: &ResponseHead) -> Vec<Url> {
        let mut urls = larder_rules::invalidated_by(&self.method, self.key_url(), reply);
        if let Some(actions) = self.actions() {
            let keys: Vec<_> =
                urls.iter().filter_map(|url| Some(actions.split_query(url)?.key_url)).collect();
            urls.extend(keys);
        }
        urls
    }
}

fn is_read(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD)
}
