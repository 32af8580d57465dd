//! The driver: it picks the capability that a request to a mirror needs, and sends the subrequests.

use std::sync::Arc;

use larder_http::{Field, FieldSet, Method, StatusCode, Url};
use larder_mirror::{Digest, LinkClaim, Login, Mirror, MirrorRequest, Target};
use larder_rules::Reason;

use super::{Subrequests, Tables};
use crate::base::{Clock, Failure};
use crate::deliver::Reply;
use crate::plan::{Planner, Request, Subrequest};
use crate::upstream::Upload;

/// It lasts for one request.
pub(super) struct Driver<'a> {
    pub(super) planner: &'a Planner,
    pub(super) tables: &'a Arc<Tables>,
    pub(super) clock: &'a Arc<Clock>,
    pub(super) next: &'a dyn Subrequests,
}

/// One of the upstream's URLs that a request needs.
pub(super) struct UpstreamUrl<'a> {
    pub(super) mirror: &'a Mirror,
    pub(super) url: &'a Url,
    /// What the client says that the file's digest is. With one, the URL is known to be a package's.
    pub(super) checksum: Option<Digest>,
    pub(super) link: Option<LinkClaim>,
    pub(super) purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Fetch,
    /// Answer from the cache, however stale the stored reply is, or else with a 504.
    LookUp,
    /// A container client is checking its password.
    Login,
}

impl<'a> UpstreamUrl<'a> {
    pub(super) fn new(mirror: &'a Mirror, url: &'a Url) -> Self {
        Self { mirror, url, checksum: None, link: None, purpose: Purpose::Fetch }
    }
}

impl Driver<'_> {
    pub(super) async fn serve(
        &self,
        mirrored: &MirrorRequest,
        request: Request,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let mirror = &*mirrored.mirror;
        let is_read = request.is_read() && upload.is_none();
        let reply = match &mirrored.target {
            Target::Upstream(url) if mirror.kind.passes_writes && !is_read => {
                self.fetch(&UpstreamUrl::new(mirror, url), request, upload).await?
            }
            _ if !is_read => self.refuse_write(mirror),
            Target::Token => self.issue_token(&request),
            Target::Linked { index, file } => {
                self.follow_link(mirrored, request, index, file).await?
            }
            Target::Download(download) => self.download(mirrored, request, download).await?,
            Target::Upstream(url) if mirror.kind.login == Login::BearerToken => {
                self.pull(mirrored, request, url).await?
            }
            Target::Upstream(url) if let Some(config) = mirror.download_config_at(url) => {
                self.rewritten_config(mirrored, request, url, config).await?
            }
            Target::Upstream(url) if mirror.rewrites_links_in(url) => {
                self.rewritten_index(mirrored, request, url).await?
            }
            Target::Upstream(url) => {
                self.fetch(&UpstreamUrl::new(mirror, url), request, None).await?
            }
        };
        Ok(reply)
    }

    fn refuse_write(&self, mirror: &Mirror) -> Reply {
        let text =
            format!("this {} mirror is for downloads, and takes only GET and HEAD", mirror.kind);
        let failure = Failure::new(StatusCode::METHOD_NOT_ALLOWED, Reason::Method, text);
        let mut reply = Reply::failure(&failure, None, self.clock.time());
        reply.head.edit().headers.push(b"Allow", b"GET, HEAD");
        reply
    }

    /// Plans a subrequest under the rules of the mirror's kind, and sends it. [`Self::fetch`] comes first, to
    /// decide which credentials it may have.
    pub(super) async fn send_subrequest(
        &self,
        wanted: &UpstreamUrl<'_>,
        request: Request,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let UpstreamUrl { mirror, url, checksum, link, purpose } = wanted;
        let preset = match checksum {
            Some(_) => mirror.kind.package_preset(),
            None => mirror.preset(url),
        };
        let mut subrequest = self.planner.subrequest_to(mirror, Url::clone(url), preset);
        if let Some(link) = link {
            Arc::make_mut(subrequest.actions.get_or_insert_default()).link = Some(link.clone());
        }
        let subrequest = Subrequest {
            claimed_digest: checksum.clone(),
            is_cache_only: *purpose == Purpose::LookUp,
            has_body: upload.is_some(),
            ..subrequest
        };
        self.next.send(self.planner.resolve_subrequest(request, subrequest)?, upload).await
    }

    /// Fetches a file that the mirror needs for itself, whole and in plain bytes.
    pub(super) async fn fetch_for_mirror(
        &self,
        wanted: &UpstreamUrl<'_>,
        mut request: Request,
    ) -> Result<Reply, Failure> {
        const CLIENTS_OWN: FieldSet = FieldSet::of(&[
            Field::IfNoneMatch,
            Field::IfModifiedSince,
            Field::IfRange,
            Field::Range,
            Field::CacheControl,
            Field::AcceptEncoding,
        ]);
        request.method = Method::GET;
        request.headers.remove_all(CLIENTS_OWN);
        self.fetch(wanted, request, None).await
    }
}
