//! All of an operator's rules and mirrors, and which of them a URL comes under.

use std::sync::Arc;
use std::time::Duration;

use larder_http::{HostPattern, Url};

use crate::{Actions, Kind, Mirror, MirrorRequest, Rule, oci};

pub struct Rules {
    /// The first that matches applies, over any kind's.
    pub written: Vec<Rule>,
    pub mirrors: Vec<Arc<Mirror>>,
    /// Hosts that are registries of these kinds, for clients that name them.
    pub hosts: Vec<(Kind, HostPattern)>,
    /// The names of the mirrors that pass clients' credentials on. With none, all do.
    pub private: Vec<String>,
    /// For rules that need one and state none.
    pub recheck: Duration,
}

impl Default for Rules {
    fn default() -> Self {
        let recheck = Duration::from_secs(600);
        Self {
            written: Vec::new(),
            mirrors: Vec::new(),
            hosts: Vec::new(),
            private: Vec::new(),
            recheck,
        }
    }
}

impl Rules {
    /// Whether there is any for URLs that are not a mirror's.
    pub fn apply_to_hosts(&self) -> bool {
        !self.written.is_empty() || !self.hosts.is_empty()
    }

    pub fn has_registries(&self) -> bool {
        !self.mirrors.is_empty() || !self.hosts.is_empty()
    }

    pub fn takes_credentials(&self, mirror: &Mirror) -> bool {
        self.private.is_empty() || self.private.contains(&mirror.name)
    }

    /// Whether a password that is meant for one mirror's upstream could be sent to another's.
    pub fn may_misdirect_credentials(&self) -> bool {
        let differ =
            |pair: &[Arc<Mirror>]| pair[0].upstream.authority() != pair[1].upstream.authority();
        self.private.is_empty() && self.mirrors.windows(2).any(differ)
    }

    pub fn kind_of(&self, url: &Url) -> Option<Kind> {
        self.hosts.iter().find(|(_, host)| host.matches(url.host())).map(|(kind, _)| *kind)
    }

    /// The mirror that would fetch this URL, if any might.
    pub fn mirror_that_fetches(&self, url: &Url) -> Option<&Arc<Mirror>> {
        let own = self.mirrors.iter().find(|mirror| mirror.path_to(url).is_some());
        let linking = || self.mirrors.iter().find(|mirror| mirror.kind.links_to(url));
        own.or_else(linking)
    }

    /// `preset` is the kind's. A reverse proxy's origins are `other_hosts`.
    pub fn treatment(
        &self,
        url: &Url,
        other_hosts: &[&str],
        preset: Option<&Actions>,
    ) -> Option<Actions> {
        let written = self.written.iter().find(|rule| rule.covers(url, other_hosts));
        let mut treatment = match (written, preset) {
            (Some(rule), Some(preset)) => rule.treatment.over(preset.clone()),
            (Some(rule), None) => rule.treatment.clone(),
            (None, preset) => preset?.clone(),
        };
        // An `ns` that names the server itself chooses nothing, so such tags are shared with clients that send none.
        if treatment.gets_tokens
            && oci::named_registry(url).is_some_and(|name| oci::is_at(&name, url))
        {
            let ignored = treatment.ignore_query.iter().flat_map(|names| names.iter().cloned());
            treatment.ignore_query = Some(ignored.chain(["ns".into()]).collect());
        }
        // These store a reply under a URL that does not show the credentials that it took.
        if preset.is_some()
            || treatment.follow_redirects == Some(true)
            || !treatment.signature(url).is_empty()
        {
            treatment.recheck.get_or_insert(self.recheck);
        }
        Some(treatment)
    }

    /// What a URL on larder's own address asks of a mirror. An error is the client's.
    pub fn visit(&self, url: &Url) -> Option<Result<MirrorRequest, String>> {
        let target = url.path_and_query();
        let under = |mirror, prefix: String| {
            let rest = target.strip_prefix(&prefix)?;
            (rest.is_empty() || rest.starts_with(['/', '?'])).then_some((mirror, prefix, rest))
        };
        let wanted = || oci::named_registry(url);
        let by_name = self.mirrors.iter().find_map(|mirror| match mirror.kind {
            Kind::Oci => under(mirror, format!("/{}/v2", mirror.name)).or_else(|| {
                // An image of another registry may begin with this one's name.
                let is_meant = || {
                    wanted()
                        .and_then(|it| self.registry(&it))
                        .is_none_or(|it| Arc::ptr_eq(it, mirror))
                };
                under(mirror, format!("/v2/{}", mirror.name))
                    .filter(|_| mirror.is_named && is_meant())
            }),
            _ => under(mirror, format!("/{}", mirror.name)),
        });
        if let Some((mirror, prefix, rest)) = by_name {
            return Some(MirrorRequest::new(mirror, url, prefix, rest));
        }
        let (default, prefix, rest) = under(self.default_registry()?, "/v2".into())?;
        // Another registry may have someone else's image under the same name, so none stands in. But
        // an address says nothing of which registry is there.
        let is_nameless = || {
            default.upstream.authority().ip().is_some() || default.upstream.host() == "localhost"
        };
        let mirror = wanted().map_or(Ok(default), |name| {
            self.registry(&name).or(is_nameless().then_some(default)).ok_or_else(|| {
                format!(
                    "there is no mirror for the registry {name}; add one with that name or host"
                )
            })
        });
        Some(mirror.and_then(|mirror| MirrorRequest::new(mirror, url, prefix, rest)))
    }

    /// The same for a URL that nothing else takes. npm forgets its registry's path when it asks for
    /// attestations, or for a tarball by its URL. With two mirrors, its token could go to the wrong one.
    pub fn stray_visit(&self, url: &Url) -> Option<Result<MirrorRequest, String>> {
        let (mut mirrors, path) =
            (self.mirrors.iter().filter(|it| it.kind == Kind::Npm), url.path());
        let mirror = mirrors.next().filter(|_| mirrors.next().is_none())?;
        (path.starts_with("/-/npm/") || (path.contains("/-/") && path.ends_with(".tgz"))).then(
            || MirrorRequest::new(mirror, url, format!("/{}", mirror.name), url.path_and_query()),
        )
    }

    fn registry(&self, wanted: &str) -> Option<&Arc<Mirror>> {
        let is_it = |it: &&Arc<Mirror>| {
            it.kind == Kind::Oci && (it.name == wanted || oci::is_at(wanted, &it.upstream))
        };
        self.default_registry().into_iter().chain(&self.mirrors).find(is_it)
    }

    /// The one that is at `/v2/` itself.
    pub fn default_registry(&self) -> Option<&Arc<Mirror>> {
        let registries = self.mirrors.iter().filter(|mirror| mirror.kind == Kind::Oci);
        registries.min_by_key(|mirror| mirror.is_named)
    }
}
