//! Opening and closing the tier, and the changes that callers make to it.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::Bytes;
use larder_policy::internal::{Clock, Ledger, Migration, UnixSeconds};
use larder_policy::{Config, PolicyKind};
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::{Semaphore, watch};

use crate::catalog::Catalog;
use crate::format::{self, BOOKMARK, Marker};
use crate::health::{Health, too_slow};
use crate::writer::Writer;
use crate::{File, Files, Id, TagSet};

pub const SMALLEST_SIZE: u64 = 1 << 20;
/// The policy's history. With this bound, a million objects take under 150 bytes of memory each.
const HISTORY_BYTES: u64 = 8 << 20;
/// Threads that may wait on the disk, for each of reading, writing and sending.
const THREADS: usize = 32;

pub struct Disk {
    pub(crate) files: Arc<dyn Files>,
    pub(crate) catalog: Mutex<Catalog>,
    /// Wakes the writer thread when the catalog has work for it.
    pub(crate) has_work: Condvar,
    /// Held for all I/O on the packs and the index, and taken before the catalog's lock.
    pub(crate) writer: Mutex<Writer>,
    /// Files for the writer thread to close, since closing can block.
    pub(crate) to_close: Mutex<Vec<Arc<dyn File>>>,
    pub(crate) bookmark: Mutex<Bookmark>,
    /// When the order was last saved, or found unchanged. Held while saving, and taken before the
    /// writer's lock.
    pub(crate) order_saved: Mutex<Instant>,
    /// As `order_saved`, for the tags.
    pub(crate) tags_saved: Mutex<Instant>,
    pub(crate) read_tags: OnceLock<fn(&[u8]) -> TagSet>,
    pub(crate) drain_hits: OnceLock<Box<dyn Fn() + Send + Sync>>,
    pub(crate) release_pages: OnceLock<fn()>,
    pub(crate) health: Mutex<Health>,
    pub(crate) is_loaded: watch::Sender<bool>,
    pub(crate) is_closed: AtomicBool,
    pub(crate) is_index_unsynced: AtomicBool,
    pub(crate) readers: Arc<Semaphore>,
    pub(crate) writers: Arc<Semaphore>,
    pub(crate) senders: Arc<Semaphore>,
    pub(crate) extent_writers: AtomicUsize,
    pub(crate) hits: AtomicU64,
    pub(crate) errors: AtomicU64,
    pub(crate) damaged: AtomicU64,
    size: AtomicU64,
    is_on: AtomicBool,
}

/// What a record says about its body.
#[derive(Default)]
pub struct Head {
    pub bytes: Bytes,
    /// From this time on, the record is evicted before any live one.
    pub dead_at: Option<UnixSeconds>,
    /// The tags that the [tag reader](Disk::set_tag_reader) would find in `bytes`.
    pub tags: TagSet,
}

#[derive(Clone)]
pub(crate) struct Bookmark {
    pub(crate) text: String,
    /// Whether the text has changed since it was last written.
    pub(crate) is_dirty: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub entries: u64,
    /// All that the files take, with writes under way and space that is not reclaimed yet.
    pub bytes: u64,
    pub capacity: u64,
    pub evictions: u64,
    pub hits: u64,
    pub errors: u64,
    pub damaged: u64,
    pub is_loaded: bool,
}

pub fn system_clock() -> Clock {
    Arc::new(|| {
        UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().try_into().unwrap_or(UnixSeconds::MAX)
    })
}

