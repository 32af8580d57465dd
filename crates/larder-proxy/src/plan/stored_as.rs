//! The URLs under which site rules have a page stored, for purges, invalidations and `explain`.

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::{Headers, Method, ResponseHead, Url};
use larder_mirror::Actions;
use larder_site::{Matched, RequestView, Variables};

use super::site::route_of;
use super::{Planner, Request};

/// How the cache knows a URL.
pub(crate) struct StoredAs {
    pub(crate) url: Url,
    pub(crate) actions: Option<Arc<Actions>>,
}

impl Planner {
    /// The URL after the rules' rewrites and their edits of its query. The first form is that of a plain GET. The
    /// others are those of clients for which other rewrites hold.
    pub(crate) fn stored_as(&self, url: &Url) -> Vec<StoredAs> {
        let headers = &Headers::default();
        let client = IpAddr::from([0; 4]);
        let view = RequestView { method: &Method::GET, url, headers, client, is_fragment: false };
        let route = route_of(&self.destination(url));
        let matched = self.matching(view, route);
        let rewritten = self.site_plan(route, &matched).effects.rewrite(&Variables::of(view));
        let usual = rewritten.and_then(Result::ok).unwrap_or_else(|| url.clone());
        let others = self.site_rules.possible_rewrites(view).into_iter().filter(|it| *it != usual);
        let urls: Vec<_> = [usual.clone()].into_iter().chain(others).collect();
        let after_rewrite = |url| self.after_rewrite(RequestView { url, ..view }, matched.clone());
        urls.iter().map(after_rewrite).collect()
    }

    /// `matched` are the rules that matched before the rewrite.
    fn after_rewrite(&self, view: RequestView<'_>, mut matched: Matched) -> StoredAs {
        let route = route_of(&self.destination(view.url));
        matched.add(&self.matching(view, route));
        let plan = self.site_plan(route, &matched);
        let url = plan.effects.filter_query(view.url).unwrap_or_else(|| view.url.clone());
        let first_match = self.actions_for(&url, &plan.route.origins);
        let actions = match &plan.effects.actions {
            Some(top) => Some(self.settings.rules.stack(&url, first_match, top)),
            None => first_match,
        };
        StoredAs { url, actions }
    }

    /// The prefixes under which rules may store the URLs that begin with `prefix`. They may cover other URLs too.
    pub(crate) fn rewritten_prefixes(&self, prefix: &Url) -> Vec<Url> {
        let starts: Vec<_> = self.site_rules.rewrites_under(prefix.path()).collect();
        let on_site =
            |site: StoredAs| starts.iter().filter_map(move |it| site.url.with_target(it).ok());
        self.stored_as(prefix).into_iter().flat_map(on_site).collect()
    }

    /// The stored URLs that a write's reply makes wrong, and that only the rules lead to.
    pub(crate) fn invalidated_through_rules(
        &self,
        request: &Request,
        reply: &ResponseHead,
    ) -> Vec<Url> {
        let known = request.invalidated_by(reply);
        let as_sent = request.variables().request.url;
        let urls = larder_rules::invalidated_by(&request.method, as_sent, reply);
        let stored = urls.iter().flat_map(|url| self.stored_as(url)).map(StoredAs::into_key_url);
        stored.filter(|url| !known.contains(url)).collect()
    }
}

impl StoredAs {
    fn into_key_url(self) -> Url {
        let split = self.actions.as_ref().and_then(|actions| actions.split_query(&self.url));
        split.map(|split| split.key_url).unwrap_or(self.url)
    }
}
