//! In plain words: whether a URL is stored, and if it is not, why, and what would change that.

use std::sync::Arc;

use larder_http::credentials::is_credential;
use larder_http::secrets::{is_secret, redact};
use larder_http::{Field, Url};
use larder_proxy::{LastFetch, Located, Proxy};
use larder_rules::{Audience, Reason};
use larder_store::{ListedObject, Object};
use serde_json::{Value, json};

use crate::{show_size, urls};

const GONE: &str = "Its last reply could be stored. Either it is still arriving or broke off, or it \
    has since been evicted, purged, changed by a write, or left behind by a reload. The next request \
    should store it.";

/// The report on this process's own cache, which another member of the cluster has asked for.
pub fn explain_here(proxy: &Arc<Proxy>, url: &str) -> Value {
    urls::locate(proxy, url).map_or(Value::Null, |forms| explain(proxy, &forms))
}

/// The report for `/api/explain`, which covers the whole cluster if there is one.
pub(crate) fn explain_anywhere(proxy: &Proxy, url: &str) -> Result<Value, String> {
    let forms = urls::locate(proxy, url)?;
    let rule = forms.iter().find_map(|located| located.rule.as_deref());
    let stored_url = rule.and(forms.first()).map(|located| located.url.as_str());
    let mut merged =
        merge_cluster_reports(proxy, stored_url.unwrap_or(url), explain(proxy, &forms));
    merged["rule"] = rule.into();
    Ok(with_lines(
        merged,
        rule.map(|name| format!("The rule that applies is: {name}.")).into_iter().collect(),
    ))
}

/// Merges the reports of the members that store the URL. If none does, takes the report of a member
/// that has fetched the URL.
fn merge_cluster_reports(proxy: &Proxy, url: &str, own: Value) -> Value {
    let Some(cluster) = proxy.cluster() else { return own };
    let others = tokio::runtime::Handle::current().block_on(cluster.explain(url));
    let silent = others.iter().filter(|it| it.report.is_none());
    let silent: Vec<_> =
        silent.map(|it| format!("The member {} did not answer.", it.member)).collect();
    let others = others.into_iter().filter_map(|it| Some((it.member.to_string(), it.report?)));
    let reports: Vec<_> = others.chain([("this member".into(), own.clone())]).collect();
    let mut relevant: Vec<_> =
        reports.iter().filter(|(_, report)| report["stored"] == true).collect();
    if relevant.is_empty() {
        relevant.extend(reports.iter().find(|(_, report)| report["reason"].is_string()));
    }
    let Some((_, first)) = relevant.first() else { return with_lines(own, silent) };
    let mut merged = first.clone();
    merged["members"] = relevant
        .iter()
        .filter(|_| first["stored"] == true)
        .map(|(name, _)| name.as_str())
        .collect();
    merged["explanation"] = json!([]);
    let lines = relevant.iter().flat_map(|(name, report)| {
        let lines =
            report["explanation"].as_array().into_iter().flatten().filter_map(Value::as_str);
        lines
            .enumerate()
            .map(move |(at, line)| if at == 0 { format!("On {name}, {line}") } else { line.into() })
    });
    with_lines(merged, lines.chain(silent).collect())
}

fn with_lines(mut merged: Value, lines: Vec<String>) -> Value {
    if let Some(explanation) = merged["explanation"].as_array_mut() {
        explanation.extend(lines.into_iter().map(Value::from));
    }
    merged
}

