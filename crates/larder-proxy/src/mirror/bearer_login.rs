//! Mirrors with bearer-token login. Each pull is tried with no credentials first, since what an anonymous
//! token can fetch is public, and one copy of it serves every client.

use std::sync::Arc;
use std::time::Duration;

use larder_http::{Field, Method, StatusCode, Url};
use larder_mirror::bearer::{self, API_ROOT, OwnToken};
use larder_mirror::{Login, MirrorRequest, named_registry};
use larder_rules::Reason;

use super::{Purpose, Subrequest};
use crate::upstream::Upload;
use crate::{Failure, Proxy, Reply, Request};

/// For this long, a repository that took credentials is not tried without.
const TAKEN_FOR_PRIVATE: Duration = Duration::from_secs(600);

impl Proxy {
    pub(super) fn issue_token(&self, request: &Request) -> Reply {
        self.own_json(
            StatusCode::OK,
            bearer::issue_token(request.headers.get(Field::Authorization)),
        )
    }

    pub(super) async fn pull(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        mut request: Request,
        url: &Url,
    ) -> Result<Reply, Failure> {
        let had_token = bearer::redeem_token(&mut request.headers) == OwnToken::Redeemed;
        // containerd does not begin at `/v2/`, so it has had no cause yet to offer its password.
        let is_unchallenged = !had_token
            && !request.headers.has(Field::Authorization)
            && named_registry(url).is_some();
        let mut reply = match *url == visit.mirror.upstream {
            // A client sends its password only if it is challenged here.
            true if !request.headers.has(Field::Authorization) => self.own_json(
                if had_token { StatusCode::OK } else { StatusCode::UNAUTHORIZED },
                "{}".into(),
            ),
            true => self.check_login(visit, request).await?,
            false if self.settings.rules.takes_credentials(&visit.mirror) => {
                let subrequest = &Subrequest::new(visit, url);
                self.pull_either_way(request, url, |it| self.ask_upstream(subrequest, it, None))
                    .await?
            }
            false => {
                self.ask_upstream(
                    &Subrequest::new(visit, url),
                    resolving_by_get(request, url),
                    None,
                )
                .await?
            }
        };
        if is_unchallenged && matches!(reply.head().status.as_u16(), 403 | 404 | 429) {
            reply = self.own_json(StatusCode::UNAUTHORIZED, "{}".into());
        }
        if reply.head().status == StatusCode::UNAUTHORIZED {
            reply
                .head
                .edit()
                .headers
                .set(Field::WwwAuthenticate, bearer::own_challenge(visit.site()));
        }
        Ok(reply)
    }

    /// Has a registry judge the password. If this mirror takes none, and the client has named no mirror,
    /// that is the one registry that does.
    async fn check_login(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        request: Request,
    ) -> Result<Reply, Failure> {
        let rules = &self.settings.rules;
        let private: Vec<_> = rules
            .mirrors
            .iter()
            .filter(|it| it.kind.login == Login::BearerToken && rules.takes_credentials(it))
            .collect();
        let mirror = match private[..] {
            _ if rules.takes_credentials(&visit.mirror) => &visit.mirror,
            [only] if request.url.path_and_query() == API_ROOT => only,
            _ => return Ok(self.own_json(StatusCode::OK, "{}".into())),
        };
        let mut visit = visit.clone();
        visit.mirror = Arc::clone(mirror);
        let root = bearer::api_root(&mirror.upstream);
        let login = Subrequest { purpose: Purpose::Login, ..Subrequest::new(&visit, &root) };
        self.ping(self.ask_upstream(&login, request, None)).await
    }

    /// The client answers the registry's challenges itself, and its token is its credential.
    pub(super) async fn pull_from_host(
        self: &Arc<Self>,
        request: Request,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let url = &request.url.clone();
        let ask = |mut request: Request| async move {
            if let Some(treatment) = self.treatment_of(url, request.route(self)) {
                self.apply_rule(&mut request, treatment, None);
            }
            Ok(Box::pin(self.answer_as_it_is(self.judge_request(request, false)?, None)).await)
        };
        if upload.is_some() {
            Ok(self.answer_as_it_is(request, upload).await)
        } else if url.path() == API_ROOT {
            self.ping(ask(request)).await
        } else if self.settings.rules.host_preset(url).is_some_and(|it| it.actions.gets_tokens) {
            self.pull_either_way(request, url, ask).await
        } else {
            ask(request).await
        }
    }

    /// A client gives up if this fails or is slow, although the cache may have all that it needs.
    async fn ping(
        &self,
        asked: impl Future<Output = Result<Reply, Failure>>,
    ) -> Result<Reply, Failure> {
        let reply =
            tokio::time::timeout(self.settings.timeouts.connect, asked).await.ok().transpose()?;
        let reply =
            reply.filter(|reply| !matches!(reply.head().status.as_u16(), 408 | 429 | 500..));
        Ok(reply.unwrap_or_else(|| self.own_json(StatusCode::OK, "{}".into())))
    }

    async fn pull_either_way<Asked: Future<Output = Result<Reply, Failure>>>(
        self: &Arc<Self>,
        request: Request,
        url: &Url,
        ask: impl Fn(Request) -> Asked,
    ) -> Result<Reply, Failure> {
        let request = resolving_by_get(request, url);
        let name = bearer::repository_id(url);
        let is_private = self.memos.private.get(name, self.clock.time()).is_some();
        let mut was_refused = false;
        if let Some(anonymous) = request.without_credentials().filter(|_| !is_private) {
            let reply = ask(anonymous).await?;
            match reply.head().status.as_u16() {
                ..400 => return Ok(reply),
                status => was_refused = matches!(status, 401 | 403 | 404),
            }
        }
        let reply = ask(request).await?;
        if was_refused && reply.head().status.is_success() {
            self.memos.private.put(name, (), self.clock.time(), TAKEN_FOR_PRIVATE);
        }
        Ok(reply)
    }

    fn own_json(&self, status: StatusCode, json: String) -> Reply {
        let mut reply = Reply::local(status, Reason::Addressed, json, self.clock.time());
        let headers = &mut reply.head.edit().headers;
        headers.set(Field::ContentType, "application/json");
        headers.push(b"Docker-Distribution-Api-Version", b"registry/2.0");
        reply
    }
}

/// Clients resolve a tag by HEAD, which would leave nothing to stand in for the registry.
fn resolving_by_get(mut request: Request, url: &Url) -> Request {
    if bearer::is_manifest(url) {
        request.method = Method::GET;
    }
    request
}
