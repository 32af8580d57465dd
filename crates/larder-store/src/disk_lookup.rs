//! Finds an object on disk, and copies it to memory if memory's policy admits it.

use std::sync::Arc;
use std::time::Duration;

use larder_disk::{Contents, Record};
use larder_http::Headers;
use larder_rules::{Reason, RequestDirectives};

use crate::budget::Charge;
use crate::disk_format::{self, RecordHead, stable_key};
use crate::store::{closer_miss, preference};
use crate::{Admission, Body, Buffer, Fill, Found, Key, Object, Store};

/// A larger body costs no more to send from the page cache than from memory.
const MAX_COPIED_BODY: u64 = 1 << 20;

/// How long a request waits for the disk.
#[derive(Clone, Copy)]
pub struct DiskTimeouts {
    /// For the index to load after a start.
    pub index: Duration,
    /// For each read.
    pub read: Duration,
}

impl DiskTimeouts {
    pub fn of(directives: &RequestDirectives) -> Self {
        // With no origin to go to, a late answer is better than none.
        match directives.overrides.offline {
            true => Self { index: Duration::from_secs(60), read: Duration::from_secs(60) },
            false => Self { index: Duration::from_millis(500), read: Duration::from_secs(3) },
        }
    }
}

impl Store {
    /// As [`Self::find`], on disk.
    pub async fn find_on_disk(
        self: &Arc<Self>,
        key: Key<'_>,
        request: &Headers,
        directives: &RequestDirectives,
    ) -> Result<Found, Reason> {
        let disk = self.disk().ok_or(Reason::UriMiss)?;
        let disk_key = stable_key(key.url);
        let timeouts = DiskTimeouts::of(directives);
        if !disk.contains(disk_key, timeouts.index).await {
            return Err(Reason::UriMiss);
        }
        let records = disk.read(disk_key, timeouts.read).await;
        let mut newest = None::<(RecordHead<'_>, &Record)>;
        let mut reason = Reason::UriMiss;
        for record in &records {
            let has_same_key =
                |head: &RecordHead<'_>| (head.scope, head.url) == (key.scope, key.url);
            let Some(head) = disk_format::decode_head(&record.head).filter(has_same_key) else {
                continue;
            };
            let rank =
                |head: &RecordHead<'_>| preference(&head.stored, &head.provenance, directives);
            let is_older = newest.as_ref().is_some_and(|(newest, _)| rank(newest) > rank(&head));
            match head.stored.fits(request, directives) {
                Ok(()) if is_older => {}
                Ok(()) => newest = Some((head, record)),
                Err(miss) => reason = closer_miss(reason, miss),
            }
        }
        let (head, record) = newest.ok_or(reason)?;
        let object = match Box::pin(self.copy_to_memory(key, &head, record, timeouts.read)).await {
            Some(fill) => {
                let object = Arc::clone(fill.object());
                // A purge removes from the disk first, so this check keeps a purged copy out.
                fill.finish_copy(request, |_| disk.is_current(record.reference));
                object
            }
            None => self.object_of(head, record),
        };
        Ok(Found { object: object.into(), handle: None })
    }

    async fn copy_to_memory(
        self: &Arc<Self>,
        key: Key<'_>,
        head: &RecordHead<'_>,
        record: &Record,
        timeout: Duration,
    ) -> Option<Fill> {
        let length = match &record.contents {
            Contents::Inline(bytes) => bytes.len() as u64,
            Contents::Extent(extent) => extent.length().filter(|_| extent.is_whole())?,
        };
        (length <= MAX_COPIED_BODY && length < self.capacity() / 8).then_some(())?;
        let stored = head.stored.clone();
        let id = Some(record.id);
        let mut fill = self
            .begin_in_memory(key, stored, id, head.provenance, Some(length), Admission::ByPolicy)
            .ok()?;
        match &record.contents {
            Contents::Inline(bytes) => fill.append(bytes).ok()?,
            Contents::Extent(extent) => {
                while let Some(bytes) = extent.read(fill.written(), timeout).await.ok()? {
                    fill.append(&bytes).ok()?;
                }
            }
        }
        Some(fill)
    }

    fn object_of(&self, head: RecordHead<'_>, record: &Record) -> Arc<Object> {
        let body = match &record.contents {
            Contents::Inline(bytes) => {
                Body::Memory(Buffer::from_bytes(bytes.clone(), Charge::new(&self.budget)))
            }
            Contents::Extent(extent) => Body::Disk(Arc::clone(extent)),
        };
        let key = self.key(head.scope, head.url);
        Object::new(key, head.stored, Some(record.id), head.provenance, Arc::new(body), None)
    }

    /// Every variant of a URL on disk. Blocks.
    pub(crate) fn objects_on_disk(&self, url: &str) -> Vec<Arc<Object>> {
        let records =
            self.disk().map(|disk| disk.read_blocking(stable_key(url))).unwrap_or_default();
        let object =
            |record: &Record| Some(self.object_of(disk_format::decode_head(&record.head)?, record));
        records.iter().filter_map(object).collect()
    }
}
