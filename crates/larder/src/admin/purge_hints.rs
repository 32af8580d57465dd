//! Why an argument of `larder purge` may have matched nothing.

use serde_json::Value;

const FOR_REGEX: &str =
    "--pattern takes a regular expression, such as '\\.css$' or '^/news/', and no glob";

/// `request` is a body for the admin API, which has removed nothing or was refused.
pub(super) fn hint(request: &Value) -> Option<String> {
    if let Some(pattern) = request["pattern"].as_str() {
        let is_glob = pattern.starts_with('*') || pattern.contains("/*.") || pattern.contains("**");
        return is_glob.then(|| FOR_REGEX.into());
    } else if let Some(url) = request["url"].as_str().or(request["prefix"].as_str()) {
        return hint_for_url(url.trim());
    }
    let mut tags = super::list(&request["tags"]).iter().chain([&request["tag"]]).map(super::text);
    let why = "--tag takes one whole tag, with no wildcard; repeat it for several";
    tags.any(|tag| tag.contains(['*', '|', ','])).then(|| why.into())
}

fn hint_for_url(url: &str) -> Option<String> {
    let stem = url.trim_end_matches('*');
    let host = url.split(['/', '?']).next().unwrap_or_default();
    if stem.contains(['*', '\\', '|']) || url.starts_with('^') || url.ends_with('$') {
        Some(format!("a URL or a prefix is plain text. {FOR_REGEX}"))
    } else if stem != url {
        let why =
            "a * is no wildcard here. For every URL that begins so, use --prefix without the *";
        Some(why.into())
    } else if !host.is_empty() && host != "localhost" && !url.contains(':') && !is_domain(host) {
        let host = host.escape_debug();
        Some(format!("'{host}' was read as a host. A path begins with a slash, as in /{host}"))
    } else {
        None
    }
}

/// Whether the name has a dot, and is not a file's as sites commonly have them.
fn is_domain(name: &str) -> bool {
    const OF_FILES: [&str; 9] = ["css", "html", "jpg", "js", "json", "php", "png", "txt", "xml"];
    name.rsplit_once('.').is_some_and(|(_, ending)| !OF_FILES.contains(&ending))
}
