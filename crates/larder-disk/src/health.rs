//! Disk failures: each outage logs one warning, and writes pause briefly before they are retried.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::{Disk, lacks_descriptors};

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A failure this soon after the previous one gets no warning of its own.
const WARNING_INTERVAL: Duration = Duration::from_secs(600);
/// For this long after the file system was full, the tier does not grow: new objects evict old
/// ones.
pub(crate) const NO_GROWTH_AFTER_FULL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Health {
    failed: Option<Instant>,
    damaged: Option<Instant>,
}

fn should_warn(last: &mut Option<Instant>) -> bool {
    last.replace(Instant::now()).is_none_or(|last| last.elapsed() > WARNING_INTERVAL)
}

impl Disk {
    /// False just after a failure, and once the disk is closed.
    pub fn is_writable(&self) -> bool {
        self.health.lock().failed.is_none_or(|failed| failed.elapsed() > RETRY_DELAY)
            && !self.is_closed.load(Relaxed)
    }

    /// Releases the body files that are kept open after use. The writer thread closes them.
    pub fn close_idle_files(&self) {
        self.catalog.lock().recent.clear();
    }

    pub(crate) fn report_failure(&self, error: &io::Error) {
        self.errors.fetch_add(1, Relaxed);
        if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
            self.catalog.lock().mark_full();
        } else if lacks_descriptors(error) {
            self.close_idle_files();
        }
        if should_warn(&mut self.health.lock().failed) && !self.is_closed.load(Relaxed) {
            let path = self.files.path().display();
            tracing::warn!(
                "cannot use the disk at {path}: {error}. Requests go on without it, and caching \
                 resumes when it works again"
            );
        }
    }

    pub(crate) fn report_damage(&self, name: &str, error: &io::Error) {
        self.damaged.fetch_add(1, Relaxed);
        if should_warn(&mut self.health.lock().damaged) {
            let path = self.files.path().join(name);
            tracing::warn!(
                "{} is damaged: {error}. What is damaged is dropped, and fetched again",
                path.display()
            );
        }
    }
}

pub(crate) fn too_slow() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "it is too slow")
}
