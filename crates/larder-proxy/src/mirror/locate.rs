//! From a URL as clients spell it to the one that the cache knows, for `explain` and `purge`.

use std::sync::Arc;

use larder_http::Url;
use larder_mirror::{Actions, Target};

use super::Mirrors;
use super::download_config::template_key;

pub struct Located {
    /// As the cache's key has it.
    pub url: Url,
    /// The name of the rule that applies to the URL.
    pub rule: Option<Arc<str>>,
}

impl Located {
    fn new(url: &Url, actions: Option<&Arc<Actions>>) -> Self {
        let key_url = actions.and_then(|it| it.split_query(url)).map(|split| split.key_url);
        let rule = actions.map(|actions| Arc::clone(&actions.name));
        Self { url: key_url.unwrap_or_else(|| url.clone()), rule }
    }
}

impl Mirrors {
    /// A forward proxy cannot tell its own host from others, so there a URL may have two meanings.
    pub(crate) fn locate(&self, typed: &Url) -> Vec<Located> {
        let mirrored = self.locate_in_mirror(typed);
        let may_be_direct = mirrored.is_none() || self.planner.settings.is_forward();
        let direct = may_be_direct.then(|| self.locate_directly(typed));
        let mut all: Vec<_> = mirrored.into_iter().chain(direct.into_iter().flatten()).collect();
        all.dedup_by(|one, other| one.url == other.url);
        all
    }

    /// Takes the URL for one on larder's own address.
    fn locate_in_mirror(&self, typed: &Url) -> Option<Located> {
        let rules = &self.planner.settings.rules;
        let is_unrouted = || self.planner.route_of(typed).is_none();
        let stray = || rules.stray_mirror_request(typed).filter(|_| is_unrouted());
        let mirrored = rules.mirror_request(typed).or_else(stray)?.ok()?;
        let mirror = &mirrored.mirror;
        let (url, preset) = match &mirrored.target {
            Target::Upstream(url) | Target::Linked { file: url, .. } => {
                (url.clone(), mirror.preset(url))
            }
            Target::Download(download) => {
                let template =
                    self.tables.download_templates.get(template_key(mirror), self.clock.time())?;
                (download.url(&template).ok()?, mirror.kind.package_preset())
            }
            Target::Token => return None,
        };
        Some(Located::new(&url, rules.actions(&url, [], preset).as_deref()))
    }

    /// Takes the URL for a site's, or for one that a mirror's upstream has. Site rules may edit the URL for
    /// some clients and not for others, so both forms are given.
    fn locate_directly(&self, typed: &Url) -> Vec<Located> {
        let settings = &self.planner.settings;
        let route = self.planner.route_of(typed);
        let mirror = settings.rules.mirror_that_fetches(typed);
        match mirror.filter(|_| route.is_none() && !settings.is_forward()) {
            Some(mirror) => vec![Located::new(
                typed,
                settings.rules.actions(typed, [], mirror.preset(typed)).as_deref(),
            )],
            None => {
                let origins = route.map_or(&[][..], |route| &route.origins);
                let forms = self.planner.stored_as(typed).into_iter();
                let unedited =
                    Located::new(typed, self.planner.actions_for(typed, origins).as_ref());
                forms
                    .map(|it| Located::new(&it.url, it.actions.as_ref()))
                    .chain([unedited])
                    .collect()
            }
        }
    }
}
