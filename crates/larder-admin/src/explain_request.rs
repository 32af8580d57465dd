//! In plain words: which rules match a request, its cache key, and what the origin would be sent.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use larder_http::credentials::is_credential;
use larder_http::secrets::redact;
use larder_http::syntax::is_token;
use larder_http::{Field, Headers, Method};
use larder_proxy::{Forwarding, Handling, Message, Preview, Proxy};
use larder_rules::Reason;
use larder_site::{KeyParts, NameSet, PurgeRequest, SiteRule};
use serde_json::{Value, json};

use crate::explain::show_duration;
use crate::urls;

/// A request as the operator describes it. Each text is checked here.
#[derive(Default)]
pub struct DescribedRequest {
    pub url: String,
    pub method: Option<String>,
    /// Each as `Name: value`.
    pub headers: Vec<String>,
    pub client: Option<String>,
}

/// Why a [`DescribedRequest`] is no request.
pub struct BadField {
    pub field: &'static str,
    pub why: String,
}

impl DescribedRequest {
    pub(crate) fn has_more_than_url(&self) -> bool {
        self.method.is_some() || !self.headers.is_empty() || self.client.is_some()
    }

    fn message(&self) -> Result<Message, BadField> {
        let bad = |field, why: &str| BadField { field, why: why.into() };
        let url = urls::typed_url(&self.url).map_err(|why| bad("url", &why))?;
        let method = self.method.as_deref().unwrap_or("GET").to_ascii_uppercase().parse::<Method>();
        let method = method.map_err(|_| bad("method", "write a method, such as POST"))?;
        let mut headers = Headers::default();
        for line in &self.headers {
            let header = line.split_once(':').filter(|(name, _)| is_token(name.as_bytes()));
            let (name, value) = header.ok_or_else(|| bad("header", "write it as 'Name: value'"))?;
            headers.push(name.as_bytes(), value.trim().as_bytes());
        }
        if headers.has(Field::Host) {
            return Err(bad("header", "put the host in the URL, and not in a header"));
        }
        Ok(Message { method, ..Message::get(url, headers) })
    }
}

/// The report has the facts under `request`, and the same in sentences under `explanation`.
pub fn explain_request(proxy: &Proxy, described: &DescribedRequest) -> Result<Value, BadField> {
    let message = described.message()?;
    let client = described.client.as_deref().unwrap_or("127.0.0.1").parse::<IpAddr>();
    let why = "write an address, such as 192.0.2.7".into();
    let client = client.map_err(|_| BadField { field: "client", why })?;
    let first_match = proxy.first_match_rule(&message.url);
    let mut lines = vec![format!("{} {}", message.method, redact(&message.url.to_string()))];
    let Preview { rules, handling } = proxy.preview(client, message);
    let rules = MatchedRules::new(proxy, first_match.as_deref(), &rules);
    lines.extend(rules.describe());
    let mut request = match handling {
        Handling::Refused(failure) => {
            lines.push(format!("larder refuses it with a {}: {failure}.", failure.status.as_u16()));
            json!({ "action": "refuse", "status": failure.status.as_u16() })
        }
        Handling::NoRoute => {
            lines.push("larder refuses it with a 404: no route serves this URL.".into());
            json!({ "action": "refuse", "status": 404 })
        }
        Handling::Purge(purge) => {
            lines.push(describe_purge(&purge));
            json!({ "action": "purge" })
        }
        Handling::PurgeOfUrl => {
            lines.push(
                "It purges this URL, or with a final * all that begin so. The origin is not asked."
                    .into(),
            );
            json!({ "action": "purge" })
        }
        Handling::ByRule(reply) => {
            let status = reply.status.as_u16();
            let target = reply.location.as_ref().map(|it| format!(" to {it}")).unwrap_or_default();
            let denying = rules.last_that(SiteRule::denies);
            let verb = if denying.is_some() { "denies" } else { "answers" };
            let rule = denying.or_else(|| rules.last_that(SiteRule::answers));
            lines.push(format!(
                "{} {verb} it with a {status}{target}. The origin is not asked.",
                subject(rule)
            ));
            json!({ "action": "reply", "status": status, "location": reply.location, "rule": rule })
        }
        Handling::Mirror => {
            lines.push("A mirror answers it.".into());
            json!({ "action": "mirror" })
        }
        Handling::Forwarded(forwarding) => describe_forwarding(&forwarding, &rules, &mut lines),
    };
    request["rules"] = rules.on_request.into();
    request["reply_rules"] = rules.on_reply.into();
    Ok(json!({ "request": request, "explanation": lines }))
}