impl Disk {
    /// Checks the directory and returns at once; the index loads in the background. The caller must
    /// call [`Self::close`] when it is done. `clock` is as for [`Self::set_clock`], and is given
    /// here because loading may evict.
    pub fn open(
        files: Arc<dyn Files>,
        config: Config,
        clock: Option<Clock>,
    ) -> io::Result<Arc<Self>> {
        let marker_error = match format::check(&*files)? {
            Marker::Valid => None,
            Marker::Missing => format::mark(&*files).err(),
        };
        let marker = if marker_error.is_none() { Marker::Valid } else { Marker::Missing };
        // A full or read-only disk may recover, but a wrong owner is a mistake.
        if let Some(error) =
            marker_error.as_ref().filter(|e| e.kind() == io::ErrorKind::PermissionDenied)
        {
            return Err(error.kind().into());
        }
        let bookmark = format::read_small(&*files, BOOKMARK)?.unwrap_or_default();
        let threads = || Arc::new(Semaphore::new(THREADS));
        let disk = Arc::new(Self {
            files,
            catalog: Mutex::new(Catalog::new(ledger_config(config), clock)),
            has_work: Condvar::new(),
            writer: Mutex::new(Writer::new(marker)),
            to_close: Mutex::default(),
            bookmark: Mutex::new(Bookmark { text: bookmark, is_dirty: false }),
            order_saved: Mutex::new(Instant::now()),
            tags_saved: Mutex::new(Instant::now()),
            read_tags: OnceLock::new(),
            drain_hits: OnceLock::new(),
            release_pages: OnceLock::new(),
            health: Mutex::default(),
            is_loaded: watch::Sender::new(false),
            is_closed: AtomicBool::new(false),
            is_index_unsynced: AtomicBool::new(true),
            readers: threads(),
            writers: threads(),
            senders: threads(),
            extent_writers: AtomicUsize::new(0),
            hits: AtomicU64::new(0),
            errors: AtomicU64::new(0),
            damaged: AtomicU64::new(0),
            size: AtomicU64::new(config.bounds().0),
            is_on: AtomicBool::new(stores_anything(config)),
        });
        if let Some(error) = &marker_error {
            disk.report_failure(error);
        }
        let start = |name: &str, work: fn(Arc<Self>)| {
            let disk = Arc::clone(&disk);
            std::thread::Builder::new().name(name.into()).spawn(move || work(disk))
        };
        start("larder-disk", Self::write_loop)?;
        start("larder-sync", Self::sync_loop)?;
        start("larder-tags", Self::tags_loop)?;
        Ok(disk)
    }

    /// Writes out pending records, the order and the tags, and unlocks the directory. Blocks.
    pub fn close(self: &Arc<Self>) {
        match self.flush().and_then(|()| self.sync()) {
            Ok(()) => {
                self.save_order();
                self.save_tags();
            }
            Err(error) => self.report_failure(&error),
        }
        self.abandon();
    }

    /// Stops as a crash would, with nothing more written.
    pub fn abandon(&self) {
        self.is_closed.store(true, Relaxed);
        self.has_work.notify_all();
        drop(self.writer.try_lock_for(Duration::from_secs(5)));
        self.catalog.lock().recent.clear();
        self.files.unlock();
    }

    /// Replaces the system's clock as the one by which records die. With `None`, no record is dead.
    pub fn set_clock(&self, clock: Option<Clock>) {
        self.catalog.lock().ledger.set_clock(clock);
    }

