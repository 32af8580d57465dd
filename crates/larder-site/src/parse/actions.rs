//! A rule's actions. Those that make or edit messages are read by [`super::messages`].

use std::sync::Arc;

use larder_mirror::Actions;

use super::messages::{self, Direction};
use super::table::{Table, is_spelling};
use super::{Error, ReadFile};
use crate::filter::Filter;
use crate::reply_rules::ReplyConditions;
use crate::template::{Scope, Template};
use crate::{
    ArrivalRule, Conditions, DeliveryRule, Effects, Lifetimes, NameSet, PurgeRequest, SiteSettings,
    values,
};

/// The first [`KEYS_FOR_REPLIES`] of these may stand in a rule that has a condition on the reply.
pub(super) const KEYS: &[&str] = &[
    "bypass",
    "default-ttl",
    "max-ttl",
    "grace",
    "stale-if-error",
    "browser-cache-control",
    "ignore-response-headers",
    "set-response-headers",
    "add-response-headers",
    "remove-response-headers",
    "error-page",
    "ignore-no-cache",
    "compress",
    "compress-personal",
    "esi",
    "tag-headers",
    "purge",
    "strip-cookies",
    "keep-cookies",
    "key-cookies",
    "unkeyed-cookies",
    "strip-query",
    "keep-query",
    "sort-query",
    "key-headers",
    "unkeyed-headers",
    "set-request-headers",
    "add-request-headers",
    "remove-request-headers",
    "rewrite-path",
    "rewrite-host",
    "redirect",
    "redirect-status",
    "reply",
    "deny",
    "skip",
    "ttl",
    "ignore-query",
    "vary",
    "follow-redirects",
    "no-slice",
    "verify-digest",
    "recheck",
];
const KEYS_FOR_REPLIES: usize = 11;

/// What the actions need to know of their rule.
pub(super) struct Context<'a> {
    pub(super) name: &'a Arc<str>,
    pub(super) on_request: &'a Conditions,
    pub(super) on_reply: ReplyConditions,
    pub(super) read_file: ReadFile<'a>,
}

pub(super) fn parse(rule: Table<'_>, context: Context<'_>) -> Result<Effects, Error> {
    let scope = Scope { path_regexes: context.on_request.path_regexes(), has_reply: false };
    let mut effects = Effects {
        on_delivery: on_delivery(rule, &context, scope)?.into_iter().collect(),
        ..Effects::default()
    };
    let mut on_arrival = ArrivalRule {
        ignored_headers: messages::removed_headers(rule, "ignore-response-headers")?,
        ..ArrivalRule::default()
    };
    if context.on_reply.is_empty() {
        read_request_actions(rule, &context, scope, &mut effects)?;
    } else {
        refuse_request_actions(rule)?;
        on_arrival.bypass = is_on(rule, "bypass")?;
        on_arrival.lifetimes = lifetimes(rule)?;
    }
    if on_arrival != ArrivalRule::default() {
        effects.on_arrival.push(ArrivalRule { conditions: context.on_reply, ..on_arrival });
    }
    Ok(effects)
}

fn refuse_request_actions(rule: Table<'_>) -> Result<(), Error> {
    let is_for_request =
        |written| KEYS[KEYS_FOR_REPLIES..].iter().any(|it| is_spelling(written, it));
    match rule.entries().find(|entry| is_for_request(entry.key)) {
        None => Ok(()),
        Some(entry) if entry.key == "ttl" => Err(entry.key_error(
            "'ttl' acts before there is a reply; with a condition on the reply, use default-ttl or max-ttl",
        )),
        Some(entry) => Err(entry.key_error(&format!(
            "'{}' acts before there is a reply, so its rule can have no condition on the reply",
            entry.key
        ))),
    }
}

fn read_request_actions(
    rule: Table<'_>,
    context: &Context<'_>,
    scope: Scope<'_>,
    effects: &mut Effects,
) -> Result<(), Error> {
    let cookies =
        |key| Ok(rule.list(key, |it| with_star(it, values::cookie_name))?.map(NameSet::from));
    let parameters =
        |key| Ok(rule.list(key, |it| with_star(it, values::parameter_name))?.map(NameSet::from));
    let headers = |key| Ok(rule.list(key, exact_header_name)?.unwrap_or_default());
    effects.settings = SiteSettings {
        lifetimes: lifetimes(rule)?,
        ignore_no_cache: rule.switch("ignore-no-cache")?,
        compress: rule.switch("compress")?,
        compress_personal: rule.switch("compress-personal")?,
        esi: rule.one("esi", str::parse)?,
    };
    effects.actions = first_match_actions(rule, context.name)?;
    effects.tag_headers = headers("tag-headers")?;
    effects.deny = is_on(rule, "deny")?;
    effects.answer = messages::answer(rule, scope, context.read_file)?;
    effects.purge = rule.get("purge").map(|it| purge(it, scope)).transpose()?;
    effects.rewrite_host = rule.one("rewrite-host", |text| messages::host(text, scope))?;
    effects.rewrite_path = rule.one("rewrite-path", |text| messages::path(text, scope))?;
    effects.cookies = Filter {
        strip: cookies("strip-cookies")?.unwrap_or_default(),
        keep: cookies("keep-cookies")?,
    };
    effects.key_cookies = cookies("key-cookies")?.unwrap_or_default();
    effects.unkeyed_cookies = cookies("unkeyed-cookies")?.unwrap_or_default();
    effects.query = Filter {
        strip: parameters("strip-query")?.unwrap_or_default(),
        keep: parameters("keep-query")?,
    };
    effects.sort_query = rule.switch("sort-query")?;
    effects.request_headers = messages::header_edits(rule, Direction::Request, scope)?;
    effects.key_headers = headers("key-headers")?.into();
    effects.unkeyed_headers = headers("unkeyed-headers")?.into();
    Ok(())
}

