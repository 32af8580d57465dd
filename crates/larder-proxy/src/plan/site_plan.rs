//! What one set of matching site rules comes to on one route. It is worked out on first use and then
//! remembered, so that a hit under rules allocates nothing.

use std::sync::Arc;

use hashbrown::HashTable;
use larder_site::{Effects, Matched, SiteSettings};
use larder_store::Stripes;
use parking_lot::Mutex;

use super::{Planner, RoutePlan};

/// Clients choose which rules they match, so a thread forgets its plans once it has this many.
const PLANS_FOR_EACH_THREAD: usize = 512;

pub(crate) struct SitePlan {
    pub(crate) effects: Effects,
    /// The route's plan, with the rules' options.
    pub(super) route: Arc<RoutePlan>,
    /// The names of the rules, in order.
    pub(crate) names: Vec<Arc<str>>,
    /// The request headers that chose the reply by way of the rules, which caches downstream must be told.
    pub(crate) vary: Vec<String>,
    pub(super) needs_request_as_sent: bool,
}

struct Entry {
    hash: u64,
    route: Option<usize>,
    matched: Matched,
    plan: Arc<SitePlan>,
}

/// Each thread has its own, so that hits do not all write to one reference count.
#[derive(Default)]
pub(super) struct SitePlans(Stripes<Mutex<HashTable<Entry>>>);

impl Planner {
    /// `route` is a position in the settings' routes.
    pub(super) fn site_plan(&self, route: Option<usize>, matched: &Matched) -> Arc<SitePlan> {
        let hash = matched.hash_with(route.map_or(0, |at| at as u64 + 1));
        let mut plans = self.site_plans.0.local().lock();
        if let Some(known) = plans.find(hash, |it| it.route == route && it.matched == *matched) {
            return Arc::clone(&known.plan);
        } else if plans.len() == PLANS_FOR_EACH_THREAD {
            plans.clear();
        }
        let plan = Arc::new(self.make_site_plan(route, matched));
        let entry = Entry { hash, route, matched: matched.clone(), plan: Arc::clone(&plan) };
        plans.insert_unique(hash, entry, |it| it.hash);
        plan
    }

    fn make_site_plan(&self, route: Option<usize>, matched: &Matched) -> SitePlan {
        let own = route.map_or(SiteSettings::default(), |at| self.settings.routes[at].site);
        let effects = self.site_rules.effects(matched, own);
        let mut route = self.route_plan(route).original.clone();
        let options = &mut route.options;
        options.apply(effects.settings);
        options.tag_headers.extend_from_slice(&effects.tag_headers);
        options.reply_rules.clone_from(&effects.on_arrival);
        options.key = effects.key_parts();
        options.edited_headers = effects.edited_request_headers();
        options.has_guards = self.site_rules.has_guards();
        SitePlan {
            vary: effects.downstream_vary(),
            // A page's fragments may need the cookies that were stripped from the page.
            needs_request_as_sent: options.esi || effects.need_request_as_sent(),
            names: self.site_rules.names(matched),
            route: Arc::new(route),
            effects,
        }
    }
}