/// `located` is one URL under each scheme. The report draws on what larder has seen, and fetches nothing.
fn explain(proxy: &Proxy, located: &[Located]) -> Value {
    let forms: Vec<_> = located.iter().map(|located| located.url.clone()).collect();
    let has_rule = located.iter().any(|located| located.rule.is_some());
    let forced_by = if has_rule || proxy.settings.options.force_ttl.is_none() {
        ForcedBy::Rule
    } else {
        ForcedBy::Flag
    };
    let objects: Vec<_> = forms
        .iter()
        .flat_map(|url| proxy.store.objects(url.as_str()).into_iter().map(move |it| (url, it)))
        .filter(|(_, listed)| proxy.can_reach(&listed.object))
        .collect();
    let stored_url = objects.first().map(|(url, _)| redact(url.as_str()));
    let has_one_url = objects.windows(2).all(|pair| pair[0].0 == pair[1].0);
    let last_fetch = forms
        .iter()
        .find_map(|url| proxy.observer().last_fetch(proxy.store.key(0, url.as_str()).hash));
    let url = forms.first().map(|url| redact(url.as_str())).unwrap_or_default();
    let (variants, descriptions): (Vec<_>, Vec<_>) = objects
        .iter()
        .map(|(url, ListedObject { object, is_on_disk })| {
            let tiers = Tiers { memory: object.is_for_memory(), disk: *is_on_disk };
            let VariantReport { json, sentence } =
                describe_variant(proxy, object, tiers, forced_by);
            (
                json,
                if has_one_url {
                    sentence
                } else {
                    format!("{}: {sentence}", redact(url.as_str()))
                },
            )
        })
        .unzip();
    let shown = stored_url.as_ref().unwrap_or(&url);
    let mut lines = vec![match objects.len() {
        0 => format!("{shown} is not stored."),
        1 => format!("{shown} is stored."),
        count => format!("{shown} is stored in {count} variants."),
    }];
    lines.extend(descriptions);
    lines.extend((*shown != url).then(|| format!("Nothing is stored under {url}.")));
    let refusal = last_fetch
        .and_then(|last_fetch| last_fetch.refusal)
        .or(proxy.store.is_off().then_some(Reason::CacheOff));
    match (refusal, last_fetch) {
        (Some(reason), _) => {
            let status = last_fetch.map(|LastFetch { status, .. }| status.as_u16());
            let last = status
                .map(|status| format!("Its last request got a {status}, which was not stored. "));
            lines.push(format!("{}{}", last.unwrap_or_default(), reason.meaning()));
            lines.push(remedy(reason, status, proxy));
        }
        _ if !objects.is_empty() => {}
        (None, Some(_)) => lines.push(GONE.into()),
        (None, None) => lines.push(never_requested(proxy, &forms)),
    }
    json!({
        "url": url,
        "stored": !objects.is_empty(),
        "reason": refusal.map(Reason::name),
        "variants": variants,
        "explanation": lines,
    })
}

/// What set the lifetime of an object whose lifetime did not come from its headers.
#[derive(Clone, Copy, PartialEq)]
enum ForcedBy {
    Rule,
    /// `--force-ttl`.
    Flag,
}

/// The tiers that hold an object.
struct Tiers {
    memory: bool,
    disk: bool,
}

struct VariantReport {
    json: Value,
    sentence: String,
}

fn describe_variant(
    proxy: &Proxy,
    object: &Object,
    tiers: Tiers,
    forced_by: ForcedBy,
) -> VariantReport {
    let stored = &object.stored;
    let now = proxy.clock.time();
    let ttl = stored.ttl(now);
    let age = stored.age(now);
    let length = object.body.length().unwrap_or(0);
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let shown = |name: &str, value: &[u8]| {
        if is_secret(name) || is_credential(name.as_bytes()) {
            "REDACTED".into()
        } else {
            redact(&text(value)).into_owned()
        }
    };
    let vary: Vec<_> = stored
        .variant
        .fields()
        .map(|(name, value)| (text(name), value.map(|value| shown(&text(name), value))))
        .collect();
    let tags: Vec<_> = stored.tags().map(text).collect();

    let selectors = vary.iter().map(|(name, value)| match value {
        _ if name == Field::LarderKey.name() => {
            "one value of the cookies and headers in its key".into()
        }
        Some(value) => format!("{name}: {value}"),
        None => format!("no {name}"),
    });
    let mut line = match selectors.collect::<Vec<_>>().join(" and ") {
        anyone if anyone.is_empty() => "A ".into(),
        selectors => format!("For {selectors}, a "),
    };
    line += &format!("{} of {}", stored.head.status.as_u16(), show_size(length));
    line.extend(stored.fragment.map(|held| format!(" (only {held})")));
    let held =
        object.body.extent().filter(|it| !it.is_whole()).map(|extent| extent.written_bytes());
    line.extend(held.map(|held| format!(" (only {} of it, in slices)", show_size(held))));
    let tiers = [("memory", tiers.memory), ("disk", tiers.disk)];
    let tiers: Vec<_> =
        tiers.into_iter().filter_map(|(name, has_it)| has_it.then_some(name)).collect();
    line += match tiers[..] {
        ["disk"] => ", on disk",
        [_, _] => ", in memory and on disk",
        _ => "",
    };
    let next = if stored.has_validator() { "checks it with the origin" } else { "fetches it anew" };
    line += &match ttl {
        _ if stored.is_permanent() => ", kept for good by a rule.".into(),
        1.. => format!(
            ", fresh for another {}, by {}.",
            show_duration(ttl as u64),
            lifetime_source(object, forced_by, (ttl as u64).saturating_add(age))
        ),
        _ if stored.forced && forced_by == ForcedBy::Rule && !stored.must_revalidate() => {
            format!(". The next request {next}, and it stands in if that fails.")
        }
        _ if stored.usable_for() == 0 => format!(
            ", which is never fresh, so each request {next}. A max-age, or --force-ttl, would change that."
        ),
        _ => format!(
            ", stale for {}, so the next request {next}.",
            show_duration(ttl.unsigned_abs())
        ),
    };
    line += match &stored.audience {
        Audience::Anyone => "",
        Audience::KeyHolder(_) => {
            " It took an API key, and goes only to requests with that key. `Cache-Control: public, max-age=N` from the origin would share it."
        }
        Audience::Private(_) => {
            " It took credentials, so it is one user's copy, and goes only to clients that the origin has lately accepted."
        }
    };
    line.extend((!tags.is_empty()).then(|| format!(" Tags: {}.", tags.join(", "))));
    let vary =
        serde_json::Map::from_iter(vary.into_iter().map(|(name, value)| (name, value.into())));
    let json = json!({
        "status": stored.head.status.as_u16(),
        "bytes": length,
        "ttl": ttl,
        "age": age,
        "vary": vary,
        "tags": tags,
        "tiers": tiers,
        "stored_bytes": held.unwrap_or(length),
    });
    VariantReport { json, sentence: line }
}

