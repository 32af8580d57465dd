//! The work of the member that a client asked: it picks a node, relays the node's reply, and tells the rest of
//! the cluster what that reply means.

use std::sync::Arc;

use larder_http::{Method, StatusCode, Url};
use larder_rules::Reason;

use super::client::Attempt;
use super::{Cacheability, Cluster, Peers, Placement};
use crate::base::{Outcome, Source, detached};
use crate::deliver::Reply;
use crate::plan::{Hop, Request};
use crate::upstream::{Conditions, Upload};

/// One request, from the choice of its node until its reply's head is known.
pub(crate) struct Dispatch<'a> {
    peers: &'a Peers,
    cluster: &'a Arc<dyn Cluster>,
    request: &'a Request,
    placement: Placement,
    /// The URL to invalidate if the dispatch is dropped before its reply. The origin may act on a write although
    /// the client has left.
    unanswered_write: Option<Url>,
}

pub(crate) enum Dispatched {
    /// Another member has replied, or has failed in a way that allows no second try.
    Replied(Box<Reply>),
    /// This member is to answer the request.
    Here(Arc<Request>),
}

impl<'a> Dispatch<'a> {
    /// Chooses the nodes to try.
    pub(crate) async fn begin(
        peers: &'a Peers,
        cluster: &'a Arc<dyn Cluster>,
        request: &'a Request,
    ) -> Self {
        // A connection that is logged in must keep to one node, whatever it asks for.
        let is_pinned = request.pinned_session().is_some();
        let name = if is_pinned { request.url.origin() } else { request.key().url };
        // This member's own cache being off says nothing about the nodes'.
        let cacheability = match request.plan().bypass {
            None | Some(Reason::CacheOff) => Cacheability::Cacheable,
            Some(_) => Cacheability::Uncacheable,
        };
        let placement = cluster.place(name, cacheability).await;
        let is_write = !larder_rules::is_safe(&request.method);
        let unanswered_write = is_write.then(|| request.key_url().clone());
        Self { peers, cluster, request, placement, unanswered_write }
    }

    /// Tries each node in turn. If none answers, this member does, without its cache.
    pub(crate) async fn send(&self, upload: &mut Option<Upload>) -> Dispatched {
        let Self { peers, request, .. } = *self;
        let here =
            |hop, bypass| Dispatched::Here(Arc::new(request.clone().placed_here(hop, bypass)));
        for candidate in &self.placement.members {
            if candidate.member.is_me {
                return here(candidate.hop, peers.reason_to_bypass());
            }
            let reply = match peers
                .fetch_from_member(candidate, request, Conditions::Clients, upload)
                .await
            {
                Attempt::Final(Ok(response)) => {
                    let status = response.peer_status;
                    let outcome = status.map_or(Outcome::new(Source::Miss, None), |it| it.outcome);
                    Reply {
                        weight: status.and_then(|it| it.weight),
                        ..response.relay(request, outcome)
                    }
                }
                Attempt::Final(Err(error)) => {
                    Reply::failure(&error.failure, request.plan().bypass, peers.clock.time())
                }
                Attempt::TryNext(_) => continue,
            };
            return Dispatched::Replied(Box::new(reply));
        }
        here(Hop::Relay, Some(Reason::CacheOff))
    }

    /// Removes from every member what the reply has made wrong, and tells the tables about the reply.
    pub(crate) async fn finish(mut self, reply: &mut Reply) {
        let mut outdated = self.request.invalidated_by(reply.head());
        let write = self.unanswered_write.take();
        outdated.extend(write.filter(|_| reply.outcome.detail == Some(Reason::OriginFailed)));
        if !outdated.is_empty() {
            detached::REMOVALS.finish(invalidate(Arc::clone(self.cluster), outdated)).await;
        }
        if let Some(key) = self.placement.key.filter(|_| self.request.method == Method::GET) {
            self.tell_tables(key, reply).await;
        }
    }

    async fn tell_tables(&self, key: u64, reply: &mut Reply) {
        let is_in_tables =
            self.placement.members.first().is_some_and(|it| it.hop == Hop::MustStore);
        match (reply.weight, reply.content.length()) {
            (None, _) if is_in_tables && rules_out_storing(self.request, reply) => {
                self.cluster.learn(key, None).await;
            }
            (Some(size), Some(_)) if !is_in_tables => self.cluster.learn(key, Some(size)).await,
            (Some(head_size), None) if !is_in_tables => {
                let cluster = Arc::clone(self.cluster);
                let length = reply.content.length_at_end();
                tokio::spawn(async move {
                    if let Ok(length) = length.await {
                        cluster.learn(key, Some(head_size + length)).await;
                    }
                });
            }
            _ => {}
        }
    }
}

impl Drop for Dispatch<'_> {
    fn drop(&mut self) {
        if let Some(url) = self.unanswered_write.take() {
            detached::REMOVALS.spawn(invalidate(Arc::clone(self.cluster), vec![url]));
        }
    }
}

async fn invalidate(cluster: Arc<dyn Cluster>, urls: Vec<Url>) {
    cluster.invalidate(urls).await;
}

/// Whether the reply shows that no request for this URL would be stored.
fn rules_out_storing(request: &Request, reply: &Reply) -> bool {
    use Reason::{
        EventStream, NoLifetime, NoStore, Private, SessionCookie, SetCookie, TooLarge, VaryAll,
    };
    reply.head().status == StatusCode::OK
        && !request.directives().is_personal()
        && matches!(
            reply.outcome.detail,
            Some(
                NoStore
                    | Private
                    | NoLifetime
                    | SetCookie
                    | SessionCookie
                    | VaryAll
                    | EventStream
                    | TooLarge
            )
        )
}
