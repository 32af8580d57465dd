//! A purge as members send it to each other, and as the log in Redis has it.
//!
//! A member that cannot read an entry removes more than was asked, and never less. It takes an unknown
//! kind for a purge of everything, and it ignores unknown fields, which makes a soft purge a hard one.

use larder_http::raw_bytes::percent_encoded;
use larder_proxy::{Ban, Pattern, Purge};
use larder_rules::Time;
use serde::{Deserialize, Serialize};

/// A message travels in base64 in a request's head, which may have 64 KiB.
const MAX_ENTRY_BYTES: usize = 44 * 1024;
/// A longer list of tags takes several entries. This leaves room for JSON's escapes.
const MAX_TAG_BYTES: usize = 20 * 1024;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) id: u64,
    kind: String,
    /// A URL, or tags with spaces between them.
    text: String,
    /// Makes the purge soft, as of this time in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    soft_at: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    patterns: Option<Patterns>,
}

/// A [`Ban`] without its tags.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Patterns {
    host: Option<String>,
    targets: Vec<String>,
    content_type: Option<String>,
}

/// Where the cluster's objects may have their tags.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TagHeaders {
    /// In `Surrogate-Key` and `Cache-Tag`, which are all that a member of the first release reads.
    Standard,
    /// In an application's own headers too.
    Custom,
    /// In an application's own headers, while a member of the first release is running. The requests
    /// that it passes on do not name those headers, so any member may hold objects without their tags.
    Unread,
}

impl Entry {
    fn new(kind: &str, text: &str) -> Self {
        Self { id: fastrand::u64(..), kind: kind.into(), text: text.into(), ..Self::default() }
    }

    pub(crate) fn everything() -> Self {
        Self::new("everything", "")
    }

    /// The entries that make up a purge. There is one, unless the purge has very many tags.
    pub(crate) fn all_of(purge: &Purge, tag_headers: TagHeaders) -> Vec<Self> {
        // A member that cannot read a URL with raw bytes would purge everything.
        let of_url =
            |kind, url: &larder_http::Url| vec![Self::new(kind, &percent_encoded(url.as_str()))];
        let entries = match purge {
            Purge::Url(url) => of_url("url", url),
            Purge::Prefix(url) => of_url("prefix", url),
            Purge::Path(url) => of_url("path", url),
            Purge::PathPrefix(url) => of_url("path-prefix", url),
            Purge::Tags(_) if tag_headers == TagHeaders::Unread => vec![Self::everything()],
            Purge::Ban(ban) if tag_headers == TagHeaders::Unread => {
                vec![Self { patterns: Some(Patterns::of(ban)), ..Self::new("ban", "") }]
            }
            Purge::Tags(tags) => match &tags[..] {
                [tag] if tag_headers == TagHeaders::Standard => vec![Self::new("tag", tag)],
                _ => lists(tags).iter().map(|list| Self::new("tags", list)).collect(),
            },
            Purge::Ban(ban) => {
                let patterns = Some(Patterns::of(ban));
                let entry =
                    |list: &String| Self { patterns: patterns.clone(), ..Self::new("ban", list) };
                lists(&ban.tags).iter().map(entry).collect()
            }
            Purge::Everything => vec![Self::everything()],
            Purge::Soft { purge, at } => {
                let soften = |entry| Self { soft_at: Some(at.0), ..entry };
                Self::all_of(purge, tag_headers).into_iter().map(soften).collect()
            }
        };
        entries
            .into_iter()
            .map(|entry| if entry.fits_a_message() { entry } else { Self::everything() })
            .collect()
    }

    fn fits_a_message(&self) -> bool {
        serde_json::to_vec(self).is_ok_and(|json| json.len() <= MAX_ENTRY_BYTES)
    }

    /// The purge, but hard even if the entry is soft.
    pub(crate) fn hard_purge(&self) -> Purge {
        let tags =
            || self.text.split(' ').filter(|tag| !tag.is_empty()).map(String::from).collect();
        match (self.kind.as_str(), self.text.parse()) {
            ("url", Ok(url)) => Purge::Url(url),
            ("prefix", Ok(url)) => Purge::Prefix(url),
            ("path", Ok(url)) => Purge::Path(url),
            ("path-prefix", Ok(url)) => Purge::PathPrefix(url),
            ("tag" | "tags", _) => Purge::Tags(tags()),
            ("ban", _) => {
                let ban = self.patterns.as_ref().and_then(|it| it.with_tags(tags()).ok());
                ban.map_or(Purge::Everything, Purge::of)
            }
            _ => Purge::Everything,
        }
    }

