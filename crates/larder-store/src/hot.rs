//! Each thread's own view of the objects that it serves most. A hit on one writes to no memory that
//! another thread reads: not to the index's lock, nor to the object's count of references. Without
//! this, threads that serve the same object spend their time passing those counts to and fro.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::index::Entry;
use crate::{Object, Stripes};

const PLACES: usize = 1024;
/// An object takes a place at one lookup in this many, so the places go to those that are often wanted.
const ODDS: u8 = 64;
const MOST_VARIANTS: usize = 4;
/// With a larger one, sending it is all the cost.
const LARGEST_BODY: u64 = 32 * 1024;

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
    /// Whether holding it is cheaper than holding its body.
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
type Place = Option<(u64, Box<[Entry]>)>;

/// `None` on one core, where it would only add a step to each lookup.
pub(crate) struct Hot(Option<Box<Stripes<Mutex<Vec<Place>>>>>);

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
        match stripes.mine().lock().get(hash as usize % PLACES) {
            Some(Some((known, entries))) if *known == hash => Ok(read(&mut entries.iter())),
            _ => Err(read),
        }
    }

    /// The caller holds the key's lock, so that this cannot cross with [`Self::forget`].
    pub(crate) fn consider<'a>(&self, hash: u64, entries: impl Iterator<Item = &'a Entry>) {
        let Some(stripes) = self.0.as_ref().filter(|_| fastrand::u8(..ODDS) == 0) else { return };
        let entries: Vec<_> = entries.take(MOST_VARIANTS + 1).collect();
        let is_small = |entry: &&Entry| entry.object.body.length() <= Some(LARGEST_BODY);
        if (1..=MOST_VARIANTS).contains(&entries.len()) && entries.iter().all(is_small) {
            let local = entries.into_iter().map(|Entry { object, handle }| {
                object.was_hot.store(true, Relaxed);
                Entry {
                    object: ObjectRef(Reference::Local(Arc::new(Local(Arc::clone(object))))),
                    handle: *handle,
                }
            });
            let mut places = stripes.mine().lock();
            places.resize_with(PLACES, || None);
            places[hash as usize % PLACES] = Some((hash, local.collect()));
        }
    }

    /// The key's entries are about to change, under its lock.
    pub(crate) fn forget<'a>(&self, hash: u64, mut entries: impl Iterator<Item = &'a Entry>) {
        if entries.any(|entry| entry.object.was_hot.load(Relaxed)) {
            for places in self.0.iter().flat_map(|stripes| stripes.all()) {
                if let Some(place) = places.lock().get_mut(hash as usize % PLACES) {
                    place.take_if(|(known, _)| *known == hash);
                }
            }
        }
    }
}
