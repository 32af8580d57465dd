//! `larder purge`.

use clap::Args;
use larder_lab::units::grouped;
use serde_json::{Value, json};

use super::purge_hints::hint;
use super::{Target, show};
use crate::problem::{Problem, tell};

#[derive(Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["urls", "url", "prefix", "tag", "pattern"]))]
pub(crate) struct Purge {
    /// URLs, as clients ask for them. A path alone means that path on any host
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    #[arg(long, hide = true)]
    url: Vec<String>,
    /// Every URL that begins so (repeatable). / is everything
    #[arg(long)]
    prefix: Vec<String>,
    /// Every object with this tag, in Surrogate-Key, Cache-Tag or a rule's tag-headers (repeatable)
    #[arg(long)]
    tag: Vec<String>,
    /// Every URL whose path and query have a match for this regular expression (repeatable)
    #[arg(long, value_name = "REGEX")]
    pattern: Vec<String>,
    /// Keep --pattern to this host
    #[arg(long, conflicts_with_all = ["urls", "url", "prefix", "tag"])]
    host: Option<String>,
    /// Make the objects stale instead of removing them, so that grace and revalidation still apply
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    target: Target,
}

/// With the longest tags, this many still fit in the body of one request.
const TAGS_PER_REQUEST: usize = 100;

impl Purge {
    /// The bodies for the admin API. Each has only the fields that it needs, so that an older larder
    /// takes what it can do, and refuses the rest.
    fn requests(&self) -> Vec<Value> {
        let urls = self.urls.iter().chain(&self.url).map(|url| json!({ "url": url }));
        let prefixes = self.prefix.iter().map(|prefix| json!({ "prefix": prefix }));
        let patterns = self.pattern.iter().map(|pattern| match &self.host {
            Some(host) => json!({ "pattern": pattern, "host": host }),
            None => json!({ "pattern": pattern }),
        });
        let tags = self.tag.chunks(TAGS_PER_REQUEST).map(|tags| match tags {
            [tag] => json!({ "tag": tag }),
            _ => json!({ "tags": tags }),
        });
        let mut requests: Vec<_> = urls.chain(prefixes).chain(patterns).chain(tags).collect();
        if self.soft {
            requests.iter_mut().for_each(|request| request["soft"] = true.into());
        }
        requests
    }
}

pub(crate) fn purge(flags: &Purge) -> Result<(), Problem> {
    let mut purged = 0;
    for request in flags.requests() {
        let hint = hint(&request);
        let reply = flags.target.request("/api/purge", Some(request));
        let reply = reply.map_err(|problem| match (problem, &hint) {
            (Problem::Usage(why), Some(hint)) => Problem::Usage(format!("{why}\nhint: {hint}")),
            (problem, _) => problem,
        })?;
        let count = reply["purged"].as_u64().unwrap_or(0);
        if let Some(hint) = hint.filter(|_| count == 0) {
            tell(&format!("hint: {hint}"));
        }
        purged += count;
    }
    let noun = if purged == 1 { "object" } else { "objects" };
    let objects = format!("{} {noun}", grouped(purged));
    show(&flags.target, &json!({ "purged": purged }), |_| {
        vec![if flags.soft { format!("made {objects} stale") } else { format!("purged {objects}") }]
    })
}