    pub(crate) fn purge(&self) -> Purge {
        match self.soft_at {
            Some(at) => self.hard_purge().soft(Time(at)),
            None => self.hard_purge(),
        }
    }
}

/// The tags, in one list or more.
fn lists(tags: &[String]) -> Vec<String> {
    let mut lists = Vec::new();
    let mut list = String::new();
    for tag in tags {
        if !list.is_empty() && list.len() + tag.len() >= MAX_TAG_BYTES {
            lists.push(std::mem::take(&mut list));
        }
        list.extend([if list.is_empty() { "" } else { " " }, tag]);
    }
    lists.push(list);
    lists
}

impl Patterns {
    fn of(ban: &Ban) -> Self {
        let text = |pattern: &Pattern| pattern.as_str().to_owned();
        Self {
            host: ban.host.as_ref().map(text),
            targets: ban.targets.iter().map(text).collect(),
            content_type: ban.content_type.as_ref().map(text),
        }
    }

    fn with_tags(&self, tags: Vec<String>) -> Result<Ban, String> {
        Ok(Ban {
            tags,
            host: self.host.as_deref().map(Pattern::new).transpose()?,
            targets: self.targets.iter().map(|it| Pattern::new(it)).collect::<Result<_, _>>()?,
            content_type: self.content_type.as_deref().map(Pattern::new).transpose()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tags(count: usize) -> Vec<String> {
        (0..count).map(|number| format!("product-{number}")).collect()
    }

    fn sent(purge: &Purge, tag_headers: TagHeaders) -> Vec<Entry> {
        let json = serde_json::to_string(&Entry::all_of(purge, tag_headers)).unwrap();
        serde_json::from_str(&json).unwrap()
    }

    #[test]
    fn every_kind_of_purge_arrives_as_it_was_sent() {
        let pattern = |text| Pattern::new(text).ok();
        let ban = Ban {
            tags: tags(2),
            host: pattern("^a$"),
            targets: pattern(r"\.css$").into_iter().collect(),
            content_type: pattern("html"),
        };
        let url = Purge::Url("http://a.test/b".parse().unwrap());
        for purge in [url, Purge::Tags(tags(1)), Purge::Tags(tags(900)), Purge::of(ban)] {
            for purge in [purge.clone().soft(Time(7)), purge] {
                let arrived: Vec<_> =
                    sent(&purge, TagHeaders::Standard).iter().map(Entry::purge).collect();
                assert_eq!(format!("{arrived:?}"), format!("{:?}", [purge]));
            }
        }
    }

    #[test]
    fn a_long_list_of_tags_is_split_and_loses_none() {
        let entries = sent(&Purge::Tags(tags(9000)), TagHeaders::Custom);
        assert!(entries.len() > 1 && entries.iter().all(|entry| entry.kind == "tags"));
        let arrived: Vec<_> = entries.iter().flat_map(|entry| entry.text.split(' ')).collect();
        assert_eq!(arrived, tags(9000));
    }

    #[test]
    fn the_first_release_is_sent_a_kind_that_it_knows_only_if_it_can_find_the_tag() {
        let kind = |tag_headers| sent(&Purge::Tags(tags(1)), tag_headers).remove(0).kind;
        let kinds = [TagHeaders::Standard, TagHeaders::Custom, TagHeaders::Unread].map(kind);
        assert_eq!(kinds, ["tag", "tags", "everything"]);
    }

    #[test]
    fn an_entry_that_cannot_be_read_purges_everything() {
        let unusable = r#""kind": "ban", "patterns": {"targets": ["("]}"#;
        for fields in [r#""kind": "later""#, r#""kind": "ban""#, unusable] {
            let json = format!(r#"{{"id": 1, "text": "a", {fields}}}"#);
            let entry: Entry = serde_json::from_str(&json).unwrap();
            assert!(matches!(entry.purge(), Purge::Everything), "{fields}");
        }
    }
}
