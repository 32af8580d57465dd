//! Removing objects, or making them stale, on the operator's word. Fetches under way are cancelled
//! first, so that none can put old content back.

use std::sync::Arc;

use larder_http::{Url, loose_form};
use larder_rules::Stored;
use larder_store::disk::{Tag, TagSet};
use larder_store::{Candidates, ObjectFilter, PurgeMode};

use super::Cache;
use crate::base::{Ban, Purge, without_site};
use crate::plan::Request;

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

    /// Returns the number of objects purged. A purge that names neither a whole URL nor tags looks at
    /// every object, and so blocks for a while.
    pub(crate) fn purge(&self, purge: &Purge) -> u64 {
        self.purge_as(purge, PurgeMode::Remove)
    }

    fn purge_as(&self, purge: &Purge, mode: PurgeMode) -> u64 {
        let path = |url: &Url| without_site(&loose_form(url.as_str())).to_vec();
        match purge {
            // The time may be from another member, whose clock may be ahead.
            Purge::Soft { purge, at } => {
                self.purge_as(purge, PurgeMode::Expire(self.clock.time().min(*at)))
            }
            Purge::Url(url) if mode == PurgeMode::Remove => self.invalidate(url),
            Purge::Url(url) => {
                let key = self.store.key(0, url.as_str());
                self.tables.locks.cancel(key.hash);
                self.store.purge(Candidates::Url(key), None, mode)
            }
            Purge::Prefix(prefix) => {
                let prefix = loose_form(prefix.as_str());
                self.purge_matching(|url| url.starts_with(&prefix), mode)
            }
            Purge::Path(url) => {
                let path = path(url);
                self.purge_matching(|url| without_site(url) == path, mode)
            }
            Purge::PathPrefix(url) => {
                let prefix = path(url);
                self.purge_matching(|url| without_site(url).starts_with(&prefix), mode)
            }
            Purge::Tags(tags) => self.purge_tagged(tags, None, mode),
            Purge::Ban(ban) => self.ban(ban, mode),
            Purge::Everything => {
                self.tables.locks.cancel_all(|_| true);
                self.store.purge(Candidates::All, None, mode)
            }
        }
    }

    /// `matches` is given each URL in its loose form.
    fn purge_matching(&self, matches: impl Fn(&[u8]) -> bool, mode: PurgeMode) -> u64 {
        let covers = |url: &str| matches(&loose_form(url));
        self.tables.locks.cancel_all(covers);
        self.store.purge(Candidates::All, Some(&|url, _| covers(url)), mode)
    }

    fn purge_tagged(
        &self,
        tags: &[String],
        filter: Option<ObjectFilter<'_>>,
        mode: PurgeMode,
    ) -> u64 {
        let tags: TagSet = tags.iter().map(|tag| Tag::of(tag.as_bytes())).collect();
        self.tables.tag_purges.add(tags.clone());
        self.store.purge(Candidates::Tagged(&tags), filter, mode)
    }

    /// A fetch under way is cancelled by its tags or its URL alone, which errs on the safe side.
    fn ban(&self, ban: &Ban, mode: PurgeMode) -> u64 {
        let covers = |url: &str, stored: &Stored| {
            ban.covers_url(url) && ban.covers_reply(&stored.head.headers)
        };
        if !ban.tags.is_empty() {
            return self.purge_tagged(&ban.tags, Some(&covers), mode);
        }
        self.tables.locks.cancel_all(|url| ban.covers_url(url));
        self.store.purge(Candidates::All, Some(&covers), mode)
    }

    /// Removes all that is stored for a URL.
    pub(super) fn invalidate(&self, url: &Url) -> u64 {
        let key = self.store.key(0, url.as_str());
        self.tables.locks.cancel(key.hash);
        self.store.remove(key)
    }
}

/// Whether a reply was stored before a rule named its tag header. No purge by tag would find such a
/// reply, so it is fetched anew, if there is an origin to ask.
#[inline]
pub(super) fn has_unread_tags(request: &Request, stored: &Stored) -> bool {
    let options = &request.plan().route.options;
    let is_there = |name: &String| stored.head.headers.named(name.as_bytes()).next().is_some();
    options.tag_headers.iter().any(is_there) && !options.offline
}
