//! All of an operator's rules and mirrors, and the actions that they give a URL.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use larder_http::{HostPattern, Url};

use crate::namespace::{self, is_served_at, named_registry};
use crate::pattern::LoosePath;
use crate::{Actions, Kind, Mirror, PathPattern, Preset};

/// A rule that the operator wrote.
pub struct Rule {
    /// With none, the rule covers any host.
    pub hosts: Vec<HostPattern>,
    /// With none, the rule covers any path.
    pub paths: Vec<PathPattern>,
    pub actions: Actions,
}

impl Rule {
    /// `other_hosts` are further names for the URL's host.
    fn covers<'a>(
        &self,
        url: &Url,
        other_hosts: &(impl Iterator<Item = &'a str> + Clone),
        path: &LoosePath<'_>,
    ) -> bool {
        let is_host = |pattern: &HostPattern| {
            pattern.matches(url.host()) || other_hosts.clone().any(|host| pattern.matches(host))
        };
        (self.hosts.is_empty() || self.hosts.iter().any(is_host))
            && (self.paths.is_empty() || path.matches_any(&self.paths))
    }
}

/// No field may change once [`Rules::actions`] has been called.
pub struct Rules {
    /// The first matching rule applies, and is merged over any preset.
    pub written: Vec<Rule>,
    pub mirrors: Vec<Arc<Mirror>>,
    /// Hosts that are registries of these kinds, for clients that name them.
    pub hosts: Vec<(Kind, HostPattern)>,
    /// The names of the mirrors that pass clients' credentials on. With none named, every mirror does.
    pub private: Vec<String>,
    /// The `recheck` of actions that need one and do not state it.
    pub recheck: Duration,
    /// A cache, which must start as the default.
    pub merged: MergedActions,
}

/// The actions for each pair of a preset and a written rule, by preset and then by rule. Slot 0 stands for
/// no preset, or no rule. Each pair is merged once, on its first use.
#[derive(Default)]
pub struct MergedActions(OnceLock<Slots<Slots<Arc<Actions>>>>);

type Slots<T> = Box<[OnceLock<T>]>;

impl Default for Rules {
    fn default() -> Self {
        Self {
            written: Vec::new(),
            mirrors: Vec::new(),
            hosts: Vec::new(),
            private: Vec::new(),
            recheck: Duration::from_secs(600),
            merged: MergedActions::default(),
        }
    }
}

impl Rules {
    /// Whether any rule or kind can apply to a URL that is not a mirror's.
    pub fn apply_to_hosts(&self) -> bool {
        !self.written.is_empty() || !self.hosts.is_empty()
    }

    /// Whether there is any mirror, or any host that has a kind.
    pub fn has_registries(&self) -> bool {
        !self.mirrors.is_empty() || !self.hosts.is_empty()
    }

    /// Whether the mirror passes clients' credentials on to its upstream.
    pub fn takes_credentials(&self, mirror: &Mirror) -> bool {
        self.private.is_empty() || self.private.contains(&mirror.name)
    }

    /// Whether a password that is meant for one mirror's upstream could be sent to another's.
    pub fn may_misdirect_credentials(&self) -> bool {
        let differ =
            |pair: &[Arc<Mirror>]| pair[0].upstream.authority() != pair[1].upstream.authority();
        self.private.is_empty() && self.mirrors.windows(2).any(differ)
    }

    /// The kind that the operator gave the URL's host.
    pub fn kind_of(&self, url: &Url) -> Option<Kind> {
        self.hosts.iter().find(|(_, host)| host.matches(url.host())).map(|(kind, _)| *kind)
    }

    /// The mirror that would fetch this URL, if any might.
    pub fn mirror_that_fetches(&self, url: &Url) -> Option<&Arc<Mirror>> {
        let own = self.mirrors.iter().find(|mirror| mirror.path_to(url).is_some());
        let linking = || self.mirrors.iter().find(|mirror| mirror.kind.may_link_to(url));
        own.or_else(linking)
    }

    /// The actions of the kind that the URL's host is said to be.
    pub fn host_preset(&self, url: &Url) -> Option<&'static Preset> {
        self.kind_of(url)?.row(&LoosePath::of(url)).map(|row| &row.for_host)
    }

    /// The first matching written rule, merged over `preset`. `other_hosts` are further names for the URL's
    /// host: a reverse proxy's origins. The result is borrowed, unless the URL's query changes it.
    pub fn actions<'a>(
        &self,
        url: &Url,
        other_hosts: impl IntoIterator<Item = &'a str, IntoIter: Clone>,
        preset: Option<&Preset>,
    ) -> Option<Cow<'_, Arc<Actions>>> {
        let other_hosts = other_hosts.into_iter();
        let path = LoosePath::of(url);
        let rule = self.written.iter().position(|rule| rule.covers(url, &other_hosts, &path));
        let mut actions = Cow::Borrowed(self.merged(rule, preset)?);
        // An `ns` that names the server itself chooses nothing, so such tags are shared with clients that send none.
        if actions.gets_tokens
            && actions.resource_type.is_some()
            && named_registry(url).is_some_and(|name| is_served_at(&name, url))
        {
            let actions = Arc::make_mut(actions.to_mut());
            let ignored = actions.ignore_query.iter().flat_map(|names| names.iter().cloned());
            actions.ignore_query = Some(ignored.chain([namespace::PARAMETER.into()]).collect());
        }
        // The key leaves a signature out, so the key does not show the credentials that the reply took.
        if actions.recheck.is_none() && actions.has_signature(url) {
            Arc::make_mut(actions.to_mut()).recheck = Some(self.recheck);
        }
        Some(actions)
    }

    /// The site rules' actions on `top` of `base`, which is what [`Self::actions`] gave.
    pub fn stack(&self, url: &Url, base: Option<Arc<Actions>>, top: &Arc<Actions>) -> Arc<Actions> {
        let mut actions =
            base.map_or_else(|| Arc::clone(top), |base| Arc::new(top.stacked_on(&base)));
        if actions.recheck.is_none()
            && (actions.follow_redirects == Some(true) || actions.has_signature(url))
        {
            Arc::make_mut(&mut actions).recheck = Some(self.recheck);
        }
        actions
    }

    /// `rule` is a position in `written`.
    fn merged(&self, rule: Option<usize>, preset: Option<&Preset>) -> Option<&Arc<Actions>> {
        fn slots<T>(count: usize) -> Slots<T> {
            (0..=count).map(|_| OnceLock::new()).collect()
        }
        if rule.is_none() && preset.is_none() {
            return None;
        }
        let by_preset = self.merged.0.get_or_init(|| slots(Preset::count()));
        let by_rule = by_preset[preset.map_or(0, |preset| preset.id + 1)]
            .get_or_init(|| slots(self.written.len()));
        let slot = &by_rule[rule.map_or(0, |at| at + 1)];
        Some(slot.get_or_init(|| Arc::new(self.merge(rule.map(|at| &self.written[at]), preset))))
    }

    fn merge(&self, rule: Option<&Rule>, preset: Option<&Preset>) -> Actions {
        let base = preset.map(|preset| preset.actions.clone());
        let mut actions = match (rule, base) {
            (Some(rule), Some(base)) => rule.actions.over(base),
            (Some(rule), None) => rule.actions.clone(),
            (None, base) => base.unwrap_or_default(),
        };
        // Mirrors and followed redirects store a reply under a URL that does not show the credentials that the reply took.
        if preset.is_some() || actions.follow_redirects == Some(true) {
            actions.recheck.get_or_insert(self.recheck);
        }
        actions
    }
}
