//! What a call does. Each hop of a fetch is a request on the proxy's one request path, and is
//! checked, cached, counted and logged as a request by HTTP would be.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_http::{Field, FieldSet, ResponseHead, StatusCode, Url};
use larder_proxy::{
    Completion, Content, Entry, Failure, FrontEnd, Message, Outcome, Piece, Proxy, Reply, Source,
};
use larder_rules::Reason;
use tokio::sync::Semaphore;

use crate::call::{refusal, text};
use crate::payload::{Budget, BufferedBody, MessageBody, Payload, check_length};
use crate::redirects::{Progress, RedirectChain};
use crate::{Call, CallResult, Counters, Header, Page, codings};

/// Each decoder has a thread, and a window of up to 16 MiB.
const MAX_DECODERS: usize = 16;
/// An unwanted body up to this long is read, so that its connection can be used again.
const MAX_DRAINED: u64 = 16 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The size of one body, after decoding.
    pub max_body: u64,
    /// The total size of the bodies that are buffered or decoded at one time.
    pub memory: u64,
    /// The time for one fetch, with its redirects.
    pub timeout: Duration,
}

pub struct Service {
    pub(crate) proxy: Arc<Proxy>,
    pub(crate) limits: Limits,
    budget: Arc<Budget>,
    decoders: Arc<Semaphore>,
}

#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    /// With the settings as they were when the call began.
    pub(crate) proxy: &'a Arc<Proxy>,
    pub(crate) address: IpAddr,
    pub(crate) front_end: FrontEnd,
    /// The largest body that the caller's transport can carry. Only UDP has a limit.
    pub(crate) max_body: Option<u64>,
}

/// What a call wants of a fetch.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    /// Only the body, and an error unless the status is 2xx.
    Body,
    /// The status, headers and body, whatever the status.
    Page,
}

/// The reply to the last hop of a fetch.
struct FinalReply {
    status: StatusCode,
    /// Present only for [`Wanted::Page`].
    head: Option<ResponseHead>,
    body: Payload,
    url: Url,
    outcome: Outcome,
}

/// One request of a fetch. It is counted and logged when dropped, however it ended.
struct Hop<'a> {
    proxy: &'a Proxy,
    entry: Option<Box<Entry>>,
    completion: Completion,
}

impl<'a> Hop<'a> {
    /// A hop starts out as a timeout, since a timeout drops the hop before any result is recorded.
    fn new(
        Caller { proxy, address, front_end, .. }: Caller<'a>,
        url: &str,
        user: Option<&str>,
    ) -> Self {
        let entry = proxy.log.as_ref().map(|_| {
            let protocol = if front_end == FrontEnd::Thrift { "THRIFT/1" } else { "SUNRPC/1" };
            let mut entry = Entry::of_call(address, proxy.clock.time(), url, protocol);
            entry.user = user.map(str::to_owned);
            entry
        });
        let status = StatusCode::GATEWAY_TIMEOUT;
        let outcome = Outcome::local(Reason::OriginFailed);
        Self {
            proxy,
            entry,
            completion: Completion {
                front_end,
                status,
                outcome,
                body_bytes: 0,
                began: Instant::now(),
            },
        }
    }

    fn fail(mut self, failure: &Failure) {
        self.completion.status = failure.status;
        self.completion.outcome = Outcome::local(failure.reason);
    }
}

impl Drop for Hop<'_> {
    fn drop(&mut self) {
        self.proxy.record(self.entry.as_deref(), &self.completion);
    }
}

impl Service {
    pub fn new(proxy: Arc<Proxy>, limits: Limits) -> Arc<Self> {
        let budget = Budget::new(limits.memory);
        let decoders = Arc::new(Semaphore::new(MAX_DECODERS));
        Arc::new(Self { proxy, limits, budget, decoders })
    }

    pub(crate) async fn handle(&self, caller: Caller<'_>, call: Call<'_>) -> CallResult<Payload> {
        self.try_handle(caller, call).await.unwrap_or_else(CallResult::from)
    }

