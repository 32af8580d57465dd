//! Moves a body from the origin to the disk, as `filling.rs` does to memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use larder_store::DiskFill;

use crate::cache::locks::{FetchOutcome, Lead};
use crate::upstream::UpstreamBody;
use crate::{LastFetch, Piece};

/// Someone who skips about in a video leaves many ranges behind.
const UNREAD_RANGE: Duration = Duration::from_secs(1);

pub(crate) fn start(lead: Lead, fill: DiskFill, incoming: Box<UpstreamBody>) {
    let fate = LastFetch { status: fill.object().stored.head.status, refusal: None };
    lead.proxy.observer.note_fate(&lead.flight.request, fate);
    lead.land(FetchOutcome::Object(Arc::clone(fill.object())));
    // Readers learn of the end, and then the fetch is unlisted.
    tokio::spawn(async move { run(&lead, fill, incoming).await });
}

async fn run(lead: &Lead, mut fill: DiskFill, mut incoming: Box<UpstreamBody>) {
    let (flight, object) = (&lead.flight, Arc::clone(fill.object()));
    let is_range = incoming.length() != object.body.length();
    let timeout = if is_range { UNREAD_RANGE } else { lead.proxy.settings.timeouts.send };
    let mut last_read = Instant::now();
    while last_read.elapsed() < timeout {
        let had_readers = Arc::strong_count(&object.body) > 1;
        match incoming.next().await {
            Ok(Piece::Data(mut data)) => {
                if let Err(reason) = fill.append(&mut data).await {
                    lead.overtake_with(&object);
                    lead.note_refusal(&object, reason);
                    incoming.put_back(data);
                    *flight.rest.lock() = Some((fill.offset(), incoming));
                    return;
                }
            }
            Ok(Piece::End(trailers)) => {
                *flight.trailers.lock() = trailers;
                let is_sure = incoming.ended_surely();
                let refusal = || lead.late_refusal(&object, &incoming);
                if refusal().is_none() {
                    lead.overtake_with(&object);
                }
                let stored =
                    fill.finish(&flight.request.headers, |_| is_sure && refusal().is_none()).await;
                if let Some(reason) = stored.err().or_else(refusal) {
                    lead.note_refusal(&object, reason);
                }
                return lead.note_late_size(&object, &incoming);
            }
            Err(_) => {
                flight.has_broken.store(true, SeqCst);
                break;
            }
        }
        if had_readers {
            last_read = Instant::now();
        }
    }
    if !flight.request.has_digest() {
        fill.keep_partial(&flight.request.headers, |object| {
            lead.late_refusal(object, &incoming).is_none()
        });
    }
}
