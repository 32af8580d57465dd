//! From a URL as clients spell it to the one that the cache knows, for `explain` and `purge`.

use std::sync::Arc;

use larder_http::Url;
use larder_mirror::{Actions, Target};

use super::download_config::template_name;
use crate::Proxy;
use crate::config::routes;

pub struct Located {
    pub url: Url,
    /// The name of the rule that applies to it.
    pub rule: Option<Arc<str>>,
}

impl Proxy {
    /// A forward proxy cannot tell its own host from others, so there a URL may have two meanings.
    pub fn locate(&self, typed: &Url) -> Vec<Located> {
        let rules = &self.settings.rules;
        let is_unrouted = || routes::choose(&self.settings.routes, typed).is_err();
        let stray = || rules.stray_mirror_request(typed).filter(|_| is_unrouted());
        let visit = rules.mirror_request(typed).or_else(stray).and_then(Result::ok);
        let mirrored = visit.and_then(|visit| {
            let kind = visit.mirror.kind;
            let (url, preset) = match visit.target {
                Target::Upstream(url) | Target::Linked { file: url, .. } => {
                    (url.clone(), visit.mirror.preset(&url))
                }
                Target::Download(wanted) => {
                    let template = self
                        .memos
                        .templates
                        .get(template_name(&visit.mirror), self.clock.time())?;
                    (wanted.url(&template).ok()?, kind.package_preset())
                }
                Target::Token => return None,
            };
            Some((rules.actions(&url, [], preset).map(|it| Actions::clone(&it)), url))
        });
        let direct = (mirrored.is_none() || self.is_forward()).then(|| {
            let route = routes::choose(&self.settings.routes, typed)
                .ok()
                .map(|at| &self.settings.routes[at]);
            let treatment = match rules
                .mirror_that_fetches(typed)
                .filter(|_| route.is_none() && !self.is_forward())
            {
                Some(mirror) => {
                    rules.actions(typed, [], mirror.preset(typed)).map(|it| Actions::clone(&it))
                }
                None => self.treatment_of(typed, route),
            };
            (treatment, typed.clone())
        });
        let located = mirrored.into_iter().chain(direct).map(|(treatment, url)| Located {
            url: treatment
                .as_ref()
                .and_then(|it| it.split_query(&url))
                .map_or(url.clone(), |split| split.key_url),
            rule: treatment.map(|treatment| treatment.name),
        });
        located.collect()
    }
}
