//! Removing objects on the operator's word. Fetches under way are cancelled first, so that none can
//! put old content back.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use larder_http::{Url, loose_form};
use larder_store::Object;
use parking_lot::RwLock;

use super::Cache;
use crate::base::Purge;

const TAGS_REMEMBERED: usize = 4096;

impl Cache {
    /// As [`Self::purge`], on a thread that may block.
    pub(crate) async fn purge_all(self: &Arc<Self>, purges: Vec<Purge>) -> u64 {
        let cache = Arc::clone(self);
        let purge = move || purges.iter().map(|purge| cache.purge(purge)).sum();
        tokio::task::spawn_blocking(purge).await.unwrap_or(0)
    }

    /// Makes the purges so far outlast a crash.
    pub(crate) async fn commit_to_disk(&self) -> Result<(), String> {
        let Some(disk) = self.store.configured_disk().cloned() else { return Ok(()) };
        let committed = tokio::task::spawn_blocking(move || disk.commit()).await;
        committed.unwrap_or(Ok(())).map_err(|error| error.to_string())
    }

    /// Returns the number of objects removed. Any purge but [`Purge::Url`] looks at every object, and so
    /// blocks for a while.
    pub(crate) fn purge(&self, purge: &Purge) -> u64 {
        let path = |url: &Url| without_site(&loose_form(url.as_str())).to_vec();
        match purge {
            Purge::Url(url) => self.invalidate(url),
            Purge::Prefix(prefix) => {
                let prefix = loose_form(prefix.as_str());
                self.purge_matching(|url| url.starts_with(&prefix))
            }
            Purge::Path(url) => {
                let path = path(url);
                self.purge_matching(|url| without_site(url) == path)
            }
            Purge::PathPrefix(url) => {
                let prefix = path(url);
                self.purge_matching(|url| without_site(url).starts_with(&prefix))
            }
            Purge::Tag(tag) => {
                self.tables.tag_purges.add(tag);
                self.store
                    .remove_all(Some(&|_, stored| stored.tags().any(|it| it == tag.as_bytes())))
            }
            Purge::Everything => {
                self.tables.locks.cancel_all(|_| true);
                self.store.remove_all(None)
            }
        }
    }

    /// `matches` is given each URL in its loose form.
    fn purge_matching(&self, matches: impl Fn(&[u8]) -> bool) -> u64 {
        let covers = |url: &str| matches(&loose_form(url));
        self.tables.locks.cancel_all(covers);
        self.store.remove_all(Some(&|url, _| covers(url)))
    }

    /// Removes all that is stored for a URL.
    pub(super) fn invalidate(&self, url: &Url) -> u64 {
        let key = self.store.key(0, url.as_str());
        self.tables.locks.cancel(key.hash);
        self.store.remove(key)
    }
}

/// A URL from its third slash on.
fn without_site(url: &[u8]) -> &[u8] {
    &url[(0..url.len()).filter(|&at| url[at] == b'/').nth(2).unwrap_or(0)..]
}

/// The latest purges by tag. A fetch's tags are not known until its reply comes, so it is checked against these then.
#[derive(Default)]
pub(super) struct TagPurges(RwLock<VecDeque<TagPurge>>);

struct TagPurge {
    at: Instant,
    tag: Box<str>,
}

impl TagPurges {
    fn add(&self, tag: &str) {
        let mut purges = self.0.write();
        if purges.len() == TAGS_REMEMBERED {
            purges.pop_front();
        }
        purges.push_back(TagPurge { at: Instant::now(), tag: tag.into() });
    }

    /// Whether one of the object's tags was purged after the object was requested, or may have been.
    pub(super) fn outdate(&self, object: &Object) -> bool {
        if object.stored.tags().next().is_none() {
            return false;
        }
        let purges = self.0.read();
        let since =
            || purges.iter().rev().take_while(|purge| purge.at >= object.provenance.requested_at);
        since().count() == TAGS_REMEMBERED
            || since().any(|purge| object.stored.tags().any(|tag| tag == purge.tag.as_bytes()))
    }
}