/// The rules whose conditions on the request hold, each list in the rules' order.
struct MatchedRules<'a> {
    first_match: Option<&'a str>,
    site_rules: Vec<&'a SiteRule>,
    on_request: Vec<&'a str>,
    /// These have conditions on the reply too, and so may not apply.
    on_reply: Vec<&'a str>,
}

impl<'a> MatchedRules<'a> {
    fn new(proxy: &'a Proxy, first_match: Option<&'a str>, names: &'a [Arc<str>]) -> Self {
        let presets = proxy.settings.routes.iter().filter_map(|route| route.preset);
        let all = presets.flat_map(|preset| preset.rules()).chain(&proxy.settings.site_rules);
        let named = |name: &str| all.clone().rfind(|rule| *rule.name == *name);
        let site_rules = names.iter().filter_map(|name| named(name)).collect();
        let others = names.iter().map(|name| &**name).filter(|name| Some(*name) != first_match);
        let (on_reply, on_request) = first_match
            .into_iter()
            .chain(others)
            .partition(|name| named(name).is_some_and(SiteRule::has_condition_on_reply));
        Self { first_match, site_rules, on_request, on_reply }
    }

    fn last_that(&self, does: fn(&SiteRule) -> bool) -> Option<&'a str> {
        self.site_rules.iter().rfind(|rule| does(rule)).map(|rule| &*rule.name)
    }

    fn describe(&self) -> Vec<String> {
        let list = |start: &str, names: &[&str]| {
            (!names.is_empty()).then(|| format!("{start}: {}.", names.join(", ")))
        };
        let on_request = list("These rules match", &self.on_request);
        let on_reply = list("These apply only if the reply meets their conditions", &self.on_reply);
        let lines: Vec<_> = on_request.into_iter().chain(on_reply).collect();
        if lines.is_empty() { vec!["No rule matches.".into()] } else { lines }
    }
}

fn subject(rule: Option<&str>) -> String {
    rule.map_or("A rule".into(), |name| format!("The rule {name}"))
}

fn describe_purge(purge: &PurgeRequest) -> String {
    let fields = [
        ("tags", &purge.tags),
        ("tag-pattern", &purge.tag_pattern),
        ("url", &purge.url),
        ("url-pattern", &purge.url_pattern),
        ("host-pattern", &purge.host_pattern),
        ("content-type-pattern", &purge.content_type_pattern),
    ];
    let given = fields.iter().filter_map(|(key, text)| Some(format!("{key} '{}'", text.as_ref()?)));
    let kind = if purge.soft { "a soft purge" } else { "a purge" };
    format!("It is {kind} of {}. The origin is not asked.", given.collect::<Vec<_>>().join(" and "))
}

