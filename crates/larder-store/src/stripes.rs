use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const STRIPES: usize = 32;

/// A value for each thread, so that threads do not contend for one cache line. Threads beyond the
/// first `STRIPES` share values.
#[derive(Default)]
pub struct Stripes<T>([Padded<T>; STRIPES]);

#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

impl<T> Stripes<T> {
    pub fn local(&self) -> &T {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = NEXT.fetch_add(1, Relaxed) % STRIPES);
        &self.0[STRIPE.with(|stripe| *stripe)].0
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }
}
