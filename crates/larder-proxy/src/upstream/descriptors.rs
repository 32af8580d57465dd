//! Running out of descriptors. What is kept open for later must not starve what is needed now.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use larder_store::disk::lacks_descriptors;

use crate::{Failure, Proxy};

/// The disk's files are closed by another thread.
const CLOSING_PAUSE: Duration = Duration::from_millis(10);

impl Proxy {
    pub(crate) fn free_descriptors(&self) {
        self.successor().as_deref().unwrap_or(self).upstream.pool.clear();
        self.store.any_disk().into_iter().for_each(|disk| disk.close_idle_files());
    }

    /// Makes a second attempt if the first may have failed for want of a descriptor.
    pub(crate) async fn making_room<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T, Failure> {
        match attempt().await {
            Err(_) if has_none_left() => self.free_descriptors(),
            result => return result,
        }
        tokio::time::sleep(CLOSING_PAUSE).await;
        attempt().await
    }
}

/// The error itself does not tell, since a resolver may report it as an unknown name.
fn has_none_left() -> bool {
    UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).is_err_and(|error| lacks_descriptors(&error))
}
