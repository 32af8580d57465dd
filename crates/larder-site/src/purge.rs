//! An application's own request for a purge, as a rule reads it.

/// What a rule's `purge` table says. `Text` is a template in a rule, and a `String` once a request has
/// filled it in. A field that is `None` is not in the rule. An object is purged only if it fits every
/// field that is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PurgeRequest<Text = String> {
    /// Tags with spaces or commas between them. An object needs one of them.
    pub tags: Option<Text>,
    /// A regular expression on an object's tags. It must amount to a list of tags, or to all objects.
    pub tag_pattern: Option<Text>,
    /// A path and query on the request's host. It may end in `*`.
    pub url: Option<Text>,
    /// A regular expression on the path and query.
    pub url_pattern: Option<Text>,
    /// A regular expression on the host. Without it, `url_pattern` is for the request's host.
    pub host_pattern: Option<Text>,
    /// A regular expression on `Content-Type`.
    pub content_type_pattern: Option<Text>,
    /// Whether the objects are made stale, and not removed.
    pub soft: bool,
}
