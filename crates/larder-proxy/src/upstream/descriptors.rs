//! Running out of file descriptors. What is kept open for later must not starve what is needed now.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use larder_store::disk::lacks_descriptors;
use parking_lot::Mutex;

use super::pool::Pool;
use crate::base::Failure;

/// The disk's files are closed by another thread, which gets this long to do so.
const CLOSING_PAUSE: Duration = Duration::from_millis(10);

/// The holders of descriptors that can be closed at any time.
pub(crate) struct Descriptors {
    /// The pool of the latest settings. Earlier pools keep no connections.
    pool: Mutex<Arc<Pool>>,
    close_idle_files: Box<dyn Fn() + Send + Sync>,
}

impl Descriptors {
    pub(super) fn new(
        pool: &Arc<Pool>,
        close_idle_files: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self { pool: Mutex::new(Arc::clone(pool)), close_idle_files: Box::new(close_idle_files) }
    }

    pub(super) fn set_pool(&self, pool: &Arc<Pool>) {
        *self.pool.lock() = Arc::clone(pool);
    }

    pub(crate) fn close_idle(&self) {
        self.pool.lock().clear();
        (self.close_idle_files)();
    }

    /// Makes a second attempt if the first may have failed for want of a descriptor.
    pub(super) async fn retry_if_exhausted<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T, Failure> {
        match attempt().await {
            Err(_) if are_exhausted() => self.close_idle(),
            result => return result,
        }
        tokio::time::sleep(CLOSING_PAUSE).await;
        attempt().await
    }
}

/// The attempt's own error does not tell, since a resolver may report this as an unknown name.
fn are_exhausted() -> bool {
    UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).is_err_and(|error| lacks_descriptors(&error))
}
