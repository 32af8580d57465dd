//! Asking other members in turn, until one answers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_http::{Authority, Headers, Method, StatusCode};
use larder_rules::Reason;

use super::{Claim, Hop, Mandate, Member, PeerStatus};
use crate::upstream::{Conditions, FetchError, Upload, UpstreamResponse, is_repeatable};
use crate::wire::Wire;
use crate::{Failure, Proxy, Request, Source};

/// A member that is silent for this long is asked whether it is there, or just waiting for an origin.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const CHECK_PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_ANSWER: usize = 4 << 20;

/// What came of asking one member.
pub(super) enum Turn {
    Over(Result<UpstreamResponse, FetchError>),
    /// It did not act on the request, or the request may be repeated.
    Next(Failure),
}

impl Proxy {
    pub(super) async fn ask_member(
        self: &Arc<Self>,
        (member, hop): (&Member, Hop),
        request: &Request,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Turn {
        let Some(mandate) = self.mandate(Some(request)) else {
            return Turn::Next(Failure::bad_gateway("the request's route cannot be passed on"));
        };
        let claim = Claim { hop, client: request.client, is_trusted: request.is_trusted, mandate };
        let pass = member.pass(&claim);
        let (repeatable, had_upload) = (is_repeatable(request, upload.as_ref()), upload.is_some());
        let result = tokio::select! {
            biased;
            result = self.attempt_at_member(request, &pass, conditions, upload) => result,
            failure = self.falls_silent(member) => Err(FetchError { failure, sent: true }),
        };
        match result {
            Err(FetchError { failure, sent }) if failure.reason == Reason::OriginFailed => {
                member.note_health(false);
                match (repeatable || !sent) && upload.is_some() == had_upload {
                    true => Turn::Next(failure),
                    false => Turn::Over(Err(FetchError { failure, sent })),
                }
            }
            result => {
                member.note_health(true);
                Turn::Over(result)
            }
        }
    }

    /// `None` if this member is to ask the origin itself.
    pub(crate) async fn ask_root(
        self: &Arc<Self>,
        request: &Request,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Option<Result<UpstreamResponse, FetchError>> {
        let (cluster, mut last_failure) = (self.cluster()?, None);
        for root in cluster.roots() {
            match self.ask_member((&root, Hop::Last), request, conditions, upload).await {
                Turn::Over(Ok(answer)) => return Some(as_if_direct(answer).await),
                Turn::Over(failed) => return Some(failed),
                Turn::Next(failure) => last_failure = Some(failure),
            }
        }
        cluster
            .needs_root()
            .then(|| Err(FetchError { failure: no_root(last_failure), sent: false }))
    }

    /// A tunnel goes out where a miss would. `None` if that is here.
    pub(crate) async fn tunnel_by_member(
        &self,
        (client, hop, mandate): (IpAddr, Hop, Option<Arc<Mandate>>),
        server: &Authority,
        headers: &Headers,
    ) -> Option<Result<Wire, Failure>> {
        let (cluster, target) = (self.cluster().filter(|_| hop != Hop::Last)?, server.to_string());
        let mut members: Vec<_> = cluster.roots().into_iter().map(|r| (r, Hop::Last)).collect();
        if hop == Hop::Unplaced && !cluster.needs_root() {
            members.extend(cluster.place(&target, false).await.members);
        }
        let (mandate, mut last_failure) = (mandate.or_else(|| self.mandate(None))?, None);
        for (member, hop) in members {
            if member.is_me {
                return None;
            }
            let claim = Claim { hop, client, is_trusted: false, mandate: Arc::clone(&mandate) };
            let pass = member.pass(&claim);
            match self.dial_through_member(&pass, server, headers).await {
                Ok(answered) => return Some(answered),
                Err(failure) => last_failure = Some(failure),
            }
            member.note_health(false);
        }
        cluster.needs_root().then(|| Err(no_root(last_failure)))
    }

    /// Sends a message to a member's [`Cluster::answer`](super::Cluster::answer). A member that hangs
    /// is given up before `timeout` runs out.
    pub async fn call_watchfully(
        self: &Arc<Self>,
        member: &Member,
        message: &[u8],
        timeout: Duration,
    ) -> Result<Vec<u8>, Failure> {
        tokio::select! {
            answer = self.call(member, message, timeout) => answer,
            failure = self.falls_silent(member) => Err(failure),
        }
    }

    /// An empty message just asks whether the member is there.
    async fn call(
        self: &Arc<Self>,
        member: &Member,
        message: &[u8],
        timeout: Duration,
    ) -> Result<Vec<u8>, Failure> {
        let request = self.own_request(Method::OPTIONS, member.url.clone());
        let pass = member.pass_for_call(message);
        let answered = tokio::time::timeout(timeout, async {
            let answer = self.attempt_at_member(&request, &pass, Conditions::None, &mut None).await;
            answer?.body.gather(LONGEST_ANSWER).await
        });
        let answered = answered.await.unwrap_or_else(|_| {
            let limit = humantime::format_duration(timeout);
            let text = format!("the member {} gave no answer within {limit}", member.address);
            Err(Failure::gateway_timeout(text))
        });
        member.note_health(answered.is_ok());
        answered
    }

    /// Ends when a member turns out to be hung, or cut off without a word. Of all the requests that
    /// wait for it, one at a time makes the check.
    async fn falls_silent(self: &Arc<Self>, member: &Member) -> Failure {
        let began = Instant::now();
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let is_our_turn = {
                let mut health = member.health.lock();
                if health.silent.is_some_and(|at| at > began) {
                    let text = format!("the member {} has stopped answering", member.address);
                    return Failure::gateway_timeout(text);
                }
                let is_due = health.checked.is_none_or(|at| at.elapsed() >= CHECK_EVERY);
                health.checked = is_due.then(Instant::now).or(health.checked);
                is_due
            };
            if is_our_turn
                && let Err(failure) = self.call(member, b"", CHECK_PATIENCE).await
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

/// A root's own errors are this node's own, so that a stale reply can stand in for them.
async fn as_if_direct(mut answer: UpstreamResponse) -> Result<UpstreamResponse, FetchError> {
    let Some(PeerStatus { outcome, .. }) =
        answer.note.filter(|n| n.outcome.source == Source::Local)
    else {
        return Ok(answer);
    };
    let (status, reason) = (answer.head.status, outcome.detail.unwrap_or(Reason::OriginFailed));
    if reason == Reason::Addressed {
        return Ok(answer);
    }
    let text = answer.body.gather(LONGEST_ANSWER).await.unwrap_or_default();
    let text = String::from_utf8_lossy(&text).trim_start_matches("larder: ").trim_end().to_owned();
    Err(FetchError {
        failure: Failure::new(status, reason, text),
        sent: reason == Reason::OriginFailed,
    })
}
