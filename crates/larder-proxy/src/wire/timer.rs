use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

/// A timeout that is cheap to extend. Resetting a timer for each request would cost more than a cache
/// lookup, so the timer is left to fire at an old deadline, and only then set to the current one.
#[derive(Default)]
pub(super) struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    /// `deadline` starts as `None`, and is fixed at `timeout` from the first call.
    pub(super) fn poll_expired(
        &mut self,
        cx: &mut Context<'_>,
        deadline: &mut Option<Instant>,
        timeout: Duration,
    ) -> Poll<()> {
        const A_YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + timeout.min(A_YEAR));
        let sleep = self.0.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
        if sleep.deadline() > deadline {
            sleep.as_mut().reset(deadline);
        }
        loop {
            ready!(sleep.as_mut().poll(cx));
            if sleep.deadline() >= deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
    }
}
