//! Sending requests, tunnels and messages to other members, and noticing when one has hung.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use larder_http::{Authority, Headers, Method, StatusCode};
use larder_rules::Reason;

use super::signatures::Signer;
use super::{Cacheability, Candidate, Member, Peers};
use crate::base::{Failure, Source};
use crate::plan::{Arrival, ClientInfo, Handler, Hop, Message, Request, TunnelPlan};
use crate::upstream::{
    Conditions, FetchError, PeerStatus, PeerTunnelError, Upload, UpstreamResponse, is_repeatable,
};
use crate::wire::Wire;

/// A member that is silent for this long is sent a ping, to tell whether it has hung or is waiting for an origin.
const PING_EVERY: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_ANSWER: usize = 4 << 20;

/// The result of sending a request to one member.
pub(super) enum Attempt {
    Final(Result<UpstreamResponse, FetchError>),
    /// The member failed, and either did not act on the request, or the request may be repeated.
    TryNext(Failure),
}

impl Peers {
    pub(super) async fn fetch_from_member(
        &self,
        Candidate { member, hop }: &Candidate,
        request: &Request,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Attempt {
        let signer = Signer::for_request(member, *hop, request.client, &request.plan().encode());
        let repeatable = is_repeatable(request, upload.as_ref());
        let had_upload = upload.is_some();
        let result = tokio::select! {
            biased;
            result = self.upstream.fetch_from_peer(&signer, request, conditions, upload) => result,
            failure = self.until_hung(member) => Err(FetchError::after_sending(failure)),
        };
        match result {
            Err(error) if error.failure.reason == Reason::OriginFailed => {
                member.note_failure();
                match (repeatable || !error.was_sent) && upload.is_some() == had_upload {
                    true => Attempt::TryNext(error.failure),
                    false => Attempt::Final(Err(error)),
                }
            }
            result => {
                member.note_answer();
                Attempt::Final(result)
            }
        }
    }

    /// `None` if this member is to ask the origin itself.
    pub(crate) async fn fetch_from_root(
        &self,
        request: &Request,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Option<Result<UpstreamResponse, FetchError>> {
        let cluster = self.cluster()?;
        let mut last_failure = None;
        for member in cluster.roots() {
            let root = Candidate { member, hop: Hop::Last };
            match self.fetch_from_member(&root, request, conditions, upload).await {
                Attempt::Final(Ok(response)) => return Some(as_if_direct(response).await),
                Attempt::Final(failed) => return Some(failed),
                Attempt::TryNext(failure) => last_failure = Some(failure),
            }
        }
        cluster.needs_root().then(|| Err(FetchError::before_sending(no_root(last_failure))))
    }

    /// A tunnel leaves the cluster where a miss would. `None` if that is here.
    pub(crate) async fn open_tunnel(
        &self,
        plan: &TunnelPlan,
        server: &Authority,
        headers: &Headers,
    ) -> Option<Result<Wire, Failure>> {
        let cluster = self.cluster().filter(|_| plan.hop != Hop::Last)?;
        let roots = cluster.roots().into_iter().map(|member| Candidate { member, hop: Hop::Last });
        let mut candidates: Vec<_> = roots.collect();
        if plan.hop == Hop::Unplaced && !cluster.needs_root() {
            let target = server.to_string();
            candidates.extend(cluster.place(&target, Cacheability::Uncacheable).await.members);
        }
        let client = ClientInfo { address: plan.client, is_trusted: false };
        let mut last_failure = None;
        for Candidate { member, hop } in candidates {
            if member.is_me {
                return None;
            }
            let signer = Signer::for_request(&member, hop, client, &plan.encode());
            match self.upstream.open_tunnel_through_peer(&signer, server, headers).await {
                Ok(wire) => return Some(Ok(wire)),
                Err(PeerTunnelError::Refused(failure)) => return Some(Err(failure)),
                Err(PeerTunnelError::Unreachable(failure)) => last_failure = Some(failure),
            }
            member.note_failure();
        }
        cluster.needs_root().then(|| Err(no_root(last_failure)))
    }

    /// Sends a message to a member's [`Cluster::handle_message`](super::Cluster::handle_message). A member that
    /// has hung is given up before `timeout` runs out.
    pub async fn send_message(
        &self,
        member: &Member,
        message: &[u8],
        timeout: Duration,
    ) -> Result<Vec<u8>, Failure> {
        tokio::select! {
            answer = self.call(member, message, timeout) => answer,
            failure = self.until_hung(member) => Err(failure),
        }
    }

    /// An empty message is a ping.
    async fn call(
        &self,
        member: &Member,
        message: &[u8],
        timeout: Duration,
    ) -> Result<Vec<u8>, Failure> {
        let options = Message {
            method: Method::OPTIONS,
            ..Message::get(member.url.clone(), Headers::default())
        };
        let client = ClientInfo { address: IpAddr::from([0; 4]), is_trusted: false };
        let arrival = Arrival { client, session: None, at: self.clock.now(), hop: Hop::Last };
        let request = self.planner.without_rules(options, arrival, Handler::Cache);
        let signer = Signer::for_message(member, message);
        let answer = tokio::time::timeout(timeout, async {
            let response =
                self.upstream.fetch_from_peer(&signer, &request, Conditions::None, &mut None).await;
            response?.body.read_all(LONGEST_ANSWER).await
        });
        let answer = answer.await.unwrap_or_else(|_| {
            let limit = humantime::format_duration(timeout);
            let text = format!("the member {} gave no answer within {limit}", member.address);
            Err(Failure::gateway_timeout(text))
        });
        match answer {
            Ok(_) => member.note_answer(),
            Err(_) => member.note_failure(),
        }
        answer
    }

    /// Ends when a member turns out to be hung, or cut off from the network. Of all the requests that wait for
    /// the member, one at a time sends the ping.
    async fn until_hung(&self, member: &Member) -> Failure {
        let began = Instant::now();
        loop {
            tokio::time::sleep(PING_EVERY).await;
            let is_our_turn = {
                let mut health = member.health.lock();
                if health.silent.is_some_and(|at| at > began) {
                    let text = format!("the member {} has stopped answering", member.address);
                    return Failure::gateway_timeout(text);
                }
                let is_due = health.checked.is_none_or(|at| at.elapsed() >= PING_EVERY);
                health.checked = is_due.then(Instant::now).or(health.checked);
                is_due
            };
            if is_our_turn
                && let Err(failure) = self.call(member, b"", PING_TIMEOUT).await
                && failure.status == StatusCode::GATEWAY_TIMEOUT
            {
                member.health.lock().silent = Some(Instant::now());
                return failure;
            }
        }
    }
}

fn no_root(last_failure: Option<Failure>) -> Failure {
    let cause = last_failure.map_or("the cluster has none".into(), |failure| failure.text);
    Failure::bad_gateway(format!("--require-root is set, and no root answers: {cause}"))
}

/// Turns an error page that the root made into an error of this node's own, so that it can serve a stale reply instead.
async fn as_if_direct(mut response: UpstreamResponse) -> Result<UpstreamResponse, FetchError> {
    let Some(PeerStatus { outcome, .. }) =
        response.peer_status.filter(|n| n.outcome.source == Source::Local)
    else {
        return Ok(response);
    };
    let status = response.head.status;
    let reason = outcome.detail.unwrap_or(Reason::OriginFailed);
    if reason == Reason::Addressed {
        return Ok(response);
    }
    let text = response.body.read_all(LONGEST_ANSWER).await.unwrap_or_default();
    let text = String::from_utf8_lossy(&text).trim_start_matches("larder: ").trim_end().to_owned();
    Err(FetchError {
        failure: Failure::new(status, reason, text),
        was_sent: reason == Reason::OriginFailed,
    })
}
