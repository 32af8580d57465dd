//! Mirrors with bearer-token login. Each pull is tried with no credentials first, since what an anonymous
//! token can fetch is public, and one copy of it serves every client.

use std::time::Duration;

use larder_http::{Field, Method, StatusCode, Url};
use larder_mirror::bearer::{self, API_ROOT, OwnToken};
use larder_mirror::{Login, MirrorRequest, named_registry};
use larder_rules::Reason;

use super::{Driver, Purpose, UpstreamUrl};
use crate::base::Failure;
use crate::deliver::Reply;
use crate::plan::{Request, Routing, Subrequest};
use crate::upstream::Upload;

/// For this long, a repository that needed credentials is not tried without them.
const TAKEN_FOR_PRIVATE: Duration = Duration::from_secs(600);

impl Driver<'_> {
    pub(super) fn issue_token(&self, request: &Request) -> Reply {
        self.local_json(
            StatusCode::OK,
            bearer::issue_token(request.headers.get(Field::Authorization)),
        )
    }

    pub(super) async fn pull(
        &self,
        mirrored: &MirrorRequest,
        mut request: Request,
        url: &Url,
    ) -> Result<Reply, Failure> {
        let had_token = bearer::redeem_token(&mut request.headers) == OwnToken::Redeemed;
        // containerd does not begin at `/v2/`, so it has had no cause yet to offer its password.
        let is_unchallenged = !had_token
            && !request.headers.has(Field::Authorization)
            && named_registry(url).is_some();
        let mut reply = match *url == mirrored.mirror.upstream {
            // A client sends its password only if it is challenged here.
            true if !request.headers.has(Field::Authorization) => self.local_json(
                if had_token { StatusCode::OK } else { StatusCode::UNAUTHORIZED },
                "{}".into(),
            ),
            true => self.check_login(mirrored, request).await?,
            false if self.planner.settings.rules.takes_credentials(&mirrored.mirror) => {
                let subrequest = &UpstreamUrl::new(&mirrored.mirror, url);
                self.pull_anonymously_first(request, url, |it| self.fetch(subrequest, it, None))
                    .await?
            }
            false => {
                self.fetch(
                    &UpstreamUrl::new(&mirrored.mirror, url),
                    resolving_by_get(request, url),
                    None,
                )
                .await?
            }
        };
        if is_unchallenged && matches!(reply.head().status.as_u16(), 403 | 404 | 429) {
            reply = self.local_json(StatusCode::UNAUTHORIZED, "{}".into());
        }
        if reply.head().status == StatusCode::UNAUTHORIZED {
            reply
                .head
                .edit()
                .headers
                .set(Field::WwwAuthenticate, bearer::own_challenge(mirrored.site()));
        }
        Ok(reply)
    }

    /// Has a registry check the client's password. If this mirror takes no credentials, and the client has named
    /// no mirror, the one registry that does take them checks it.
    async fn check_login(
        &self,
        mirrored: &MirrorRequest,
        request: Request,
    ) -> Result<Reply, Failure> {
        let rules = &self.planner.settings.rules;
        let private: Vec<_> = rules
            .mirrors
            .iter()
            .filter(|it| it.kind.login == Login::BearerToken && rules.takes_credentials(it))
            .collect();
        let mirror = match private[..] {
            _ if rules.takes_credentials(&mirrored.mirror) => &mirrored.mirror,
            [only] if request.url.path_and_query() == API_ROOT => only,
            _ => return Ok(self.local_json(StatusCode::OK, "{}".into())),
        };
        let root = bearer::api_root(&mirror.upstream);
        let login = UpstreamUrl { purpose: Purpose::Login, ..UpstreamUrl::new(mirror, &root) };
        self.ping(self.fetch(&login, request, None)).await
    }

    /// The client answers the registry's challenges itself, and its token is its credential.
    pub(super) async fn pull_from_host(
        &self,
        request: Request,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let url = &request.url.clone();
        let send = |request: Request| async move {
            let subrequest = Subrequest {
                actions: self.planner.actions_for(url, &request.plan().route.origins),
                ..Subrequest::new(url.clone(), Routing::Usual)
            };
            self.next.send(self.planner.resolve_subrequest(request, subrequest)?, None).await
        };
        if upload.is_some() {
            self.next.send(request, upload).await
        } else if url.path() == API_ROOT {
            self.ping(send(request)).await
        } else if self
            .planner
            .settings
            .rules
            .host_preset(url)
            .is_some_and(|it| it.actions.gets_tokens)
        {
            self.pull_anonymously_first(request, url, send).await
        } else {
            send(request).await
        }
    }

    /// A client gives up if its first request fails or is slow, although the cache may have all that it needs.
    async fn ping(
        &self,
        reply: impl Future<Output = Result<Reply, Failure>>,
    ) -> Result<Reply, Failure> {
        let reply = tokio::time::timeout(self.planner.settings.timeouts.connect, reply)
            .await
            .ok()
            .transpose()?;
        let reply =
            reply.filter(|reply| !matches!(reply.head().status.as_u16(), 408 | 429 | 500..));
        Ok(reply.unwrap_or_else(|| self.local_json(StatusCode::OK, "{}".into())))
    }

    async fn pull_anonymously_first<Sent: Future<Output = Result<Reply, Failure>>>(
        &self,
        request: Request,
        url: &Url,
        send: impl Fn(Request) -> Sent,
    ) -> Result<Reply, Failure> {
        let request = resolving_by_get(request, url);
        let name = bearer::repository_id(url);
        let is_private = self.tables.private_repositories.get(name, self.clock.time()).is_some();
        let mut was_refused = false;
        if let Some(anonymous) = request.without_credentials().filter(|_| !is_private) {
            let reply = send(anonymous).await?;
            match reply.head().status.as_u16() {
                ..400 => return Ok(reply),
                status => was_refused = matches!(status, 401 | 403 | 404),
            }
        }
        let reply = send(request).await?;
        if was_refused && reply.head().status.is_success() {
            self.tables.private_repositories.put(name, (), self.clock.time(), TAKEN_FOR_PRIVATE);
        }
        Ok(reply)
    }

    fn local_json(&self, status: StatusCode, json: String) -> Reply {
        let mut reply = Reply::local(status, Reason::Addressed, json, self.clock.time());
        let headers = &mut reply.head.edit().headers;
        headers.set(Field::ContentType, "application/json");
        headers.push(b"Docker-Distribution-Api-Version", b"registry/2.0");
        reply
    }
}

/// Clients resolve a tag by HEAD, which would store nothing to serve while the registry is down.
fn resolving_by_get(mut request: Request, url: &Url) -> Request {
    if bearer::is_manifest(url) {
        request.method = Method::GET;
    }
    request
}
