//! Reading records: those of one key for a request, or all of them for a purge.

use std::io;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use larder_policy::internal::Handle;

use crate::files::{is_damage, wrong_checksum};
use crate::format::{self, Place, Table, body_name, pack_name};
use crate::room::PLACES_AT_A_TIME;
use crate::{Disk, Extent, Id};

/// Chooses records by their heads.
type Pick<'a> = &'a dyn Fn(&[u8]) -> bool;

pub struct Record {
    pub id: Id,
    pub ticket: Ticket,
    pub head: Bytes,
    pub contents: Contents,
}

pub enum Contents {
    Inline(Bytes),
    Extent(Arc<Extent>),
}

/// Names a record as it was read. See [`Disk::still_has`].
#[derive(Clone, Copy)]
pub struct Ticket(Handle, Place);

impl Disk {
    /// Whether a read of this key is worth a thread. It waits for the index, up to `patience`.
    pub async fn has(&self, key: u64, patience: Duration) -> bool {
        let is_listed = || self.catalog.lock().variants(key).next().is_some();
        let is_loading = !*self.is_loaded.borrow();
        if is_loading && !is_listed() && self.is_writable() {
            let mut is_loaded = self.is_loaded.subscribe();
            let _ = tokio::time::timeout(patience, is_loaded.wait_for(|&it| it)).await;
        }
        is_listed()
    }

    /// Every variant of a key. None, if the disk takes longer than `patience`.
    pub async fn read(self: &Arc<Self>, key: u64, patience: Duration) -> Vec<Record> {
        // Allocated by a reader's thread, a buffer would stay that thread's after it is freed.
        let length = self.catalog.lock().variants(key).next().map_or(0, |(_, place)| place.length);
        let (disk, buffer) = (Arc::clone(self), Vec::with_capacity(length as usize));
        self.off_thread(&self.readers, patience, move || disk.read_variants(key, buffer))
            .await
            .unwrap_or_default()
    }

    /// The same, but it blocks.
    pub fn read_now(self: &Arc<Self>, key: u64) -> Vec<Record> {
        self.read_variants(key, Vec::new())
    }

    /// `buffer` is for the first.
    fn read_variants(self: &Arc<Self>, key: u64, mut buffer: Vec<u8>) -> Vec<Record> {
        let handles: Vec<_> = self.catalog.lock().variants(key).map(|(handle, _)| handle).collect();
        let record = |handle| {
            let (place, head, rest) = self.read_listed(handle, take(&mut buffer)).ok()??;
            let contents = match place.body {
                0 => Contents::Inline(rest),
                _ => Contents::Extent(self.open_extent(handle, &place, &head, &rest)?),
            };
            Some(Record { id: place.id(), ticket: Ticket(handle, place), head, contents })
        };
        handles.into_iter().filter_map(record).collect()
    }

    /// Whether the record has been neither removed nor replaced since it was read.
    pub fn still_has(&self, Ticket(handle, then): Ticket) -> bool {
        self.catalog.lock().ledger.get(handle) == Some(&then)
    }

    /// `None` if it has gone. A damaged one is dropped.
    fn read_listed(
        &self,
        handle: Handle,
        mut buffer: Vec<u8>,
    ) -> io::Result<Option<(Place, Bytes, Bytes)>> {
        loop {
            let catalog = self.catalog.lock();
            let Some(&place) = catalog.ledger.get(handle) else { return Ok(None) };
            let unwritten = catalog.unwritten.get(&handle).cloned();
            drop(catalog);
            let bytes = unwritten.map_or_else(|| self.read_bytes(&place, take(&mut buffer)), Ok);
            match bytes.and_then(|it| format::read_record(it, &place).ok_or_else(wrong_checksum)) {
                Ok((head, rest)) => return Ok(Some((place, head, rest))),
                // Its pack has been compacted.
                Err(_) if !self.still_has(Ticket(handle, place)) => {}
                Err(error) if is_damage(&error) => {
                    self.note_damage(&pack_name(place.pack), &error);
                    self.drop_entry(handle, &place);
                    return Ok(None);
                }
                Err(error) => {
                    self.note_failure(&error);
                    return Err(error);
                }
            }
        }
    }

