//! Finding an object on disk, and copying it to memory if the policy there wants it.

use std::sync::Arc;
use std::time::Duration;

use larder_disk::{Contents, Record};
use larder_http::Headers;
use larder_rules::{Reason, RequestDirectives};

use crate::budget::Charge;
use crate::saved::{self, Saved, stable_key};
use crate::store::{closer_miss, preference};
use crate::{Body, Buffer, Fill, Found, Key, Object, Store};

/// A larger body costs no more to send from the kernel's cache than from ours.
const LARGEST_COPIED: u64 = 1 << 20;

/// How long a request waits for the index to load, and then for each read.
pub fn patience(demands: &RequestDirectives) -> (Duration, Duration) {
    // With no origin to go to, a late answer is better than none.
    match demands.overrides.offline {
        true => (Duration::from_secs(60), Duration::from_secs(60)),
        false => (Duration::from_millis(500), Duration::from_secs(3)),
    }
}

impl Store {
    /// As [`Self::find`], on disk.
    pub async fn recall(
        self: &Arc<Self>,
        key: Key<'_>,
        request: &Headers,
        demands: &RequestDirectives,
    ) -> Result<Found, Reason> {
        let disk = self.disk().ok_or(Reason::UriMiss)?;
        let (lasting, (for_index, for_read)) = (stable_key(key.url), patience(demands));
        if !disk.has(lasting, for_index).await {
            return Err(Reason::UriMiss);
        }
        let records = disk.read(lasting, for_read).await;
        let (mut newest, mut reason) = (None::<(Saved<'_>, &Record)>, Reason::UriMiss);
        for record in &records {
            let is_ours = |saved: &Saved<'_>| (saved.scope, saved.url) == (key.scope, key.url);
            let Some(saved) = saved::restore(&record.head).filter(is_ours) else { continue };
            let rank = |saved: &Saved<'_>| preference(&saved.stored, &saved.provenance, demands);
            let is_older = newest.as_ref().is_some_and(|(newest, _)| rank(newest) > rank(&saved));
            match saved.stored.fits(request, demands) {
                Ok(()) if is_older => {}
                Ok(()) => newest = Some((saved, record)),
                Err(miss) => reason = closer_miss(reason, miss),
            }
        }
        let (saved, record) = newest.ok_or(reason)?;
        let object = match Box::pin(self.copy_to_memory(key, &saved, record, for_read)).await {
            Some(fill) => {
                let object = Arc::clone(fill.object());
                // A purge takes it from the disk first, so this copy cannot slip in behind one.
                fill.finish_copy(request, |_| disk.still_has(record.ticket));
                object
            }
            None => self.object_of(saved, record),
        };
        Ok(Found { object: object.into(), handle: None })
    }

    async fn copy_to_memory(
        self: &Arc<Self>,
        key: Key<'_>,
        saved: &Saved<'_>,
        record: &Record,
        patience: Duration,
    ) -> Option<Fill> {
        let length = match &record.contents {
            Contents::Inline(bytes) => bytes.len() as u64,
            Contents::Extent(extent) => extent.length().filter(|_| extent.is_whole())?,
        };
        (length <= LARGEST_COPIED && length < self.capacity() / 8).then_some(())?;
        let (stored, id) = (saved.stored.clone(), Some(record.id));
        let mut fill =
            self.begin_in_memory(key, (stored, id), saved.provenance, Some(length), false).ok()?;
        match &record.contents {
            Contents::Inline(bytes) => fill.append(bytes).ok()?,
            Contents::Extent(extent) => {
                while let Some(bytes) = extent.read(fill.written(), patience).await.ok()? {
                    fill.append(&bytes).ok()?;
                }
            }
        }
        Some(fill)
    }

    fn object_of(&self, saved: Saved<'_>, record: &Record) -> Arc<Object> {
        let body = match &record.contents {
            Contents::Inline(bytes) => {
                Body::Memory(Buffer::holding(bytes.clone(), Charge::new(&self.budget)))
            }
            Contents::Extent(extent) => Body::Disk(Arc::clone(extent)),
        };
        let key = self.key(saved.scope, saved.url);
        Object::new(key, (saved.stored, Some(record.id)), saved.provenance, Arc::new(body), None)
    }

    /// Every variant of a URL on disk. It blocks.
    pub(crate) fn objects_on_disk(&self, url: &str) -> Vec<Arc<Object>> {
        let records = self.disk().map(|disk| disk.read_now(stable_key(url))).unwrap_or_default();
        let object = |record: &Record| Some(self.object_of(saved::restore(&record.head)?, record));
        records.iter().filter_map(object).collect()
    }
}
