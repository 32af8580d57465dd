//! The site rules of one page: what is drawn for them, what they do to a request, and their TOML.

use fastrand::Rng;

use crate::behaviours::Selector;
use crate::credentials::Carrier;
use crate::request::Profile;
use crate::resource::Resource;
use crate::setup::Setup;

/// The header in which the site's origins send their tags, and its application a purge of them.
pub(crate) const TAG_HEADER: &str = "xkey";
pub(crate) const SOFT_PURGE_HEADER: &str = "xkey-softpurge";
/// The default lifetime, the grace and the time for `stale-if-error`. No round lasts this long.
const PERIOD: &str = "1h";

#[derive(Clone, Copy, Debug)]
pub(crate) struct SiteRule {
    pub(crate) login_cookie: LoginCookie,
    pub(crate) has_default_ttl: bool,
    pub(crate) has_grace: bool,
    pub(crate) has_stale_if_error: bool,
    pub(crate) compresses_personal: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LoginCookie {
    Untouched,
    /// With every other cookie that is not keyed.
    Stripped,
    /// A request that has it bypasses the cache. Other requests lose their cookies.
    Bypasses,
    Keyed,
}

impl SiteRule {
    pub(crate) fn draw(random: &mut Rng) -> Self {
        use LoginCookie::{Bypasses, Keyed, Stripped, Untouched};
        Self {
            login_cookie: random.choice([Untouched, Untouched, Stripped, Bypasses, Keyed]).unwrap(),
            has_default_ttl: random.u8(..4) > 0,
            has_grace: random.bool(),
            has_stale_if_error: random.bool(),
            compresses_personal: random.u8(..4) == 0,
        }
    }

    pub(crate) fn strips(self, carrier: Carrier) -> bool {
        carrier == Carrier::Cookie && self.login_cookie == LoginCookie::Stripped
    }

    pub(crate) fn bypasses(self, profile: Profile) -> bool {
        self.login_cookie == LoginCookie::Bypasses
            && profile.credential.is_some_and(|it| it.carrier == Carrier::Cookie)
    }

    /// A table for each concern, so that they have to stack.
    fn tables(self, resource: &Resource, setup: &Setup) -> Vec<String> {
        let mut concerns: Vec<String> = match self.login_cookie {
            LoginCookie::Untouched => vec![],
            LoginCookie::Stripped => vec!["keep-cookies = []".into()],
            LoginCookie::Bypasses => {
                vec!["if.cookie = 'login'\nbypass = true".into(), "keep-cookies = []".into()]
            }
            LoginCookie::Keyed => vec!["key-cookies = ['login']".into()],
        };
        concerns.extend(resource.behaviour.selector.and_then(action_for));
        let lifetimes = [
            ("default-ttl", self.has_default_ttl),
            ("grace", self.has_grace),
            ("stale-if-error", self.has_stale_if_error),
        ];
        for (key, is_on) in lifetimes {
            if is_on != setup.has_lifetime_flags {
                concerns.push(format!("{key} = '{}'", if is_on { PERIOD } else { "0s" }));
            }
        }
        concerns.extend(self.compresses_personal.then(|| "compress-personal = true".into()));
        let Resource { id, path, .. } = resource;
        let table =
            |(number, keys)| format!("[rules.page{id}-{number}]\nif.path = '{path}'\n{keys}");
        concerns.iter().enumerate().map(table).collect()
    }
}

fn action_for(selector: Selector) -> Option<String> {
    let (action, name) = match selector {
        Selector::StrippedCookie { name, .. } => ("strip-cookies", name),
        Selector::StrippedParameter { name, .. } => ("strip-query", name),
        Selector::KeyedCookie { name, .. } => ("key-cookies", name),
        Selector::KeyedHeader { name, .. } => ("key-headers", name),
        Selector::Header { .. } | Selector::DroppableHeader { .. } | Selector::Query { .. } => {
            return None;
        }
    };
    Some(format!("{action} = ['{name}']"))
}

/// The keys for the top of a site's configuration file.
pub(crate) fn flags(setup: &Setup) -> String {
    let mut lines = vec!["purge-from = ['127.0.0.1']".to_owned()];
    if setup.has_lifetime_flags {
        let keys = ["default-ttl", "grace", "stale-if-error"];
        lines.extend(keys.map(|key| format!("{key} = '{PERIOD}'")));
    }
    lines.join("\n")
}

pub(crate) fn tables(setup: &Setup) -> String {
    let purge = |header| {
        let conditions = format!("if.method = 'PURGE'\nif.header = '{header}'");
        format!("[rules.{header}]\n{conditions}\npurge.tags = '${{header.{header}}}'")
    };
    let mut tables = vec![
        format!("[rules.tags]\ntag-headers = ['{TAG_HEADER}']"),
        purge(TAG_HEADER),
        purge(SOFT_PURGE_HEADER) + "\npurge.soft = true",
    ];
    for resource in &setup.resources {
        if let Some(rule) = resource.site_rule {
            tables.extend(rule.tables(resource, setup));
        }
    }
    tables.join("\n")
}