    pub(crate) async fn try_handle(
        &self,
        caller: Caller<'_>,
        call: Call<'_>,
    ) -> Result<CallResult<Payload>, Failure> {
        match call {
            Call::FetchWebPage(url) => self
                .fetch(caller, &url, &[], Wanted::Body)
                .await
                .map(|page| CallResult::Body(page.body)),
            Call::Fetch(url, headers) => {
                self.fetch(caller, &url, &headers, Wanted::Page).await.map(FinalReply::into_page)
            }
            Call::GetCounters => {
                caller.proxy.settings.access.admit(caller.address).map(|()| self.counters())
            }
        }
    }

    fn counters(&self) -> CallResult<Payload> {
        let totals = self.proxy.totals();
        CallResult::Counters(Counters {
            requests: totals.requests as i64,
            hits: totals.hits as i64,
            hit_ratio: totals.hit_ratio(),
            byte_hit_ratio: totals.byte_hit_ratio(),
            evictions: totals.cache.evictions as i64,
        })
    }

    async fn fetch(
        &self,
        caller: Caller<'_>,
        address: &[u8],
        headers: &[Header],
        wanted: Wanted,
    ) -> Result<FinalReply, Failure> {
        let limit = self.limits.timeout;
        let fetched =
            tokio::time::timeout(limit, self.follow_redirects(caller, address, headers, wanted));
        fetched.await.unwrap_or_else(|_| {
            let limit = humantime::format_duration(limit);
            Err(Failure::gateway_timeout(format!(
                "timed out: the fetch took more than {limit} (--rpc-timeout)"
            )))
        })
    }

    async fn follow_redirects(
        &self,
        caller: Caller<'_>,
        address: &[u8],
        headers: &[Header],
        wanted: Wanted,
    ) -> Result<FinalReply, Failure> {
        let proxy = caller.proxy;
        let access = &caller.proxy.settings.access;
        let password =
            headers.iter().find(|h| h.name.eq_ignore_ascii_case(Field::ProxyAuthorization.name()));
        let admitted = access.admit(caller.address).and_then(|()| {
            let user = access.authenticate(password.map(|header| header.value.as_bytes()))?;
            Ok((user, RedirectChain::new(address, headers)?))
        });
        let (user, mut chain) = admitted.inspect_err(|failure| {
            Hop::new(caller, &text(&address[..address.len().min(2000)]), None).fail(failure);
        })?;
        let limit = caller.max_body.unwrap_or(u64::MAX).min(self.limits.max_body);
        loop {
            let mut hop = Hop::new(caller, chain.url.as_str(), user);
            let url = chain.url.clone();
            let headers = chain.headers.clone();
            let reply = match proxy.admit(caller.address, Message::get(url, headers)) {
                Ok(request) => match proxy.hit(&request) {
                    Some(reply) => reply,
                    None => Box::pin(proxy.handle(request)).await,
                },
                Err(failure) => proxy.fail(&failure),
            };
            hop.completion.outcome = reply.outcome;
            let status = reply.head().status;
            let step = self.step(&mut chain, reply, wanted, limit, &mut hop).await;
            hop.completion.status = step.as_ref().map_or_else(|failure| failure.status, |_| status);
            if let Some(last) = step? {
                return Ok(last);
            }
        }
    }

    /// Deals with one hop's reply. Returns `None` if it was a redirect, which `chain` has followed.
    async fn step(
        &self,
        chain: &mut RedirectChain,
        mut reply: Reply,
        wanted: Wanted,
        limit: u64,
        hop: &mut Hop<'_>,
    ) -> Result<Option<FinalReply>, Failure> {
        let status = reply.head().status;
        let url = chain.url.clone();
        if reply.outcome.source == Source::Local && reply.outcome.detail != Some(Reason::RuleReply)
        {
            Err(local_failure(reply).await)
        } else if chain.follow(reply.head())? == Progress::Redirected {
            Self::check_redirect(hop.proxy, &url, &chain.url)?;
            hop.completion.body_bytes = drain(&mut reply.content).await;
            Ok(None)
        } else if wanted == Wanted::Page || status.is_success() {
            let head = (wanted == Wanted::Page).then(|| reply.to_head());
            let outcome = reply.outcome;
            let body = self.body(reply, limit, hop).await.map_err(|failure| {
                match status.is_success() {
                    true => failure,
                    false => Failure {
                        text: format!("{}, and {failure}", refusal(status.as_u16(), url.as_str())),
                        ..failure
                    },
                }
            })?;
            Ok(Some(FinalReply { status, head, body, url, outcome }))
        } else {
            hop.completion.body_bytes = drain(&mut reply.content).await;
            Err(Failure { status, ..Failure::bad_gateway(refusal(status.as_u16(), url.as_str())) })
        }
    }

