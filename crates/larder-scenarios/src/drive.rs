//! A file system in memory, which fails, hangs or loses power when a test says so.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};

use larder_store::disk::{File, FileEntry, Files, Stamp};

const SECTOR: usize = 512;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    Writes(ErrorKind),
    Everything(ErrorKind),
    Hang,
}

#[derive(Default)]
struct FaultInjector {
    fault: Mutex<Fault>,
    changed: Condvar,
}

#[derive(Default)]
pub struct Drive {
    faults: Arc<FaultInjector>,
    names: Mutex<Directory>,
}

#[derive(Default)]
struct Directory {
    now: BTreeMap<String, Arc<Inode>>,
    /// The files as of the directory's last sync.
    synced: BTreeMap<String, Arc<Inode>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    /// Creating, writing or truncating a file, which [`Fault::Writes`] fails.
    Write,
    Other,
}

struct Inode {
    faults: Arc<FaultInjector>,
    bytes: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    now: Vec<u8>,
    synced: Vec<u8>,
    changes: i64,
}

impl FaultInjector {
    fn allow(&self, operation: Operation) -> io::Result<()> {
        let fault = self.changed.wait_while(self.fault.lock().unwrap(), |it| *it == Fault::Hang);
        match *fault.unwrap() {
            Fault::Writes(kind) if operation == Operation::Write => Err(kind.into()),
            Fault::Everything(kind) => Err(kind.into()),
            _ => Ok(()),
        }
    }
}

impl Drive {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    pub fn set(&self, fault: Fault) {
        *self.faults.fault.lock().unwrap() = fault;
        self.faults.changed.notify_all();
    }

    /// The bytes that the drive's files take, with each file rounded up to 4 KiB.
    pub fn bytes(&self) -> u64 {
        let names = self.names.lock().unwrap();
        names
            .now
            .values()
            .map(|it| it.bytes.lock().unwrap().now.len().next_multiple_of(4096) as u64)
            .sum()
    }

    /// Flips a bit at `offset` in each file whose name begins with `prefix`. Stamps do not change.
    pub fn rot(&self, prefix: &str, offset: usize) {
        for (_, inode) in
            self.names.lock().unwrap().now.iter().filter(|(name, _)| name.starts_with(prefix))
        {
            inode.bytes.lock().unwrap().now[offset] ^= 1;
        }
    }

    /// The drive as a power cut might leave it: each name and sector that was not synced survives with
    /// probability `chance`.
    pub fn after_power_cut(&self, random: &mut fastrand::Rng, chance: f64) -> Arc<Self> {
        let drive = Self::new();
        let mut kept = BTreeMap::new();
        let fault = std::mem::replace(&mut *self.faults.fault.lock().unwrap(), Fault::Hang);
        let Directory { now, synced } = &*self.names.lock().unwrap();
        for name in now.keys().chain(synced.keys().filter(|name| !now.contains_key(*name))) {
            let Some(inode) = if random.f64() < chance { now } else { synced }.get(name) else {
                continue;
            };
            let Contents { now, synced, .. } = &*inode.bytes.lock().unwrap();
            let mut bytes = synced.clone();
            bytes.resize(if random.f64() < chance.sqrt() { now.len() } else { synced.len() }, 0);
            for (old, new) in bytes.chunks_mut(SECTOR).zip(now.chunks(SECTOR)) {
                if random.f64() < chance && old.len() == new.len() {
                    old.copy_from_slice(new);
                }
            }
            kept.insert(name.clone(), drive.inode(bytes));
        }
        self.set(fault);
        *drive.names.lock().unwrap() = Directory { now: kept.clone(), synced: kept };
        drive
    }

    fn inode(&self, bytes: Vec<u8>) -> Arc<Inode> {
        let contents = Contents { now: bytes.clone(), synced: bytes, changes: 1 };
        Arc::new(Inode { faults: Arc::clone(&self.faults), bytes: contents.into() })
    }
}

impl Files for Drive {
    fn path(&self) -> &Path {
        Path::new("drive")
    }

    fn list(&self) -> io::Result<Vec<FileEntry>> {
        self.faults.allow(Operation::Other)?;
        let length = |inode: &Inode| inode.bytes.lock().unwrap().now.len() as u64;
        Ok(self
            .names
            .lock()
            .unwrap()
            .now
            .iter()
            .map(|(name, it)| FileEntry { name: name.clone(), length: length(it) })
            .collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.faults.allow(Operation::Other)?;
        Ok(self.names.lock().unwrap().now.get(name).cloned().ok_or(ErrorKind::NotFound)?)
    }

    fn edit(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open(name)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.faults.allow(Operation::Write)?;
        let inode = self.inode(Vec::new());
        let names = &mut self.names.lock().unwrap().now;
        if names.contains_key(name) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        names.insert(name.into(), Arc::clone(&inode));
        Ok(inode)
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.faults.allow(Operation::Other)?;
        self.names.lock().unwrap().now.remove(name);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.faults.allow(Operation::Other)?;
        let Directory { now, synced } = &mut *self.names.lock().unwrap();
        synced.clone_from(now);
        Ok(())
    }

    fn unlock(&self) {}
}

impl Inode {
    fn change(&self, change: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        self.faults.allow(Operation::Write)?;
        let mut contents = self.bytes.lock().unwrap();
        change(&mut contents.now);
        contents.changes += 1;
        Ok(())
    }
}

impl File for Inode {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.faults.allow(Operation::Other)?;
        let contents = self.bytes.lock().unwrap();
        let wanted = contents.now.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(wanted.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let start = offset as usize;
        let end = offset as usize + bytes.len();
        self.change(|now| {
            now.extend_from_slice(&vec![0; end.saturating_sub(now.len())]);
            now[start..end].copy_from_slice(bytes);
        })
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.change(|now| now.resize(length as usize, 0))
    }

    fn sync(&self) -> io::Result<()> {
        self.faults.allow(Operation::Other)?;
        let Contents { now, synced, .. } = &mut *self.bytes.lock().unwrap();
        synced.clone_from(now);
        Ok(())
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.faults.allow(Operation::Other)?;
        let contents = self.bytes.lock().unwrap();
        Ok(Stamp { length: contents.now.len() as u64, changed: (contents.changes, 0) })
    }
}
