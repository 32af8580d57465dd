//! Work that must be finished although its caller has gone. A future is dropped when its client
//! resets or its time runs out, and others may be counting on what it does.

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// Fetches that others may be waiting for.
pub(crate) static FETCHES: Detached = Detached::at_most(4096);
/// Purges and invalidations. They have a limit of their own, so that slow fetches cannot crowd them out.
pub(crate) static REMOVALS: Detached = Detached::at_most(65_536);

/// A limit on such work, which holds no client's connection and so escapes the limit on connections.
pub(crate) struct Detached(Semaphore);

impl Detached {
    const fn at_most(tasks: usize) -> Self {
        Self(Semaphore::const_new(tasks))
    }

    /// Runs `work` in a task of its own, or drops it if the limit has been reached.
    pub(crate) fn spawn(&'static self, work: impl Future<Output: Send> + Send + 'static) {
        if let (Ok(runtime), Ok(place)) = (Handle::try_current(), self.0.try_acquire()) {
            runtime.spawn(async move {
                work.await;
                drop(place);
            });
        }
    }

    /// Awaits `work`, which goes on by itself if this future is dropped first.
    pub(crate) async fn finish<T: Send + 'static>(
        &'static self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let mut unfinished = Unfinished { places: self, work: Box::pin(work), is_done: false };
        let result = (&mut unfinished.work).await;
        unfinished.is_done = true;
        result
    }
}

struct Unfinished<T: Send + 'static> {
    places: &'static Detached,
    work: BoxFuture<'static, T>,
    is_done: bool,
}

impl<T: Send + 'static> Drop for Unfinished<T> {
    fn drop(&mut self) {
        if !self.is_done && !std::thread::panicking() {
            self.places.spawn(std::mem::replace(&mut self.work, Box::pin(std::future::pending())));
        }
    }
}