    /// Refuses a redirect to a host that no route names. A reverse proxy would send that request to
    /// its own origin, and return the reply as the other site's page.
    fn check_redirect(proxy: &Proxy, from: &Url, to: &Url) -> Result<(), Failure> {
        let routes = &proxy.settings.routes;
        if routes.is_empty()
            || from.host_and_port() == to.host_and_port()
            || routes.iter().any(|route| route.names(to))
        {
            return Ok(());
        }
        Err(Failure::denied(format!(
            "{from} redirects to {to}, and this reverse proxy has no route for that host"
        )))
    }

    async fn body(&self, reply: Reply, limit: u64, hop: &mut Hop<'_>) -> Result<Payload, Failure> {
        let codings = codings::of(reply.head())?;
        let Reply { mut content, .. } = reply;
        let length = content.length().unwrap_or(0);
        // A short body can grow by being encoded.
        let encoded_limit = if codings.is_empty() { limit } else { limit + limit / 64 + 1024 };
        check_length(length, encoded_limit)?;
        if codings.is_empty() && content.slices().is_some() {
            hop.completion.body_bytes = length;
            return Ok(Payload::Cached(content));
        }
        let mut body = BufferedBody::new(encoded_limit, &self.budget);
        while let Piece::Data(data) = Box::pin(content.next()).await? {
            body.push(&data)?;
            hop.completion.body_bytes += data.len() as u64;
        }
        if !codings.is_empty() {
            body.limit = limit;
            let permit = Arc::clone(&self.decoders).acquire_owned().await;
            let decoding = tokio::task::spawn_blocking(move || {
                let _permit = permit;
                codings::undo(&codings, body)
            });
            body = decoding
                .await
                .map_err(|_| Failure::bad_gateway("the body could not be decoded"))??;
        }
        Ok(Payload::Buffered(body))
    }
}

impl FinalReply {
    fn into_page(self) -> CallResult<Payload> {
        let Self { status, head, body, url, outcome } = self;
        CallResult::Page(Page {
            status: status.as_u16(),
            headers: head.map(|head| delivered_headers(head, body.length())).unwrap_or_default(),
            body,
            url: url.to_string(),
            outcome: outcome.source.name().into(),
            cache_status: outcome.cache_status(status),
        })
    }
}

/// The headers, corrected to describe the decoded body.
pub(crate) fn delivered_headers(mut head: ResponseHead, length: usize) -> Vec<Header> {
    const DESCRIBES_ENCODED_BODY: FieldSet =
        FieldSet::of(&[Field::ContentDigest, Field::ContentEncoding, Field::ContentMd5]);
    if codings::of(&head).is_ok_and(|codings| !codings.is_empty()) {
        let describes_encoded_body = |name: &[u8]| {
            ["Accept-Ranges", "Digest", "Repr-Digest"]
                .iter()
                .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
        };
        head.headers.retain(|header| {
            !header.is_in(DESCRIBES_ENCODED_BODY) && !describes_encoded_body(header.name)
        });
    }
    head.headers.remove(Field::LarderTags);
    if head.may_have_body() {
        head.headers.set(Field::ContentLength, length.to_string());
    }
    Header::list(&head.headers)
}

/// Turns an error page that the proxy itself wrote back into a failure.
async fn local_failure(mut reply: Reply) -> Failure {
    let message = match Box::pin(reply.content.next()).await {
        Ok(Piece::Data(message)) => text(&message),
        _ => String::new(),
    };
    let message = message.trim_start_matches("larder: ").trim_end();
    Failure { status: reply.head().status, ..Failure::bad_gateway(message) }
}

/// Reads and discards a short body. Returns the number of bytes read.
async fn drain(content: &mut Content) -> u64 {
    const DRAIN_TIMEOUT: Duration = Duration::from_millis(50);
    let mut bytes = 0;
    let read = async {
        while let (Ok(Piece::Data(data)), ..MAX_DRAINED) = (content.next().await, bytes) {
            bytes += data.len() as u64;
        }
    };
    let _ = Box::pin(tokio::time::timeout(DRAIN_TIMEOUT, read)).await;
    bytes
}