fn describe_forwarding(
    forwarding: &Forwarding,
    rules: &MatchedRules<'_>,
    lines: &mut Vec<String>,
) -> Value {
    let Forwarding { bypass, key_url, options, server, .. } = forwarding;
    let key_url = redact(&key_url.to_string()).into_owned();
    let names = |set: &NameSet| set.iter().map(String::from).collect::<Vec<_>>();
    let key_headers = names(&options.key.headers);
    let key_cookies = names(&options.key.cookies);
    let head = origin_request(forwarding);
    let is_by_rule = *bypass == Some(Reason::Rule);
    let rule = rules.last_that(SiteRule::bypasses).or(rules.first_match).filter(|_| is_by_rule);
    if is_by_rule {
        lines.push(format!("It bypasses the cache. {} says so.", subject(rule)));
    } else if let Some(reason) = bypass {
        lines.push(format!("It bypasses the cache. {}", reason.meaning()));
    } else {
        lines.push(format!("Its cache key is {key_url}."));
        lines.extend(describe_key_parts(&options.key, &head));
        lines.extend(describe_lifetimes(forwarding));
    }
    lines.push(format!("{} would be sent:", server.origin()));
    lines.extend(head.iter().map(|line| format!("    {line}")));
    let key = json!({ "url": key_url, "headers": key_headers, "cookies": key_cookies });
    json!({
        "action": if bypass.is_some() { "bypass" } else { "cache" },
        "reason": bypass.map(|reason| reason.name()),
        "rule": rule,
        "key": bypass.is_none().then_some(key),
        "origin": server.origin(),
        "origin_request": head,
    })
}

/// The headers and cookies that are in the key, and their values in `head`.
fn describe_key_parts(key: &KeyParts, head: &[String]) -> Option<String> {
    let headers = key.headers.iter().map(|name| format!("the header {name}"));
    let cookies = key.cookies.iter().map(|name| format!("the cookie {name}"));
    let parts = headers.chain(cookies).collect::<Vec<_>>().join(" and ");
    let mut values = Vec::new();
    for line in head {
        match line.split_once(": ") {
            Some((name, _)) if key.headers.contains(name.as_bytes()) => values.push(line.as_str()),
            Some((name, cookies)) if name.eq_ignore_ascii_case("Cookie") => {
                let is_keyed = |cookie: &&str| {
                    key.cookies.contains(cookie.split('=').next().unwrap_or_default().as_bytes())
                };
                values.extend(cookies.split(';').map(str::trim).filter(is_keyed));
            }
            _ => {}
        }
    }
    let values = if values.is_empty() { "none".into() } else { values.join(", ") };
    (!parts.is_empty())
        .then(|| format!("A reply is stored for each value of {parts}. This request has {values}."))
}

fn describe_lifetimes(
    Forwarding { options, is_personal, forced_ttl, .. }: &Forwarding,
) -> Vec<String> {
    let lifetimes = [
        ("ttl", *forced_ttl),
        ("default-ttl", options.default_ttl.filter(|_| !is_personal)),
        ("max-ttl", options.max_ttl),
        ("grace", options.grace),
        ("stale-if-error", options.stale_if_error),
    ];
    let show = |(key, lifetime): (&str, Option<Duration>)| {
        Some(format!("{key} {}", show_duration(lifetime.filter(|it| !it.is_zero())?.as_secs())))
    };
    let switches = [("compress", options.compress), ("esi", options.esi)];
    let switches = switches.into_iter().filter(|(_, is_on)| *is_on).map(|(key, _)| key.to_owned());
    let settings: Vec<_> = lifetimes.into_iter().filter_map(show).chain(switches).collect();
    let caveat =
        if options.reply_rules.is_empty() { "" } else { " Rules on the reply may change that." };
    let settings =
        (!settings.is_empty()).then(|| format!("It has {}.{caveat}", settings.join(", ")));
    let personal =
        "It still has a cookie or a credential, so it shares only a reply that states a lifetime.";
    settings.into_iter().chain(is_personal.then(|| personal.into())).collect()
}

/// The head's lines. A credential that a rule has set is the configuration's secret, and is not shown.
fn origin_request(Forwarding { head, options, .. }: &Forwarding) -> Vec<String> {
    let show = |line: &str| match line.split_once(": ") {
        Some((name, _))
            if is_credential(name.as_bytes())
                && (options.edited_headers.contains(name.as_bytes())
                    || options.key.exempt_headers.contains(name.as_bytes())) =>
        {
            format!("{name}: REDACTED")
        }
        _ => redact(line).into_owned(),
    };
    String::from_utf8_lossy(head).lines().filter(|line| !line.is_empty()).map(show).collect()
}
