//! A per-thread table of the objects that the thread serves most. A hit on such an object writes to
//! no memory that another thread reads: neither the index's lock nor the object's reference count.
//! Without the table, threads that serve the same object contend for those cache lines.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::index::Entry;
use crate::{Object, Stripes};

const SLOTS: usize = 1024;
/// One lookup in this many adds its object to the table, so popular objects fill most slots.
const SAMPLE_ONE_IN: u8 = 64;
const MAX_VARIANTS: usize = 4;
/// For a larger body, sending it outweighs any contention.
const MAX_BODY: u64 = 32 * 1024;

/// A reference to an object.
#[derive(Clone)]
pub struct ObjectRef(Reference);

#[derive(Clone)]
enum Reference {
    Shared(Arc<Object>),
    Local(Arc<Local>),
}

/// One thread's reference, with a count of its own.
#[repr(align(64))]
struct Local(Arc<Object>);

impl ObjectRef {
    /// Whether this is a thread's own reference, which is cheaper to clone than the object's body.
    pub fn is_local(&self) -> bool {
        matches!(self.0, Reference::Local(_))
    }
}

impl From<Arc<Object>> for ObjectRef {
    fn from(object: Arc<Object>) -> Self {
        Self(Reference::Shared(object))
    }
}

impl Deref for ObjectRef {
    type Target = Arc<Object>;

    fn deref(&self) -> &Arc<Object> {
        match &self.0 {
            Reference::Shared(object) => object,
            Reference::Local(local) => &local.0,
        }
    }
}

/// A key's hash, and all of its entries.
type Slot = Option<(u64, Box<[Entry]>)>;

/// `None` on one core, where the table would only add a step to each lookup.
pub(crate) struct Hot(Option<Box<Stripes<Mutex<Vec<Slot>>>>>);

impl Default for Hot {
    fn default() -> Self {
        Self(std::thread::available_parallelism().is_ok_and(|it| it.get() > 1).then(Box::default))
    }
}

impl Hot {
    /// Gives `read` back if this thread does not have the key.
    pub(crate) fn with<R, F: FnOnce(&mut dyn Iterator<Item = &Entry>) -> R>(
        &self,
        hash: u64,
        read: F,
    ) -> Result<R, F> {
        let Some(stripes) = &self.0 else { return Err(read) };
        match stripes.local().lock().get(hash as usize % SLOTS) {
            Some(Some((known, entries))) if *known == hash => Ok(read(&mut entries.iter())),
            _ => Err(read),
        }
    }

    /// Sometimes adds the key to this thread's table. The caller holds the shard's lock, so this
    /// cannot race with [`Self::invalidate`].
    pub(crate) fn sample<'a>(&self, hash: u64, entries: impl Iterator<Item = &'a Entry>) {
        let Some(stripes) = self.0.as_ref().filter(|_| fastrand::u8(..SAMPLE_ONE_IN) == 0) else {
            return;
        };
        let entries: Vec<_> = entries.take(MAX_VARIANTS + 1).collect();
        let is_small = |entry: &&Entry| entry.object.body.length() <= Some(MAX_BODY);
        if (1..=MAX_VARIANTS).contains(&entries.len()) && entries.iter().all(is_small) {
            let local = entries.into_iter().map(|Entry { object, handle }| {
                object.was_hot.store(true, Relaxed);
                Entry {
                    object: ObjectRef(Reference::Local(Arc::new(Local(Arc::clone(object))))),
                    handle: *handle,
                }
            });
            let mut slots = stripes.local().lock();
            slots.resize_with(SLOTS, || None);
            slots[hash as usize % SLOTS] = Some((hash, local.collect()));
        }
    }

    /// Drops the key from every thread's table. Called under the shard's lock, before the key's
    /// entries change.
    pub(crate) fn invalidate<'a>(&self, hash: u64, mut entries: impl Iterator<Item = &'a Entry>) {
        if entries.any(|entry| entry.object.was_hot.load(Relaxed)) {
            for slots in self.0.iter().flat_map(|stripes| stripes.all()) {
                if let Some(slot) = slots.lock().get_mut(hash as usize % SLOTS) {
                    slot.take_if(|(known, _)| *known == hash);
                }
            }
        }
    }
}
