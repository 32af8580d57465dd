//! The cache alone, over a scripted backend and with no sockets.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use larder_http::{ResponseHead, StatusCode};
use parking_lot::Mutex;

use super::{Backend, Cache};
use crate::base::{Clock, Failure, Piece, Source};
use crate::config::{Settings, Timeouts};
use crate::plan::tests::{arrival, message, planner, store};
use crate::plan::{Arrival, Planner, Request};
use crate::upstream::{Conditions, FetchError, Upload, UpstreamBody, UpstreamResponse};

/// A status, a `Cache-Control` and a body.
struct Scripted(u16, &'static str, &'static str);

/// Gives its replies in turn, and then fails.
struct Script {
    replies: Mutex<VecDeque<Scripted>>,
    clock: Arc<Clock>,
}

impl Backend for Script {
    fn fetch<'a>(
        &'a self,
        _: &'a Request,
        _: Conditions<'a>,
        _: Option<Upload>,
    ) -> BoxFuture<'a, Result<UpstreamResponse, FetchError>> {
        let next = self.replies.lock().pop_front();
        let requested = self.clock.now();
        Box::pin(async move {
            // Other requests get their turn while this one is upstream.
            tokio::task::yield_now().await;
            let down = || FetchError::before_sending(Failure::bad_gateway("down"));
            let Scripted(status, cache_control, body) = next.ok_or_else(down)?;
            let headers =
                [("Cache-Control", cache_control), ("ETag", "\"1\"")].into_iter().collect();
            Ok(UpstreamResponse {
                head: ResponseHead::new(StatusCode::from_u16(status).unwrap(), headers),
                body: UpstreamBody::scripted(body),
                address: None,
                requested,
                received: requested.time,
                is_pinned: false,
                peer_status: None,
            })
        })
    }

    fn note_chosen(&self, _: &Request) {}
}

struct Rig {
    cache: Arc<Cache>,
    planner: Arc<Planner>,
}

impl Rig {
    fn new(replies: impl Into<VecDeque<Scripted>>) -> Self {
        let store = store();
        let clock = Arc::<Clock>::default();
        let script = Script { replies: Mutex::new(replies.into()), clock: Arc::clone(&clock) };
        let planner = planner(Settings::default(), &store);
        let cache = Cache::new(store, script, Timeouts::default(), clock, Arc::default());
        Self { cache: Arc::new(cache), planner }
    }

    /// The reply's source and body.
    async fn get(&self) -> String {
        let arrival = Arrival { at: self.cache.clock.now(), ..arrival() };
        let request = self.planner.resolve(message("http://site.test/", ""), arrival).unwrap();
        let mut reply = self.cache.handle(Arc::new(request), None).await;
        let mut body = Vec::new();
        while let Piece::Data(data) = reply.content.next().await.unwrap() {
            body.extend_from_slice(&data);
        }
        format!("{} {}", Source::name(reply.outcome.source), String::from_utf8_lossy(&body))
    }

    async fn get_three_at_once(&self) -> Vec<String> {
        join_all([self.get(), self.get(), self.get()]).await
    }

    fn skip(&self, seconds: u64) {
        self.cache.clock.skip(std::time::Duration::from_secs(seconds));
    }
}

#[tokio::test]
async fn reply_is_stored_served_revalidated_and_served_stale() {
    let terms = "max-age=60, stale-if-error=600";
    let rig = Rig::new([Scripted(200, terms, "one"), Scripted(304, terms, "")]);
    assert_eq!(rig.get().await, "miss one");
    assert_eq!(rig.get().await, "hit one");
    rig.skip(61);
    assert_eq!(rig.get().await, "revalidated one");
    rig.skip(61);
    assert_eq!(rig.get_three_at_once().await, ["stale one"; 3]);
}

#[tokio::test]
async fn waiters_share_the_leaders_reply() {
    let rig = Rig::new([Scripted(200, "max-age=60", "one")]);
    assert_eq!(rig.get_three_at_once().await, ["miss one", "collapsed one", "collapsed one"]);
}

#[tokio::test]
async fn waiters_fetch_for_themselves_if_the_reply_is_private() {
    let rig = Rig::new(["one", "two", "three"].map(|body| Scripted(200, "private", body)));
    let mut replies = rig.get_three_at_once().await;
    replies.sort();
    assert_eq!(replies, ["miss one", "miss three", "miss two"]);
}
