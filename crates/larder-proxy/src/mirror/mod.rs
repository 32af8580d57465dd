//! Package mirrors. A request to one becomes ordinary requests for its upstream's URLs, under the
//! rules of its kind. So the cache holds the upstream's own replies, and links are changed on the way out.
//!
//! This one driver serves every kind, by the capabilities in its [`larder_mirror::Description`].

mod bearer_login;
mod credentials;
mod download_config;
mod headers;
mod links;
mod locate;

use std::sync::Arc;

use larder_http::{Field, Method, StatusCode, Url};
use larder_mirror::{Actions, Digest, LinkClaim, Login, MirrorRequest, Target};
use larder_rules::Reason;

pub(crate) use links::Rewriting;
pub use locate::Located;

use crate::plan::request::Heading;
use crate::upstream::Upload;
use crate::{Failure, Proxy, Reply, Request};

#[derive(Clone)]
pub(crate) enum Service {
    Mirror(MirrorRequest),
    /// A container registry that the client has named itself.
    Registry,
}

/// One of the upstream's URLs that a visit needs.
struct Subrequest<'a> {
    visit: &'a MirrorRequest,
    url: &'a Url,
    /// What the client says that the file's digest is. With one, the URL is known to be a package's.
    checksum: Option<Digest>,
    link: Option<LinkClaim>,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Fetch,
    /// It is answered from the cache, however stale that is, or else with a 504.
    LookUp,
    /// A container client is checking its password.
    Login,
}

impl<'a> Subrequest<'a> {
    fn new(visit: &'a MirrorRequest, url: &'a Url) -> Self {
        Self { visit, url, checksum: None, link: None, purpose: Purpose::Fetch }
    }
}

impl Proxy {
    pub(crate) async fn provide(
        self: &Arc<Self>,
        service: Service,
        request: Request,
        upload: Option<Upload>,
    ) -> Reply {
        let result = match &service {
            Service::Registry => self.pull_from_host(request, upload).await,
            Service::Mirror(visit) => self.visit(visit, request, upload).await,
        };
        result.unwrap_or_else(|failure| self.fail(&failure, None))
    }

    async fn visit(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        request: Request,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let kind = visit.mirror.kind;
        let is_read = request.is_read() && upload.is_none();
        let mut reply = match &visit.target {
            Target::Upstream(url) if kind.passes_writes && !is_read => {
                self.ask_upstream(&Subrequest::new(visit, url), request, upload).await?
            }
            _ if !is_read => {
                let text =
                    format!("this {kind} mirror is for downloads, and takes only GET and HEAD");
                let mut reply = self.fail(
                    &Failure::new(StatusCode::METHOD_NOT_ALLOWED, Reason::Method, text),
                    None,
                );
                reply.head.edit().headers.push(b"Allow", b"GET, HEAD");
                reply
            }
            Target::Token => self.issue_token(&request),
            Target::Linked { index, file } => self.follow_link(visit, request, index, file).await?,
            Target::Download(download) => self.download(visit, request, download).await?,
            Target::Upstream(url) if kind.login == Login::BearerToken => {
                self.pull(visit, request, url).await?
            }
            Target::Upstream(url) if let Some(config) = visit.mirror.download_config_at(url) => {
                self.rewritten_config(visit, request, url, config).await?
            }
            Target::Upstream(url) if visit.mirror.rewrites_links_in(url) => {
                self.index(visit, request, url).await?
            }
            Target::Upstream(url) => {
                self.ask_upstream(&Subrequest::new(visit, url), request, None).await?
            }
        };
        if let Target::Upstream(url) | Target::Linked { file: url, .. } = &visit.target {
            headers::lead_back(&mut reply, visit, url);
        }
        headers::disown(&mut reply);
        Ok(reply)
    }

    /// Makes the client's request one for the upstream's URL, under the rules of the mirror's kind, and answers it.
    async fn send_subrequest(
        self: &Arc<Self>,
        subrequest: &Subrequest<'_>,
        mut request: Request,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let (mirror, url) = (&subrequest.visit.mirror, subrequest.url);
        request.url = url.clone();
        request.heading =
            if url.origin() == mirror.upstream.origin() { Heading::Own } else { Heading::Usual };
        let preset = match subrequest.checksum {
            Some(_) => mirror.kind.package_preset(),
            None => mirror.preset(url),
        };
        let actions = self.settings.rules.actions(url, [], preset);
        let mut treatment = actions.map(|it| Actions::clone(&it)).unwrap_or_default();
        treatment.link = subrequest.link.clone();
        self.apply_rule(&mut request, treatment, subrequest.checksum.clone());
        let mut request = self.judge_request(request, upload.is_some())?;
        request.demands.overrides.offline |= subrequest.purpose == Purpose::LookUp;
        Ok(Box::pin(self.answer_as_it_is(request, upload)).await)
    }

    /// A file of the upstream's that the mirror needs for itself, whole and in plain bytes.
    async fn own_copy(
        self: &Arc<Self>,
        subrequest: &Subrequest<'_>,
        mut request: Request,
    ) -> Result<Reply, Failure> {
        const NOT_FOR_IT: [Field; 6] = [
            Field::IfNoneMatch,
            Field::IfModifiedSince,
            Field::IfRange,
            Field::Range,
            Field::CacheControl,
            Field::AcceptEncoding,
        ];
        request.method = Method::GET;
        request.headers.remove_all(larder_http::FieldSet::of(&NOT_FOR_IT));
        self.ask_upstream(subrequest, request, None).await
    }

    /// For a request that no route matches.
    pub(crate) fn mention_mirrors(&self, failure: Failure) -> Failure {
        let paths = self.settings.rules.mirrors.iter().map(|mirror| mirror.path());
        match paths.collect::<Vec<_>>().join(", ") {
            paths if paths.is_empty() || failure.reason != Reason::NoRoute => failure,
            paths => {
                Failure { text: format!("there is no mirror at this path; try {paths}"), ..failure }
            }
        }
    }
}
