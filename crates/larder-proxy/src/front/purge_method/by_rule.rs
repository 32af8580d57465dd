//! From what a rule has read in an application's request to the purges that the request stands for.

use larder_http::{Headers, Url, loose_form};
use larder_site::PurgeRequest;

use super::tag_pattern::{self, Selected};
use super::{Site, as_prefix, check_sender, dialects};
use crate::base::{Ban, Failure, Pattern, Purge, without_site};
use crate::front::connection_info::ConnectionInfo;
use crate::proxy::Proxy;

/// Checks that the client may purge, and gives what the request asks to purge. A field that the request
/// has left empty counts as absent.
pub(in crate::front) fn admit_by_rule(
    proxy: &Proxy,
    info: &ConnectionInfo,
    url: &Url,
    headers: &Headers,
    request: &PurgeRequest,
) -> Result<Vec<Purge>, Failure> {
    check_sender(proxy, info.client, headers)?;
    if given(&request.tags).or(given(&request.tag_pattern)).is_none() {
        dialects::refuse_tags(headers)?;
        if given(&request.url_pattern).is_none() {
            dialects::refuse_url_pattern(url, headers)?;
        }
    }
    let site = Site::new(proxy, info, url);
    let purges = purges(&site, request)
        .map_err(|why| Failure::bad_request(format!("nothing was purged: {why}")))?;
    let now = proxy.clock.time();
    Ok(purges.into_iter().map(|purge| if request.soft { purge.soft(now) } else { purge }).collect())
}

fn given(field: &Option<String>) -> Option<&str> {
    field.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

/// `None` if the field is absent, or lets every object through.
fn restriction(field: &Option<String>) -> Result<Option<Pattern>, String> {
    given(field).filter(|text| !matches!(*text, ".*" | "^.*$")).map(Pattern::new).transpose()
}

fn purges(site: &Site<'_>, request: &PurgeRequest) -> Result<Vec<Purge>, String> {
    let PurgeRequest {
        tags,
        tag_pattern,
        url,
        url_pattern,
        host_pattern,
        content_type_pattern,
        ..
    } = request;
    let fields = [tags, tag_pattern, url, url_pattern, host_pattern, content_type_pattern];
    if fields.into_iter().all(|field| given(field).is_none()) {
        return Err("the request has none of the values that its rule's `purge` table reads".into());
    }
    let mut ban = Ban {
        tags: required_tags(request)?,
        host: restriction(host_pattern)?,
        targets: restriction(url_pattern)?.into_iter().collect(),
        content_type: restriction(content_type_pattern)?,
    };
    if let Some(target) = given(url) {
        return purges_of_url(site, target, &ban, given(host_pattern));
    } else if given(host_pattern).is_none() && given(url_pattern).is_some() {
        ban.host = Some(site.host()?);
    }
    Ok(vec![Purge::of(ban)])
}

/// An object must have one of these tags. With none, any object will do.
fn required_tags(request: &PurgeRequest) -> Result<Vec<String>, String> {
    let tags = match (given(&request.tags), given(&request.tag_pattern)) {
        (None, None) => return Ok(Vec::new()),
        (Some(_), Some(_)) => return Err("the request has both tags and a pattern of tags".into()),
        (Some(list), None) => {
            list.split([',', ' ', '\t']).filter(|tag| !tag.is_empty()).map(String::from).collect()
        }
        (None, Some(pattern)) => match tag_pattern::parse(pattern) {
            Ok(Selected::All) => return Ok(Vec::new()),
            Ok(Selected::Tags(tags)) => tags,
            Err(why) => {
                return Err(format!(
                    "a pattern of tags must be a list of tags, or .* for all, but {why}"
                ));
            }
        },
    };
    if tags.is_empty() {
        return Err("the list of tags is empty".into());
    }
    tags.iter().try_for_each(|tag| Purge::check_tag(tag))?;
    Ok(tags)
}

/// `ban` has the request's other conditions.
fn purges_of_url(
    site: &Site<'_>,
    target: &str,
    ban: &Ban,
    host_pattern: Option<&str>,
) -> Result<Vec<Purge>, String> {
    if target.starts_with("http://") || target.starts_with("https://") {
        return Err(format!("{target:?} must be a path, without a scheme and a host"));
    }
    // A rule may have taken the target from after a slash, as in `/purge/news`.
    let target = if target.starts_with('/') { target.into() } else { format!("/{target}") };
    let prefix = as_prefix(&target);
    let mut urls = site.stored_urls(&target);
    if urls.is_empty() {
        return Err(format!("{target:?} is not a path and query"));
    } else if prefix.is_none() && host_pattern.is_none() && ban.is_unconditional() {
        return Ok(urls.into_iter().map(Purge::Url).collect());
    }
    // One ban covers both schemes and every port, with one look at each object.
    urls.sort_by(|one, other| host_and_target(one).cmp(&host_and_target(other)));
    urls.dedup_by(|one, other| host_and_target(one) == host_and_target(other));
    let ban_of = |url: &Url| {
        let mut ban = ban.clone();
        let loose = loose_form(url.as_str());
        let target = str::from_utf8(without_site(&loose)).unwrap_or(url.path_and_query());
        ban.targets.push(if prefix.is_some() {
            Pattern::prefix(target)?
        } else {
            Pattern::one_of([target])?
        });
        if host_pattern.is_none() {
            ban.host = Some(Pattern::one_of([url.host()])?);
        }
        Ok(Purge::of(ban))
    };
    urls.iter().map(ban_of).collect()
}

fn host_and_target(url: &Url) -> [&str; 2] {
    [url.host(), url.path_and_query()]
}
