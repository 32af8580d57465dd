//! In plain words: which rules match a request, its cache key, and what the origin would be sent.

use std::net::IpAddr;
use std::time::Duration;

use larder_http::credentials::is_credential;
use larder_http::secrets::redact;
use larder_http::syntax::is_token;
use larder_http::{Field, Headers, Method};
use larder_proxy::{Forwarding, Handling, Message, Preview, Proxy};
use larder_site::{NameSet, PurgeRequest};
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
    let rules: Vec<_> = first_match.iter().chain(&rules).map(|name| &**name).collect();
    lines.push(match &rules[..] {
        [] => "No rule matches.".into(),
        names => format!("These rules match: {}.", names.join(", ")),
    });
    let mut request = match handling {
        Handling::Refused(failure) => {
            lines.push(format!("larder refuses it with a {}: {failure}.", failure.status.as_u16()));
            json!({ "action": "refuse", "status": failure.status.as_u16() })
        }
        Handling::Purge(purge) => {
            lines.push(describe_purge(&purge));
            json!({ "action": "purge" })
        }
        Handling::ByRule(reply) => {
            let status = reply.status.as_u16();
            let target = reply.location.as_ref().map(|it| format!(" to {it}")).unwrap_or_default();
            lines.push(format!(
                "A rule answers it with a {status}{target}. The origin is not asked."
            ));
            json!({ "action": "reply", "status": status, "location": reply.location })
        }
        Handling::Mirror => {
            lines.push("A mirror answers it.".into());
            json!({ "action": "mirror" })
        }
        Handling::Forwarded(forwarding) => describe_forwarding(&forwarding, &mut lines),
    };
    request["rules"] = rules.into();
    Ok(json!({ "request": request, "explanation": lines }))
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
    format!(
        "From a client in --purge-from, it is {kind} of {}.",
        given.collect::<Vec<_>>().join(" and ")
    )
}

fn describe_forwarding(forwarding: &Forwarding, lines: &mut Vec<String>) -> Value {
    let Forwarding { bypass, key_url, options, server, .. } = forwarding;
    let key_url = redact(&key_url.to_string()).into_owned();
    let names = |set: &NameSet| set.iter().map(String::from).collect::<Vec<_>>();
    let key_headers = names(&options.key.headers);
    let key_cookies = names(&options.key.cookies);
    if let Some(reason) = bypass {
        lines.push(format!("It bypasses the cache. {}", reason.meaning()));
    } else {
        let headers = key_headers.iter().map(|name| format!(", the header {name}"));
        let cookies = key_cookies.iter().map(|name| format!(", the cookie {name}"));
        lines.push(format!(
            "Its cache key is {key_url}{}.",
            headers.chain(cookies).collect::<String>()
        ));
        lines.extend(describe_lifetimes(forwarding));
    }
    let head = origin_request(forwarding);
    lines.push(format!("{} would be sent:", server.origin()));
    lines.extend(head.iter().map(|line| format!("    {line}")));
    let key = json!({ "url": key_url, "headers": key_headers, "cookies": key_cookies });
    json!({
        "action": if bypass.is_some() { "bypass" } else { "cache" },
        "reason": bypass.map(|reason| reason.name()),
        "key": bypass.is_none().then_some(key),
        "origin": server.origin(),
        "origin_request": head,
    })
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