/// A duration in its two largest units, such as `1h 5m`.
pub(crate) fn show_duration(seconds: u64) -> String {
    let units = [
        (seconds / 86_400, 'd'),
        (seconds / 3600 % 24, 'h'),
        (seconds / 60 % 60, 'm'),
        (seconds % 60, 's'),
    ];
    let largest = units.into_iter().skip_while(|&(count, _)| count == 0).take(2);
    let parts =
        largest.filter(|&(count, _)| count > 0).map(|(count, unit)| format!("{count}{unit}"));
    if seconds == 0 { "0s".into() } else { parts.collect::<Vec<_>>().join(" ") }
}

/// `lifetime` is the one in force, in seconds.
fn lifetime_source(object: &Object, forced_by: ForcedBy, lifetime: u64) -> String {
    let headers = &object.stored.head.headers;
    let named = ["CDN-Cache-Control", "Cache-Control", "Expires"].into_iter().find_map(|name| {
        let values: Vec<_> = headers.named(name.as_bytes()).map(String::from_utf8_lossy).collect();
        let value = values.join(", ");
        (value.to_lowercase().contains("age=") || (name == "Expires" && !values.is_empty()))
            .then(|| format!("`{name}: {value}`"))
    });
    if object.stored.forced {
        if forced_by == ForcedBy::Rule { "a rule" } else { "--force-ttl" }.into()
    } else if object.stored.has_default_lifetime {
        "`default-ttl`".into()
    } else {
        match named {
            Some(named) if states_longer(&named, lifetime) => {
                format!("`max-ttl`, which shortens {named}")
            }
            Some(named) => named,
            None => "a guess from its `Last-Modified`".into(),
        }
    }
}

/// Whether a `Cache-Control` header gives a shared cache more than `lifetime` seconds.
fn states_longer(header: &str, lifetime: u64) -> bool {
    let header = header.to_ascii_lowercase();
    let seconds = |directive| {
        let (_, after) = header.split_once(directive)?;
        after.split(|it: char| !it.is_ascii_digit()).next()?.parse::<i32>().ok()
    };
    let stated =
        if header.contains("s-maxage=") { seconds("s-maxage=") } else { seconds("max-age=") };
    stated.is_some_and(|stated| stated as u64 > lifetime.saturating_add(1))
}

fn never_requested(proxy: &Proxy, forms: &[Url]) -> String {
    let is_https = forms.first().is_some_and(|url| url.scheme() == larder_http::Scheme::Https);
    let hint = match (proxy.is_forward(), is_https) {
        (true, true) => {
            "HTTPS through a CONNECT tunnel is cached only for the hosts in --intercept; `larder fetch` and RPC can cache any."
        }
        (true, false) => "Request it through the proxy, and ask again.",
        (false, _) if proxy.settings.routes.is_empty() => {
            "Request it through its mirror, and ask again."
        }
        (false, _) => {
            "Write it with the host and port that clients use, not the origin's. Request it, and ask again."
        }
    };
    format!("larder remembers no request for it. {hint}")
}

