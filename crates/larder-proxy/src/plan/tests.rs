//! Tests of planning, and the fixtures with which the other folders' tests make requests.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_mirror::{Actions, Rule};
use larder_policy::{Config, PolicyKind};
use larder_rules::Reason;
use larder_store::Store;
use serde_json::{Value, json};

use super::{Arrival, ClientInfo, Hop, Message, Planner, Request, Routing};
use crate::base::Clock;
use crate::config::{Options, Route, Settings};

pub(crate) fn store() -> Arc<Store> {
    Store::new(Config::new(PolicyKind::default(), 1 << 20))
}

pub(crate) fn planner(settings: Settings, store: &Arc<Store>) -> Arc<Planner> {
    Arc::new(Planner::new(Arc::new(settings), "larder-test".into(), Arc::clone(store)))
}

pub(crate) fn arrival() -> Arrival {
    let client = ClientInfo { address: [127, 0, 0, 1].into(), is_trusted: false };
    Arrival { client, session: None, at: Clock::default().now(), hop: Hop::Last }
}

/// `headers` has a `Name: value` on each line.
pub(crate) fn message(url: &str, headers: &str) -> Message {
    Message::get(
        url.parse().unwrap(),
        headers.lines().filter_map(|it| it.split_once(": ")).collect(),
    )
}

pub(crate) fn get(planner: &Planner, url: &str, headers: &str) -> Request {
    planner.resolve(message(url, headers), arrival()).unwrap()
}

fn reverse(actions: Actions) -> Settings {
    let route = Route::new(vec!["http://origin.test".parse().unwrap()]);
    let mut settings = Settings { routes: vec![route], ..Settings::default() };
    let paths = vec!["/ruled/**".parse().unwrap()];
    settings.rules.written.push(Rule { hosts: Vec::new(), paths, actions });
    settings
}

/// The request as a member with no settings of its own plans it.
fn at_node(plan: &str, url: &str) -> Request {
    let node = planner(Settings::default(), &store());
    node.resolve_received(message(url, ""), arrival(), Arc::new(node.decode(plan).unwrap()))
        .unwrap()
}

fn edited(plan: &str, edit: impl FnOnce(&mut Value)) -> String {
    let mut json = serde_json::from_slice(&BASE64.decode(plan).unwrap()).unwrap();
    edit(&mut json);
    BASE64.encode(json.to_string())
}

#[test]
fn rule_decides_key_and_lifetime_over_the_flags() {
    let ttl = Some(Duration::from_secs(5));
    let ignore_query = Some(["utm".to_owned()].into());
    let mut settings = reverse(Actions { ttl, ignore_query, ..Actions::default() });
    settings.options.force_ttl = Some(Duration::from_secs(99));
    let planner = planner(settings, &store());

    let ruled = get(&planner, "http://site.test/ruled/a?utm=1&b=2", "");
    assert_eq!(ruled.key().url, "http://site.test/ruled/a?b=2");
    assert_eq!(ruled.key(), get(&planner, "http://site.test/ruled/a?b=2", "").key());
    assert_eq!(ruled.directives().forced_ttl(), ttl);

    let other = get(&planner, "http://site.test/a?utm=1", "");
    assert_eq!(other.key().url, "http://site.test/a?utm=1");
    assert_eq!(other.directives().forced_ttl(), Some(Duration::from_secs(99)));
}

#[test]
fn every_option_reaches_another_member() {
    let rules = larder_site::parse::rules_in(
        "[rules.a]\nkey-cookies = 'lang'\nset-request-headers.X-A = 'b'\n\
         [rules.b]\nif.status = '4xx'\nunless.response-header = 'X-B~^c'\ngrace = '1s'",
    );
    let rules = larder_site::RuleSet::new([], &rules.unwrap());
    let Message { method, url, headers, .. } =
        &Message::get("http://a/".parse().unwrap(), Default::default());
    let client = [0; 4].into();
    let view = larder_site::RequestView { method, url, headers, client, is_fragment: false };
    let effects = rules.effects(&rules.matching(view, None), Default::default());
    assert!(!effects.on_arrival.is_empty() && !effects.key_parts().is_empty());
    // No `..Default::default()`, so that a new option must be added here.
    let options = Options {
        force_ttl: Some(Duration::from_secs(7)),
        offline: true,
        ignore_no_cache: true,
        forward_client_address: true,
        default_ttl: Some(Duration::from_secs(8)),
        grace: Some(Duration::from_secs(9)),
        stale_if_error: Some(Duration::from_secs(10)),
        compress: true,
        compress_personal: true,
        esi: true,
        tag_headers: vec!["xkey".into()],
        max_ttl: Some(Duration::from_secs(11)),
        esi_always: true,
        has_guards: true,
        reply_rules: effects.on_arrival.clone(),
        key: effects.key_parts(),
        edited_headers: effects.edited_request_headers(),
    };
    let mut settings = Settings { options: options.clone(), ..Settings::default() };
    settings.access.allow_to = vec!["10.0.0.0/8".parse().unwrap()];
    let url = "http://site.test/";
    let first = get(&planner(settings, &store()), url, "");
    let received = at_node(&first.plan().encode(), url);
    assert_eq!(received.plan().route.options, options);
    assert_eq!(received.plan().route.allow_to, first.plan().route.allow_to);
    assert_eq!(received.plan().encode(), first.plan().encode());
}

#[test]
fn route_and_rule_reach_another_member() {
    let ignore_query = Some(["utm".to_owned()].into());
    let actions = Actions { ignore_query, no_slice: Some(true), ..Actions::default() };
    let url = "http://site.test/ruled/a?utm=1";
    let first = get(&planner(reverse(actions), &store()), url, "");
    let received = at_node(&first.plan().encode(), url);
    assert_eq!(received.key().url, "http://site.test/ruled/a");
    assert_eq!(received.key().scope, first.key().scope);
    assert!(received.plan().is_routed() && !received.plan().may_slice);
    assert_eq!(received.plan().bypass, None);
}

#[test]
fn setting_of_a_later_release_stops_caching_only_if_it_is_set() {
    let url = "http://site.test/ruled/a";
    let first = get(&planner(reverse(Actions::default()), &store()), url, "");
    let plan = first.plan().encode();
    for (value, bypass) in [
        (json!(null), None),
        (json!(false), None),
        (json!(true), Some(Reason::Rule)),
        (json!(0), Some(Reason::Rule)),
        (json!(["x"]), Some(Reason::Rule)),
    ] {
        let with_flag = edited(&plan, |it| it["later"] = value.clone());
        assert_eq!(at_node(&with_flag, url).plan().bypass, bypass, "{value}");
        let with_key = edited(&plan, |it| it["treatment"]["later"] = value.clone());
        assert_eq!(at_node(&with_key, url).plan().bypass, bypass, "{value}");
    }
}

#[test]
fn redirect_to_another_server_loses_credentials_and_route() {
    let planner = planner(reverse(Actions::default()), &store());
    let request = get(&planner, "http://site.test/a", "Authorization: Basic eDp5");
    let to = |url: &str| request.redirected(url.parse().unwrap());

    let same = to("http://site.test/b");
    assert!(same.headers.has_credentials() && same.plan().is_routed());
    let origin = to("http://origin.test/b");
    assert!(!origin.headers.has_credentials() && origin.address_rules().is_none());
    let other = to("http://other.test/b");
    assert_eq!(other.plan().routing, Routing::OffRoute);
    assert!(!other.headers.has_credentials() && other.address_rules().is_some());
}
