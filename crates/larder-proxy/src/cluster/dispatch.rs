//! What the member that a client asked does: it picks a node, relays the reply, and tells the rest of
//! the cluster what that reply means.

use std::sync::Arc;

use larder_http::{Method, StatusCode, Url};
use larder_rules::Reason;

use super::asking::Turn;
use super::{Cluster, Hop, Placement};
use crate::base::detached;
use crate::cache::storing::relay;
use crate::upstream::{Conditions, Upload};
use crate::{Outcome, Proxy, Reply, Request, Source};

impl Proxy {
    pub(crate) async fn dispatch(
        self: &Arc<Self>,
        cluster: &Arc<dyn Cluster>,
        request: &Request,
        upload: Option<Upload>,
    ) -> Reply {
        // A connection that is logged in must keep to one node, whatever it asks for.
        let is_pinned = request.pinned_session().is_some();
        let name = if is_pinned { request.url.origin() } else { request.key().url };
        let is_cacheable = matches!(request.bypass, None | Some(Reason::CacheOff));
        let placement = cluster.place(name, is_cacheable).await;
        let is_write = !larder_rules::is_safe(&request.method);
        let mut unanswered =
            UnansweredWrite { cluster, url: is_write.then(|| request.key_url().clone()) };
        let mut reply = self.first_answer(&placement, request, upload).await;

        let mut outdated = request.invalidated_by(reply.head());
        outdated.extend(
            unanswered.url.take().filter(|_| reply.outcome.detail == Some(Reason::OriginFailed)),
        );
        if !outdated.is_empty() {
            detached::REMOVALS.finish(invalidate(Arc::clone(cluster), outdated)).await;
        }
        if let Some(key) = placement.key.filter(|_| request.method == Method::GET) {
            let is_cached = placement.members.first().is_some_and(|(_, hop)| *hop == Hop::Chosen);
            match (reply.weight, reply.content.length()) {
                (None, _) if is_cached && rules_out_storing(request, &reply) => {
                    cluster.learn(key, None).await;
                }
                (Some(size), Some(_)) if !is_cached => cluster.learn(key, Some(size)).await,
                (Some(head), None) if !is_cached => {
                    let cluster = Arc::clone(cluster);
                    let length = reply.content.length_at_end();
                    tokio::spawn(async move {
                        cluster.learn(key, Some(head + length.await.ok()?)).await;
                        Some(())
                    });
                }
                _ => {}
            }
        }
        reply
    }

    async fn first_answer(
        self: &Arc<Self>,
        placement: &Placement,
        request: &Request,
        mut upload: Option<Upload>,
    ) -> Reply {
        let mut here = (Hop::Passing, request.bypass.or(Some(Reason::CacheOff)));
        for (member, hop) in &placement.members {
            if member.is_me {
                here = (*hop, request.bypass);
                break;
            }
            match self.ask_member((member, *hop), request, Conditions::Clients, &mut upload).await {
                Turn::Over(Ok(answer)) => {
                    let note = answer.note;
                    let outcome = note.map_or(Outcome::new(Source::Miss, None), |n| n.outcome);
                    let weight = note.and_then(|note| note.weight);
                    return Reply { weight, ..relay(request, answer, outcome) };
                }
                Turn::Over(Err(error)) => return self.fail(&error.failure, request.bypass),
                Turn::Next(_) => {}
            }
        }
        let mut request = Request::clone(request);
        request.bypass = here.1;
        request.arrive(self, here.0);
        self.follow_path(Arc::new(request), upload).await
    }
}

/// The origin may act on a write although its client has left before the reply.
struct UnansweredWrite<'a> {
    cluster: &'a Arc<dyn Cluster>,
    url: Option<Url>,
}

impl Drop for UnansweredWrite<'_> {
    fn drop(&mut self) {
        if let Some(url) = self.url.take() {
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
        && !request.demands.is_personal()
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
