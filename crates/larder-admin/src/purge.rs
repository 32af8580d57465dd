//! `POST /api/purge`.

use larder_http::{Authority, StatusCode};
use larder_proxy::{Ban, Pattern, Proxy, Purge};
use serde_json::{Map, Value, json};

use crate::Admin;
use crate::server::Response;
use crate::urls::{self, UrlMatch};

const SHAPE: &str = "send an object with exactly one of url, prefix, tag, tags and pattern";

/// An `Err` is a response too: the one that reports the error.
pub(crate) fn handle(admin: &Admin, body: &[u8]) -> Result<Response, Response> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let members = serde_json::from_slice(body)
        .map_err(|error| Response::bad_request("body", format!("{error}; {SHAPE}")))?;
    let proxy = admin.proxy.current();
    let purges = parse(&proxy, members)?;
    let purged = tokio::runtime::Handle::current().block_on(proxy.purge_everywhere(purges));
    let Some(error) = purged.shortfall() else {
        return Ok(Response::json(&json!({ "purged": purged.count })));
    };
    let unreached: Vec<_> = purged.unreached.iter().map(|(address, _)| address).collect();
    let report = json!({ "purged": purged.count, "unreached": unreached, "error": error });
    Err(Response::json(&report).with_status(StatusCode::BAD_GATEWAY))
}

fn parse(proxy: &Proxy, mut members: Map<String, Value>) -> Result<Vec<Purge>, Response> {
    let is_soft = members.remove("soft").map_or(Some(false), |value| value.as_bool());
    let is_soft =
        is_soft.ok_or_else(|| Response::bad_request("soft", "it must be true or false"))?;
    let host = members.remove("host").map(|host| match members.contains_key("pattern") {
        true => text(&host).and_then(host_pattern),
        false => Err("it goes only with pattern".into()),
    });
    let host = host.transpose().map_err(|why| Response::bad_request("host", why))?;
    let is_known = |name: &str| matches!(name, "url" | "prefix" | "tag" | "tags" | "pattern");
    if let Some(unknown) = members.keys().find(|name| !is_known(name)) {
        return Err(Response::bad_request(unknown, format!("there is no such field; {SHAPE}")));
    }
    let only = members.iter().next().filter(|_| members.len() == 1);
    let (field, value) = only.ok_or_else(|| Response::bad_request("body", SHAPE))?;
    let purges = match field.as_str() {
        "tag" => of_tags(std::slice::from_ref(value)),
        "tags" => of_tags(value.as_array().map_or(&[], Vec::as_slice)),
        "pattern" => text(value).and_then(|text| of_pattern(text, host)),
        "prefix" => text(value).and_then(|text| urls::purges(proxy, text, UrlMatch::Prefix)),
        _ => text(value).and_then(|text| urls::purges(proxy, text, UrlMatch::Exact)),
    };
    let purges = purges.map_err(|why| Response::bad_request(field, why))?;
    let now = proxy.clock.time();
    Ok(purges.into_iter().map(|purge| if is_soft { purge.soft(now) } else { purge }).collect())
}

fn text(value: &Value) -> Result<&str, String> {
    let text = value.as_str().map(str::trim).filter(|text| !text.is_empty());
    text.ok_or_else(|| "it must be a string, and not empty".into())
}

fn of_tags(values: &[Value]) -> Result<Vec<Purge>, String> {
    if values.is_empty() {
        return Err("it must be a list of strings, and not empty".into());
    }
    let tag = |value| text(value).and_then(|tag| Purge::check_tag(tag).map(|()| tag.into()));
    Ok(vec![Purge::Tags(values.iter().map(tag).collect::<Result<_, _>>()?)])
}

fn of_pattern(text: &str, host: Option<Pattern>) -> Result<Vec<Purge>, String> {
    let start = text.trim_start_matches('^');
    if ["http:", "https:", "https?:"].iter().any(|scheme| start.starts_with(scheme)) {
        return Err(
            "a pattern is matched against the path and query alone; give the host apart".into()
        );
    }
    Ok(vec![Purge::of(Ban { host, targets: vec![Pattern::new(text)?], ..Ban::default() })])
}

/// Matches the host on any port.
fn host_pattern(host: &str) -> Result<Pattern, String> {
    let authority = Authority::parse(host, Some(80)).map_err(|error| error.to_string())?;
    Pattern::one_of([&*larder_http::host_name(&authority.host)?])
}
