//! Work that must be finished although its caller has gone. A future is dropped when its client
//! resets or its time runs out, and others may be counting on what it does.

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// No connection is held for this work, so the limit on connections does not bound it.
static PLACES: Semaphore = Semaphore::const_new(4096);

/// Runs `work` in a task of its own. It is dropped if very many such tasks are running.
pub(crate) fn detach(work: impl Future<Output: Send> + Send + 'static) {
    if let (Ok(runtime), Ok(place)) = (Handle::try_current(), PLACES.try_acquire()) {
        runtime.spawn(async move {
            work.await;
            drop(place);
        });
    }
}

/// Awaits `work`, which goes on by itself if this future is dropped first.
pub(crate) async fn finish_even_if_dropped<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    struct Unfinished<T: Send + 'static> {
        work: BoxFuture<'static, T>,
        is_done: bool,
    }
    impl<T: Send + 'static> Drop for Unfinished<T> {
        fn drop(&mut self) {
            if !self.is_done && !std::thread::panicking() {
                detach(std::mem::replace(&mut self.work, Box::pin(std::future::pending())));
            }
        }
    }
    let mut unfinished = Unfinished { work: Box::pin(work), is_done: false };
    let result = (&mut unfinished.work).await;
    unfinished.is_done = true;
    result
}