    /// False if the disk's policy stores nothing.
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn capacity(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Bodies up to this length are kept inside their records.
    pub fn inline_limit(&self) -> u64 {
        (crate::space::pack_size(self.capacity()) / 2).min(128 * 1024)
    }

    /// The length of the largest body that could fit.
    pub fn largest_body(&self) -> u64 {
        let usable = crate::space::usable(self.capacity());
        usable.saturating_sub(usable / 1024 + 32 * 1024)
    }

    pub fn usage(&self) -> Usage {
        let catalog = self.catalog.lock();
        Usage {
            entries: catalog.ledger.entries() as u64,
            bytes: catalog.used(),
            capacity: catalog.size,
            evictions: catalog.ledger.evictions(),
            hits: self.hits.load(Relaxed),
            errors: self.errors.load(Relaxed),
            damaged: self.damaged.load(Relaxed),
            is_loaded: catalog.removed_early.is_none(),
        }
    }

    /// Stores a record with its body inside, in place of any with this id.
    pub fn put(&self, id: Id, head: &Head, body: &[&[u8]]) {
        if self.is_writable() {
            let record = format::write_record(id, 0, &head.bytes, body);
            self.catalog.lock().put(id, 0, record, head);
            self.has_work.notify_one();
        } else {
            self.remove(id);
        }
    }

    /// Tells the policy of hits on these records, or on their copies in memory.
    pub fn touch(&self, ids: impl IntoIterator<Item = Id>) {
        let mut catalog = self.catalog.lock();
        for id in ids {
            if let Some(found) = catalog.find(id) {
                catalog.ledger.hit(found.handle);
                catalog.uses.hit(found.handle);
                catalog.has_order_changed = true;
            }
        }
    }

    pub fn count_hit(&self, id: Id) {
        self.hits.fetch_add(1, Relaxed);
        self.touch([id]);
    }

    /// Like every removal, this takes effect at once, and is durable after [`Self::commit`].
    pub fn remove(&self, id: Id) {
        self.catalog.lock().remove_id(id);
        self.has_work.notify_one();
    }

    /// Removes every variant, and gives their ids.
    pub fn remove_key(&self, key: u64) -> Vec<Id> {
        let mut catalog = self.catalog.lock();
        catalog.record_early_removal(key);
        let has_other_key = |extent: Arc<crate::Extent>| extent.id.key != key;
        catalog.versions.retain(|_, extent| extent.upgrade().is_some_and(has_other_key));
        let handles: Vec<_> = catalog.variants(key).map(|(handle, _)| handle).collect();
        let removed: Vec<_> = handles.into_iter().filter_map(|it| catalog.remove(it)).collect();
        if !removed.is_empty() {
            self.has_work.notify_one();
        }
        removed
    }

    /// Changes the size and the policy, and keeps the records that still fit. Blocks.
    pub fn reconfigure(&self, config: Config) {
        let mut catalog = self.catalog.lock();
        let mut victims = Vec::new();
        let (size, max_entries) = config.bounds();
        for evicted in 1.. {
            let ledger = &catalog.ledger;
            if (ledger.bytes() <= size && ledger.entries() as u64 <= max_entries)
                || catalog.evict().is_none()
            {
                break;
            } else if evicted % 128 == 0 {
                MutexGuard::bump(&mut catalog);
            }
        }
        catalog.ledger.reconfigure(ledger_config(config), |handle, location| {
            victims.push((handle, location))
        });
        victims.into_iter().for_each(|(handle, location)| catalog.clean_up(handle, &location));
        catalog.size = size;
        self.size.store(size, Relaxed);
        self.is_on.store(stores_anything(config), Relaxed);
        while (0..128)
            .all(|_| catalog.ledger.migrate_entry(|location| location.key) == Migration::Moved)
        {
            MutexGuard::bump(&mut catalog);
        }
        self.has_work.notify_one();
    }

    /// A line of text that is stored with the objects. A new bookmark becomes durable only after
    /// every earlier removal has.
    pub fn bookmark(&self) -> String {
        self.bookmark.lock().text.clone()
    }

    pub fn set_bookmark(&self, text: String) {
        let mut bookmark = self.bookmark.lock();
        if bookmark.text != text {
            *bookmark = Bookmark { text, is_dirty: true };
        }
    }

    /// Runs `work` on one of `threads`, and waits no longer than `timeout` for it.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        &self,
        threads: &Arc<Semaphore>,
        timeout: Duration,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let done = tokio::time::timeout(timeout, async {
            let permit = Arc::clone(threads).acquire_owned().await.ok()?;
            tokio::task::spawn_blocking(move || (work(), permit).0).await.ok()
        });
        done.await.inspect_err(|_| self.report_failure(&too_slow())).ok()?
    }
}

fn stores_anything(config: Config) -> bool {
    Ledger::<()>::new(config).max_bytes() > 0
}

/// The configuration for the disk's ledger. A policy that stores nothing turns the tier off, but
/// must not empty it, so the default policy takes its place.
fn ledger_config(config: Config) -> Config {
    let (size, entries) = config.bounds();
    let default = Config::new(PolicyKind::default(), size).max_entries(entries);
    let config = if stores_anything(config) { config } else { default };
    config.always_admit(true).history_within(HISTORY_BYTES)
}
