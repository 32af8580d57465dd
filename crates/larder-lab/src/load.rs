//! Sends requests to a running proxy, and measures them at the client.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::try_join_all;
use larder_rpc::{Client, FetchError, Page, Protocol, Via};
use tokio::time::Instant;

use crate::metrics::Recorder;
use crate::origin::Origin;
use crate::page_sizes::PageSizes;
use crate::results::{Entry, Field, measures};
use crate::{Kind, Metrics, Table, Timing, Workload};

/// At most this many requests are generated. A longer run repeats them.
const MAX_GENERATED: u64 = 10_000_000;

pub struct Load {
    pub via: Via,
    /// If this is empty, the requests are for pages of the built-in origin.
    pub urls: Vec<String>,
    /// `None` requests `urls` in order, or the built-in pages by Zipf.
    pub workload: Option<Kind>,
    /// How many pages the built-in origin has.
    pub pages: Option<u32>,
    pub origin_latency: Duration,
    pub requests: Option<u64>,
    pub duration: Option<Duration>,
    pub concurrency: usize,
    /// Requests a second. With `None`, each client asks again as soon as it has its answer.
    pub rate: Option<f64>,
    pub seed: u64,
    pub timeout: Duration,
}

pub struct Outcome {
    /// Covers only the requests that succeeded.
    pub metrics: Metrics,
    pub errors: u64,
    pub first_error: Option<String>,
    /// Replies that did not say whether they were hits. They count as misses.
    pub unlabelled: u64,
    pub elapsed: Duration,
}

impl Load {
    /// How many requests the run makes, unless its time runs out first.
    pub fn length(&self) -> u64 {
        match (self.requests, self.duration, self.workload) {
            (Some(requests), ..) => requests,
            (_, Some(duration), _) => {
                self.rate.map_or(u64::MAX, |rate| (rate * duration.as_secs_f64()).ceil() as u64)
            }
            (_, _, None) if !self.urls.is_empty() => self.urls.len() as u64,
            _ => 1000,
        }
    }

    pub async fn run(&self, progress: &dyn Fn()) -> Result<Outcome, String> {
        let origin =
            self.urls.is_empty().then(|| Origin::start(self.origin_latency)).transpose()?;
        let pages = if origin.is_some() { self.pages } else { Some(self.urls.len() as u32) };
        let workload = Workload::new(
            self.workload.unwrap_or(if origin.is_some() { Kind::Zipf } else { Kind::Loop }),
            pages,
        );
        let wanted = self.length().min(MAX_GENERATED) as usize;
        workload.check(wanted)?;
        let trace = workload.draw(wanted, self.seed, &PageSizes::default(), &[]);
        let url = |turn: u64| {
            let number = trace.requests[(turn % trace.requests.len() as u64) as usize];
            origin.as_ref().map_or_else(
                || self.urls[number as usize].clone(),
                |origin| origin.url(number, trace.sizes[number as usize]),
            )
        };
        let evictions_before = self.evictions().await;
        let next = Cell::new(0);
        let recorder = RefCell::new(Recorder::new());
        let began = Instant::now();
        let outcome = RefCell::new(Outcome {
            metrics: Metrics::default(),
            errors: 0,
            first_error: None,
            unlabelled: 0,
            elapsed: Duration::ZERO,
        });
        let user = async || {
            let mut client = Client::new(self.via.clone(), self.timeout);
            loop {
                let turn = next.replace(next.get() + 1);
                let due = self.rate.map_or_else(Instant::now, |rate| {
                    began + Duration::from_secs_f64(turn as f64 / rate)
                });
                if turn >= self.length()
                    || self
                        .duration
                        .is_some_and(|duration| due.max(Instant::now()) - began >= duration)
                {
                    return Ok(());
                }
                // A request that a slow proxy made late is timed from when it was due.
                let start = if due > Instant::now() {
                    tokio::time::sleep_until(due).await;
                    Instant::now()
                } else {
                    due
                };
                let fetched = client.fetch(&url(turn), &[]).await.and_then(Page::into_success);
                let mut recorder = recorder.borrow_mut();
                let mut outcome = outcome.borrow_mut();
                match fetched {
                    Ok(page) => {
                        recorder.record_latency(start.elapsed().as_secs_f64() * 1e6, 1);
                        let size = page.body.len() as u64;
                        if page.outcome == "hit" {
                            recorder.count_hit(size);
                        } else {
                            recorder.count_miss(size);
                        }
                        outcome.unlabelled += u64::from(page.outcome == "unknown");
                    }
                    Err(FetchError::Unreachable(why)) if turn == 0 => return Err(why),
                    Err(error) => {
                        outcome.errors += 1;
                        outcome
                            .first_error
                            .get_or_insert_with(|| format!("{}: {error}", url(turn)));
                    }
                }
                progress();
            }
        };
        try_join_all((0..self.concurrency).map(|_| user())).await?;
        let elapsed = began.elapsed();
        let evictions = self
            .evictions()
            .await
            .zip(evictions_before)
            .map(|(after, before)| after.saturating_sub(before));
        Ok(Outcome {
            metrics: recorder.into_inner().metrics(evictions),
            elapsed,
            ..outcome.into_inner()
        })
    }

    /// The proxy's count of evictions, which only the RPC front ends report.
    async fn evictions(&self) -> Option<u64> {
        if self.via.protocol == Protocol::Http {
            return None;
        }
        Client::new(self.via.clone(), self.timeout)
            .counters()
            .await
            .ok()
            .map(|counters| counters.evictions as u64)
    }
}

impl Outcome {
    pub fn table(&self) -> Table {
        let rate = (self.metrics.requests as f64 / self.elapsed.as_secs_f64()).round() as u64;
        let counts =
            [("requests", self.metrics.requests), ("errors", self.errors), ("per_second", rate)];
        let counts = counts.into_iter().map(|(name, count)| Field::new(name, Entry::Count(count)));
        Table(vec![
            counts
                .chain(measures(|metric| metric.of(&self.metrics)))
                .chain([Field::timing(Timing::Measured)])
                .collect(),
        ])
    }
}
