//! What the reading side and the writing side of one request know of each other.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tokio::sync::Notify;

/// Both sides run in one task. The fields are atomic only so that the task can change threads.
#[derive(Default)]
pub(super) struct Progress {
    sent: AtomicU64,
    awaiting_origin: AtomicBool,
    uploading: AtomicBool,
    client_fault: AtomicBool,
    upload_ended: Notify,
}

impl Progress {
    pub(super) fn count_sent(&self, bytes: u64) {
        self.sent.store(self.sent() + bytes, Relaxed);
    }

    /// Body bytes that the client has been sent.
    pub(super) fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    pub(super) async fn awaiting_origin<T>(&self, wait: impl Future<Output = T>) -> T {
        self.awaiting_origin.store(true, Relaxed);
        let result = wait.await;
        self.awaiting_origin.store(false, Relaxed);
        result
    }

    pub(super) fn is_awaiting_origin(&self) -> bool {
        self.awaiting_origin.load(Relaxed)
    }

    pub(super) fn set_uploading(&self, is_uploading: bool) {
        self.uploading.store(is_uploading, Relaxed);
    }

    /// Whether some of the request's body is still unread.
    pub(super) fn is_uploading(&self) -> bool {
        self.uploading.load(Relaxed)
    }

    /// Says that the request's body has been read, or that the origin wants no more of it.
    pub(super) fn end_upload(&self) {
        self.upload_ended.notify_one();
    }

    /// Waits for [`Self::end_upload`], unless the whole body has been read.
    pub(super) async fn upload_ended(&self) {
        if self.is_uploading() {
            self.upload_ended.notified().await;
        }
    }

    /// Says that the client has sent a bad request or body, or has gone.
    pub(super) fn note_client_fault(&self) {
        self.client_fault.store(true, Relaxed);
    }

    pub(super) fn has_client_fault(&self) -> bool {
        self.client_fault.load(Relaxed)
    }
}