/// What would get the reply stored. The `match` is exhaustive, so that a new reason needs a remedy.
fn remedy(reason: Reason, status: Option<u16>, proxy: &Proxy) -> String {
    let memory = show_size(proxy.store.capacity());
    match reason {
        Reason::NoStore | Reason::Private => "If it is the same for everyone, have the origin send `Cache-Control: public, max-age=N` instead. A rule's `ttl`, or --force-ttl, stores it for requests that have no cookie or password.",
        Reason::NoLifetime => "To store it, have the origin send `Cache-Control: max-age=N`, run with --default-ttl or --force-ttl, or write a rule with a `ttl`.",
        Reason::Status if matches!(status, Some(401 | 403)) => "The origin refused that request, perhaps for missing or wrong credentials. Other clients are not given that refusal.",
        Reason::Status => "A `Cache-Control: max-age=N` from the origin would store most statuses, but never 401, 429 or the like.",
        Reason::CredentialsRemoved => "If this registry is private, add its mirror's name to --mirror-private.",
        Reason::SetCookie => "To store it without its `Set-Cookie`, have the origin send `Cache-Control: max-age=N`, write a rule with a `ttl`, or run with --force-ttl.",
        Reason::Authorization => "To store it, request it without credentials, or have the origin send `Cache-Control: public, max-age=N`.",
        Reason::Cookie => "It may be that user's own page. If it is not, have the origin send `Cache-Control: max-age=N`, or write a rule with `strip-cookies` for the cookies that it does not need.",
        Reason::SessionCookie => "If the page has a form, that is as it should be. Otherwise have the origin set the cookie only on pages that need it. For scraping, --force-ttl stores it.",
        Reason::IgnoredQuery => "A request without the ignored parameters can store the page. To store this reply too, take the parameter out of the rule's `ignore-query`.",
        Reason::VaryAll => "To store it, have the origin name only ordinary request headers in `Vary`.",
        Reason::TooLarge => return match proxy.store.disk() {
            Some(disk) => format!("To store it, raise --disk-size, which is {}.", show_size(disk.capacity())),
            None => format!("To store it, raise --memory, which is {memory}, or add --disk."),
        },
        Reason::Disk => "It is stored once the disk works and has room. If the disk has failed, larder's warning says how.",
        Reason::MemoryFull => return format!("It may fit on the next request. Otherwise raise --memory, which is {memory}."),
        Reason::NotAdmitted => return format!("It is stored once it is requested often enough, or with more --memory than {memory}, or at once with --policy lru. The tables store it at its third request."),
        Reason::CacheOff => "To store it, set --memory above 0, and --policy to anything but none.",
        Reason::RequestNoStore | Reason::RequestNoCache => "Have the client drop that `Cache-Control`, or run with --ignore-no-cache.",
        Reason::Method | Reason::RequestBody | Reason::Precondition | Reason::Upgrade => "Only a plain GET is stored.",
        Reason::EventStream => "An event stream is never stored, whatever the settings.",
        Reason::CutOff => "It is stored again once this member reaches Redis; `larder cluster status` says why it does not.",
        Reason::Rule => "That is right for a personal page, such as a logged-in user's. To see which rule matches a request, give explain its --cookie and --header.",
        Reason::SignedLink => "To store what it leads to under this URL, write a rule with `follow-redirects = true`.",
        Reason::NotTheFile => "The client may lack credentials, or have been taken for a robot. `curl -iL` on the origin's URL shows the reply. The file is stored once the origin gives it.",
        Reason::Fragment => "Request it whole, or one range at a time.",
        Reason::OriginFailed | Reason::Loop => "The text of that error names the cause; `curl -i` shows it.",
        Reason::Offline | Reason::OnlyIfCached => "It must be fetched once without that.",
        Reason::Denied | Reason::NoRoute | Reason::BadRequest | Reason::Overloaded | Reason::RuleReply | Reason::Addressed => "larder answered that request itself, and its text says why.",
        Reason::Superseded => "The newer reply is the one that counts.",
        Reason::Invalidated | Reason::UriMiss | Reason::VaryMiss | Reason::Partial | Reason::Stale | Reason::Revalidating => "The next request should store it.",
    }
    .into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn duration_has_two_units_at_most() {
        let spans = [0, 59, 3601, 3661, 30 * 86_400 - 1].map(super::show_duration);
        assert_eq!(spans, ["0s", "59s", "1h", "1h 1m", "29d 23h"]);
    }
}
