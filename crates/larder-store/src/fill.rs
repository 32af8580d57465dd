use std::sync::Arc;

use larder_http::Headers;
use larder_rules::Reason;

use crate::store::DiskWrite;
use crate::{Buffer, Object, Stop, Store};

/// The writer of one object in memory. Dropped unfinished, it fails the object's readers and stores nothing.
pub struct Fill {
    store: Arc<Store>,
    object: Arc<Object>,
    offer: Offer,
    written: u64,
    stop: Stop,
}

/// When the policy is told of a fill's miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Offer {
    Made,
    /// Until the body's length is known.
    Deferred,
}

impl Fill {
    pub(crate) fn new(store: Arc<Store>, object: Arc<Object>, offer: Offer) -> Self {
        Self { store, object, offer, written: 0, stop: Stop::Failed }
    }

    /// The object, which can be read at once.
    pub fn object(&self) -> &Arc<Object> {
        &self.object
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    /// On an error `data` is not taken. Readers get [`Stop::OutOfMemory`] once the fill is dropped.
    pub fn append(&mut self, data: &[u8]) -> Result<(), Reason> {
        let body = self.object.body.buffer().ok_or(Reason::TooLarge)?;
        let total = self.written + data.len() as u64;
        match body.length() {
            Some(length) if total <= length => Ok(()),
            Some(_) => Err(Reason::TooLarge),
            None => self.grow(body, Buffer::cost(total) - Buffer::cost(self.written)),
        }
        .inspect_err(|_| self.stop = Stop::OutOfMemory)?;
        body.append(data);
        self.written = total;
        Ok(())
    }

    /// A body of unknown length may never end. It may evict up to half of the cache, and after that
    /// takes free memory only, unless its lifetime is forced.
    fn grow(&self, body: &Buffer, more: u64) -> Result<(), Reason> {
        let charge = &body.charge;
        let size = self.object.size() + more;
        if size > self.store.capacity() {
            Err(Reason::TooLarge)
        } else if size <= self.store.capacity() / 2 || self.object.stored.forced {
            self.store.reserve(charge, more)
        } else {
            charge.try_grow(more).map_err(|_| Reason::MemoryFull)
        }
    }

    /// Ends the body, and stores the object if it is still `wanted`. `request` is what it answers.
    /// A body that is short of its stated length fails instead.
    pub fn finish(self, request: &Headers, wanted: impl FnOnce(&Object) -> bool) {
        self.end(request, wanted, DiskWrite::Write);
    }

    /// As [`Self::finish`], for an object that was read from the disk and need not be written
    /// there.
    pub(crate) fn finish_copy(self, request: &Headers, wanted: impl FnOnce(&Object) -> bool) {
        self.end(request, wanted, DiskWrite::Skip);
    }

    fn end(self, request: &Headers, wanted: impl FnOnce(&Object) -> bool, disk_write: DiskWrite) {
        let (object, Some(body)) = (&self.object, self.object.body.buffer()) else { return };
        if body.length().is_none_or(|length| length == self.written)
            && self.stop != Stop::OutOfMemory
        {
            if self.offer == Offer::Deferred {
                // The size is known only at the end. The memory is reserved already, so the
                // policy's decision is ignored.
                self.store.offer(object.key(), object.size());
            }
            let supersedes = |old: &Object| object.stored.supersedes(&old.stored, request);
            body.complete(|| self.store.commit(object, supersedes, wanted, disk_write));
        }
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        if let Some(body) = self.object.body.buffer() {
            body.stop(self.stop);
        }
    }
}
