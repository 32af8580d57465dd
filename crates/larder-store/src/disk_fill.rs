//! The writer of an object that goes straight to disk, whole or some slices of it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use larder_disk::{ExtentWriter, WriteError, WriteOptions};
use larder_http::Headers;
use larder_rules::{Reason, Stored};

use crate::disk_format::{id_of, version_of};
use crate::store::DiskWrite;
use crate::{Admission, Body, Key, Object, Provenance, Store};

/// The part of an object that a reply carries.
pub struct Portion {
    /// The whole object's length, if it is known.
    pub length: Option<u64>,
    pub span: Range<u64>,
    /// The end of the range that the client wants. The last byte is withheld until the object is
    /// stored.
    pub wanted_end: u64,
}

impl Portion {
    pub fn whole(length: Option<u64>) -> Self {
        let end = length.unwrap_or(u64::MAX);
        Self { length, span: 0..end, wanted_end: end }
    }
}

/// Readers see the end of the body once the fill is dropped.
pub struct DiskFill {
    store: Arc<Store>,
    object: Arc<Object>,
    writer: ExtentWriter,
}

impl Store {
    /// `None` if the disk is off or failing, or the body is small enough for memory or too large
    /// for the disk. A part of an object is stored only if it has a strong validator, and joins the
    /// other parts that have the same validator.
    pub fn begin_on_disk(
        self: &Arc<Self>,
        key: Key<'_>,
        stored: &Stored,
        provenance: Provenance,
        Portion { length, span, wanted_end }: Portion,
    ) -> Option<DiskFill> {
        let disk = self.disk().filter(|_| stored.fragment.is_none())?;
        if length
            .is_some_and(|length| length <= disk.inline_limit() || length > disk.largest_body())
        {
            return None;
        }
        let id = id_of(key, stored);
        let version = version_of(id, stored, length);
        let is_part = span != Portion::whole(length).span;
        (version != 0 || !is_part).then_some(())?;
        // A whole reply takes the place of what is stored, in case the validator is wrong.
        let extent = if is_part {
            disk.join_extent(id, version, length)
        } else {
            disk.new_extent(id, version, length)
        };
        // A body of unknown length may never end, so it evicts no more than half.
        let evicts_until =
            if length.is_some() || stored.forced { u64::MAX } else { disk.capacity() / 2 };
        let withheld_from = wanted_end.min(span.end).saturating_sub(1);
        let writer =
            extent.writer(WriteOptions { span, withheld_from, is_shared: true, evicts_until })?;
        let object = Object::new(
            key,
            stored.clone(),
            Some(id),
            provenance,
            Arc::new(Body::Disk(extent)),
            None,
        );
        Some(DiskFill { store: Arc::clone(self), object, writer })
    }
}

fn reason(error: WriteError) -> Reason {
    match error {
        WriteError::TooLarge => Reason::TooLarge,
        WriteError::NoSpace | WriteError::Failed => Reason::Disk,
    }
}

impl DiskFill {
    /// The object, which can be read at once.
    pub fn object(&self) -> &Arc<Object> {
        &self.object
    }

    /// The offset of the next byte to come.
    pub fn offset(&self) -> u64 {
        self.writer.offset()
    }

    /// On an error, `data` is left with every byte from [`Self::offset`] on.
    pub async fn append(&mut self, data: &mut Bytes) -> Result<(), Reason> {
        self.writer.append(data).await.map_err(reason)
    }

    /// Ends a reply that had no error, and stores the object if it is still `wanted`.
    pub async fn finish(
        &mut self,
        request: &Headers,
        wanted: impl Fn(&Object) -> bool,
    ) -> Result<(), Reason> {
        let limit = self.store.disk().map_or(0, |disk| disk.inline_limit());
        let Some(bytes) =
            self.writer.small_body(limit).filter(|_| self.object.body.length().is_none())
        else {
            let written = self.writer.finish().await;
            self.keep_partial(request, wanted);
            return written.map_err(reason);
        };
        self.writer.finish_in_memory().await.map_err(reason)?;
        let Object { stored, provenance, .. } = &*self.object;
        let length = Some(bytes.len() as u64);
        let mut fill = self.store.begin(
            self.object.key(),
            stored.clone(),
            *provenance,
            length,
            Admission::ByPolicy,
        )?;
        fill.append(&bytes)?;
        fill.finish(request, wanted);
        Ok(())
    }

    /// Stores the written slices, if they make up the whole body, or if more can be joined to them
    /// later.
    pub fn keep_partial(&self, request: &Headers, wanted: impl FnOnce(&Object) -> bool) {
        let object = &self.object;
        let extent = self.writer.extent();
        let wanted = |object: &Object| {
            let is_wanted = wanted(object);
            if !is_wanted {
                extent.retire();
            }
            is_wanted
        };
        if extent.is_whole() || (extent.is_versioned() && extent.written_bytes() > 0) {
            self.store.commit(
                object,
                |old| object.stored.supersedes(&old.stored, request),
                wanted,
                DiskWrite::Write,
            );
        }
    }
}
