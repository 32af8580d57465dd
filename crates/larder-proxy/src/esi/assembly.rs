//! Fetching a page's fragments in parallel, and sending them in order.
//!
//! The page is a queue of slots. Each include is fetched by a task of its own, so that it goes on while the client
//! is being written to. A fragment that is a template is replaced in the queue by its parts. Any other waits there
//! with its body unread, and is streamed when its turn comes.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::stream::unfold;
use larder_http::{Headers, StatusCode};
use larder_rules::{is_coded, is_esi_template, is_event_stream};
use larder_site::esi::OnError;
use tokio::task::JoinHandle;

use super::template::{self, Include, Part, Source, Usage};
use super::{Fragments, MAX_AHEAD};
use crate::base::{Failure, Piece};
use crate::deliver::{Content, Reply};
use crate::plan::Request;

/// Pieces that are ready are joined up to about this length, to save writes.
const JOINED_LENGTH: usize = 32 * 1024;

/// Reads the template in `reply`, and returns the body of the page.
pub(crate) async fn assemble(
    fragments: Arc<dyn Fragments>,
    page: &Arc<Request>,
    reply: &mut Reply,
) -> Result<Content, Failure> {
    let source = Source { url: page.url.clone(), depth: 0 };
    let usage = Arc::<Usage>::default();
    let parts = template::read(reply, source.clone(), Arc::clone(&usage)).await?;
    if let Some(Part::Refused(failure)) = parts.last() {
        return Err(failure.clone());
    }
    let slots = parts.into_iter().map(Slot::from).collect();
    let assembly = Assembly { fragments, page: Arc::clone(page), source, usage, slots };
    let pieces = unfold(assembly, |mut it| async { Some((it.next().await, it)) });
    Ok(Content::relayed(None, Box::pin(pieces)))
}

struct Assembly {
    fragments: Arc<dyn Fragments>,
    page: Arc<Request>,
    source: Source,
    usage: Arc<Usage>,
    /// All that is left to send.
    slots: VecDeque<Slot>,
}

enum Slot {
    Text(Bytes),
    Waiting(Include),
    Fetching(Include, Task),
    Body(Include, Box<Content>),
    Failed(Failure),
}

impl From<Part> for Slot {
    fn from(part: Part) -> Self {
        match part {
            Part::Text(text) => Self::Text(text),
            Part::Include(include) => Self::Waiting(include),
            Part::Refused(failure) => Self::Failed(failure),
        }
    }
}

enum Fragment {
    Parts(Vec<Part>),
    Unread(Box<Content>),
}

