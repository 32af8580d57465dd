//! A client's request for a resource, and how it is spelled on each route.

use std::fmt;
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};

use crate::answer::Caller;
use crate::behaviours::{Class, Selector};
use crate::credentials::{Credential, Host, PROXY_LOGIN};
use crate::origin::Site;
use crate::resource::Resource;
use crate::setup::Mode;

/// Begins the member of `Via` that names a step. Mirrors pass on few other headers.
pub(crate) const STEP_PREFIX: &str = "1.1 step-";
/// Before a resource's path, this makes the path of a template that includes the resource.
pub(crate) const TEMPLATE_PREFIX: &str = "/including";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Route {
    Forward,
    /// Without the password that `--proxy-auth` asks for.
    ForwardUnauthorized,
    Reverse,
    Mirror,
    Link,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Http1,
    Http2,
    Thrift,
    SunRpc,
}

impl Protocol {
    pub(crate) fn is_rpc(self) -> bool {
        matches!(self, Self::Thrift | Self::SunRpc)
    }
}

/// All that may choose among the stored objects of a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Profile {
    pub(crate) route: Route,
    pub(crate) credential: Option<Credential>,
    pub(crate) is_selected: bool,
    pub(crate) accept_encoding: Option<&'static str>,
}

#[derive(Clone)]
pub(crate) struct Request<'a> {
    pub(crate) resource: &'a Resource,
    pub(crate) profile: Profile,
    pub(crate) method: &'static str,
    pub(crate) protocol: Protocol,
    /// The larder that is asked.
    pub(crate) member: usize,
    pub(crate) no_cache: bool,
    pub(crate) range: Option<Range<usize>>,
    /// It has a parameter that a rule leaves out of the key, and that the origin ignores too.
    pub(crate) is_tracked: bool,
    /// Its credential was sent earlier on its connection, and is not sent again.
    pub(crate) relies_on_connection: bool,
    /// It is for an ESI template, which includes the resource and nothing else.
    pub(crate) is_for_template: bool,
}

impl<'a> Request<'a> {
    /// The request as its origin should see it: as it was sent, less what a rule strips.
    pub(crate) fn caller(&self, step: u64) -> Caller {
        let host = self.resource.behaviour.host;
        let credential = self.profile.credential.filter(|it| !self.resource.strips(it.carrier));
        let login = credential.filter(|it| it.meant_for == host).map(|it| it.user);
        let is_selected = self.selector().is_some_and(|it| !it.is_stripped() || self.is_bypassed());
        Caller { host, login, is_selected, step }
    }

    /// The behaviour's selector, if this request has it.
    pub(crate) fn selector(&self) -> Option<Selector> {
        self.resource.behaviour.selector.filter(|_| self.profile.is_selected)
    }

    /// Whether the reply is made from an ESI template.
    pub(crate) fn is_assembled(&self) -> bool {
        self.is_for_template || self.resource.is_template()
    }

    pub(crate) fn is_bypassed(&self) -> bool {
        self.resource.site_rule.is_some_and(|rule| rule.bypasses(self.profile))
    }

    /// The request that larder should make for a fragment of this page.
    pub(crate) fn for_fragment(&self, resource: &'a Resource) -> Self {
        let is_selected = self.selector().is_some_and(|it| resource.behaviour.selector == Some(it));
        let profile = Profile { is_selected, ..self.profile };
        Self { resource, profile, range: None, ..self.clone() }
    }

    pub(crate) fn url(&self, site: &Site) -> String {
        let selector = match self.resource.behaviour.selector {
            Some(Selector::Query { selected, .. }) if self.profile.is_selected => {
                Some(selected.into())
            }
            Some(Selector::Query { otherwise, .. }) => otherwise.map(String::from),
            Some(Selector::StrippedParameter { name, value }) if self.profile.is_selected => {
                Some(format!("{name}={value}"))
            }
            _ => None,
        };
        let plain = [selector.as_deref(), self.is_tracked.then_some("utm_medium=b")];
        let signature = self.profile.credential.and_then(Credential::parameter);
        let query: Vec<_> = plain.into_iter().flatten().chain(signature.as_deref()).collect();
        let separator = if query.is_empty() { "" } else { "?" };
        format!("{}{separator}{}", self.url_without_query(site), query.join("&"))
    }

