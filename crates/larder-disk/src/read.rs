//! Reading records: those of one key for a request, or one at a time for a purge.

use std::collections::HashMap;
use std::io;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use larder_policy::internal::Handle;

use crate::files::{is_damage, wrong_checksum};
use crate::format::{self, Location, RawRecord, Table, body_name, pack_name};
use crate::space::WALK_BATCH;
use crate::{Disk, Extent, Id};

pub struct Record {
    pub id: Id,
    pub reference: RecordRef,
    pub head: Bytes,
    pub contents: Contents,
}

pub enum Contents {
    Inline(Bytes),
    Extent(Arc<Extent>),
}

/// A record's ledger entry and its location when it was looked up. See [`Disk::is_current`].
#[derive(Clone, Copy)]
pub struct RecordRef {
    pub(crate) handle: Handle,
    pub(crate) location: Location,
}

impl Disk {
    /// Whether the index has this key, so that a read is worth a thread. Waits up to `timeout` for
    /// the index to load.
    pub async fn contains(&self, key: u64, timeout: Duration) -> bool {
        let is_indexed = || self.catalog.lock().variants(key).next().is_some();
        let is_loading = !*self.is_loaded.borrow();
        if is_loading && !is_indexed() && self.is_writable() {
            let mut is_loaded = self.is_loaded.subscribe();
            let _ = tokio::time::timeout(timeout, is_loaded.wait_for(|&it| it)).await;
        }
        is_indexed()
    }

    /// Every variant of a key, or no records if the disk takes longer than `timeout`.
    pub async fn read(self: &Arc<Self>, key: u64, timeout: Duration) -> Vec<Record> {
        // Allocate here: the allocator would keep a reader thread's freed buffer for that thread.
        let length =
            self.catalog.lock().variants(key).next().map_or(0, |(_, location)| location.length);
        let disk = Arc::clone(self);
        let buffer = Vec::with_capacity(length as usize);
        self.run_blocking(&self.readers, timeout, move || disk.read_variants(key, buffer))
            .await
            .unwrap_or_default()
    }

    /// As [`Self::read`], but blocks.
    pub fn read_blocking(self: &Arc<Self>, key: u64) -> Vec<Record> {
        self.read_variants(key, Vec::new())
    }

    /// The first variant is read into `buffer`.
    fn read_variants(self: &Arc<Self>, key: u64, mut buffer: Vec<u8>) -> Vec<Record> {
        let handles: Vec<_> = self.catalog.lock().variants(key).map(|(handle, _)| handle).collect();
        let record = |handle| {
            let RawRecord { location, head, rest } =
                self.read_by_handle(handle, take(&mut buffer)).ok()??;
            let contents = match location.body {
                0 => Contents::Inline(rest),
                _ => Contents::Extent(self.open_extent(handle, &location, &head, &rest)?),
            };
            Some(Record {
                id: location.id(),
                reference: RecordRef { handle, location },
                head,
                contents,
            })
        };
        handles.into_iter().filter_map(record).collect()
    }

    /// Whether the record has been neither removed nor replaced since it was read.
    pub fn is_current(&self, RecordRef { handle, location }: RecordRef) -> bool {
        self.catalog.lock().ledger.get(handle) == Some(&location)
    }

    /// `None` if the record has been removed, or is damaged. A damaged record is dropped.
    pub(crate) fn read_by_handle(
        &self,
        handle: Handle,
        mut buffer: Vec<u8>,
    ) -> io::Result<Option<RawRecord>> {
        loop {
            let catalog = self.catalog.lock();
            let Some(&location) = catalog.ledger.get(handle) else { return Ok(None) };
            let unwritten = catalog.unwritten.get(&handle).cloned();
            drop(catalog);
            let bytes = unwritten.map_or_else(|| self.read_bytes(&location, take(&mut buffer)), Ok);
            match bytes.and_then(|it| format::read_record(it, &location).ok_or_else(wrong_checksum))
            {
                Ok(record) => return Ok(Some(record)),
                // Compaction has moved the record, so read it again.
                Err(_) if !self.is_current(RecordRef { handle, location }) => {}
                Err(error) if is_damage(&error) => {
                    self.report_damage(&pack_name(location.pack), &error);
                    self.drop_entry(handle, &location);
                    return Ok(None);
                }
                Err(error) => {
                    self.report_failure(&error);
                    return Err(error);
                }
            }
        }
    }

    pub(crate) fn read_bytes(&self, location: &Location, mut bytes: Vec<u8>) -> io::Result<Bytes> {
        bytes.resize(location.length as usize, 0);
        self.files.open(&pack_name(location.pack))?.read_at(&mut bytes, location.offset.into())?;
        Ok(bytes.into())
    }

    fn open_extent(
        self: &Arc<Self>,
        handle: Handle,
        location: &Location,
        head: &[u8],
        table: &[u8],
    ) -> Option<Arc<Extent>> {
        let known = self.catalog.lock().bodies.get(&location.body)?.extent.upgrade();
        let opened = match known {
            Some(extent) => extent.check_file().map(|()| extent),
            None => self.extent_from(location, head, table),
        };
        let extent = opened.inspect_err(|error| match is_damage(error) {
            true => {
                self.report_damage(&body_name(location.body), error);
                self.drop_entry(handle, location);
            }
            false => self.report_failure(error),
        });
        let extent = extent.ok()?;
        let mut catalog = self.catalog.lock();
        let body = catalog.bodies.get_mut(&location.body).filter(|body| body.record.is_some())?;
        // Another request may have opened the body in the meantime.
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
        location: &Location,
        head: &[u8],
        table: &[u8],
    ) -> io::Result<Arc<Extent>> {
        let table = Table::read(table).ok_or_else(wrong_checksum)?;
        let name = body_name(location.body);
        let file = self.files.edit(&name).or_else(|_| self.files.open(&name))?;
        Extent::opened(self, location, head, table, file)
    }

    /// Verifies every slice of a body whose record is not in the catalog yet.
    pub(crate) fn check_body(self: &Arc<Self>, location: &Location) -> io::Result<()> {
        let record = format::read_record(self.read_bytes(location, Vec::new())?, location);
        let RawRecord { head, rest: table, .. } = record.ok_or_else(wrong_checksum)?;
        self.extent_from(location, &head, &table)?.check_blocking(0..u64::MAX)
    }

    /// The total size of each key's records. Blocks.
    pub fn size_by_key(&self) -> HashMap<u64, u64> {
        let mut sizes = HashMap::new();
        for locations in self.locations(|_| true).chunks(WALK_BATCH) {
            let catalog = self.catalog.lock();
            for (_, location) in locations {
                *sizes.entry(location.key).or_default() += catalog.size_of(location);
            }
        }
        sizes
    }
}