    pub(crate) fn read_bytes(&self, place: &Place, mut bytes: Vec<u8>) -> io::Result<Bytes> {
        bytes.resize(place.length as usize, 0);
        self.files.open(&pack_name(place.pack))?.read_at(&mut bytes, place.offset.into())?;
        Ok(bytes.into())
    }

    fn open_extent(
        self: &Arc<Self>,
        handle: Handle,
        place: &Place,
        head: &[u8],
        table: &[u8],
    ) -> Option<Arc<Extent>> {
        let known = self.catalog.lock().bodies.get(&place.body)?.extent.upgrade();
        let opened = match known {
            Some(extent) => extent.check_file().map(|()| extent),
            None => self.extent_from(place, head, table),
        };
        let extent = opened.inspect_err(|error| match is_damage(error) {
            true => {
                self.note_damage(&body_name(place.body), error);
                self.drop_entry(handle, place);
            }
            false => self.note_failure(error),
        });
        let (extent, mut catalog) = (extent.ok()?, self.catalog.lock());
        let body = catalog.bodies.get_mut(&place.body).filter(|body| body.listed.is_some())?;
        // Another request may have opened it in the meantime.
        let extent = body.extent.upgrade().unwrap_or(extent);
        body.extent = Arc::downgrade(&extent);
        if extent.version != 0 {
            catalog.versions.insert(extent.version, Arc::downgrade(&extent));
        }
        catalog.keep_open(&extent);
        Some(extent)
    }

    fn extent_from(
        self: &Arc<Self>,
        place: &Place,
        head: &[u8],
        table: &[u8],
    ) -> io::Result<Arc<Extent>> {
        let table = Table::read(table).ok_or_else(wrong_checksum)?;
        let name = body_name(place.body);
        let file = self.files.edit(&name).or_else(|_| self.files.open(&name))?;
        Extent::opened(self, place, head, table, file)
    }

    /// Reads all of a body that is not listed yet.
    pub(crate) fn check_body(self: &Arc<Self>, place: &Place) -> io::Result<()> {
        let record = format::read_record(self.read_bytes(place, Vec::new())?, place);
        let (head, table) = record.ok_or_else(wrong_checksum)?;
        self.extent_from(place, &head, &table)?.check_now(0..u64::MAX)
    }

    /// Removes the records whose heads `pick` chooses, or all of them, and gives their ids. One that
    /// cannot be read goes too, since it may be one of them. It blocks for a while.
    pub fn remove_all(self: &Arc<Self>, pick: Option<Pick<'_>>) -> Vec<Id> {
        drop(self.writer());
        // Bodies that are not listed yet cannot be told apart, so none is added to any more.
        self.catalog.lock().versions.clear();
        let mut removed = Vec::new();
        // In large groups, each in the order of the files, so that the disk reads ahead.
        for group in (0..).step_by(16 * PLACES_AT_A_TIME) {
            let mut places = Vec::new();
            for start in (group..).step_by(PLACES_AT_A_TIME).take(16) {
                let catalog = self.catalog.lock();
                match catalog.ledger.walk(start..start + PLACES_AT_A_TIME) {
                    Some(some) => places.extend(some.map(|(it, at)| (at.pack, at.offset, it))),
                    None if start == group => return removed,
                    None => break,
                }
            }
            places.sort_unstable_by_key(|&(pack, offset, _)| (pack, offset));
            for (.., handle) in places {
                let is_spared = |pick: Pick<'_>| matches!(self.read_listed(handle, Vec::new()), Ok(Some((_, head, _))) if !pick(&head));
                if !pick.is_some_and(is_spared) {
                    removed.extend(self.catalog.lock().remove(handle));
                }
            }
        }
        removed
    }

    /// Each record's key and size. It blocks for a while.
    pub fn sizes(&self) -> Vec<(u64, u64)> {
        let places = self.places(|_| true);
        let sized = places.chunks(PLACES_AT_A_TIME).flat_map(|places| {
            let catalog = self.catalog.lock();
            places.iter().map(|(_, place)| (place.key, catalog.size_of(place))).collect::<Vec<_>>()
        });
        sized.collect()
    }
}