/// A name that `check` takes, which in a site rule may begin with `*` too.
fn with_star(text: &str, check: fn(&str) -> Result<String, String>) -> Result<String, String> {
    check(
        text.strip_prefix('*')
            .filter(|rest| !rest.is_empty() && !rest.ends_with('*'))
            .unwrap_or(text),
    )?;
    Ok(text.into())
}

fn exact_header_name(text: &str) -> Result<String, String> {
    values::header_name(text).and_then(|name| match name.contains('*') {
        true => Err("write each header's whole name".into()),
        false => Ok(name),
    })
}

/// A key that takes only `true`, since a `false` would seem to undo another rule's `true`.
fn is_on(rule: Table<'_>, key: &str) -> Result<bool, Error> {
    let only_true = |text: &str| match text {
        "true" => Ok(()),
        _ => Err("it takes only true; to lift an earlier rule, name that rule in skip".into()),
    };
    Ok(rule.one(key, only_true)?.is_some())
}

fn lifetimes(rule: Table<'_>) -> Result<Lifetimes, Error> {
    Ok(Lifetimes {
        default_ttl: rule.one("default-ttl", values::duration_or_off)?,
        max_ttl: rule.one("max-ttl", values::duration_or_off)?,
        grace: rule.one("grace", values::duration_or_off)?,
        stale_if_error: rule.one("stale-if-error", values::duration_or_off)?,
    })
}

fn first_match_actions(rule: Table<'_>, name: &Arc<str>) -> Result<Option<Arc<Actions>>, Error> {
    const SHARED: [&str; 8] = [
        "bypass",
        "ttl",
        "ignore-query",
        "vary",
        "follow-redirects",
        "no-slice",
        "verify-digest",
        "recheck",
    ];
    let actions = Actions {
        name: Arc::clone(name),
        bypass: is_on(rule, "bypass")?.then_some(true),
        ttl: rule.one("ttl", values::lifetime)?,
        ignore_query: rule.list("ignore-query", values::parameter_name)?.map(Arc::from),
        vary: rule.list("vary", exact_header_name)?.map(Arc::from),
        follow_redirects: rule.switch("follow-redirects")?,
        no_slice: rule.switch("no-slice")?,
        verify_digest: rule.switch("verify-digest")?,
        recheck: rule.one("recheck", values::duration)?,
        ..Actions::default()
    };
    if let Some(ttl) = rule.get("ttl").filter(|_| actions.bypass.is_some()) {
        return Err(ttl.key_error("this rule bypasses the cache, so it can have no ttl"));
    }
    Ok(SHARED.iter().any(|key| rule.get(key).is_some()).then(|| Arc::new(actions)))
}

fn on_delivery(
    rule: Table<'_>,
    context: &Context<'_>,
    scope: Scope<'_>,
) -> Result<Option<DeliveryRule>, Error> {
    let scope = Scope { has_reply: true, ..scope };
    let page = |value| messages::page(value, scope, context.read_file);
    let delivery = DeliveryRule {
        conditions: context.on_reply.clone(),
        headers: messages::header_edits(rule, Direction::Response, scope)?,
        browser_cache_control: rule.one("browser-cache-control", messages::header_value)?,
        error_page: rule.get("error-page").map(page).transpose()?,
    };
    let does_something = !delivery.headers.is_empty()
        || delivery.browser_cache_control.is_some()
        || delivery.error_page.is_some();
    Ok(does_something.then_some(delivery))
}

fn purge(value: super::Value<'_>, scope: Scope<'_>) -> Result<PurgeRequest<Template>, Error> {
    const KEYS: [&str; 7] = [
        "tags",
        "tag-pattern",
        "url",
        "url-pattern",
        "host-pattern",
        "content-type-pattern",
        "soft",
    ];
    let table = value.table()?;
    table.check_keys(&KEYS, &format!("purge takes {}", KEYS.join(", ")))?;
    if table.entries().all(|entry| entry.key == "soft") {
        return Err(value.key_error("say what to purge, as in purge.tags = \"${header.xkey}\""));
    }
    let template = |key| table.one(key, |text| Template::parse(text, scope));
    Ok(PurgeRequest {
        tags: template("tags")?,
        tag_pattern: template("tag-pattern")?,
        url: template("url")?,
        url_pattern: template("url-pattern")?,
        host_pattern: template("host-pattern")?,
        content_type_pattern: template("content-type-pattern")?,
        soft: table.switch("soft")? == Some(true),
    })
}
