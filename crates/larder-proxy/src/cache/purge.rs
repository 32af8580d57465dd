//! Removing objects on the operator's word. Fetches under way are disowned first, so that none can
//! put old content back.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use larder_http::{Url, loose_form};
use larder_store::Object;
use parking_lot::RwLock;

use crate::Proxy;
use crate::base::detached;

const TAGS_REMEMBERED: usize = 4096;

#[derive(Clone, Debug)]
pub enum Purge {
    Url(Url),
    /// Every URL that begins so.
    Prefix(Url),
    /// This URL's path and query, on any host.
    Path(Url),
    PathPrefix(Url),
    Tag(String),
    Everything,
}

/// What a purge came to.
#[derive(Debug, Default)]
pub struct Purged {
    pub count: u64,
    /// The members that it did not reach, each with why.
    pub unreached: Vec<(SocketAddr, String)>,
    /// Why there may be members that this one does not know of.
    pub doubt: Option<String>,
    /// Why the disk could not record it.
    pub unrecorded: Option<String>,
}

impl Purged {
    /// What to tell the operator, if it may not have reached every member, or may not last.
    pub fn shortfall(&self) -> Option<String> {
        if let Some(why) = &self.unrecorded {
            return Some(format!(
                "the purge removed {}, but the disk could not record it, so a restart may undo it: {why}",
                self.count
            ));
        }
        let causes = self.unreached.iter().map(|(_, why)| why).chain(&self.doubt);
        let causes = causes.map(String::as_str).collect::<Vec<_>>().join("; ");
        (!causes.is_empty()).then(|| {
            format!(
                "the purge removed {}, but did not reach every member: {causes}. A member catches up \
                 before it serves from its cache again",
                self.count
            )
        })
    }
}

impl Purge {
    /// A test of whether it covers a URL.
    fn matcher(&self) -> impl Fn(&str) -> bool {
        let (wanted, is_path, is_prefix) = match self {
            Self::Url(url) => (Some(url), false, false),
            Self::Prefix(url) => (Some(url), false, true),
            Self::Path(url) => (Some(url), true, false),
            Self::PathPrefix(url) => (Some(url), true, true),
            Self::Tag(_) => (None, false, false),
            Self::Everything => (None, false, true),
        };
        let start = move |url: &[u8]| {
            (0..url.len()).filter(|&at| url[at] == b'/').nth(2).filter(|_| is_path).unwrap_or(0)
        };
        let wanted =
            wanted.map(|url| loose_form(url.as_str())).map(|url| url[start(&url)..].to_vec());
        move |url| {
            let url = loose_form(url);
            let url = &url[start(&url)..];
            wanted.as_ref().map_or(is_prefix, |wanted| {
                url.starts_with(wanted) && (is_prefix || url.len() == wanted.len())
            })
        }
    }
}

/// A fetch's tags are not known until its reply comes, so it is checked against these then.
#[derive(Default)]
pub(crate) struct TagPurges(RwLock<VecDeque<(Instant, Box<str>)>>);

impl TagPurges {
    /// Whether one of the object's tags was purged after it was asked for, or may have been.
    pub(crate) fn outdate(&self, object: &Object) -> bool {
        object.stored.tags().next().is_some() && {
            let purges = self.0.read();
            let since = || purges.iter().rev().take_while(|(at, _)| *at >= object.provenance.asked);
            since().count() == TAGS_REMEMBERED
                || since()
                    .any(|(_, purged)| object.stored.tags().any(|tag| tag == purged.as_bytes()))
        }
    }
}

impl Proxy {
    /// On every member, if this is one of a cluster. It is finished even if its caller leaves.
    pub async fn purge_everywhere(self: &Arc<Self>, purges: Vec<Purge>) -> Purged {
        detached::REMOVALS.finish(Arc::clone(self).purge_and_record(purges)).await
    }

    async fn purge_and_record(self: Arc<Self>, purges: Vec<Purge>) -> Purged {
        match self.cluster() {
            Some(cluster) => cluster.purge(purges).await,
            None => {
                let (count, disk) = (self.purge_here(purges).await, self.store.any_disk().cloned());
                let unrecorded = tokio::task::spawn_blocking(move || disk?.commit().err()).await;
                let unrecorded = unrecorded.ok().flatten().map(|error| error.to_string());
                Purged { count, unrecorded, ..Purged::default() }
            }
        }
    }

    /// A member needs no sync: after a crash it reads the cluster's log of purges again.
    pub async fn purge_here(self: &Arc<Self>, purges: Vec<Purge>) -> u64 {
        let proxy = Arc::clone(self);
        let purge = move || purges.iter().map(|purge| proxy.purge(purge)).sum();
        tokio::task::spawn_blocking(purge).await.unwrap_or(0)
    }

    /// Gives the number of objects removed. Any but [`Purge::Url`] looks at every object, and so
    /// blocks for a while.
    pub fn purge(&self, purge: &Purge) -> u64 {
        match purge {
            Purge::Url(url) => self.invalidate(url),
            Purge::Tag(purged) => {
                let mut purges = self.tag_purges.0.write();
                if purges.len() == TAGS_REMEMBERED {
                    purges.pop_front();
                }
                purges.push_back((Instant::now(), purged.as_str().into()));
                drop(purges);
                self.store.remove_all(Some(&|_, stored| {
                    stored.tags().any(|tag| tag == purged.as_bytes())
                }))
            }
            _ => {
                let covers = purge.matcher();
                self.flights.cancel_all(&covers);
                let by_url = |url: &str, _: &_| covers(url);
                self.store.remove_all((!matches!(purge, Purge::Everything)).then_some(&by_url))
            }
        }
    }

    /// Removes all that is stored for a URL.
    pub(crate) fn invalidate(&self, url: &Url) -> u64 {
        let key = self.store.key(0, url.as_str());
        self.flights.cancel(key.hash);
        self.store.remove(key)
    }
}