/// A fragment's fetch, which is given up if the page is.
struct Task(JoinHandle<Result<Fragment, Failure>>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Assembly {
    async fn next(&mut self) -> Result<Piece, Failure> {
        loop {
            poll_fn(|cx| self.advance(cx)).await;
            match self.slots.pop_front() {
                None => return Ok(Piece::End(Headers::default())),
                Some(Slot::Text(text)) if text.is_empty() => {}
                Some(Slot::Text(text)) => return Ok(Piece::Data(self.join_following(text))),
                Some(Slot::Body(include, content)) => self.read(include, content).await,
                Some(Slot::Failed(failure)) => {
                    tracing::warn!("ESI: {} is cut short: {failure}", self.source.name());
                    self.slots = [Slot::Failed(failure.clone())].into();
                    return Err(failure);
                }
                Some(unready) => self.slots.push_front(unready),
            }
        }
    }

    /// Starts the fetches that there is room for, and takes the results of those that have ended. Ready once the
    /// first slot has something to send.
    fn advance(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let is_under_way = |slot: &&Slot| matches!(slot, Slot::Fetching(..) | Slot::Body(..));
        let mut under_way = self.slots.iter().filter(is_under_way).count();
        let mut index = 0;
        while let Some(slot) = self.slots.get_mut(index) {
            match std::mem::replace(slot, Slot::Text(Bytes::new())) {
                // The first slot never waits for room, which later slots would not give up.
                Slot::Waiting(include) if index == 0 || under_way < MAX_AHEAD => {
                    let task = self.start(include.source.clone());
                    self.slots[index] = Slot::Fetching(include, task);
                    under_way += 1;
                }
                Slot::Fetching(include, mut task) => match task.0.poll_unpin(cx) {
                    Poll::Pending => {
                        *slot = Slot::Fetching(include, task);
                        index += 1;
                    }
                    Poll::Ready(ended) => {
                        let lost = |error| Err(Failure::bad_gateway(format!("{error}")));
                        self.settle(index, include, ended.unwrap_or_else(lost));
                        under_way = self.slots.iter().filter(is_under_way).count();
                    }
                },
                other => {
                    *slot = other;
                    index += 1;
                }
            }
        }
        match self.slots.front() {
            Some(Slot::Fetching(..)) => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    fn start(&self, source: Source) -> Task {
        let reply = Arc::clone(&self.fragments).fetch(&self.page, source.url.clone());
        let usage = Arc::clone(&self.usage);
        Task(tokio::spawn(async move { fragment_of(reply.await?, source, usage).await }))
    }

    /// Puts the result of a fetch in the slot at `index`.
    fn settle(&mut self, index: usize, include: Include, result: Result<Fragment, Failure>) {
        match result {
            Ok(Fragment::Unread(content)) => self.slots[index] = Slot::Body(include, content),
            Ok(Fragment::Parts(parts)) => {
                let later = self.slots.split_off(index + 1);
                self.slots.extend(parts.into_iter().map(Slot::from).chain(later));
            }
            Err(failure) => self.slots[index] = failed(&include, failure),
        }
    }

    /// Puts the next bytes of a fragment first in the queue, with its rest behind them.
    async fn read(&mut self, include: Include, mut content: Box<Content>) {
        let piece = {
            let mut next = std::pin::pin!(content.next());
            poll_fn(|cx| {
                let piece = next.poll_unpin(cx);
                if piece.is_pending() {
                    let _ = self.advance(cx);
                }
                piece
            })
            .await
        };
        match piece {
            Ok(Piece::Data(data)) => {
                // Half a fragment cannot be left out.
                self.slots.push_front(Slot::Body(
                    Include { on_error: OnError::Fail, ..include },
                    content,
                ));
                self.slots.push_front(Slot::Text(data));
            }
            Ok(Piece::End(_)) => {}
            Err(failure) => self.slots.push_front(failed(&include, failure)),
        }
    }

    /// Adds to `first` the short pieces after it that are in memory.
    fn join_following(&mut self, first: Bytes) -> Bytes {
        if first.len() >= JOINED_LENGTH {
            return first;
        }
        let mut joined = Vec::from(first);
        loop {
            let room = JOINED_LENGTH.saturating_sub(joined.len());
            match self.slots.front() {
                Some(Slot::Text(text)) if text.len() <= room => joined.extend_from_slice(text),
                Some(Slot::Body(_, content))
                    if content.length() <= Some(room as u64)
                        && let Some(slices) = content.slices() =>
                {
                    slices.for_each(|slice| joined.extend_from_slice(slice));
                }
                _ => return joined.into(),
            }
            self.slots.pop_front();
        }
    }
}

/// The slot of an include that has failed.
fn failed(include: &Include, failure: Failure) -> Slot {
    let text = format!("the fragment {} failed: {failure}", include.source.name());
    match include.on_error {
        OnError::Continue => {
            tracing::debug!("ESI: {text}");
            Slot::Text(Bytes::new())
        }
        OnError::Fail => Slot::Failed(Failure::bad_gateway(text)),
    }
}

/// Only a fragment's body is used. So its cookies and other headers reach no client.
async fn fragment_of(
    mut reply: Reply,
    source: Source,
    usage: Arc<Usage>,
) -> Result<Fragment, Failure> {
    let head = reply.head();
    if !head.status.is_success() || head.status == StatusCode::PARTIAL_CONTENT {
        Err(Failure::bad_gateway(format!("its status is {}", head.status)))
    } else if is_event_stream(&head.headers) {
        Err(Failure::bad_gateway("it is an event stream"))
    } else if is_esi_template(&head.headers) || is_coded(&head.headers) {
        template::read(&mut reply, source, usage).await.map(Fragment::Parts)
    } else {
        Ok(Fragment::Unread(Box::new(reply.content)))
    }
}
