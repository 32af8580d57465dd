//! Moves a body from the origin to the disk, as `memory_fill.rs` does to memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use larder_store::DiskFill;

use super::locks::{FetchOutcome, Leader, UnstoredRest};
use crate::base::Piece;
use crate::telemetry::LastFetch;
use crate::upstream::UpstreamBody;

/// How long a range is still fetched once no client reads it. Someone who skips about in a video leaves many.
const UNREAD_RANGE: Duration = Duration::from_secs(1);

pub(super) fn start(leader: Leader, fill: DiskFill, upstream: Box<UpstreamBody>) {
    let last_fetch = LastFetch { status: fill.object().stored.head.status, refusal: None };
    leader.cache.telemetry.observer.record_last_fetch(&leader.fetch.request, last_fetch);
    leader.publish(FetchOutcome::Stored(Arc::clone(fill.object())));
    // Readers learn of the end, and then the cache lock is released.
    tokio::spawn(async move { run(&leader, fill, upstream).await });
}

async fn run(leader: &Leader, mut fill: DiskFill, mut upstream: Box<UpstreamBody>) {
    let fetch = &leader.fetch;
    let object = Arc::clone(fill.object());
    let is_range = upstream.length() != object.body.length();
    let timeout = if is_range { UNREAD_RANGE } else { leader.cache.timeouts.send };
    let mut last_read = Instant::now();
    while last_read.elapsed() < timeout {
        let had_readers = Arc::strong_count(&object.body) > 1;
        match upstream.next().await {
            Ok(Piece::Data(mut data)) => {
                if let Err(reason) = fill.append(&mut data).await {
                    leader.supersede_older_with(&object);
                    leader.note_refusal(&object, reason);
                    upstream.put_back(data);
                    *fetch.rest.lock() =
                        Some(UnstoredRest { offset: fill.offset(), body: upstream });
                    return;
                }
            }
            Ok(Piece::End(trailers)) => {
                *fetch.trailers.lock() = trailers;
                let is_complete = upstream.has_verified_end();
                let refusal = || leader.late_refusal(&object, &upstream);
                if refusal().is_none() {
                    leader.supersede_older_with(&object);
                }
                let stored = fill
                    .finish(&fetch.request.headers, |_| is_complete && refusal().is_none())
                    .await;
                if let Some(reason) = stored.err().or_else(refusal) {
                    leader.note_refusal(&object, reason);
                }
                return leader.note_late_size(&object, &upstream);
            }
            Err(_) => {
                fetch.has_broken.store(true, SeqCst);
                break;
            }
        }
        if had_readers {
            last_read = Instant::now();
        }
    }
    if !fetch.request.has_digest() {
        fill.keep_partial(&fetch.request.headers, |object| {
            leader.late_refusal(object, &upstream).is_none()
        });
    }
}
