//! A client's purges: by the admin API or as the site's application, and hard or soft.

use crate::behaviours::Selector;
use crate::client::Actor;
use crate::history::Cause;
use crate::report::Check;
use crate::request::{Request, Route};
use crate::site_rule::{SOFT_PURGE_HEADER, TAG_HEADER};

/// No object has this tag.
const OTHER_TAG: &str = "unused";

impl Actor<'_> {
    pub(crate) fn purge(&mut self) {
        let cause = if self.random.u8(..3) == 0 { Cause::SoftPurge } else { Cause::Purge };
        self.purge_as(cause);
    }

    /// Grace may keep the old version after a soft purge, but only until a refresh has ended.
    pub(crate) fn soft_purge_and_await_refresh(&mut self) {
        let old_version = self.site.history().resources[self.resource.id].version;
        self.change();
        if self.purge_as(Cause::SoftPurge).is_some() {
            let read = self.draw_request("GET");
            if !self.stops_serving(old_version, &read) {
                let problem = format!("v{old_version} is stale, and is still served");
                self.site.history().report(Check::NeverRefreshed, self.resource, &problem);
            }
        }
    }

    /// Gives the version at which the purge was acknowledged, if it was.
    fn purge_as(&mut self, cause: Cause) -> Option<u64> {
        let request = self.draw_request("GET");
        let version = self.site.history().resources[self.resource.id].version;
        let status = match self.site.setup.mode.has_site_rules() && self.random.bool() {
            true => self.purge_as_application(&request, cause),
            false => self.purge_by_api(&request, cause),
        };
        (status == 200).then(|| {
            self.site.history().acknowledge(self.resource, cause, version);
            version
        })
    }

    fn purge_by_api(&mut self, request: &Request<'_>, cause: Cause) -> u16 {
        let fields: &[&str] = match (self.resource.behaviour.selector, request.profile.route) {
            // It has a URL for each value of the parameter.
            (Some(Selector::Query { otherwise: Some(_), .. }), _) => &["tag", "tags", "prefix"],
            // A mirror's prefix does not cover files on other hosts.
            (_, Route::Link) => &["tag", "tags", "url", "url"],
            _ => &["tag", "tags", "prefix", "pattern", "url", "url"],
        };
        let field = *self.random.choice(fields).unwrap();
        let mut json = serde_json::json!({});
        json[field] = match field {
            "tag" => self.resource.cache_tag().into(),
            "tags" => [OTHER_TAG.to_owned(), self.resource.cache_tag()].into(),
            "pattern" => self.resource.path.clone().into(),
            _ => request.url_without_query(self.site).into(),
        };
        if cause == Cause::SoftPurge {
            json["soft"] = true.into();
        }
        let text = format!("purge of {json} at larder {}", request.member);
        self.site.history().record(Some(self.resource), text);
        let headers = "Host: localhost\nContent-Type: application/json";
        self.listeners(request).admin.send("POST", "/api/purge", headers, json.to_string()).status()
    }

    fn purge_as_application(&self, request: &Request<'_>, cause: Cause) -> u16 {
        let name = if cause == Cause::SoftPurge { SOFT_PURGE_HEADER } else { TAG_HEADER };
        let header = format!("{name}: {OTHER_TAG} {}", self.resource.cache_tag());
        let text = format!("PURGE with {header} at larder {}", request.member);
        self.site.history().record(Some(self.resource), text);
        let headers = format!("Host: {}\n{header}", self.resource.behaviour.host.name());
        let status = self.listeners(request).http.send("PURGE", "/", &headers, "").status();
        if status == 200 {
            self.site.history().count("application's purge");
        }
        status
    }
}
