//! Applying and undoing content codings. The work runs on the blocking pool, a few jobs at a time, so it never
//! holds up a thread that serves. Nothing here knows of requests or the store.

mod decode;
mod encode;
mod stream;

use std::sync::LazyLock;

use tokio::sync::Semaphore;

pub use decode::{content_codings, undo_coding};
pub(crate) use encode::Encoder;
pub(crate) use stream::{SHORTEST_CODED, StreamSlot, WAIT_FOR_BODY, is_tiny};

use crate::base::Failure;

/// How many jobs run at once: one for each core, up to 8.
pub(crate) fn parallelism() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(8)
}

/// Runs a short job on the blocking pool. Jobs take their turns in order.
pub(crate) async fn run_blocking<T: Send + 'static>(
    job: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    static TURNS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(parallelism()));
    let turn = TURNS.acquire().await;
    let done = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        job()
    });
    done.await.map_err(|error| Failure::bad_gateway(format!("a content coding failed: {error}")))?
}
