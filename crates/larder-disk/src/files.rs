//! The file system as the disk tier sees it. Tests substitute one that fails or loses writes.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;

pub struct FileEntry {
    pub name: String,
    pub length: u64,
}

pub trait Files: Send + Sync {
    /// The directory's path, for messages.
    fn path(&self) -> &Path;
    fn list(&self) -> io::Result<Vec<FileEntry>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Opens an existing file for reading and writing.
    fn edit(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Fails if the file exists.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn delete(&self, name: &str) -> io::Result<()>;
    /// Makes the directory's entries durable.
    fn sync(&self) -> io::Result<()>;
    fn unlock(&self);
}

pub trait File: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn stamp(&self) -> io::Result<Stamp>;

    /// For `sendfile`.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// A pack or a body file, with the number in its name.
pub(crate) struct NumberedFile {
    pub(crate) number: u32,
    pub(crate) file: Arc<dyn File>,
}

/// A file's length and change time. The stamp differs once any process has changed the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub length: u64,
    /// The inode's `ctime`, in seconds and nanoseconds.
    pub changed: (i64, i64),
}

/// A real directory, locked against other processes until this value is dropped.
pub struct Folder {
    path: PathBuf,
    handle: fs::File,
}

impl Folder {
    /// Creates the directory if need be, readable by its owner alone, since replies may be private.
    pub fn open(path: &Path) -> io::Result<Arc<Self>> {
        if path.exists() && !path.is_dir() {
            return Err(io::Error::other("it is not a directory"));
        }
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let handle = fs::File::open(path)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other(
                "another larder is using it, and holds its lock; give each its own",
            ),
            TryLockError::Error(error) => error,
        })?;
        Ok(Arc::new(Self { path: path.into(), handle }))
    }
}

impl Files for Folder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<FileEntry>> {
        let describe = |entry: fs::DirEntry| {
            let length = entry.metadata().map_or(0, |metadata| metadata.len());
            FileEntry { name: entry.file_name().to_string_lossy().into_owned(), length }
        };
        fs::read_dir(&self.path)?.map(|entry| entry.map(describe)).collect()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::open(self.path.join(name))?))
    }

    fn edit(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::options().read(true).write(true).open(self.path.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut options = fs::File::options();
        options.read(true).write(true).create_new(true).mode(0o600);
        Ok(Arc::new(options.open(self.path.join(name))?))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    fn unlock(&self) {
        let _ = self.handle.unlock();
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn stamp(&self) -> io::Result<Stamp> {
        let metadata = self.metadata()?;
        Ok(Stamp { length: metadata.len(), changed: (metadata.ctime(), metadata.ctime_nsec()) })
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }
}

/// Whether the error means that data is lost or corrupt, and not just unavailable for a while.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    const EIO: i32 = 5;
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof | ErrorKind::InvalidData)
        || error.raw_os_error() == Some(EIO)
}

/// Whether the process, or the whole system, has no descriptor left.
pub fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

pub(crate) fn wrong_checksum() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a checksum is wrong")
}