    pub(crate) fn url_without_query(&self, site: &Site) -> String {
        let (host, path) = (self.resource.behaviour.host, &self.resource.path);
        match self.profile.route {
            Route::Forward | Route::ForwardUnauthorized => site.url(host, path),
            Route::Reverse if self.is_for_template => {
                format!("http://{}{TEMPLATE_PREFIX}{path}", host.name())
            }
            Route::Reverse => format!("http://{}{path}", host.name()),
            Route::Mirror if host == Host::Registry => format!("http://larder.test{path}"),
            Route::Mirror => format!("http://larder.test/{host:?}{path}"),
            Route::Link => {
                let mut resources = site.setup.resources.iter();
                let index = resources.find(|it| it.behaviour.class == Class::Index).unwrap();
                let index = BASE64_URL_SAFE_NO_PAD.encode(&index.path);
                let authority = BASE64_URL_SAFE_NO_PAD.encode(site.authority(host));
                format!("http://larder.test/{:?}/_link/{index}/http/{authority}{path}", Host::Main)
            }
        }
    }

    /// As lines, without `Host`.
    pub(crate) fn headers(&self, site: &Site, step: u64) -> String {
        let mut lines = vec![format!("Via: {STEP_PREFIX}{step}"), "Accept: */*".into()];
        if let Some(
            Selector::Header { name, value }
            | Selector::DroppableHeader { name, value }
            | Selector::KeyedHeader { name, value },
        ) = self.selector()
        {
            lines.push(format!("{name}: {value}"));
        }
        // RPC would add its own, and so ask for another variant than HTTP does.
        if !lines.iter().any(|line| line.starts_with("User-Agent")) {
            lines.push("User-Agent: model".into());
        }
        if !self.relies_on_connection {
            lines.extend(self.profile.credential.and_then(Credential::header));
        }
        if let Some(
            Selector::StrippedCookie { name, value } | Selector::KeyedCookie { name, value },
        ) = self.selector()
        {
            match lines.iter_mut().find(|line| line.starts_with("Cookie")) {
                Some(line) => *line += &format!("; {name}={value}"),
                None => lines.push(format!("Cookie: {name}={value}")),
            }
        }
        lines.extend(self.profile.accept_encoding.map(|list| format!("Accept-Encoding: {list}")));
        if site.setup.mode == Mode::MirrorAndProxy && self.profile.route == Route::Forward {
            lines.push(format!(
                "Proxy-Authorization: Basic {}",
                BASE64_STANDARD.encode(PROXY_LOGIN)
            ));
        }
        if self.no_cache {
            lines.push("Cache-Control: no-cache".into());
        }
        if let Some(range) = &self.range {
            lines.push(format!("Range: bytes={}-{}", range.start, range.end - 1));
        }
        lines.join("\n")
    }
}

impl fmt::Display for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { method, protocol, member, profile, .. } = self;
        write!(f, "{method} by {protocol:?}, {:?}, at larder {member}", profile.route)?;
        if let Some(Credential { user, carrier, meant_for }) = profile.credential {
            write!(f, ", {user}'s {carrier:?} for {meant_for:?}")?;
        }
        if let Some(list) = profile.accept_encoding {
            write!(f, ", accepting {list:?}")?;
        }
        if let Some(range) = &self.range {
            write!(f, ", bytes {range:?}")?;
        }
        let marks = [
            (profile.is_selected, "with the selector"),
            (self.no_cache, "no-cache"),
            (self.is_for_template, "by way of a template"),
            (self.is_tracked, "with an ignored parameter"),
            (self.relies_on_connection, "on the logged-in connection"),
        ];
        marks.iter().filter(|(is_on, _)| *is_on).try_for_each(|(_, mark)| write!(f, ", {mark}"))
    }
}
